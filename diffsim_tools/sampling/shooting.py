"""Shots: unbiased trajectories from given frames, each until it arrives in a well.

They go in pairs, with opposite momenta. One of a pair, run backward, is a past of the other. So a
pair that ends in both wells is a transition path of the unbiased dynamics.
"""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from array_module import place, replicas_last
from bookkeeping import Map
from diffsim import BlowUp, Langevin
from diffsim_tools.case import Case
from diffsim_tools.sampling.states import LOST, NEITHER, States
from potentials import Composed, Potential


class Forces(NamedTuple):
    """What a force evaluation is like. The costs are stated, so that no result depends on time."""

    cost: float  # microseconds
    outside: bool  # another program gives it, for one replica at a time
    fallible: bool  # and may fail, which gives that replica NaN

    @classmethod
    def of(cls, case: Case) -> Self:
        U = case.molecule.potential if case.molecule else case.system.potential
        cost = getattr(U, "cost", None)
        ours = 8.0 if case.molecule else 0.5
        return cls(cost or ours, cost is not None, getattr(U, "fallible", False))

    def failed(self, x: np.ndarray) -> np.ndarray:
        """Which replicas have lost their forces. Where forces cannot fail, that is a blow-up."""
        failed = ~np.isfinite(x).all(axis=1)
        if failed.any() and not self.fallible:
            raise BlowUp("the dynamics blew up")
        return failed


class Shots(NamedTuple):
    """A pair of shots from each of some frames."""

    outcome: np.ndarray  # (pairs, 2): REACTANT, PRODUCT, NEITHER or LOST
    steps: np.ndarray  # (pairs, 2)
    end: np.ndarray  # (pairs, 2, descriptors)
    soon: np.ndarray  # (pairs, 2, dof): the positions after `Shooter.shift` steps
    paths: list[np.ndarray]  # on request, rows (ξ, B) along each pair whose outcomes differ

    @property
    def split(self) -> np.ndarray:
        """The pairs whose two shots ended differently."""
        return (self.outcome[:, 0] != self.outcome[:, 1]) & (self.outcome != LOST).all(axis=1)

    @property
    def force_evaluations(self) -> int:
        return int(self.steps.sum()) + len(self.steps)

    @classmethod
    def join(cls, parts: list[Self]) -> Self:
        *arrays, paths = zip(*parts, strict=True)
        return cls._make([*map(np.concatenate, arrays), [path for part in paths for path in part]])


@dataclass(frozen=True)
class Shooter:
    potential: Potential
    dynamics: Langevin
    states: States
    forces: Forces
    limit: int  # steps, after which a shot has ended in NEITHER well
    shift: int = 0

    def shoot(
        self, x: np.ndarray, seed: tuple[int, ...], map: Map = map, bias: Composed | None = None
    ) -> Shots:
        """A pair from each frame. With `bias`, which exerts no force here, keep the paths."""
        size = max(4, int(2048 / self.forces.cost))  # pairs in one worker's task
        blocks = np.array_split(x, math.ceil(len(x) / size))
        work = [(block, (*seed, n)) for n, block in enumerate(blocks, 1)]
        return Shots.join(list(map(partial(_shoot_block, self, bias), work)))


@np.errstate(all="ignore")  # `Forces.failed` reports an overflow
def _shoot_block(
    shooter: Shooter, bias: Composed | None, work: tuple[np.ndarray, tuple[int, ...]]
) -> Shots:
    frames, seed = work
    U, dynamics, states, bias, frames = place(
        (shooter.potential, shooter.dynamics, shooter.states, bias, frames), np
    )
    rng, forces = np.random.default_rng(seed), shooter.forces
    between_looks = 1 if forces.outside else 5

    # The leapfrog's momenta are half a step old, so half a kick is taken back from ±p.
    p, half_kick = dynamics.launch(rng, len(frames)), dynamics.dt / 2 * U.gradient(frames)
    x = np.repeat(frames, 2, axis=0)
    p = np.stack([half_kick + p, half_kick - p], axis=1).reshape(x.shape)

    outcome, steps = np.full(len(x), NEITHER), np.zeros(len(x), int)
    end, soon = np.zeros((len(x), len(states.gap))), x.copy()
    shot = np.arange(len(x))  # which shot each row of x is
    trail = []
    for step in range(0, shooter.limit + 1, between_looks):
        if step:
            film, p = dynamics.run(U, replicas_last(x), replicas_last(p), between_looks, rng)
            x = film[-1]
        live = outcome[shot] == NEITHER
        xi, which = states.descriptor.at(x[live]).value, shot[live]
        outcome[which] = np.where(forces.failed(x[live]), LOST, states.of(xi))
        steps[which], end[which] = step, xi
        if step <= shooter.shift:
            soon[which] = x[live]
        if bias:
            trail.append((which, np.column_stack([xi, bias.energy(x[live])])))

        live = outcome[shot] == NEITHER
        if not live.any():
            break
        if forces.outside:  # it remembers each replica by its row, and skips a row of NaN
            x[~live] = np.nan
        elif not live.all():
            x, p, shot = x[live], p[live], shot[live]

    shots = Shots._make(
        [*(a.reshape(-1, 2, *a.shape[1:]) for a in (outcome, steps, end, soon)), []]
    )
    return shots._replace(paths=_paths(trail, shots.split)) if bias else shots


def _paths(trail: list[tuple[np.ndarray, np.ndarray]], wanted: np.ndarray) -> list[np.ndarray]:
    """Sort what each look saw by shot. A path is one shot reversed, and then the other."""
    shot, rows = (np.concatenate(column) for column in zip(*trail, strict=True))
    halves = np.split(rows[np.argsort(shot, kind="stable")], np.bincount(shot).cumsum()[:-1])
    return [np.vstack([halves[2 * n][:0:-1], halves[2 * n + 1]]) for n in np.flatnonzero(wanted)]


class Range:
    """Fires the shots, gives each volley its own seed, and keeps the accounts."""

    def __init__(self, shooter: Shooter, seed: int, map: Map = map) -> None:
        self.shooter, self.seed, self.map = shooter, seed, map
        self.volleys = self.force_evaluations = self.lost = 0

    def pairs(self, x: np.ndarray, bias: Composed | None = None, hurry: bool = False) -> Shots:
        """`hurry` halves the time allowed, which a small volley would spend on its last shot."""
        self.volleys += 1
        shooter = replace(self.shooter, limit=self.shooter.limit // (1 + hurry))
        shots = shooter.shoot(x, (self.seed, self.volleys), self.map, bias)
        self.force_evaluations += shots.force_evaluations
        self.lost += int((shots.outcome == LOST).sum())
        return shots

    def counts(self, x: np.ndarray, pairs: int) -> np.ndarray:
        """The tally of that many pairs from each frame."""
        if not len(x):
            return np.zeros((0, 3), int)
        return tally(self.pairs(np.repeat(x, pairs, axis=0)).outcome.reshape(len(x), -1))


def tally(outcome: np.ndarray) -> np.ndarray:
    """How many of each row's shots ended in the reactant, the product and neither: (rows, 3)."""
    return (outcome[..., None] == np.arange(3)).sum(axis=1)
