"""The recipe: training with nothing to tune. docs/recipe.md gives the reasons.

1. Levelling. Walkers fit a bias that cancels most of the landscape, while the path loss pushes
   them on, until they cross both ways.
2. Finishing. The paper's training goes on from that bias, until nearly every replica crosses.
"""

import copy
import logging
import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import takewhile

import numpy as np

from bias import Bias
from bookkeeping import Map, Progress
from diffsim import BlowUp, Langevin, Settings, System
from diffsim_tools.sampling.attempts import Leg, fly_all
from diffsim_tools.sampling.finishing import Attempts, finish
from diffsim_tools.sampling.levelling import TALL, Rows, fit, puckers, span
from diffsim_tools.sampling.pace import SHORTENINGS, SHORTER, differing, width_of
from diffsim_tools.sampling.strain import Rigid
from diffsim_tools.sampling.walkers import Round, Walkers, walk_all
from langevin import KB
from mlp import Adam

BUDGET = 10_000_000  # force evaluations
EPOCHS = 120  # that a budget should last for
ROUNDS, UPDATES = 6, 30  # fits in an epoch of levelling, and Adam steps in each
LEFT = 5.0  # kT of the landscape that levelling leaves, and the least γ
STEP = 2.5  # kT by which an epoch of finishing with no success may change the bias
DIRECTIONS = "backward", "forward"  # in the order of their goals

log = logging.getLogger(__name__)


@dataclass
class Recipe:
    """What the recipe has measured and chosen, and how far it has come."""

    dynamics: Langevin  # to train with. A bias is a function of positions, so it carries over.
    deadline: float  # fs within which replicas should arrive
    budget: int  # of force evaluations
    push: list[float]  # c, towards the reactant and towards the product
    gamma: float = LEFT  # the landscape is levelled to 1/γ of its height
    exact: bool = False  # ξ is all of x, so the force needs no averaging and can be trusted
    height: float = 0.0  # of the bias so far, in kcal/mol
    levelling: bool = True
    finishing: bool = True  # whether that stage is to follow
    stops: bool = True  # by itself, or else only after `settings.epochs`
    crossed: bool = False  # nearly every replica of a test arrived
    walkers: Walkers | None = None
    rows: Rows | None = None
    levelled: np.ndarray | None = None  # θ of a bias that only levels, for free energies
    attempts: Attempts | None = None  # of finishing
    adam: Adam = field(default_factory=lambda: Adam(0))


def plan(
    system: System, dynamics: Langevin, period: float, deadline: float, budget: int = BUDGET
) -> tuple[Recipe, Settings]:
    """Choose the rest from the training `dynamics`, the wells' slowest `period` and the budget."""
    kT, longest = KB * dynamics.temperature, int(deadline / dynamics.time_step)
    # A good half swing. A stiff well needs more, since replicas are slower once it is filled.
    window = int(np.clip(0.65 * period / dynamics.time_step, longest // 40 + 1, longest // 7 + 1))
    replicas = 2 * int(np.clip(budget / 100_000, 8, 16))
    settings = Settings(
        steps=max(min(budget // EPOCHS // replicas, longest // 5 + 1), 3 * window // 2),
        epochs=20 * EPOCHS,
        replicas=replicas,
        start_weight=0,
        window=window,
        delta_tau=0.5,  # the recursion is stable only if Δτ dt ω² < 2, and the step is long
        batch=int(np.clip(replicas * window / 300, 16, 200)),
        bias_step=STEP * kT * math.sqrt(replicas / 64),  # fewer replicas give a noisier gradient
        annealing=50,
        force_matching=True,
    )
    return Recipe(dynamics, deadline, budget, [kT / width_of(system.wells)] * 2), settings


def spent(progress: Progress) -> int:
    return int(sum(row["force_evaluations"] for row in progress.history))


@dataclass(frozen=True)
class Training:
    """The recipe at work on a bias. Like `train`, it changes that and `progress` in place."""

    recipe: Recipe
    system: System
    bias: Bias
    settings: Settings
    progress: Progress = field(default_factory=Progress)
    rigid: Rigid | None = None
    map: Map = map

    def epochs(self) -> Iterator[dict[str, float]]:
        while not self._is_over():
            yield self._epoch()

    def _is_over(self) -> bool:
        """Both directions cross, or a dearer epoch than any so far would pass the budget."""
        recipe, history = self.recipe, self.progress.history
        most = max((row["force_evaluations"] for row in history if not row["test"]), default=0)
        done = recipe.crossed or spent(self.progress) + 2 * most > recipe.budget
        return len(history) >= self.settings.epochs or recipe.stops and done

    def _epoch(self) -> dict[str, float]:
        """After a blow-up, take the epoch again with a shorter time step."""
        recipe, theta, tries = self.recipe, self.bias.f.theta.copy(), 0
        done = len(self.progress.history)
        later = self._test if self._may_pass() else self._finish
        stage = self._level if recipe.levelling else later
        before = {**vars(recipe), "adam": copy.deepcopy(recipe.adam)}
        while True:
            system = replace(self.system, dynamics=recipe.dynamics)
            try:
                row = stage(system)
            except BlowUp:
                if (tries := tries + 1) > SHORTENINGS:
                    raise
                shorter = replace(recipe.dynamics, time_step=SHORTER * recipe.dynamics.time_step)
                vars(recipe).update(before, adam=copy.deepcopy(before["adam"]), dynamics=shorter)
                self.bias.f.theta[:] = theta
                del self.progress.history[done:]
                log.info(
                    f"A blow-up: the epoch starts again, in steps of {shorter.time_step:.2g} fs"
                )
            else:
                row["force_evaluations"] += tries * self.settings.replicas * self.settings.steps
                return row

    def _level(self, system: System) -> dict[str, float]:
        recipe, bias, settings = self.recipe, self.bias, self.settings
        seed = settings.seed, len(self.progress.history) + 1
        rng = np.random.default_rng(seed)
        stride = min(max(settings.window // 8, 1), 10)
        task = Round.of(
            system, bias, settings.steps // 3, stride, settings.window, settings.backend
        )
        window = task.window * any(recipe.push)
        task = replace(task, rigid=self.rigid, puckers=puckers(system.wells), window=window)
        walkers = recipe.walkers or Walkers.start(system, settings.replicas, rng)
        # A rotation that need not change is left as it is, lest walkers stray into its other wells.
        share = (1 - 1 / recipe.gamma) * differing(system.wells)
        visited = bias.descriptor.at(walkers.x.astype(float)).value
        before, rounds, heading = bias.f.energy(visited), [], []
        updates = UPDATES * (3 if recipe.exact else 1)  # exact forces are worth a closer fit
        for n in range(1, ROUNDS + 1):
            heading.append(walkers.goal)
            rounds.append(walked := walk_all(task, walkers, settings.block, (*seed, n), self.map))
            walkers = walked.walkers
            earlier = [recipe.rows] if recipe.rows else []
            recipe.rows = rows = Rows.join([*earlier, walked.rows])
            b = rows.offsets(share, recipe.push)
            fit(bias, recipe.adam, rows, b, len(walked.rows.xi), updates, rng)
        recipe.walkers = walkers

        goals = np.concatenate(heading)
        arrivals = np.bincount(goals[np.concatenate([r.arrived for r in rounds])], minlength=2)
        success = np.minimum(ROUNDS * arrivals / np.maximum(np.bincount(goals, minlength=2), 1), 1)
        row = self._record(
            np.concatenate([r.closest for r in rounds]),
            success,
            arrivals,
            sum(r.evaluations for r in rounds),
            sum(r.lost for r in rounds),
            float((bias.f.energy(visited) - before).std()),
        )
        self._adjust_levelling(rows, arrivals)
        return row

    def _adjust_levelling(self, rows: Rows, arrivals: np.ndarray) -> None:
        """Level deeper as the bias grows, and push harder where no walker arrives. Move on once
        walkers cross both ways, or once the bias grows no faster than finishing would make it.
        Where levelling is exact it is worth going on for longer."""
        recipe, history = self.recipe, self.progress.history
        kT, height = KB * recipe.dynamics.temperature, span(self.bias, rows)
        growing, recipe.height = height > recipe.height + STEP * kT, max(height, recipe.height)
        recipe.gamma = max(LEFT, height / kT / (1 if recipe.exact else LEFT))
        most = (0.5 if recipe.exact else 2) * kT / width_of(self.system.wells)
        recipe.push = [
            c if arrived else min(1.15 * c, most)
            for c, arrived in zip(recipe.push, arrivals, strict=True)
        ]
        fewest = min(sum(row[f"crossings_{way}"] for row in history) for way in DIRECTIONS)
        if recipe.exact:
            enough = fewest >= 4 * self.settings.replicas or len(history) >= 25
        else:
            enough = fewest >= self.settings.replicas / 4 or len(history) >= 4 and not growing
        if self.bias.descriptor.periodic:  # a tall bias herds walkers to and fro before it settles
            enough &= len(history) >= (recipe.height / kT - TALL) / 4
        if recipe.finishing and (enough or spent(self.progress) > recipe.budget / 3):
            recipe.levelled = without_push(recipe, self.bias).f.theta
            recipe.levelling, recipe.walkers, recipe.rows = False, None, None

    def _finish(self, system: System) -> dict[str, float]:
        recipe, leg = self.recipe, Leg(system, self.bias, self.settings, self.rigid, None)
        attempts = recipe.attempts or Attempts.begin(self.bias.f.theta, self.settings.replicas)
        flown, recipe.attempts, change = finish(
            leg, recipe.walkers, attempts, self._deadline(), self.progress, self.map
        )
        recipe.walkers = flown.walkers
        costs = flown.evaluations, int(flown.lost.sum())
        return self._record(flown.distance, recipe.attempts.success, flown.arrivals, *costs, change)

    def _test(self, system: System) -> dict[str, float]:
        """Give fresh replicas the whole deadline, under the bias as it would be handed over."""
        settings, mark = replace(self.settings, steps=self._deadline()), self._pass_mark()
        seed, count = (settings.seed, len(self.progress.history) + 1), self._tested()
        fresh = Walkers.start(system, count, np.random.default_rng([*seed, 0, 1]))
        flown = fly_all(Leg(system, self.bias, settings, None, None), fresh, seed, self.map)
        success, costs = 2 * flown.arrivals / count, (flown.evaluations, int(flown.lost.sum()))
        self.recipe.crossed = bool(success.min() >= mark)
        return self._record(flown.distance, success, flown.arrivals, *costs, 0.0, test=True)

    def _may_pass(self) -> bool:
        """Whether to test: attempts nearly reach the mark, and the budget can bear it. A test
        teaches nothing, so between two there are enough epochs to cost twice as much."""
        recipe, history = self.recipe, self.progress.history
        if not (recipe.stops and recipe.attempts):
            return False
        since = list(takewhile(lambda row: not (row["levelling"] or row["test"]), history[::-1]))
        last = next((row["force_evaluations"] for row in history[::-1] if row["test"]), 0)
        return bool(
            recipe.attempts.success.min() >= self._pass_mark() - 0.05
            and len(since) * self.settings.steps >= 2 * self._deadline()
            and sum(row["force_evaluations"] for row in since) >= 2 * last
            and spent(self.progress) + self._tested() * self._deadline() <= recipe.budget
        )

    def _pass_mark(self) -> float:
        """As the budget goes, a test asks less."""
        return max(0.98 - 0.2 * spent(self.progress) / self.recipe.budget, 0.84)

    def _tested(self) -> int:
        return 2 * int(np.clip(self.recipe.budget / 100_000, 16, 100))

    def _deadline(self) -> int:
        return int(self.recipe.deadline / self.recipe.dynamics.time_step)

    def _record(
        self,
        distance: np.ndarray,
        success: np.ndarray,
        arrivals: np.ndarray,
        evaluations: int,
        lost: int,
        change: float,
        test: bool = False,
    ) -> dict[str, float]:
        """Add a row to the history. `success` and `arrivals` are by goal."""
        row = {
            "epoch": len(self.progress.history) + 1,
            "loss_forward": float(distance.mean()),
            "loss_start": 0.0,
            "success_forward": float(success[1]),
            "success_backward": float(success[0]),
            "force_evaluations": evaluations,
            "round_trips": 0.0,
            "bias_change": change,
            "crossings_forward": int(arrivals[1]),
            "crossings_backward": int(arrivals[0]),
            "lost_replicas": lost,
            "levelling": int(self.recipe.levelling),
            "test": int(test),
        }
        self.progress.history.append(row)
        return row


def without_push(recipe: Recipe, bias: Bias) -> Bias:
    """The bias that only levels: fitted to the walkers' rows, or else as it was last fitted."""
    level = copy.deepcopy(bias)
    if recipe.rows:
        b = recipe.rows.offsets(1 - 1 / (2 * recipe.gamma), [0, 0])
        fit(level, Adam(0), recipe.rows, b, len(b), 10 * UPDATES, np.random.default_rng(0))
    elif recipe.levelled is not None:
        level.f.theta[:] = recipe.levelled
    return level
