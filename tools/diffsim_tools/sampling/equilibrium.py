"""Equilibrium sampling: choose the bias and Hamiltonians, and gather frames until ΔF is known."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from bias import Bias
from descriptors import Dihedrals
from diffsim import System
from diffsim_tools.analysis.free_energy import FreeEnergy
from diffsim_tools.analysis.mixing import SEGMENT, ExchangeState
from diffsim_tools.analysis.samples import Hamiltonians
from diffsim_tools.case import Case
from diffsim_tools.errors import InputError
from diffsim_tools.runs.driver import Driver
from diffsim_tools.sampling.exchange import Exchange, block_of, long_ladder, start
from diffsim_tools.sampling.flat_bias import ROUNDS, Flatten
from diffsim_tools.sampling.umbrella import Placed
from diffsim_tools.states import States, differing
from diffsim_tools.training.abf import Abf
from diffsim_tools.training.path_restraint import path_restraint_of
from diffsim_tools.training.tempering import LEAST_GAMMA, Tempering
from diffsim_tools.training.walkers import Walk
from langevin import KB
from potentials import Composed, Harmonic


class NoFrames(InputError):
    def __init__(self, enough: float) -> None:
        super().__init__(
            f"the `budget` is spent before any frame is gathered; give one of {enough:.0e} or more"
        )


@dataclass(frozen=True)
class Goal:
    """When to stop: after `steps` if they are given, and else by the error or the budget."""

    tolerance: float
    budget: float  # force evaluations. A tenth is always spent, to find other states.
    steps: int | None = None


@dataclass(frozen=True)
class Sampler:
    """`system` is restrained, and has the dynamics to sample with."""

    case: Case
    system: System
    copies: int
    seed: int
    backend: str = "numpy"

    def flatten(self, bias: Bias, evaluations: float, driver: Driver) -> Flatten:
        """Go on with ABF, for `evaluations` or up to three times as many. The other descriptors are
        partly flattened too, so that their own wells are found."""
        walk = Walk(
            self.system,
            States.of_case(self.case),
            steps=int(evaluations / ROUNDS / self.copies),
            block=block_of(self.system, self.copies),
            backend=self.backend,
            distance_restraint=self.case.distance_restraint,
        )
        # Flatter than in training, where few differ: a walker gathers γ kT/2 of strain in each.
        gamma = LEAST_GAMMA * float(np.clip(4 / differing(self.system.wells).sum(), 1, 2))
        seed, path = (self.seed, 0, 0, 3), path_restraint_of(self.case)
        abf = Abf(walk, bias, seed, path, tempering=Tempering(gamma, spectators=0.5), bounded=True)
        driver.run(stage := Flatten(abf, self.copies))
        if stage.cost():
            driver.save()
            raise NoFrames(10 * ROUNDS * stage.cost())
        return stage

    def under_flat(self, flat: Flatten, fewer: bool = True) -> Exchange:
        """With several Hamiltonians, `fewer` copies give each replica the time to equilibrate."""
        lam = flat.state.lam
        count = (
            self.copies // 4 * 2 if fewer and len(lam) > 1 and self.copies >= 16 else self.copies
        )
        bath = replace(self.system.dynamics, time_step=flat.state.time_step)
        sampler = replace(self, system=replace(self.system, dynamics=bath), copies=count)
        return sampler.under(flat.bias, Hamiltonians(np.ones(len(lam)), lam, flat.kT), every=10)

    def under_trained(self, bias: Composed) -> Exchange:
        return self.under(bias, long_ladder(self.system, bias), every=50)

    def under_only(self, bias: Composed, evaluations: float) -> Exchange:
        """400 frames of each walker under the bias alone. They cover the barrier, not the wells."""
        alone = Hamiltonians(np.ones(1), np.ones(1), KB * self.system.dynamics.temperature)
        exchange = self.under(bias, alone, math.ceil(evaluations / self.copies / 400))
        exchange.wanted = 400 // SEGMENT
        return exchange

    def under_windows(self, placed: Placed) -> Exchange:
        """Each copy has all the windows. Replicas start at their windows' minima, so they get twice
        the kinetic energy, of which half becomes potential."""
        assert placed.windows and placed.frames is not None
        ones, kT = np.ones(len(placed.frames)), KB * self.system.dynamics.temperature
        none = Composed(
            Harmonic(0, 0), Dihedrals(placed.windows.atoms, placed.frames.shape[1] // 3)
        )
        ladder = Hamiltonians(ones, 0 * ones, kT, placed.windows)
        exchange = self.under(none, ladder, every=15)
        exchange.state.copies.x[:] = placed.frames
        exchange.state.copies.p[:] *= math.sqrt(2)
        return exchange

    def under(self, bias: Composed, ladder: Hamiltonians, every: int) -> Exchange:
        state = start(self.system, ladder, self.copies, every, self.seed)
        return Exchange(state, self.system, bias, self.seed, self.backend)


def aim_at(goal: Goal, exchange: Exchange, driver: Driver) -> None:
    """Set `exchange` to run for all the segments that the goal allows."""
    driver.add(exchange)
    state: ExchangeState = exchange.state
    exchange.wanted = state.segments + int((goal.budget - driver.evaluations) // state.segment_cost)
    if goal.steps:
        exchange.wanted = min(exchange.wanted, math.ceil(goal.steps / (SEGMENT * state.every)))
    if exchange.wanted < 1 and not state.record:
        driver.save()
        raise NoFrames(2 * (driver.evaluations + state.segment_cost))


def converge(
    goal: Goal, exchange: Exchange, driver: Driver, estimate: Callable[[], FreeEnergy]
) -> FreeEnergy:
    """Sample until the error of the `estimate` is within the tolerance, or the goal is reached."""
    aim_at(goal, exchange, driver)
    while True:
        found = None
        if not goal.steps and exchange.state.record and driver.evaluations >= goal.budget / 10:
            if (found := estimate()).within(goal.tolerance):
                return found
        if not driver.step(exchange):
            return found or estimate()
