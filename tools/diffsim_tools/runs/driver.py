"""The driver gives every stage its budget, its workers, its progress and its checkpoint.

A command is a row of stages. Each takes its randomness from a seed and from its own state. So a
command that is repeated, after a Ctrl-C or with a larger budget, meets the same stages in the same
order, and the driver hands each the state that it had reached.
"""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

from bookkeeping import Map
from diffsim_tools.runs.records import Journal


class Stage(Protocol):
    """A state that can be saved, and a step that advances it."""

    state: Any  # a dataclass of numbers, arrays and more such records

    @property
    def evaluations(self) -> int:
        """The force evaluations spent so far."""

    def cost(self) -> float:
        """Those of the next step, or 0 if the stage is over."""

    def step(self, map: Map) -> None: ...


@dataclass
class Once:
    """A stage of one step, in which `work` makes a state that has its `evaluations`."""

    state: Any
    work: Callable[[Map], Any]

    @property
    def evaluations(self) -> int:
        return self.state.evaluations

    def cost(self) -> float:
        return 0 if self.evaluations else 1  # the least: the rest is known only afterwards

    def step(self, map: Map) -> None:
        self.state = self.work(map)


class Driver:
    """Without a `journal`, nothing is saved. `watch` is shown the stage after each step.

    The budget includes what was `spent` before, on stages that another driver gave up.
    """

    def __init__(
        self,
        map: Map = map,
        journal: Journal | None = None,
        budget: float = math.inf,
        watch: Callable[[Any], object] = lambda stage: None,
        spent: int = 0,
    ) -> None:
        self.map, self.journal, self.budget, self.watch = map, journal, budget, watch
        self.spent, self.stages = spent, list[Stage]()
        self._due, self._unsaved = 0.0, False

    @property
    def evaluations(self) -> int:
        return self.spent + sum(stage.evaluations for stage in self.stages)

    def add(self, stage: Stage) -> None:
        if not any(stage is known for known in self.stages):
            if self.journal:
                stage.state = self.journal.restore(len(self.stages), stage.state)
            self.stages.append(stage)

    def affords(self, cost: float) -> bool:
        return self.evaluations + cost <= self.budget

    def step(self, stage: Stage) -> bool:
        """One step, unless the stage is over or that would pass the budget."""
        self.add(stage)
        if not ((cost := stage.cost()) > 0 and self.affords(cost)):
            return False
        stage.step(self.map)
        self._unsaved = True
        if time.perf_counter() > self._due:
            self.save()
        self.watch(stage)
        return True

    def run(self, stage: Stage) -> None:
        while self.step(stage):
            pass

    def close(self) -> None:
        """Save, and mark the work as finished. A later command may still add to it."""
        self.save()
        if self.journal:
            self.journal.finish()

    def save(self) -> None:
        """Only ever between steps, so a Ctrl-C leaves a whole checkpoint. The next waits until
        this one has taken no more than a twentieth of the time."""
        if self.journal and self._unsaved:
            started = time.perf_counter()
            self.journal.save([stage.state for stage in self.stages])
            self._due, self._unsaved = started + 20 * (time.perf_counter() - started), False
