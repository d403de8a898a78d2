"""The result of a training run: its bias evaluated on fresh replicas, and summary.json."""

import platform
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from bookkeeping import Map
from diffsim import Settings
from diffsim_tools.analysis.one_way import PathProfiles
from diffsim_tools.case import Case
from diffsim_tools.errors import version_of
from diffsim_tools.molecules.trajectories import pdb_text
from diffsim_tools.runs.files import write_json, write_text
from diffsim_tools.runs.folders import remove
from diffsim_tools.setup.effort import effort_for
from diffsim_tools.training.evaluation import Evaluation, evaluate, transitions, wilson_interval
from diffsim_tools.training.one_way import path_profiles
from diffsim_tools.training.recipe import DIRECTIONS, spent
from diffsim_tools.workflows.run import Run
from langevin import KB

EXAMPLES = 3  # transitions written for each direction
ONE_WAY_PATHS = 64  # that a one-way bias is evaluated on, at the most


@dataclass(frozen=True)
class Result:
    run: Run
    unbiased: list[Evaluation]  # forward and backward
    biased: list[Evaluation]
    summary: dict[str, Any]
    profiles: PathProfiles | None = None  # of a one-way run

    def save_summary(self) -> None:
        self.summary["seconds"] = self.run.seconds
        write_json(self.run.folder / "summary.json", self.summary)


def evaluation_settings(
    run: Run, replicas: int | None = None, steps: int | None = None
) -> Settings:
    """The run's settings, with the given size of an evaluation or else the usual one."""
    molecule = run.case.molecule
    usual = effort_for(molecule).evaluation_replicas if molecule else 600
    replicas = replicas or (min(usual, ONE_WAY_PATHS) if run.case.one_way else usual)
    steps = steps or max(run.case.steps, run.settings.steps)
    return replace(run.settings, replicas=replicas, steps=steps)


def evaluate_run(run: Run, settings: Settings, map: Map) -> Result:
    """Run fresh replicas without the bias and with it, and write some transitions."""
    case, fewer, until, expensive = run.case, settings, None, False
    if case.molecule:  # whose forces cost more. Few unbiased replicas show that the event is rare.
        expensive = effort_for(case.molecule).until_arrival
        several = case.search.rare_steps(KB * case.system.dynamics.temperature) > 1
        until = "arrived" if expensive or several else "returned"
        share = 10 if until == "arrived" else 4
        fewer = replace(settings, replicas=max(settings.replicas // share, 2))
    unbiased = evaluate(case, None, fewer, map)
    if case.one_way:
        return _one_way_result(run, settings, unbiased, evaluate(case, run.bias, settings, map))
    biased = evaluate(case, run.bias, settings, map, until)
    if until and not expensive and np.mean([side.unphysical.mean() for side in biased]) > 0.01:
        # More may flip after they were stopped, so now all must run to the end.
        biased = evaluate(case, run.bias, settings, map)
    write_transitions(run.folder, case, biased)
    summary = _summary(run, settings, unbiased, biased)
    if until == "arrived":
        summary["round_trips"] = None
    return Result(run, unbiased, biased, summary)


def _one_way_result(
    run: Run, settings: Settings, unbiased: list[Evaluation], biased: list[Evaluation]
) -> Result:
    write_transitions(run.folder, run.case, biased)
    (side,), summary = biased, _summary(run, settings, unbiased, biased)
    profiles = path_profiles(run.case, side)
    highest = profiles.highest_energy[side.arrived]
    summary["units"] |= {"rmsd": "Å", "highest_energy": "kcal/mol above the start"}
    summary["round_trips"], summary["rmsd"] = None, float(profiles.least_rmsd.mean())
    summary["highest_energy"] = float(highest.mean()) if len(highest) else None
    return Result(run, unbiased, biased, summary, profiles)


def write_transitions(folder: Path, case: Case, sides: list[Evaluation]) -> None:
    if not case.molecule:
        return
    for name, side, away in zip(DIRECTIONS, sides, case.system.wells[::-1], strict=False):
        remove(folder, [f"transition_{name}_[0-9].pdb"])
        for n, frames in enumerate(transitions(case, side, away)[:EXAMPLES], 1):
            write_text(folder / f"transition_{name}_{n}.pdb", pdb_text(case.molecule, frames))


def _summary(
    run: Run, settings: Settings, unbiased: list[Evaluation], biased: list[Evaluation]
) -> dict[str, Any]:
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
        "force_evaluations": spent(run.state.progress),
        "training_seconds": sum(row["seconds"] for row in run.history),
        "evaluation": {
            "replicas": settings.replicas,
            "steps": settings.steps,
            "unbiased_replicas": sum(len(side.arrived) for side in unbiased),
        },
    }
    for direction, before, after in zip(DIRECTIONS, unbiased, biased, strict=False):
        summary[f"success_{direction}"] = float(after.arrived.mean())
        summary[f"success_{direction}_interval"] = wilson_interval(after.arrived)
        summary[f"success_{direction}_unbiased"] = float(before.arrived.mean())
    summary["round_trips"] = float(np.concatenate([side.returned for side in biased]).mean())
    if run.case.molecule:
        summary["unphysical_replicas"] = sum(int(side.unphysical.sum()) for side in biased)
        summary["rare_steps"] = run.case.search.rare_steps(KB * dynamics["temperature"])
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
            "evaluation": sum(int(side.lost.sum()) for side in unbiased + biased),
        }
    return summary
