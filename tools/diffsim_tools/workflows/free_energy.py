"""The free energy of a run folder, or of a script's own system."""

import logging
import math
import os
import re
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from bias import Bias
from diffsim import System
from diffsim_tools.analysis.free_energy import FreeEnergy, analyse, convergence
from diffsim_tools.analysis.sides import Range
from diffsim_tools.analysis.surfaces import BINS
from diffsim_tools.case import Case
from diffsim_tools.checks import check_values
from diffsim_tools.dynamics.integrators import for_sampling
from diffsim_tools.dynamics.propagator import effective_temperature, engine_in
from diffsim_tools.errors import InputError
from diffsim_tools.runs import files, storage
from diffsim_tools.runs.driver import Driver
from diffsim_tools.runs.folders import locked
from diffsim_tools.runs.workers import Machine
from diffsim_tools.sampling.equilibrium import Goal, Sampler, converge
from diffsim_tools.sampling.exchange import Exchange
from diffsim_tools.workflows.equilibrium import Job, begin_sampling, check_positive, write_states
from diffsim_tools.workflows.older_formats import open_case
from langevin import KB

UNITS = {"temperature": "K", "time_step": "fs", "seconds": "s"}
UNITS |= dict.fromkeys(("delta_f", "barrier", "tolerance", "free_energy"), "kcal/mol")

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
    watch: Callable[[Driver, Goal, FreeEnergy | None], object] = lambda *progress: None,
) -> FreeEnergy:
    """Write free_energy.json, surface.csv and samples.npz into a run's folder.

    Sampling that was interrupted, or that spent its budget, goes on where it stopped.
    """
    limits: dict[str, Any] = {"tolerance": tolerance, "budget": budget, "steps": steps}
    limits |= {"ladders": ladders, "time_step": time_step}
    check_positive(temperature=temperature, **limits)
    folder, started = Path(run_dir), time.perf_counter()
    case, _ = open_case(folder, calculator), storage.load_bias(folder)
    axes, given = _axes(case, over), basin_range(case, basin) if basin else None
    if backend == "cupy" and (outside := engine_in(case.system.potential)):
        raise InputError(f"{outside.engine.name} runs on the CPU alone; set `backend` to numpy")
    temperature = temperature or effective_temperature(case.system.dynamics)

    with locked(folder):
        with Machine(workers, mpi, backend).pool(max((ladders or 64) // 2, 1)) as map:
            sampling = begin_sampling(
                Job(case, temperature, seed, map, folder),
                lambda driver, goal: watch(driver, goal, None),
                backend=backend,
                **limits,
            )
            driver, exchange, goal = sampling.driver, sampling.exchange, sampling.goal

            def estimate() -> FreeEnergy:
                found = analyse(case, exchange.state, driver.evaluations, axes, given)
                watch(driver, goal, found)
                return found

            found = converge(goal, exchange, driver, estimate)
        driver.save()
        result = {
            "units": {**UNITS, "descriptors": case.unit},
            "temperature": temperature,
            "reliable": not found.warnings,
            "warnings": found.warnings,
            "delta_f": found.delta_f,
            "delta_f_error": found.delta_f_error,
            "delta_f_interval": found.delta_f_interval,
            "tolerance": tolerance,
            "converged": found.within(tolerance),
            **found.details,
            "convergence": convergence(found, exchange.state),
            **write_states(folder, case, found, temperature),
            "force_evaluations": found.force_evaluations,
            "seconds": time.perf_counter() - started,
        }
        arrays = {"positions": found.positions, "weights": found.weights}
        files.write_npz(folder / "samples.npz", result, **arrays)
        files.write_csv(folder / "surface.csv", _surface_rows(found))
        files.write_json(folder / "free_energy.json", result)
        if found.within(tolerance) or steps:
            driver.close()
        else:
            log.warning(
                f"The budget of {goal.budget:.1e} force evaluations is spent before the error is "
                f"under {tolerance:g} kcal/mol; a larger `budget` goes on from here"
            )
    return found


def estimate_free_energy(
    system: System,
    bias: Bias,
    *,
    temperature: float | None = None,
    tolerance: float | None = None,
    budget: float = 1e8,
    seed: int = 0,
) -> FreeEnergy:
    """ΔF between the wells of `system`, with a bias from `find_bias` or from `train`.

    It samples until the standard error is under `tolerance`: by default kT/35, which is 0.017
    kcal/mol at 300 K.
    """
    check_positive(temperature=temperature or None, tolerance=tolerance, budget=budget)
    temperature = temperature or effective_temperature(system.dynamics)
    goal = Goal(tolerance or KB * temperature / 35, budget)
    return sample_system(Job(Case.of_system(system), temperature, seed), bias, goal)[0]


def sample_system(job: Job, bias: Bias, goal: Goal) -> tuple[FreeEnergy, Exchange]:
    """The free energy, and the stage that sampled it: in memory, and on one core."""
    case = job.case
    for well in case.system.wells:
        check_values(case.system.potential, well.frames[:16], ("energy", "gradient"))
    bath, driver = for_sampling(case.system, job.temperature, False), Driver(budget=goal.budget)
    exchange = Sampler(case, case.restrained(bath), 32, job.seed).under_trained(bias)
    exchange.tasks = 1
    found = converge(
        goal, exchange, driver, lambda: analyse(case, exchange.state, driver.evaluations)
    )
    return found, exchange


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


def basin_range(case: Case, words: Sequence[Any]) -> Range:
    """Angles are in radians, unless they end in deg or °."""
    periodic, ends = case.descriptor.periodic, [str(word).strip().lower() for word in words[1:]]
    plain = [re.sub(r"(deg(rees)?|°)$", "", end) if periodic else end for end in ends]
    try:
        low, high = (
            float(a) if a == b else math.radians(float(a)) for a, b in zip(plain, ends, strict=True)
        )
    except ValueError:
        low = high = math.nan
    if periodic and max(abs(low), abs(high)) > 2 * math.pi + 1e-3:
        raise InputError(
            f"`basin` {' '.join(ends)} is more than a whole turn from 0 in radians; for degrees, "
            "write each number as in -80deg"
        )
    if not 0 < high - low < (2 * math.pi if periodic else math.inf):
        across = ", and across ±π add 2π to the upper" * periodic
        raise InputError(
            f"`basin` is no range; give a descriptor and two numbers in {case.unit}, lower first"
            + across
        )
    return Range(_descriptor(case, words[0]), low, high)


def _surface_rows(found: FreeEnergy) -> list[dict[str, Any]]:
    columns, points = found.view.headings(), found.view.points(BINS).round(6)
    heading = "F (kcal/mol)" + (" POORLY SAMPLED" if found.warnings else "")
    return [
        {**dict(zip(columns, point, strict=True)), heading: "" if np.isnan(f) else f"{f:.4f}"}
        for point, f in zip(points, found.surface.ravel(), strict=True)
    ]
