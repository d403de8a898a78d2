"""A training run as the user sees it: progress, checkpoints, evaluation, summary and figures."""

import argparse
import copy
import hashlib
import importlib.metadata
import json
import math
import platform
import time
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from bias import Bias
from diffsim import BlowUp, Progress, Settings, train
from diffsim_tools import storage
from diffsim_tools.case import Case
from diffsim_tools.errors import InputError
from diffsim_tools.evaluation import FRAMES, Evaluation, evaluate, wilson_interval
from diffsim_tools.folders import clear
from diffsim_tools.options import CHANGEABLE, FIXED, with_flags
from diffsim_tools.trajectories import write_transitions
from diffsim_tools.workers import Map, parallel_map, worker_count

MEMORY_LIMIT = 8e9  # bytes
DIRECTIONS = "forward", "backward"


@dataclass
class Run:
    """A finished run."""

    folder: Path
    case: Case
    bias: Bias
    history: list[dict[str, float]]
    before: list[Evaluation]  # without the bias
    after: list[Evaluation]
    summary: dict[str, Any]

    def save_summary(self) -> None:
        storage.write_json(self.folder / "summary.json", self.summary)


def run_training(case: Case, bias: Bias, settings: Settings, options: argparse.Namespace) -> Run:
    """Train into the folder `options.out`. The flags in `options` override `settings`."""
    from diffsim_tools.figures import draw_run  # workers need not load Matplotlib

    folder, inputs, progress = options.out, _inputs(case), Progress()
    if options.resume:
        stored = _matching_checkpoint(folder, inputs)
        case, bias = storage.load_case(folder), stored.bias
        settings, progress = stored.settings, stored.progress
    settings = with_flags(settings, options)
    judging = replace(
        settings,
        replicas=options.evaluation_replicas or 600,
        steps=options.evaluation_steps or max(case.steps, settings.steps),
    )
    most = max(settings.replicas, judging.replicas)
    workers = worker_count(options, tasks=2 * math.ceil(most / 2 / settings.block))
    dof, block = len(case.system.dynamics.masses), min(settings.block, most)
    check_memory(dof, len(case.labels), most, block, 1 if options.mpi else workers)

    if not options.resume:
        clear(folder, options.overwrite)
        storage.save_case(folder, case)
    flags = {**vars(options), **asdict(settings), "temperature": case.system.dynamics.temperature}
    flags = {name: flags.get(name) for name in FIXED + CHANGEABLE}
    state = storage.Checkpoint(bias, settings, progress, flags, inputs)
    storage.save_checkpoint(folder, state)
    earlier = sum(row["seconds"] for row in progress.history)
    try:
        with parallel_map(workers, options.mpi) as map:
            before, after = _train_and_judge(folder, case, state, judging, map)
    except BaseException as error:
        remedy = f"go on with --resume --out {folder}"
        if isinstance(error, BlowUp):  # the same settings would only blow up again
            remedy += " and a low --learning-rate, or start a new run"
        error.add_note(f"the last good bias is kept: {remedy}")
        raise

    summary = _summary(case, settings, judging, progress, before, after)
    run = Run(folder, case, bias, progress.history, before, after, summary)
    draw_run(run)
    if case.molecule:
        write_transitions(folder, case, after)
    summary["seconds"] = earlier + time.perf_counter() - options.started
    run.save_summary()
    _report(run)
    return run


def _inputs(case: Case) -> dict[str, Any]:
    """What a resumed run must share with the stored one, beyond its flags."""
    molecule = case.molecule and json.dumps(
        [case.molecule.to_json()[part] for part in ("parameters", "masses")]
    )
    return {
        "system": case.name,
        "set of dihedrals": list(case.labels),
        "force field": molecule and hashlib.sha256(molecule.encode()).hexdigest(),
        "pair of structures": case.structures,
    }


def _matching_checkpoint(folder: Path, inputs: dict[str, Any]) -> storage.Checkpoint:
    stored = storage.load_checkpoint(folder)
    for name, value in inputs.items():
        if stored.inputs.get(name) != value:
            raise InputError(
                f"{folder} was trained with another {name}, and --resume cannot change that; "
                "repeat the first command, or start a new run"
            )
    return stored


def check_memory(dof: int, descriptors: int, replicas: int, block: int, workers: int) -> None:
    """Estimate the peak before anything large is allocated."""
    in_worker = 1e8 + 4 * block * dof * 3500  # frames of a stretch and of the windows
    need = workers * in_worker + 100 * replicas * descriptors * FRAMES  # what blocks send back
    if need > MEMORY_LIMIT:
        raise InputError(
            f"this run needs about {need / 1e9:.0f} GB of memory, past the limit of "
            f"{MEMORY_LIMIT / 1e9:.0f} GB; use fewer --replicas or --workers, or a smaller --block"
        )


def _train_and_judge(
    folder: Path, case: Case, state: storage.Checkpoint, judging: Settings, map: Map
) -> tuple[list[Evaluation], list[Evaluation]]:
    """Returns the evaluations without the bias and with it."""
    # A bias counts as good once a whole epoch has run under it, so keep the last two.
    good = latest = copy.deepcopy(state)
    history, clock = state.progress.history, time.perf_counter()
    try:
        with tqdm(total=state.settings.epochs, initial=len(history), unit="epoch") as bar:
            for row in train(case.system, state.bias, state.settings, state.progress, map):
                row["seconds"], clock = time.perf_counter() - clock, time.perf_counter()
                (folder / "summary.json").unlink(missing_ok=True)  # it judged an earlier bias
                storage.save_checkpoint(folder, state)
                good, latest = latest, copy.deepcopy(state)
                bar.set_postfix({d: f"{row[f'success_{d}']:.0%}" for d in DIRECTIONS}, False)
                bar.update()
        print(f"Evaluating on {judging.replicas} fresh replicas of {judging.steps} steps")
        return evaluate(case, None, judging, map), evaluate(case, state.bias, judging, map)
    except BlowUp as error:
        storage.save_checkpoint(folder, good)
        raise BlowUp(f"{error}, after epoch {len(history)}") from error


def _summary(
    case: Case,
    settings: Settings,
    judging: Settings,
    progress: Progress,
    before: list[Evaluation],
    after: list[Evaluation],
) -> dict[str, Any]:
    dynamics = {k: v for k, v in vars(case.system.dynamics).items() if k != "masses"}
    packages = "diffsim", "numpy", "scipy"
    summary: dict[str, Any] = {
        "name": case.name,
        "settings": {**asdict(settings), **dynamics},
        "versions": {"python": platform.python_version(), **{p: _version(p) for p in packages}},
        "epochs": len(progress.history),
        "force_evaluations": sum(row["force_evaluations"] for row in progress.history),
        "training_seconds": sum(row["seconds"] for row in progress.history),
        "evaluation": {"replicas": judging.replicas, "steps": judging.steps},
    }
    for direction, unbiased, biased in zip(DIRECTIONS, before, after, strict=True):
        summary[f"success_{direction}"] = float(biased.arrived.mean())
        summary[f"success_{direction}_interval"] = wilson_interval(biased.arrived)
        summary[f"success_{direction}_unbiased"] = float(unbiased.arrived.mean())
    summary["round_trips"] = float(np.concatenate([side.returned for side in after]).mean())
    if case.molecule:
        summary["unphysical_replicas"] = sum(int(side.unphysical.sum()) for side in after)
    return summary


def _version(package: str) -> str:
    try:
        return importlib.metadata.version(package)
    except importlib.metadata.PackageNotFoundError:  # a checkout that is only on the path
        return "unknown"


def _report(run: Run) -> None:
    s = run.summary
    print("              success  95% interval  unbiased")
    for direction in DIRECTIONS:
        rate, unbiased = s[f"success_{direction}"], s[f"success_{direction}_unbiased"]
        low, high = s[f"success_{direction}_interval"]
        print(f"{direction:<12}{rate:9.1%}{f'{low:.0%} to {high:.0%}':>14}{unbiased:10.1%}")
    print(f"round trips {s['round_trips']:9.1%}")
    if run.case.molecule:
        count = f"{s['unphysical_replicas']} of {s['evaluation']['replicas']}"
        print(f"{count} replicas flipped a peptide bond or inverted a stereocentre")
    if min(s["success_forward"], s["success_backward"]) < 0.5:
        print("Fewer than half cross: train on with --resume and more --epochs")
    cost = (
        f"{s['force_evaluations']:.1e} force evaluations of training, {s['seconds']:.0f} s in all"
    )
    print(f"{cost}. Results are in {run.folder}")
