"""From equilibrium samples to weighted transition paths, which the rate and the mechanism share.

A first batch of shots, the survey, starts from all along the progress coordinate, and a committor
is fitted to it. Later batches are aimed at frames whose outcome that leaves uncertain (importance
sampling). A poor fit costs shots, but does not change any answer.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import logsumexp

from diffsim import Langevin
from diffsim_tools.analysis.bins import in_pieces
from diffsim_tools.analysis.committor import Committor
from diffsim_tools.analysis.paths import Shots, crossing, log_frequencies, tally
from diffsim_tools.analysis.rates import UNFINISHED, Aimed
from diffsim_tools.analysis.samples import Hamiltonians, Samples
from diffsim_tools.case import Case
from diffsim_tools.dynamics.blocks import join
from diffsim_tools.errors import InputError
from diffsim_tools.runs.driver import Driver
from diffsim_tools.sampling.exchange import Exchange
from diffsim_tools.sampling.shooting import Shooter, Shooting
from diffsim_tools.setup.effort import force_cost
from diffsim_tools.states import LOST, NOWHERE, States
from potentials import Composed

LONGEST = 10_000  # steps in a shot


class NoPaths(InputError):
    def __init__(self, temperature: float) -> None:
        super().__init__(
            f"this bias gives no reactive paths at {temperature:g} K; train it until it succeeds, "
            "or raise `effort` or `temperature`"
        )


def shooting_budget(case: Case, effort: float = 1.0) -> float:
    """The force evaluations for shots. Expensive forces get fewer calls, but more time."""
    return effort * 1.4e7 / math.sqrt(force_cost(case.molecule))


def shooter_for(
    case: Case, dynamics: Langevin, states: States, budget: float, steps: int | None
) -> Shooter:
    block = max(4, int(2048 / force_cost(case.molecule)))
    limit = steps or int(np.clip(budget / 200, 500, LONGEST))
    return Shooter(case.system.potential, dynamics, states, block, limit)


class Enrichment:
    """ln of the ratio of the sampled density to the Boltzmann density, over the bias's descriptors.
    Shots record it as they would an energy."""

    def __init__(self, ladder: Hamiltonians, f: np.ndarray, bias: Composed) -> None:
        self.ladder, self.f, self.bias = ladder, f, bias.f

    def energy(self, xi: np.ndarray) -> np.ndarray:
        B, cold = self.bias.energy(xi), ~self.ladder.hot
        return logsumexp(self.f[cold, None] - self.ladder.energies(0 * B, B, xi)[cold], axis=0)


class PathSampler:
    """Shots from the `samples` that an `exchange` gathered. The survey is made at once, and
    `budget` sets the sizes of all batches. With `measured`, shots get the time that trial shots
    needed, and else the shooter's own."""

    def __init__(
        self,
        samples: Samples,
        exchange: Exchange,
        shooter: Shooter,
        driver: Driver,
        *,
        budget: float,
        measured: bool,
        seed: int,
    ) -> None:
        self.samples, self.ladder = samples, exchange.state.hamiltonians
        self.budget, self.measured = budget, measured
        enrichment: Any = Enrichment(self.ladder, samples.f, exchange.bias)
        self.bias = Composed(enrichment, exchange.bias.descriptor)
        self.shooting, self.rng = Shooting(shooter, driver, (seed, 1)), np.random.default_rng(seed)
        states, no_paths = shooter.states, NoPaths(shooter.dynamics.temperature)
        self.between = np.flatnonzero(states.of(samples.xi) == NOWHERE)
        if not len(self.between):
            raise no_paths

        order = self.between[_evenly(states.progress(samples.xi[self.between]), self.rng)]
        first = order[: int(np.clip(budget / shooter.limit / 8, 8, 256))]
        self.pair_cost = self._pilot(samples.x[first])
        self.surveyed = order[: int(np.clip(0.1 * budget / self.pair_cost, 32, 2000))]
        self.survey = self.shooting.pairs(samples.x[self.surveyed])
        self.counts = tally(self.survey.sides)
        if self.counts.any(axis=0).sum() < 2 or len(set(samples.group[self.surveyed])) < 2:
            raise no_paths
        # By state, and not by side, or no shot would be aimed at a step between two intermediates.
        xi, ends = samples.xi[self.surveyed], self.survey.outcome
        by_state = tally(np.where(ends == NOWHERE, states.count, ends), states.count + 1)
        self.committor = Committor(states.descriptor, xi, by_state, range(xi.shape[1]))

        if (split := crossing(self.survey)).any():  # shots from the barrier take longer than most
            self.pair_cost = float(self.survey.steps[split].sum(axis=1).mean())
        self.batch = int(np.clip(0.05 * budget / self.pair_cost, 8, 750))
        self.origins: list[np.ndarray] = []
        self.batches: list[Shots] = []
        self._log_frequencies: list[np.ndarray] = []
        recorded = in_pieces(self.bias.energy, samples.x[self.between])
        rows = np.column_stack([samples.xi[self.between], recorded])
        self._level = bottleneck_level(
            self.survey, recorded[self.between.searchsorted(self.surveyed)]
        )
        self._log_s = np.full(len(samples.xi), -np.inf)
        self._log_s[self.between] = self.log_s(rows)

    def _pilot(self, x: np.ndarray) -> float:
        """Fit the shooter's times to those of a few shots. Returns the steps that a pair takes."""
        shots, limit = self.shooting.pairs(x), self.shooting.shooter.limit
        if (shots.outcome == LOST).all():
            raise InputError(
                "the forces failed in every shot; check the run, or lower `temperature`"
            )
        times = shots.steps[shots.outcome >= 0] if (shots.outcome >= 0).any() else [limit]
        usual, slow = np.quantile(times, [0.5, 0.9])
        if self.measured:
            limit = int(np.clip(4 * slow, limit / 5, limit))
        self.shooting.shooter = replace(
            self.shooting.shooter, limit=limit, shift=max(5, int(usual / 6))
        )
        return float(2 * np.minimum(shots.steps, limit).mean())

    def log_s(self, rows: np.ndarray) -> np.ndarray:
        """ln s at rows (ξ, ln enrichment), where s is the uncertainty of the outcome times the
        enrichment. So uncertain frames are picked alike, however little they weigh, up to the level
        of the bottleneck. A ridge above that carries little flux, and is picked by the root of its
        weight."""
        s = self.committor.uncertainty(rows[:, :-1]) ** 2 + 0.002  # the fit may miss a saddle
        return np.log(s) + rows[:, -1] - (rows[:, -1] - self._level).clip(0) / 2

    def aim(self) -> Aimed:
        """One more batch, from frames picked with a chance w·s. Returns all of them so far."""
        with np.errstate(divide="ignore"):
            log_w = np.log(self.samples.weights)
        log_total = logsumexp(log_w + self._log_s)  # Σ w s
        chance = np.exp(log_w + self._log_s - log_total)
        while True:
            picked = self.rng.choice(len(chance), self.batch, p=chance / chance.sum())
            if not self._too_short(shots := self.shooting.pairs(self.samples.x[picked], self.bias)):
                break
            shooter = self.shooting.shooter
            self.shooting.shooter = replace(shooter, limit=3 * shooter.limit)
        self.origins.append(picked)
        self.batches.append(shots)
        interval = self.shooting.shooter.check_interval * self.shooting.shooter.dynamics.time_step
        self._log_frequencies.append(log_frequencies(shots, self.log_s, interval))

        # One-way flux = ½ Σ w s · ⟨1/∫s dt⟩. A jackknife brings in other weights than w.
        origin = np.concatenate(self.origins)
        flux = np.exp(log_total + np.concatenate(self._log_frequencies) - log_w[origin])
        return Aimed(origin, join(self.batches), flux / (2 * len(origin)))

    def _too_short(self, shots: Shots) -> bool:
        """Whether to fire the first batch again, with longer shots. Shots from the barrier can take
        far longer than the trial's. A later batch always counts, lest the choice bias the flux."""
        affordable = self.shooting.driver.evaluations + 3 * shots.evaluations < self.budget / 2
        unfinished = (shots.outcome == NOWHERE).mean() > UNFINISHED / 2
        return bool(self.measured and not self.batches and unfinished and affordable)


def bottleneck_level(survey: Shots, enrichment: np.ndarray) -> float:
    """ln enrichment at the easiest crossings between two states, for the pair of states where it is
    highest. So a fast step cannot take the shots from the rate-limiting one."""
    joined = np.sort(survey.outcome)
    crossed = survey.split & (joined[:, 0] >= 0)
    kinds = [(joined == kind).all(axis=1) for kind in np.unique(joined[crossed], axis=0)]
    return max((float(np.quantile(enrichment[kind], 0.25)) for kind in kinds), default=math.inf)


def _evenly(progress: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A random order in which each tenth of `progress` comes up equally often."""
    tenth = (10 * progress).astype(int)
    return np.argsort(rng.exponential(np.bincount(tenth)[tenth]))
