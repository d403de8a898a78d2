"""The recipe: training with nothing to tune. docs/recipe.md gives the reasons.

1. Adaptive biasing force cancels most of the landscape, until walkers cross both ways.
2. The paper's path loss goes on from that bias, until nearly every replica crosses.
"""

import copy
import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import takewhile
from typing import NamedTuple, Self

import numpy as np

from bias import Bias
from bookkeeping import Map, Progress
from diffsim import Langevin, Settings, System
from diffsim_tools.case import Case
from diffsim_tools.dynamics.blocks import Replicas
from diffsim_tools.dynamics.integrators import for_sampling
from diffsim_tools.dynamics.propagator import SHORTER, with_retries
from diffsim_tools.setup.effort import BUDGET
from diffsim_tools.states import PRODUCT, REACTANT, States
from diffsim_tools.training.abf import Abf, AbfState
from diffsim_tools.training.attempts import Attempts, descend
from diffsim_tools.training.path_loss import Explored, Explorer, backward_steps, hvp_cost
from diffsim_tools.training.path_restraint import PathRestraint, path_restraint_of
from diffsim_tools.training.walkers import Walk
from langevin import KB

EPOCHS = 120  # that a budget should last for
ROUNDS = 6  # of ABF in an epoch
STEP = 2.5  # kT by which the path loss may change the bias, in an epoch with no success
PATIENCE = 40  # epochs of the path loss, between two looks at whether it is getting anywhere
DIRECTIONS = {"forward": PRODUCT, "backward": REACTANT}  # and the goal of each


@dataclass
class Recipe:
    """What the recipe has measured and chosen, and how far it has come."""

    dynamics: Langevin  # of the path loss. A bias is a function of positions, so it carries over.
    deadline: float  # fs within which replicas should arrive
    budget: int  # of force evaluations
    in_abf: bool = True
    stops: bool = True  # by itself, or else only after `settings.epochs`
    crossed: bool = False  # nearly every replica of a test arrived
    stuck: bool = False  # none arrive in one direction, and they come no closer
    flattening: AbfState | None = None
    flat_theta: np.ndarray | None = None  # of the bias that ABF left, for sampling
    attempts: Attempts | None = None


def plan(
    dynamics: Langevin, period: float, deadline: float, budget: int = BUDGET, path_steps: int = 0
) -> tuple[Recipe, Settings]:
    """Choose the rest from the training `dynamics`, the wells' slowest `period` and the budget.
    Along a path with that many rare steps, epochs and windows are as long as for one of them."""
    kT, each = KB * dynamics.temperature, deadline / max(path_steps, 1)
    longest, cuts = int(each / dynamics.time_step), 5  # epochs in an attempt
    if path_steps:  # A long window reaches back over the saddle. A short one allows more updates.
        period, cuts = min(period, each / 15), 10
    # Over half a period. A stiff well needs more, since replicas are slower once it is filled.
    window = int(np.clip(0.65 * period / dynamics.time_step, longest // 40 + 1, longest // 7 + 1))
    replicas = 2 * int(np.clip(budget / 100_000, 8, 16))
    settings = Settings(
        steps=max(min(budget // EPOCHS // replicas, longest // cuts + 1), 3 * window // 2),
        epochs=20 * EPOCHS,
        replicas=replicas,
        start_weight=0,
        window=window,
        delta_tau=0.5,  # the recursion is stable only if Δτ dt ω² < 2, and the step is long
        batch=int(np.clip(replicas * len(backward_steps(window)) / 300, 16, 200)),
        bias_step=STEP * kT * math.sqrt(replicas / 64),  # fewer replicas give a noisier gradient
        annealing=50,
        force_matching=True,
    )
    return Recipe(dynamics, deadline, budget), settings


def spent(progress: Progress) -> int:
    return int(sum(row["force_evaluations"] for row in progress.history))


def crossings(history: list[dict[str, float]]) -> list[int]:
    """Forward and backward."""
    return [int(sum(row[f"crossings_{name}"] for row in history)) for name in DIRECTIONS]


def is_stuck(history: list[dict[str, float]]) -> bool:
    """Whether none arrived in one direction, and later epochs came hardly closer than earlier."""
    earlier, later = np.array_split([row["loss_forward"] for row in history], 2)
    return min(crossings(history)) == 0 and bool(later.mean() > 0.95 * earlier.mean())


class _Tally(NamedTuple):
    """What an epoch's replicas did."""

    distance: np.ndarray  # of each from its goal, at the closest
    arrivals: np.ndarray  # by goal
    evaluations: int
    lost: int

    @classmethod
    def of(cls, explored: Explored) -> Self:
        lost = int(explored.lost.sum())
        return cls(explored.distance, explored.arrivals, explored.evaluations, lost)


@dataclass
class Training:
    """The recipe as a stage. Like `train`, it changes `bias` and `progress` in place."""

    state: Recipe
    case: Case
    bias: Bias
    settings: Settings
    progress: Progress = field(default_factory=Progress)

    @property
    def evaluations(self) -> int:
        return spent(self.progress)

    def cost(self) -> float:
        settings, recipe = self.settings, self.state
        over = recipe.stops and (recipe.crossed or recipe.stuck)
        if over or len(self.progress.history) >= settings.epochs:
            return 0
        if recipe.in_abf:
            return ROUNDS * self._abf.cost(recipe.flattening or self._abf.start(settings.replicas))
        calls = hvp_cost(self.case.system)
        return settings.replicas * (settings.steps + calls * len(backward_steps(settings.window)))

    def step(self, map: Map) -> None:
        """One epoch."""
        if self.state.in_abf:
            self._flatten(map)
        elif self._test_is_due():
            self._test(map)
        else:
            self._follow_the_loss(map)

    @cached_property
    def _path(self) -> PathRestraint | None:
        return path_restraint_of(self.case)

    @cached_property
    def _abf(self) -> Abf:
        case, settings = self.case, self.settings
        bath = for_sampling(case.system, case.system.dynamics.temperature, bool(case.molecule))
        walk = Walk(
            case.restrained(bath),
            States.of_case(case),
            steps=settings.steps // 3,
            block=settings.block,
            backend=settings.backend,
            distance_restraint=case.distance_restraint,
        )
        return Abf(walk, self.bias, (settings.seed, 0, 0, 4), self._path, umbrella_rounds=ROUNDS)

    def _flatten(self, map: Map) -> None:
        recipe, count = self.state, self.settings.replicas
        state = before = recipe.flattening or self._abf.start(count)
        rounds, goals = [], []
        for _ in range(ROUNDS):
            goals.append(state.walkers.goal)
            state, walked = self._abf.round(state, map)
            rounds.append(walked)
        x = state.walkers.x.astype(float)
        change = float((self._abf.bias_of(state.theta).energy(x) - self.bias.energy(x)).std())
        self.bias.f.theta[:] = state.theta
        recipe.flattening, recipe.flat_theta = state, state.theta.copy()

        goal, arrived = np.concatenate(goals), np.concatenate([r.arrived for r in rounds])
        arrivals, heading = (np.bincount(g, minlength=2) for g in (goal[arrived], goal))
        success = np.minimum(ROUNDS * arrivals / np.maximum(heading, 1), 1)
        tally = _Tally(
            distance=np.array([r.distance for r in rounds]),
            arrivals=arrivals,
            evaluations=sum(r.evaluations for r in rounds),
            lost=sum(r.lost for r in rounds),
        )
        self._record(tally, success, change)

        # Move on once walkers cross both ways, or climb no faster than the path loss would lift.
        history = self.progress.history
        # Over all the coordinates the mean force has no noise, so it pays to wait.
        least = 4 if self.case.molecule else 25
        stalled = len(history) >= least and state.barrier < before.barrier + STEP
        enough = count if self._path else count / 2  # one that was put halfway arrives too easily
        if min(crossings(history)) >= enough or stalled or self.evaluations > recipe.budget / 3:
            recipe.in_abf, recipe.flattening = False, None

    def _follow_the_loss(self, map: Map) -> None:
        recipe, settings, latest = self.state, self.settings, copy.deepcopy(self.bias)
        attempts = recipe.attempts or Attempts.begin(self.bias.f.theta, settings.replicas)
        latest.f.theta[:] = attempts.theta
        replicas = attempts.carried_on(self._fresh(settings.replicas))
        goal = replicas.goal
        weights = attempts.weights[goal]
        if self._path:
            several = self.case.search.rare_steps(KB * recipe.dynamics.temperature) > 1
            weights = attempts.replica_weights(goal, self._levels(latest) if several else None)
        explorer = Explorer(
            self.case.restrained(recipe.dynamics), latest, settings, weights, self._path
        )
        explored = self._explore(explorer, replicas, map)
        change = descend(latest, explored, settings, self.progress)
        recipe.attempts = attempts.after(
            explored, self._deadline() / settings.steps, latest.f.theta
        )

        # Each step is mostly noise. These shares average over about the last quarter of the epochs.
        count = sum(not (row["levelling"] or row["test"]) for row in self.progress.history)
        self.bias.f.theta[:] += 4 / (count + 4) * (latest.f.theta - self.bias.f.theta)
        self._record(_Tally.of(explored), recipe.attempts.success, change)
        wait = (
            PATIENCE * max(round(self._deadline() / settings.steps / 5), 1)
            if self._path
            else PATIENCE
        )
        recipe.stuck = (count + 1) % wait == 0 and is_stuck(self.progress.history[-wait:])

    def _levels(self, bias: Bias) -> np.ndarray:
        """The energy of each well under the bias, in kT."""
        system, ends = self.case.system, self.case.search.paths[0].energies[[0, -1]]
        B = [bias.energy(well.frames[:200].astype(float)).mean() for well in system.wells]
        return (ends + B) / (KB * system.dynamics.temperature)

    def _test(self, map: Map) -> None:
        """Give fresh replicas the whole deadline, under the bias as it would be handed over."""
        settings, count = replace(self.settings, steps=self._deadline()), self._tested()
        system = replace(self.case.system, dynamics=self.state.dynamics)
        explored = self._explore(Explorer(system, self.bias, settings), self._fresh(count), map)
        success = 2 * explored.arrivals / count
        self.state.crossed = bool(success.min() >= self._target_success())
        self._record(_Tally.of(explored), success, change=0.0, test=True)

    def _fresh(self, count: int) -> Replicas:
        system = replace(self.case.system, dynamics=self.state.dynamics)
        return Replicas.start(system, count, (*self._seed(), 0, 1))

    def _explore(self, explorer: Explorer, replicas: Replicas, map: Map) -> Explored:
        def work(dynamics: Langevin) -> Explored:
            system: System = replace(explorer.system, dynamics=dynamics)
            return replace(explorer, system=system).explore(replicas, self._seed(), map)

        explored, time_step, failed = with_retries(work, self.state.dynamics)
        if explored.lost.any():  # where forces can fail, that is how a blow-up shows
            evaluated = self.case.system.dynamics.time_step
            time_step = max(SHORTER * time_step, min(time_step, evaluated))
        self.state.dynamics = replace(self.state.dynamics, time_step=time_step)
        return explored._replace(evaluations=explored.evaluations * (1 + failed))

    def _test_is_due(self) -> bool:
        """Whether to test: attempts nearly reach the target, and the budget can bear it. A test
        teaches nothing, so between two there are enough epochs to cost twice as much."""
        recipe, history = self.state, self.progress.history
        if not (recipe.stops and recipe.attempts):
            return False
        since = list(takewhile(lambda row: not (row["levelling"] or row["test"]), history[::-1]))
        last = next((row["force_evaluations"] for row in history[::-1] if row["test"]), 0)
        return bool(
            recipe.attempts.success.min() >= self._target_success() - 0.05
            and len(since) * self.settings.steps >= 2 * self._deadline()
            and sum(row["force_evaluations"] for row in since) >= 2 * last
            and self.evaluations + self._tested() * self._deadline() <= recipe.budget
        )

    def _target_success(self) -> float:
        """The success that ends training. It falls as the budget is spent."""
        return max(0.98 - 0.2 * self.evaluations / self.state.budget, 0.84)

    def _tested(self) -> int:
        return 2 * int(np.clip(self.state.budget / 100_000, 16, 100))

    def _deadline(self) -> int:
        return int(self.state.deadline / self.state.dynamics.time_step)

    def _seed(self) -> tuple[int, int]:
        return self.settings.seed, len(self.progress.history) + 1

    def _record(
        self, tally: _Tally, success: np.ndarray, change: float, test: bool = False
    ) -> None:
        """Add a row to the history. `success` is by goal."""
        distance, arrivals, evaluations, lost = tally
        row = {
            "epoch": len(self.progress.history) + 1,
            "loss_forward": float(distance.mean()),
            "loss_start": 0.0,
            **{f"success_{name}": float(success[goal]) for name, goal in DIRECTIONS.items()},
            "force_evaluations": evaluations
            + (0 if self.progress.history else self.case.search.evaluations),
            "round_trips": 0.0,
            "bias_change": change,
            **{f"crossings_{name}": int(arrivals[goal]) for name, goal in DIRECTIONS.items()},
            "lost_replicas": lost,
            "levelling": int(self.state.in_abf),
            "test": int(test),
        }
        self.progress.history.append(row)
