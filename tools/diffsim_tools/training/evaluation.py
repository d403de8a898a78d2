"""Evaluate a frozen bias on fresh noise, keeping a bounded sample of frames for the figures."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from array_module import place, to_host
from bias import Bias
from bookkeeping import Map
from descriptors import describe
from diffsim import Settings, System, Well
from diffsim_tools.case import Case
from diffsim_tools.dynamics.blocks import Replicas, Seed, in_blocks, take
from diffsim_tools.dynamics.propagator import Propagator
from diffsim_tools.dynamics.restraints import IsomerRestraint
from diffsim_tools.states import PRODUCT, REACTANT, States
from langevin import STRETCH

FRAMES = 200  # kept of each replica's descriptors, whatever the length
SAVED = 12  # replicas of each block whose positions are kept,
SAVED_FRAMES = 1000  # and how many frames of each
ONE_WAY_FRAMES = 250  # whose positions are kept of every replica, in place of those


class Evaluation(NamedTuple):
    """Replicas are the first axis of every array."""

    arrived: np.ndarray
    returned: np.ndarray
    flipped: np.ndarray  # (replicas, dihedrals of `Case.isomer_restraint`)
    lost: np.ndarray  # to a force that failed
    xi: np.ndarray  # (replicas, frames, descriptors); NaN once a replica is lost or stopped
    positions: np.ndarray  # an array of (frames, dof) for a few replicas, and else None

    @property
    def unphysical(self) -> np.ndarray:
        """Which flipped a peptide bond or inverted a stereocentre."""
        return self.flipped.sum(axis=1) > 0


def evaluate(
    case: Case, bias: Bias | None, settings: Settings, map: Map, until: str | None = None
) -> list[Evaluation]:
    """Forward and, unless the case is one-way, backward. A replica runs `until` it has "arrived" or
    "returned", or to the end.

    Training counts epochs from 1, so epoch 0 has noise of its own.
    """
    replicas = Replicas.start(case.system, settings.replicas, (settings.seed, 0), case.one_way)
    task = partial(
        _block,
        system=case.system,
        bias=bias,
        settings=settings,
        isomer=case.isomer_restraint,
        until=until,
        kept=(settings.block, ONE_WAY_FRAMES) if case.one_way else (SAVED, SAVED_FRAMES),
    )
    both = in_blocks(task, replicas, settings.block, (settings.seed, 0), map)
    goals = [PRODUCT] if case.one_way else [PRODUCT, REACTANT]
    return [take(both, replicas.goal == goal) for goal in goals]


def _block(
    replicas: Replicas,
    seed: Seed,
    *,
    system: System,
    bias: Bias | None,
    settings: Settings,
    isomer: IsomerRestraint | None,
    until: str | None,
    kept: tuple[int, int],
) -> Evaluation:
    """Positions are `kept` of that many replicas, and that many frames of each."""
    ready, steps, count = system.under(bias, settings.backend), settings.steps, len(replicas.x)
    mover = Propagator(ready.potential, ready.dynamics, replicas.x, replicas.p, seed)
    xp, held = mover.xp, len(isomer.f.rest) if isomer else 0
    states, goal, isomer = place((States.of_wells(system.wells), replicas.goal, isomer), xp)
    (arrived, returned), flipped = xp.zeros((2, count), bool), xp.zeros((count, held), bool)
    stride, saved_stride = math.ceil(steps / FRAMES), math.ceil(steps / kept[1])
    sample, saved = [], [mover.x[None, : kept[0]].copy()]
    for done in range(0, steps, STRETCH):
        rows, frames = mover.advance_moving(min(STRETCH, steps - done))
        xi = xp.full((len(frames), count, len(states.means[0])), math.nan, frames.dtype)
        if len(rows):
            xi[:, rows] = describe(states.descriptor, frames)
            if isomer:
                flipped[rows] |= isomer.flipped(frames[::10])
        by_then = arrived | (states.reached(xi, goal).cumsum(axis=0) > 0)  # Eq. 6, at each step
        arrived, returned = by_then[-1], returned | (by_then & states.reached(xi, 1 - goal)).any(0)
        sample.append(xi[-done % stride :: stride].copy())
        seen = frames[(-done - 1) % saved_stride :: saved_stride, rows < kept[0]]
        saved.append(mover.x[None, : kept[0]].repeat(len(seen), axis=0))
        saved[-1][:, rows[rows < kept[0]]] = seen
        if until:
            mover.stop(arrived if until == "arrived" else returned)
    positions = np.full(count, None)
    for n, x in enumerate(to_host(xp.concatenate(saved)).swapaxes(0, 1)):
        positions[n] = x
    return Evaluation(
        arrived=to_host(arrived),
        returned=to_host(returned),
        flipped=to_host(flipped),
        lost=to_host(mover.lost),
        xi=to_host(xp.concatenate(sample).swapaxes(0, 1)),
        positions=positions,
    )


def sampled(sides: list[Evaluation]) -> np.ndarray:
    """The descriptors of all the kept frames."""
    xi = np.concatenate([side.xi.reshape(-1, side.xi.shape[2]) for side in sides]).astype(float)
    return xi[np.isfinite(xi[:, 0])]


def trajectories(side: Evaluation) -> list[np.ndarray]:
    return [saved for saved in side.positions if saved is not None]


def wilson_interval(hits: np.ndarray) -> tuple[float, float]:
    """The 95% interval of a proportion. Unlike ±1.96σ it stays inside [0, 1]."""
    from scipy.stats import binomtest  # slow to import, and no worker needs it

    low, high = binomtest(int(hits.sum()), len(hits)).proportion_ci(method="wilson")
    return float(low), float(high)


def transitions(case: Case, side: Evaluation, away: Well) -> list[np.ndarray]:
    """The trajectories that arrived, from the launch to the first frame in `away`."""
    inside = [
        (saved, away.contains(case.descriptor.at(saved).value)) for saved in trajectories(side)
    ]
    return [saved[: there.argmax() + 1] for saved, there in inside if there.any()]
