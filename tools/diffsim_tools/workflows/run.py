"""A training run in its folder: new or resumed, and saved after every epoch."""

import copy
import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

from bias import Bias
from bookkeeping import Map
from diffsim import BlowUp, Settings, train
from diffsim_tools.case import Case
from diffsim_tools.errors import InputError
from diffsim_tools.runs import storage
from diffsim_tools.runs.driver import Driver
from diffsim_tools.runs.folders import OF_THE_BIAS, clear, locked, remove
from diffsim_tools.runs.workers import Machine
from diffsim_tools.setup.effort import check_memory
from diffsim_tools.training.one_way import OneWayTraining
from diffsim_tools.training.recipe import Training
from diffsim_tools.workflows.checkpoint import Checkpoint, load_checkpoint, save_checkpoint
from diffsim_tools.workflows.older_formats import open_case

Epoch = dict[str, float]  # a row of history.csv


class OtherInputs(InputError):
    def __init__(self, folder: Path, what: str) -> None:
        super().__init__(
            f"{folder} was trained with another {what}, and `resume` cannot change that; "
            "repeat the first command, or start a new run"
        )


class Run:
    """A case and the state of its training. Go through its `epochs` while it is `working`."""

    def __init__(self, folder: Path, case: Case, state: Checkpoint, is_new: bool = True) -> None:
        self.folder, self.case, self.state, self.is_new = folder, case, state, is_new
        self.started = time.perf_counter()
        self._earlier = sum(row["seconds"] for row in self.history)

    @classmethod
    def resumed(cls, folder: Path, name: str, calculator: Any = None) -> Self:
        """The run in `folder`, which must be of the case with this name."""
        state, case = load_checkpoint(folder), open_case(folder, calculator, one_way_too=True)
        if case.name != name:
            raise OtherInputs(folder, "system")
        return cls(folder, case, state, is_new=False)

    @property
    def bias(self) -> Bias:
        return self.state.bias

    @property
    def settings(self) -> Settings:
        return self.state.settings

    @property
    def history(self) -> list[Epoch]:
        return self.state.progress.history

    @property
    def seconds(self) -> float:
        """The wall time of this command so far, and of the epochs before it."""
        return self._earlier + time.perf_counter() - self.started

    @contextmanager
    def working(
        self, machine: Machine, overwrite: bool = False, replicas: int = 0
    ) -> Iterator[Map]:
        """The `map` of enough workers for training or for that many `replicas`. Meanwhile the
        folder is locked, and holds a checkpoint."""
        most, block = max(self.settings.replicas, replicas), self.settings.block
        tasks, dof = 2 * math.ceil(most / 2 / block), len(self.case.system.dynamics.masses)
        workers = 1 if machine.mpi else machine.count(tasks)
        check_memory(dof, len(self.case.labels), most, min(block, most), workers)
        self.folder.mkdir(parents=True, exist_ok=True)
        with locked(self.folder):
            if self.is_new:
                clear(self.folder, overwrite)
                storage.save_case(self.folder, self.case)
            save_checkpoint(self.folder, self.state)
            self._last_good = copy.deepcopy(self.state)  # under which a whole epoch has run
            note = f"the last good bias is kept in {self.folder}: go on with `resume`"
            try:
                with machine.pool(tasks) as map:
                    yield map
            except BlowUp as error:
                save_checkpoint(self.folder, self._last_good)
                failure = BlowUp(f"{error}, after epoch {len(self.history)}")
                failure.add_note(f"{note} and a low `learning_rate`, or start a new run")
                raise failure from error
            except BaseException as error:
                error.add_note(note)
                raise

    def epochs(self, map: Map, abf_only: bool = False) -> Iterator[Epoch]:
        """Train, and yield each epoch once it is saved."""
        clock, latest = time.perf_counter(), copy.deepcopy(self.state)
        for epoch in self._train(map, abf_only):
            epoch["seconds"], clock = time.perf_counter() - clock, time.perf_counter()
            remove(self.folder, OF_THE_BIAS)
            save_checkpoint(self.folder, self.state)
            self._last_good, latest = latest, copy.deepcopy(self.state)
            yield epoch

    def _train(self, map: Map, abf_only: bool) -> Iterator[Epoch]:
        """By the recipe if the run has one, and else as the paper does."""
        state, system = self.state, self.case.system
        if not (recipe := state.recipe):
            system = replace(system, dynamics=state.dynamics or system.dynamics)
            yield from train(system, self.bias, self.settings, state.progress, map)
            return
        stage = OneWayTraining if self.case.one_way else Training
        training = stage(recipe, self.case, self.bias, self.settings, state.progress)
        driver = Driver(map, budget=recipe.budget if recipe.stops else math.inf)
        while (recipe.in_abf or not abf_only) and driver.step(training):
            yield self.history[-1]
