"""Shots: unbiased trajectories from given frames, in pairs, each until it arrives in a state."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from array_module import place
from diffsim import Langevin
from diffsim_tools.analysis.paths import Shots, tally
from diffsim_tools.dynamics.blocks import Seed, in_blocks
from diffsim_tools.dynamics.propagator import Propagator, engine_in
from diffsim_tools.runs.driver import Driver, Once
from diffsim_tools.states import LOST, NOWHERE, States
from potentials import Composed, Potential


@dataclass(frozen=True)
class Shooter:
    potential: Potential
    dynamics: Langevin
    states: States
    block: int  # pairs in one worker's task
    limit: int  # steps, after which a shot has ended NOWHERE
    shift: int = 0  # steps after which `Shots.soon` is taken

    @property
    def check_interval(self) -> int:
        """The steps between checks for an arrival, which cost less than one call of an engine."""
        return 1 if engine_in(self.potential) else 5

    def pairs(self, bias: Composed | None, frames: np.ndarray, seed: Seed) -> Shots:
        """With `bias`, which exerts no force here, the paths are kept, with its value on each."""
        U, dynamics, states, bias, x = place(
            (self.potential, self.dynamics, self.states, bias, frames), np
        )
        # The leapfrog's momenta are half a step old, so half a kick is taken back from ±p.
        p = dynamics.launch(np.random.default_rng([*seed, 1]), len(x))
        kick = dynamics.dt / 2 * U.gradient(x)
        p = np.stack([kick + p, kick - p], axis=1).reshape(2 * len(x), -1)
        mover = Propagator(U, dynamics, x.repeat(2, axis=0), p, seed)

        outcome, steps = np.full(len(p), NOWHERE), np.zeros(len(p), int)
        soon, rows, seen = mover.x.copy(), np.arange(len(p)), []
        while len(rows):
            xi = states.descriptor.at(here := mover.x[rows]).value
            outcome[rows], steps[rows] = states.of(xi), mover.steps
            if mover.steps <= self.shift:
                soon[rows] = here
            if bias:
                seen.append((rows, np.column_stack([xi, bias.energy(here)])))
            mover.stop(rows[outcome[rows] != NOWHERE])
            if mover.steps + self.check_interval > self.limit:
                break
            rows, _ = mover.advance_moving(self.check_interval)
        outcome[mover.lost] = LOST

        end = states.descriptor.at(mover.x).value
        shots = Shots(
            outcome=outcome.reshape(-1, 2),
            steps=steps.reshape(-1, 2),
            end=end.reshape(len(x), 2, -1),
            soon=soon.reshape(len(x), 2, -1),
            length=np.zeros(len(x), int),
            trail=np.zeros((0, end.shape[1] + 1), "f4"),
            evaluations=mover.evaluations + len(x),
        )
        return _with_paths(shots, seen) if bias and shots.split.any() else shots


def _with_paths(shots: Shots, seen: list[tuple[np.ndarray, np.ndarray]]) -> Shots:
    """The shots with their paths: one shot of a pair reversed, and then the other."""
    shot, rows = (np.concatenate(column) for column in zip(*seen, strict=True))
    halves = np.split(rows[np.argsort(shot, kind="stable")], np.bincount(shot).cumsum()[:-1])
    paths = [
        np.vstack([halves[2 * n][:0:-1], halves[2 * n + 1]]) for n in np.flatnonzero(shots.split)
    ]
    shots.length[shots.split] = [len(path) for path in paths]
    return shots._replace(trail=np.concatenate(paths))


@dataclass
class Fired:
    shots: Shots | None = None

    @property
    def evaluations(self) -> int:
        return self.shots.evaluations if self.shots else 0


@dataclass
class Shooting:
    """Runs batches of shots through a driver, each with a seed of its own."""

    shooter: Shooter
    driver: Driver
    seed: Seed
    lost: int = 0

    def pairs(self, x: np.ndarray, bias: Composed | None = None, short: bool = False) -> Shots:
        """`short` halves the longest shot, for which a small batch would have to wait."""
        shooter = replace(self.shooter, limit=self.shooter.limit // (1 + short))
        task, seed = partial(shooter.pairs, bias), (*self.seed, len(self.driver.stages))
        batch = Once(Fired(), lambda map: Fired(in_blocks(task, x, shooter.block, seed, map)))
        self.driver.run(batch)
        assert (shots := batch.state.shots)
        self.lost += int((shots.outcome == LOST).sum())
        return shots

    def counts(self, x: np.ndarray, pairs: int) -> np.ndarray:
        """The tally of that many pairs from each frame."""
        if not len(x):
            return np.zeros((0, 3), int)
        return tally(self.pairs(np.repeat(x, pairs, axis=0)).sides.reshape(len(x), -1))
