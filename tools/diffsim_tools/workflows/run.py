"""A training run in its folder: begin or resume it, keep each epoch, and judge the result."""

import copy
import hashlib
import json
import math
import platform
import re
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from bias import Bias
from bookkeeping import Map, Progress
from diffsim import BlowUp, Settings, System, train
from diffsim_tools.case import Case
from diffsim_tools.errors import InputError, version_of
from diffsim_tools.molecules.molecule import Molecule
from diffsim_tools.molecules.trajectories import pdb_text
from diffsim_tools.runs import storage
from diffsim_tools.runs.driver import Driver
from diffsim_tools.runs.files import write_json, write_text
from diffsim_tools.runs.folders import OF_THE_BIAS, clear, locked, remove
from diffsim_tools.runs.workers import Machine
from diffsim_tools.setup.effort import check_memory, effort_for
from diffsim_tools.training.evaluation import Evaluation, evaluate, transitions, wilson_interval
from diffsim_tools.training.recipe import DIRECTIONS, Training, spent
from diffsim_tools.workflows.checkpoint import Checkpoint, load_checkpoint, save_checkpoint

EXAMPLES = 3  # transitions written for each direction


class Run:
    """While it is `working`, `train` it or `record` each epoch of your own. Then `judge` it."""

    before: list[Evaluation]  # without the bias, once it is judged
    after: list[Evaluation]
    summary: dict[str, Any]

    def __init__(self, folder: Path, case: Case, state: Checkpoint, is_new: bool) -> None:
        self.folder, self.case, self.state, self.is_new = folder, case, state, is_new
        self.map: Map = map
        self.begun = False  # whether the folder holds this run
        self.on_record: Callable[[dict[str, float]], object] = lambda epoch: None
        self.effort = effort_for(case.molecule) if case.molecule else None
        self.judged_replicas = self.effort.judged if self.effort else 600
        self.judged_steps = case.steps
        self.started = self._clock = time.perf_counter()
        self._earlier = sum(row["seconds"] for row in self.history)

    @classmethod
    def new(cls, folder: Path, case: Case, bias: Bias, settings: Settings) -> Self:
        inputs = inputs_of(case.name, case.labels, case.molecule, case.structures)
        return cls(folder, case, Checkpoint(bias, settings, Progress(), {}, inputs), True)

    @classmethod
    def resumed(cls, folder: Path, inputs: dict[str, Any], calculator: Any = None) -> Self:
        """The run in `folder`, which must have been trained on these same inputs."""
        stored = load_checkpoint(folder)
        for name, value in inputs.items():
            if stored.inputs.get(name) != value:
                raise InputError(
                    f"{folder} was trained with another {name}, and `resume` cannot change that; "
                    "repeat the first command, or start a new run"
                )
        return cls(folder, storage.load_case(folder, calculator), stored, False)

    @property
    def system(self) -> System:
        """To train on. The evaluation always has the case's own dynamics."""
        return replace(self.case.system, dynamics=self.state.dynamics or self.case.system.dynamics)

    @property
    def bias(self) -> Bias:
        return self.state.bias

    @property
    def settings(self) -> Settings:
        return self.state.settings

    @property
    def progress(self) -> Progress:
        return self.state.progress

    @property
    def history(self) -> list[dict[str, float]]:
        return self.state.progress.history

    @contextmanager
    def working(self, machine: Machine, overwrite: bool = False) -> Iterator[None]:
        """Take the folder, save the state that training starts from, and keep workers as `map`."""
        most, block = max(self.settings.replicas, self.judged_replicas), self.settings.block
        tasks, dof = 2 * math.ceil(most / 2 / block), len(self.system.dynamics.masses)
        workers = 1 if machine.mpi else machine.count(tasks)
        check_memory(dof, len(self.case.labels), most, min(block, most), workers)
        self.folder.mkdir(parents=True, exist_ok=True)
        with locked(self.folder):
            if self.is_new:
                clear(self.folder, overwrite)
                storage.save_case(self.folder, self.case)
            save_checkpoint(self.folder, self.state)
            self._good = self._latest = copy.deepcopy(self.state)
            self.begun, self._clock = True, time.perf_counter()
            try:
                with machine.pool(tasks) as self.map:
                    yield
            except BlowUp as error:  # keep the last bias under which a whole epoch ran
                save_checkpoint(self.folder, self._good)
                raise BlowUp(f"{error}, after epoch {len(self.history)}") from error

    def train(self, abf_only: bool = False) -> None:
        """By the recipe if the run has one, and else as the paper does."""
        if not (recipe := self.state.recipe):
            for epoch in train(self.system, self.bias, self.settings, self.progress, self.map):
                self.record(epoch)
            return
        training = Training(recipe, self.case, self.bias, self.settings, self.progress)
        driver = Driver(self.map, budget=recipe.budget if recipe.stops else math.inf)
        while (recipe.in_abf or not abf_only) and driver.step(training):
            self.record(self.history[-1])

    def record(self, epoch: dict[str, float]) -> None:
        """Save the run as it is after this epoch."""
        epoch["seconds"], self._clock = time.perf_counter() - self._clock, time.perf_counter()
        remove(self.folder, OF_THE_BIAS)
        save_checkpoint(self.folder, self.state)
        self._good, self._latest = self._latest, copy.deepcopy(self.state)
        self.on_record(epoch)

    def judge(self) -> None:
        """Run fresh replicas without the bias and with it, and write what is made from them."""
        judging = replace(self.settings, replicas=self.judged_replicas, steps=self.judged_steps)
        unbiased, sparing = judging, bool(self.effort and self.effort.until_arrival)
        if self.effort:  # a molecule's are dear, and need only show that the event is rare
            unbiased = replace(judging, replicas=max(judging.replicas // (10 if sparing else 4), 2))
        self.before = evaluate(self.case, None, unbiased, self.map)
        until = self.effort and ("arrived" if sparing else "returned")
        self.after = evaluate(self.case, self.bias, judging, self.map, until)
        if not sparing and np.mean([side.unphysical.mean() for side in self.after]) > 0.01:
            # More may flip after their round trips, so now all must run to the end.
            self.after = evaluate(self.case, self.bias, judging, self.map)
        self.summary = _summary(self, judging, sparing)
        write_transitions(self.folder, self.case, self.after)

    @property
    def seconds(self) -> float:
        return self._earlier + time.perf_counter() - self.started

    def save_summary(self) -> None:
        self.summary["seconds"] = self.seconds
        write_json(self.folder / "summary.json", self.summary)


def write_transitions(folder: Path, case: Case, sides: list[Evaluation]) -> None:
    if not case.molecule:
        return
    for name, side, away in zip(DIRECTIONS, sides, case.system.wells[::-1], strict=True):
        remove(folder, [f"transition_{name}_[0-9].pdb"])
        for n, film in enumerate(transitions(case, side, away)[:EXAMPLES], 1):
            write_text(folder / f"transition_{name}_{n}.pdb", pdb_text(case.molecule, film))


def inputs_of(
    name: str, labels: Sequence[str], molecule: Molecule | None, structures: str | None
) -> dict[str, Any]:
    """What a resumed run must share with the stored one, beyond its settings."""
    digest = None
    if molecule:
        data = molecule.to_json()
        forces = json.dumps(
            [data[part] for part in ("parameters", "masses", "engine") if part in data]
        )
        forces = re.sub(r'openmmVersion=\\"[^"]*"', "", forces)  # an upgrade changes no force
        digest = hashlib.sha256(forces.encode()).hexdigest()
    return {
        "system": name,
        "set of dihedrals": list(labels),
        "force field": digest,
        "pair of structures": structures,
    }


def _summary(run: Run, judging: Settings, until_arrival: bool) -> dict[str, Any]:
    dynamics = {k: v for k, v in vars(run.case.system.dynamics).items() if k != "masses"}
    packages = "diffsim", "numpy", "scipy"
    summary: dict[str, Any] = {
        "name": run.case.name,
        "units": {
            "temperature": "K",
            "friction": "1/ps",
            "time_step": "fs",
            "bias_step": "kcal/mol",
            "seconds": "s",
            "success": "share of replicas",
        },
        "settings": {**asdict(run.settings), **dynamics},
        "versions": {"python": platform.python_version(), **{p: version_of(p) for p in packages}},
        "epochs": len(run.history),
        "force_evaluations": spent(run.progress),
        "training_seconds": sum(row["seconds"] for row in run.history),
        "evaluation": {
            "replicas": judging.replicas,
            "steps": judging.steps,
            "unbiased_replicas": sum(len(side.arrived) for side in run.before),
        },
    }
    for direction, unbiased, biased in zip(DIRECTIONS, run.before, run.after, strict=True):
        summary[f"success_{direction}"] = float(biased.arrived.mean())
        summary[f"success_{direction}_interval"] = wilson_interval(biased.arrived)
        summary[f"success_{direction}_unbiased"] = float(unbiased.arrived.mean())
    returned = np.concatenate([side.returned for side in run.after])
    summary["round_trips"] = None if until_arrival else float(returned.mean())
    if run.case.molecule:
        summary["unphysical_replicas"] = sum(int(side.unphysical.sum()) for side in run.after)
    if recipe := run.state.recipe:
        summary["recipe"] = {
            "time_step": recipe.dynamics.time_step,
            "budget": recipe.budget,
            "levelling_epochs": sum(row["levelling"] for row in run.history),
            "passed_its_test": recipe.crossed,
        }
    if run.case.molecule and (engine := run.case.molecule.engine):
        summary["engine"] = engine.name
        summary["lost_replicas"] = {
            "training": sum(row.get("lost_replicas", 0) for row in run.history),
            "evaluation": sum(int(side.lost.sum()) for side in run.before + run.after),
        }
    return summary
