"""Set a run's reweighted surface beside one from metadynamics (Appendix E)."""

import math
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from diffsim import Settings
from diffsim_tools.analysis.bins import View, in_pieces
from diffsim_tools.analysis.sides import delta_f
from diffsim_tools.analysis.surfaces import BINS, basins_of, surface
from diffsim_tools.case import Case
from diffsim_tools.errors import InputError
from diffsim_tools.runs import files, storage
from diffsim_tools.runs.driver import Driver
from diffsim_tools.runs.folders import locked
from diffsim_tools.runs.records import Journal
from diffsim_tools.runs.workers import Machine
from diffsim_tools.sampling.metadynamics import RUNS, SEGMENT, WALKERS, Metadynamics
from diffsim_tools.training.evaluation import evaluate, sampled
from diffsim_tools.workflows.older_formats import open_case
from langevin import KB

FINE = 3  # points across a bin, for its integral
UNITS = {"temperature": "K", "seconds": "s"}
UNITS |= dict.fromkeys(("delta_f", "rms", "surface"), "kcal/mol")


class Comparison(NamedTuple):
    view: View
    mean_bias: np.ndarray
    surface: np.ndarray  # of metadynamics
    reweighted: np.ndarray
    reliable: bool  # is the reweighted one
    result: dict[str, Any]  # as in metadynamics.json


def comparable_case(folder: Path) -> Case:
    case = open_case(folder)
    if not case.descriptor.periodic or len(set(case.plane)) < 2:
        raise InputError(f"{folder} does not have two dihedrals; give the run of such a molecule")
    return case


def compare(
    folder: Path,
    nanoseconds: float,
    seed: int,
    machine: Machine,
    progress: Callable[[float], object] = lambda share: None,
) -> Comparison:
    """Write metadynamics.json into a folder that has samples.npz."""
    case, bias = comparable_case(folder), storage.load_bias(folder)
    view = View.of(case)
    with files.reading(folder / "samples.npz") as (ours, samples):
        temperature, kT = ours["temperature"], KB * ours["temperature"]
        xi = in_pieces(lambda x: case.descriptor.at(x).value, samples["positions"])
        reweighted = surface(view, xi, samples["weights"], kT)[0]

    segments = math.ceil(nanoseconds * 1e6 / (RUNS * WALKERS) / SEGMENT)
    with locked(folder), machine.pool(RUNS) as map:
        started, journal = time.perf_counter(), Journal(folder, "hills", [temperature, seed])
        driver = Driver(map, journal, watch=lambda s: progress(len(s.state.history) / segments))
        driver.run(stage := Metadynamics(case, temperature, segments, seed))
        history, seconds = stage.estimates(BINS * FINE), time.perf_counter() - started
        visited = sampled(evaluate(case, bias, Settings(case.steps, 0, 200, seed), map))
        journal.discard()
    F = -kT * np.log(_probabilities(history, kT))
    F -= F.min()
    if not (basins := basins_of(view, F, kT)):
        raise InputError("both wells are in one bin of the surface; give a run of two conformers")
    side = basins.sides()[basins.label]

    def difference(part: np.ndarray) -> float:
        return delta_f(_probabilities(part, kT).ravel(), side, kT)

    gap = (reweighted - F)[(F < 5) & np.isfinite(reweighted)]
    result = {
        "units": UNITS,
        "temperature": temperature,
        "delta_f": difference(history),
        "delta_f_of_each_run": [difference(history[:, [n]]) for n in range(RUNS)],
        "rms_from_reweighted": float(gap.std()) if len(gap) else None,
        "share_of_bins_compared": len(gap) / int((F < 5).sum()),
        "seconds": seconds,
    }
    files.write_json(folder / "metadynamics.json", {**result, "surface": F.round(4).tolist()})
    mean = view.binned(visited, in_pieces(bias.f.energy, visited), "mean", BINS)
    return Comparison(view, mean, F, reweighted, ours["reliable"], result)


def _probabilities(history: np.ndarray, kT: float) -> np.ndarray:
    """Each bin's probability, from the mean estimate of all the runs over their second half."""
    F = history[len(history) // 2 :].mean(axis=(0, 1))
    return np.exp(-(F - F.min()) / kT).reshape(BINS, FINE, BINS, FINE).sum(axis=(1, 3))
