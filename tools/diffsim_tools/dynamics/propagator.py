"""The one loop that makes trajectories. Methods differ only in when they look and stop."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np

from array_module import Array, module_of, place, replicas_last, to_host
from bookkeeping import generators
from diffsim import BlowUp, Langevin, Well
from diffsim_tools.engines.adapter import EnginePotential
from langevin import KB
from potentials import Potential

SHORTER, RETRIES = 0.75, 4  # of the time step after a blow-up, and how often
EXPLODED = 1e4  # p²/m over kT. A clash can throw atoms far apart, and leave every number finite.
HEATED = 30  # p²/m over kT, which a coordinate at equilibrium passes once in 2e7

T = TypeVar("T")
log = logging.getLogger(__name__)


def engine_in(potential: Potential) -> EnginePotential | None:
    """The external program that gives these forces, perhaps beside restraints or a bias."""
    if isinstance(potential, EnginePotential):
        return potential
    return next(filter(None, map(engine_in, getattr(potential, "terms", ()))), None)


def is_fallible(potential: Potential) -> bool:
    """Whether a force can fail for a valid structure, as it does when an SCF does not converge."""
    return bool((engine := engine_in(potential)) and engine.fallible)


def effective_temperature(dynamics: Langevin) -> float:
    """The bath's temperature, or the launch's if that is higher, as in the paper's 2D example."""
    return max(dynamics.temperature, dynamics.launch_temperature or 0)


class Propagator:
    """Moves replicas from x under a potential U and dynamics that are already placed.

    A replica stands still, and costs nothing, once it is stopped or lost. It is lost when its
    forces fail. If they cannot fail, what is not finite or has exploded is a blow-up.
    """

    def __init__(
        self, U: Potential, dynamics: Langevin, x: Array, p: Array, seed: Sequence[int]
    ) -> None:
        """With `p` None, the momenta are fresh."""
        self.U, self.dynamics, self.xp = U, dynamics, module_of(dynamics.masses)
        self.rng, self.noise = generators(seed, "numpy" if self.xp is np else "cupy")
        self.x, self.p = place((x, p), self.xp)
        if p is None:
            self.p = dynamics.launch(self.noise, len(x))
        self.moving, self.lost = self.xp.ones(len(x), bool), self.xp.zeros(len(x), bool)
        self._lost_before = self.lost.copy()
        self.steps = self.evaluations = 0

    def stop(self, which: Array) -> None:
        self.moving[which] = False

    def advance(self, steps: int) -> Array:
        """The next frames of all the replicas, as (steps, replicas, dof)."""
        rows, frames = self.advance_moving(steps)
        if len(rows) == len(self.x):
            return frames
        every = replicas_last(self.x[None].repeat(steps, axis=0))
        every[:, rows] = frames
        return every

    def advance_moving(self, steps: int) -> tuple[Array, Array]:
        """Which replicas moved, and the next frames of those alone."""
        (rows,) = self.xp.nonzero(self.moving)
        frames, p = self._run(rows, steps)
        self.evaluations += steps * len(rows)
        if not (valid := self._valid(frames[-1], p)).all():
            if not is_fallible(self.U):
                finite = int(self.xp.isfinite(frames[:-1]).all(axis=(1, 2)).sum())
                raise BlowUp(f"the dynamics blew up at step {self.steps + finite + 1}")
            self.lost[rows[~valid]] = True
            self.stop(self.lost)
            rows, frames, p = rows[valid], frames[:, valid], p[valid]
        self.x[rows], self.p[rows] = frames[-1], p
        self.steps += steps
        return rows, frames

    def _valid(self, x: Array, p: Array) -> Array:
        """Which replicas are finite and have not exploded. The last frame tells, since a NaN stays
        and an explosion takes long to cool."""
        return self.xp.isfinite(x).all(axis=1) & self._cooler_than(EXPLODED, p)

    def _cooler_than(self, limit: float, p: Array) -> Array:
        kT = KB * effective_temperature(self.dynamics) or np.inf
        with np.errstate(over="ignore"):
            return (p * p < limit * kT * self.dynamics.masses).all(axis=1)

    def check_lost(self) -> None:
        """A replica that heated up before its forces failed has blown up. Its last frames are no
        samples, and one of them could take all the weight."""
        if self.lost.any() and not self._cooler_than(HEATED, self.p[self.lost]).all():
            raise BlowUp(f"the dynamics blew up by step {self.steps}")

    def _run(self, rows: Array, steps: int) -> tuple[Array, Array]:
        x, p = self.x[rows], self.p[rows]
        if not len(rows):
            return x[None].repeat(steps, axis=0), p
        keeps_rows = len(rows) < len(self.x) and engine_in(self.U)
        if keeps_rows:  # an engine remembers each replica by its row, and skips a row of NaN
            x, p = self.xp.where(self.moving[:, None], self.x, np.nan), self.p
        frames, p = self.dynamics.run(self.U, replicas_last(x), replicas_last(p), steps, self.noise)
        return (frames[:, rows], p[rows]) if keeps_rows else (frames, p)

    def revive(self, wells: Sequence[Well]) -> Array:
        """Restart the lost replicas from their last good frames, with fresh momenta, and return
        which they were. If the forces fail twice running from a frame, a well's frame replaces
        it."""
        lost, self.lost = self.lost, self.xp.zeros(len(self.x), bool)
        for n in np.flatnonzero(to_host(lost)):
            if self._lost_before[n]:
                self.x[n] = wells[int(self.rng.integers(len(wells)))].draw(self.rng, 1)[0]
            self.p[n], self.moving[n] = self.dynamics.launch(self.noise, 1)[0], True
        self._lost_before = lost
        return lost

    def reorder(self, source: Array) -> None:
        """Put the replica from row `source[n]` into row n."""
        self.x, self.p = self.x[source], self.p[source]
        self._lost_before = self._lost_before[source]


def with_retries(work: Callable[[Langevin], T], dynamics: Langevin) -> tuple[T, float, int]:
    """`work(dynamics)`, the time step with which it succeeded, and how many tries had failed.

    A time step is measured in the wells, and may be too long where atoms clash. So after a blow-up
    the work, which must have changed nothing, is done again with a shorter one.
    """
    for failed in range(RETRIES):
        try:
            return work(dynamics), dynamics.time_step, failed
        except BlowUp:
            dynamics = replace(dynamics, time_step=SHORTER * dynamics.time_step)
            log.info(f"A blow-up: that is taken again, in steps of {dynamics.time_step:.2g} fs")
    return work(dynamics), dynamics.time_step, RETRIES
