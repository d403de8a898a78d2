"""A training run in its folder: begin or resume it, keep each epoch, and judge the result."""

import copy
import hashlib
import importlib.metadata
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
from diffsim_tools.errors import InputError
from diffsim_tools.molecules.molecule import Molecule
from diffsim_tools.molecules.trajectories import pdb_text
from diffsim_tools.runs import storage
from diffsim_tools.runs.effort import effort_for
from diffsim_tools.runs.evaluation import FRAMES, Evaluation, evaluate, transitions, wilson_interval
from diffsim_tools.runs.files import write_json, write_text
from diffsim_tools.runs.folders import clear
from diffsim_tools.runs.workers import Machine
from diffsim_tools.sampling.recipe import Training, without_push
from diffsim_tools.sampling.strain import Rigid

MEMORY_LIMIT = 8e9  # bytes
DIRECTIONS = "forward", "backward"
EXAMPLES = 3  # transitions written for each direction


class Run:
    """`begin` it; while it is `working`, `record` each epoch, and then `judge` it."""

    before: list[Evaluation]  # without the bias, once it is judged
    after: list[Evaluation]
    summary: dict[str, Any]

    def __init__(self, folder: Path, case: Case, state: storage.Checkpoint, is_new: bool) -> None:
        self.folder, self.case, self.state, self.is_new = folder, case, state, is_new
        self.map: Map = map
        self.on_record: Callable[[dict[str, float]], object] = lambda epoch: None
        self.effort = effort_for(case.molecule) if case.molecule else None
        self.judged_replicas = self.effort.judged if self.effort else 600
        self.judged_steps = case.steps
        self.started = self._clock = time.perf_counter()
        self._earlier = sum(row["seconds"] for row in self.history)

    @classmethod
    def new(cls, folder: Path, case: Case, bias: Bias, settings: Settings) -> Self:
        inputs = inputs_of(case.name, case.labels, case.molecule, case.structures)
        return cls(folder, case, storage.Checkpoint(bias, settings, Progress(), {}, inputs), True)

    @classmethod
    def resumed(cls, folder: Path, inputs: dict[str, Any], calculator: Any = None) -> Self:
        """The run in `folder`, which must have been trained on these same inputs."""
        stored = storage.load_checkpoint(folder)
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

    def _most_replicas(self) -> int:
        return max(self.settings.replicas, self.judged_replicas)

    def _tasks(self) -> int:
        return 2 * math.ceil(self._most_replicas() / 2 / self.settings.block)

    def begin(self, machine: Machine, overwrite: bool = False) -> None:
        """Save the state that training starts from, if the run fits in memory."""
        most, dof = self._most_replicas(), len(self.system.dynamics.masses)
        workers = 1 if machine.mpi else machine.count(self._tasks())
        check_memory(dof, len(self.case.labels), most, min(self.settings.block, most), workers)
        if self.is_new:
            clear(self.folder, overwrite)
            storage.save_case(self.folder, self.case)
        storage.save_checkpoint(self.folder, self.state)
        self._good = self._latest = copy.deepcopy(self.state)
        self._clock = time.perf_counter()

    @contextmanager
    def working(self, machine: Machine) -> Iterator[None]:
        """Keep workers ready as `map`."""
        try:
            with machine.pool(self._tasks()) as self.map:
                yield
        except BlowUp as error:  # keep the last bias under which a whole epoch ran
            storage.save_checkpoint(self.folder, self._good)
            raise BlowUp(f"{error}, after epoch {len(self.history)}") from error

    def epochs(self) -> Iterator[dict[str, float]]:
        """Train by the recipe if the run has one, and else as the paper does."""
        parts = self.system, self.bias, self.settings, self.progress
        if not self.state.recipe:
            return train(*parts, self.map)
        return Training(self.state.recipe, *parts, Rigid.of(self.case), self.map).epochs()

    def record(self, epoch: dict[str, float]) -> None:
        """Save the run as it is after this epoch."""
        epoch["seconds"], self._clock = time.perf_counter() - self._clock, time.perf_counter()
        (self.folder / "summary.json").unlink(missing_ok=True)  # it judged an earlier bias
        storage.save_checkpoint(self.folder, self.state)
        self._good, self._latest = self._latest, copy.deepcopy(self.state)
        self.on_record(epoch)

    def level(self) -> None:
        """Train only until levelling ends, which is all that a free energy needs."""
        recipe, epochs = self.state.recipe, self.epochs()
        while recipe and recipe.levelling and (epoch := next(epochs, None)):
            self.record(epoch)
        self._keep_levelled()

    def _keep_levelled(self) -> None:
        """Levelling that was cut short has a bias too. Once it ends, the checkpoint has that."""
        if (recipe := self.state.recipe) and recipe.rows:
            storage.save_bias(self.folder, without_push(recipe, self.bias), "levelled")

    def judge(self) -> None:
        """Run fresh replicas without the bias and with it, and write what is made from them."""
        self._keep_levelled()
        judging = replace(self.settings, replicas=self.judged_replicas, steps=self.judged_steps)
        unbiased, sparing = judging, bool(self.effort and self.effort.until_arrival)
        if self.effort:  # a molecule's are dear, and need only show that the event is rare
            unbiased = replace(judging, replicas=max(judging.replicas // (10 if sparing else 4), 2))
        self.before = evaluate(self.case, None, unbiased, self.map)
        self.after = evaluate(self.case, self.bias, judging, self.map, sparing)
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
        for old in folder.glob(f"transition_{name}_[0-9].pdb"):
            old.unlink()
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


def check_memory(dof: int, descriptors: int, replicas: int, block: int, workers: int) -> None:
    """Estimate the peak before anything large is allocated."""
    in_worker = 1e8 + 4 * block * dof * 3500  # frames of a stretch and of the windows
    need = workers * in_worker + 100 * replicas * descriptors * FRAMES  # what blocks send back
    if need > MEMORY_LIMIT:
        raise InputError(
            f"this run needs about {need / 1e9:.0f} GB of memory, past the limit of "
            f"{MEMORY_LIMIT / 1e9:.0f} GB; use fewer `replicas` or `workers`, or a smaller `block`"
        )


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
        "versions": {"python": platform.python_version(), **{p: _version(p) for p in packages}},
        "epochs": len(run.history),
        "force_evaluations": sum(row["force_evaluations"] for row in run.history),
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


def _version(package: str) -> str:
    try:
        return importlib.metadata.version(package)
    except importlib.metadata.PackageNotFoundError:  # a checkout that is only on the path
        return "unknown"
