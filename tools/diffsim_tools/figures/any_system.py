"""`plot`: the figures of any `System`, with the axes and their ranges chosen by measurement."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from bias import Bias
from descriptors import Coordinates, Internal, Selection, difference, mean_of
from diffsim import BlowUp, System
from diffsim_tools.analysis.bins import View, in_pieces
from diffsim_tools.case import Case
from diffsim_tools.dynamics.blocks import Replicas
from diffsim_tools.dynamics.propagator import Propagator
from diffsim_tools.errors import InputError
from diffsim_tools.figures.maps import can_slice
from diffsim_tools.figures.sampled import draw_bias, draw_density, draw_mean, draw_potential
from diffsim_tools.states import widths
from langevin import STRETCH

FRAMES = 1000  # about as many are kept of each replica, however long it runs


def plot(
    system: System,
    bias: Bias | None,
    out: str | Path,
    *,
    steps: int = 4000,
    replicas: int = 64,
    labels: Sequence[str] | None = None,
    seed: int = 0,
) -> list[Path]:
    """Run replicas from both wells, without the bias and with it, and draw them into `out`.

    Writes density.png and bias.png, or potential.png in its place if `bias` is None, and returns
    their paths. The axes are the wells' descriptors, which `labels` may name. Of more than two,
    it shows those that range farthest compared with their width in a well.
    """
    names = _labels(system) if labels is None else tuple(map(str, labels))
    if len(names) != (size := len(system.wells[0].mean)):
        raise InputError(f"the wells have {size} descriptors; give `labels` a name for each")
    if steps < 1 or replicas < 2:
        raise InputError("nothing would be run; give `steps` 1 or more and `replicas` 2 or more")
    folder = Path(out)
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file; give `out` a folder")
    folder.mkdir(parents=True, exist_ok=True)

    xi, energy = _sample(system, None, steps, replicas, seed)
    samples = {"Without the bias": xi}
    if bias is not None:
        xi, energy = _sample(system, bias, steps, replicas, seed)
        samples["With the bias"] = xi
    view = _view_of(system, np.concatenate(list(samples.values())), names)

    paths = [folder / "density.png", folder / ("potential.png" if bias is None else "bias.png")]
    draw_density(view, samples, paths[0])
    if bias is not None:
        draw_bias(view, bias, xi, energy, paths[1])
    elif can_slice(view.case):
        draw_potential(view, paths[1])
    else:
        draw_mean(view, xi, energy, "Mean U₀, where sampled", paths[1])
    return paths


def _view_of(system: System, xi: np.ndarray, labels: tuple[str, ...]) -> View:
    """A view that shows both wells and the rows of descriptors `xi`."""
    descriptor, means = system.wells[0].descriptor, np.array([w.mean for w in system.wells])
    width = widths(system.wells)
    gap = difference(descriptor, means[1], means[0])
    spread = (difference(descriptor, xi, mean_of(descriptor, xi)) ** 2).mean(axis=0)
    farthest = np.argsort(-(spread + (gap / 2) ** 2) / width**2)[:2]
    case = Case("system", system, labels, (int(farthest.min()), int(farthest.max())), steps=0)

    seen = np.concatenate([np.quantile(xi, [0.001, 0.999], axis=0), means - width, means + width])
    low, high = seen.min(axis=0), seen.max(axis=0)
    low, high = low - 0.1 * (high - low), high + 0.1 * (high - low)
    if can_slice(case):  # there is a landscape to see, also where no replica went
        margin = 0.25 * np.linalg.norm((gap / width)[farthest]) * width
        low = np.minimum(low, means.min(axis=0) - margin)
        high = np.maximum(high, means.max(axis=0) + margin)
    return View(case, sorted(set(case.plane)), np.stack([low, high], axis=1))


def _sample(
    system: System, bias: Bias | None, steps: int, count: int, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """The wells' descriptors at frames of fresh replicas, and there B, or U₀ with no bias."""
    ready, replicas = system.under(bias), Replicas.start(system, count, (seed,))
    mover = Propagator(ready.potential, ready.dynamics, replicas.x, replicas.p, (seed,))
    descriptor, shown = system.wells[0].descriptor, system.potential if bias is None else bias
    xi, energy = [], []
    for done in range(0, steps, STRETCH):
        frames = mover.advance_moving(min(STRETCH, steps - done))[1]
        if not frames.size:
            raise BlowUp("the forces failed for every replica")
        x = frames[:: math.ceil(steps / FRAMES)].reshape(-1, frames.shape[2]).astype(float)
        xi.append(in_pieces(lambda x: descriptor.at(x).value, x))
        energy.append(in_pieces(shown.energy, x))
    return np.concatenate(xi), np.concatenate(energy)


def _labels(system: System) -> tuple[str, ...]:
    descriptor, dof = system.wells[0].descriptor, len(system.dynamics.masses)
    if isinstance(descriptor, Internal):
        kind = {2: "distance", 3: "angle", 4: "dihedral"}[descriptor.atoms.shape[1]]
        return tuple(f"{kind} of atoms {', '.join(map(str, row))}" for row in descriptor.atoms)
    if isinstance(descriptor, Coordinates | Selection):
        picked = descriptor.at(np.arange(dof, dtype=float)[None]).value[0].astype(int)
        return tuple("xyz"[n] if dof <= 3 else f"x[{n}]" for n in picked)
    return tuple(f"ξ[{n}]" for n in range(len(system.wells[0].mean)))
