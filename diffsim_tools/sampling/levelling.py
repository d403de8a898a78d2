"""Level the landscape by least force.

A bias that cancels the free energy leaves no mean force along ξ: the idea of adaptive biasing force
(Darve and Pohorille, 2001) and of FUNN (Guo et al., 2018). So over the frames visited, minimise

    E = ½ ⟨|∇B + s ∇U₀ − c a|²⟩.

s < 1 leaves a share of the landscape, as well-tempered metadynamics does. The adjoint a of the path
loss adds a push of a size c. With ∇B = Jᵀ∇f and G = JJᵀ, a change in θ changes E by

    ⟨(∇B + s ∇U₀ − c a) · Jᵀ δ∇f⟩ = ⟨v · δ∇f⟩,    v = G ∇f + s J∇U₀ − c Ja.

That is Eq. 12 with another v, so `parameter_gradient` serves here too. Nothing is inverted or
binned, so descriptors may be many, and may be redundant, as a ring's dihedrals are.
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from array_module import place
from bias import Bias, Trainable
from descriptors import Dihedrals, Measured, wrap
from diffsim import BlowUp, Well
from mlp import Adam

BATCH, RATE = 256, 0.005
TALL = 60.0  # kT of bias, as for a double bond, beyond which levelling needs more care
NEWEST = 0.1  # of each batch, since the newest rows say where the bias is still wrong
MOST_ROWS, MOST_NUMBERS = 60_000, 4e6  # that are kept, and saved with each epoch


class Rows(NamedTuple):
    """What the fit needs of the frames visited. Each row is a few steps of one walker."""

    xi: np.ndarray
    G: np.ndarray  # (rows, descriptors, descriptors)
    force: np.ndarray  # J∇U₀
    push: np.ndarray  # Ja, scaled to a mean size of one for each walker
    goal: np.ndarray

    @classmethod
    def join(cls, parts: Sequence["Rows"], times: float = 1) -> "Rows":
        """The last rows of all the parts: `times` as many as a checkpoint keeps."""
        most = int(times * min(MOST_ROWS, MOST_NUMBERS / parts[0].G.shape[1] ** 2))
        return cls(*(np.concatenate(column)[-most:] for column in zip(*parts, strict=True)))

    def offsets(self, share: float | np.ndarray, push: list[float]) -> np.ndarray:
        """b = s J∇U₀ − c Ja. `push` is the size of the force on each descriptor, for each goal."""
        c = np.array(push, "f4")[self.goal] * np.einsum("rii->", self.G) / max(self.xi.size, 1)
        return (share * self.force - c[:, None] * self.push).astype(np.float32)


def metric(xi: Measured) -> np.ndarray:
    """G = JJᵀ for each frame, a column at a time."""
    units = np.eye(xi.value.shape[1], dtype=xi.value.dtype)
    return np.stack([xi.push(xi.pull(np.tile(unit, (len(xi.value), 1)))) for unit in units], axis=1)


def puckers(wells: tuple[Well, Well]) -> list[tuple[int, int]]:
    """Pairs of dihedrals about one bond that turn alike from well to well. They part only as the
    bond's flat ends pucker."""
    descriptor, turn = wells[0].descriptor, wells[1].mean - wells[0].mean
    bonds = [set(a[1:3]) for a in descriptor.atoms] if isinstance(descriptor, Dihedrals) else []
    return [
        (i, j)
        for i, j in itertools.combinations(range(len(bonds)), 2)
        if bonds[i] == bonds[j] and abs(wrap(turn[i] - turn[j])) < 0.6
    ]


def without_puckers(
    force: np.ndarray, G: np.ndarray, pairs: Sequence[tuple[int, int]]
) -> np.ndarray:
    """J∇U₀ once ∇U₀ has lost its part along each ∇(ξᵢ − ξⱼ) = Jᵀu, which is J Jᵀu times a number.

    Cancelled as deeply as a double bond's barrier, a pucker would fold the molecule.
    """
    for i, j in pairs:
        Gu = G[:, i] - G[:, j]
        force = force - Gu * ((force[:, i] - force[:, j]) / (Gu[:, i] - Gu[:, j]))[:, None]
    return force


def least_force_gradient(f: Trainable, xi: np.ndarray, G: np.ndarray, b: np.ndarray) -> np.ndarray:
    """∂E/∂θ, summed over the rows."""
    return f.parameter_gradient(xi, np.einsum("rij,rj->ri", G, f.gradient(xi)) + b)


def fit(
    bias: Bias,
    adam: Adam,
    rows: Rows,
    b: np.ndarray,
    new: int,
    updates: int,
    rng: np.random.Generator,
    weights: np.ndarray | None = None,
    rate: float = RATE,
) -> None:
    """Adam steps on batches of rows, drawn by their `weights`. The last `new` are the newest."""
    f, fresh, count = place(bias.f, np), int(NEWEST * BATCH), len(b)
    symmetry = getattr(bias.descriptor, "symmetry", None)
    if not count:
        raise BlowUp("every walker was lost")
    total = np.cumsum(1 if weights is None else weights)
    with np.errstate(all="ignore"):  # reported just below
        for n in range(updates):
            if weights is None:
                batch = rng.integers(count, size=BATCH)
            else:
                batch = np.searchsorted(total, total[-1] * rng.random(BATCH))
            batch[:fresh] = rng.integers(max(count - max(new, 1), 0), count, size=fresh)
            xi = rows.xi[batch]
            if symmetry is not None:  # what is learnt of a phenyl holds for it flipped too
                xi = xi + (rng.integers(6, size=xi.shape) * 2 * math.pi / symmetry).astype("f4")
            adam.learning_rate = rate * (1 - n / updates)  # falls to zero, so that the fit settles
            f.theta[:] += adam.step(least_force_gradient(f, xi, rows.G[batch], b[batch]))
    if not np.isfinite(f.theta).all():
        raise BlowUp("the bias blew up in its fit")
    bias.f.theta[:] = f.theta


def span(bias: Bias, rows: Rows) -> float:
    """How far the bias ranges over the frames visited, in kcal/mol, but for a few stray ones."""
    sample = np.random.default_rng(0).choice(rows.xi, 4000)
    return float(np.ptp(np.quantile(bias.f.energy(sample), [0.01, 0.99])))


def rarity(xi: np.ndarray, cell: float) -> np.ndarray:
    """Weights under which each visited cell counts alike. A barrier's few rows are otherwise
    drowned by the wells' many, and it is never levelled."""
    cells = np.floor(xi / cell) @ np.random.default_rng(0).random(xi.shape[1])  # a number for each
    _, which, counts = np.unique(cells, return_inverse=True, return_counts=True)
    return 1 / (counts[which] + 10)
