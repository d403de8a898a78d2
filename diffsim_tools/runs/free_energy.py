"""The free energy of a run folder: sample, keep what is unfinished, and write the results."""

import copy
import hashlib
import itertools
import logging
import math
import os
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from bias import Bias
from diffsim import System
from diffsim_tools.analysis.basins import Range
from diffsim_tools.analysis.bins import centres
from diffsim_tools.analysis.free_energy import FreeEnergy, Goal, analyse, converge
from diffsim_tools.case import Case
from diffsim_tools.errors import InputError
from diffsim_tools.runs import files, storage
from diffsim_tools.runs.effort import sampling_effort
from diffsim_tools.runs.workers import Machine
from diffsim_tools.sampling.equilibrium import Sampling, begin, sampling_system
from diffsim_tools.sampling.ladder import Ladder, Record, Rungs, State
from diffsim_tools.sampling.pace import with_step
from diffsim_tools.sampling.strain import Rigid

UNITS = {"temperature": "K", "time_step": "fs", "seconds": "s"}
UNITS |= dict.fromkeys(("delta_f", "barrier", "tolerance"), "kcal/mol")

log = logging.getLogger(__name__)


def find_free_energy(
    run_dir: str | os.PathLike[str],
    *,
    temperature: float | None = None,
    over: Sequence[str | int] = (),
    basin: Sequence[Any] | None = None,
    tolerance: float = 0.05,
    budget: float | None = None,
    steps: int | None = None,
    ladders: int | None = None,
    time_step: float | None = None,
    seed: int = 0,
    calculator: Any = None,
    workers: int | None = 1,
    mpi: bool = False,
    backend: str = "numpy",
    watch: Callable[[Sampling, Goal, FreeEnergy | None], object] = lambda *progress: None,
) -> FreeEnergy:
    """Write free_energy.json, surface.csv and samples.npz into a run's folder.

    Sampling that was interrupted, or that spent its budget, goes on where it stopped.
    """
    folder, started = Path(run_dir), time.perf_counter()
    case, trained = storage.load_case(folder, calculator), storage.load_bias(folder)
    axes, given = _axes(case, over), _range(case, basin) if basin else None
    if backend == "cupy" and case.molecule and case.molecule.engine:
        raise InputError(
            f"{case.molecule.engine.name} runs on the CPU alone; set `backend` to numpy"
        )
    levelled = storage.load_levelled(folder)
    effort, bias = sampling_effort(case.molecule, bool(levelled)), levelled or trained
    goal, count = Goal(tolerance, budget or effort.budget, steps), ladders or effort.ladders
    temperature = temperature or case.system.dynamics.temperature
    system = sampling_system(case, temperature, time_step)
    theta = hashlib.sha256(bias.f.theta.tobytes()).hexdigest()
    key = [theta, temperature, time_step, count, seed, backend]

    with Machine(workers, mpi, backend).pool(count // 2) as map:
        sampling = _unfinished(folder, key, case, system, bias, backend)
        too_long = sampling and steps and sampling.steps > steps
        if not sampling or too_long or ladders and len(sampling.state.x) != ladders:
            # More walkers must each still have the time to spread.
            spreading = effort.budget // 35 * max(count / effort.ladders, 1)
            sizes = count, int(min(spreading, (steps or math.inf) * count // 3))
            sampling = begin(
                case, system, bias, bool(levelled), *sizes, seed, backend, map, fewer=not ladders
            )
        saved, found = 0.0, None
        for found in converge(sampling, goal, lambda: analyse(case, sampling, axes, given), map):
            watch(sampling, goal, found)
            if not found and time.perf_counter() > saved + 2:
                _save(folder, key, sampling)
                saved = time.perf_counter()

    assert found is not None
    converged = found.delta_f_error is not None and found.delta_f_error < tolerance
    result = {
        "units": UNITS,
        "temperature": temperature,
        "reliable": not found.warnings,
        "warnings": found.warnings,
        "delta_f": found.delta_f,
        "delta_f_error": found.delta_f_error,
        "delta_f_interval": found.delta_f_interval,
        "tolerance": tolerance,
        "converged": converged,
        **found.details,
        "force_evaluations": found.force_evaluations,
        "seconds": time.perf_counter() - started,
    }
    files.write_npz(
        folder / "samples.npz", result, positions=found.positions, weights=found.weights
    )
    files.write_csv(folder / "surface.csv", _surface_rows(case, found))
    files.write_json(folder / "free_energy.json", result)
    if converged or steps:
        (folder / "sampling.npz").unlink(missing_ok=True)
    else:
        _save(folder, key, sampling)
        log.warning(
            f"The budget of {goal.budget:.1e} force evaluations is spent before the error is under "
            f"{tolerance:g} kcal/mol; a larger `budget` goes on from here"
        )
    return found


def _descriptor(case: Case, word: str | int) -> int:
    for index, label in enumerate(case.labels):
        if str(word) in (label, str(index + 1)):
            return index
    choices = ", ".join(f"{n} ({label})" for n, label in enumerate(case.labels, 1))
    raise InputError(f"the run has no descriptor {word!r}; choose from {choices}")


def _axes(case: Case, over: Sequence[str | int]) -> list[int]:
    axes = [_descriptor(case, word) for word in over]
    if len(axes) > 2 or len(set(axes)) < len(axes):
        raise InputError("`over` has too many descriptors; give one, or two different ones")
    return axes


def _range(case: Case, words: Sequence[Any]) -> Range:
    try:
        _, low, high = words[0], *map(float, words[1:])
    except ValueError:
        low = high = math.nan
    if not 0 < high - low < (2 * math.pi if case.descriptor.periodic else math.inf):
        raise InputError(
            f"`basin` is no range; give a descriptor and two numbers in {case.unit}, lower first"
        )
    return Range(_descriptor(case, words[0]), low, high)


def _save(folder: Path, key: list[Any], sampling: Sampling) -> None:
    assert sampling.record
    ladder, rungs = sampling.ladder, sampling.ladder.rungs
    counts = {name: value for name, value in vars(sampling).items() if isinstance(value, int)}
    arrays = {f"state_{name}": array for name, array in sampling.state._asdict().items()}
    arrays.update(
        sampling.record._asdict(), theta=ladder.bias.f.theta, alpha=rungs.alpha, lam=rungs.lam
    )
    meta = {"key": key, "counts": counts, "every": ladder.every, "kT": rungs.kT}
    meta["time_step"] = ladder.system.dynamics.time_step  # shorter than at first, after a blow-up
    meta["floor"] = ladder.floor
    files.write_npz(folder / "sampling.npz", meta, **arrays)


def _unfinished(
    folder: Path, key: list[Any], case: Case, system: System, bias: Bias, backend: str
) -> Sampling | None:
    """The stored sampling, if it is of this same bias, temperature, step, size and seed."""
    if not (folder / "sampling.npz").exists():
        return None
    with files.reading(folder / "sampling.npz", remedy="delete it, to sample afresh") as (
        meta,
        arrays,
    ):
        step, older = meta.get("time_step", meta["key"][2]), "floor" not in meta
        if older and key[2] is None:  # such a key names the step even if none was asked for
            step, meta["key"][2] = min(step, system.dynamics.time_step), None
        if meta["key"] != key:
            return None
        bias = copy.deepcopy(bias)
        bias.f.theta[:] = arrays["theta"]
        rungs = Rungs(arrays["alpha"], arrays["lam"], meta["kT"])
        system, rigid = with_step(system, step), Rigid.of(case)
        ladder = Ladder(system, bias, rungs, meta["every"], rigid, backend, meta.get("floor"))
        state = State(*(arrays[f"state_{name}"] for name in State._fields))
        if older and case.molecule:  # its momenta are those of other masses
            p = system.dynamics.launch(np.random.default_rng(0), state.walker.size)
            state.p[:] = p.reshape(state.p.shape)
        record = Record(*(arrays[name] for name in Record._fields))
        sampling = Sampling(ladder, state, record=record, **meta["counts"])
    log.info(f"Going on from the {sampling.evaluations:.1e} force evaluations of sampling.npz")
    return sampling


def _surface_rows(case: Case, found: FreeEnergy) -> list[dict[str, Any]]:
    columns = [f"{case.labels[index]} ({case.unit})" for index in found.grid.over]
    heading = "F (kcal/mol)" + (" POORLY SAMPLED" if found.warnings else "")
    points = itertools.product(*(centres(edges).round(6) for edges in found.grid.edges))
    return [
        {**dict(zip(columns, point, strict=True)), heading: "" if np.isnan(f) else f"{f:.4f}"}
        for point, f in zip(points, found.surface.ravel(), strict=True)
    ]
