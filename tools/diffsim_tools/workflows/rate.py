"""The rates of a run folder, or of a script's own system."""

import logging
import os
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

from bias import Bias
from diffsim import Langevin, System
from diffsim_tools.analysis import rates
from diffsim_tools.analysis.basins import find_states
from diffsim_tools.analysis.free_energy import FreeEnergy, analyse
from diffsim_tools.analysis.mixing import overlap_warnings
from diffsim_tools.analysis.rates import Rate
from diffsim_tools.case import Case
from diffsim_tools.errors import InputError
from diffsim_tools.runs import files, storage
from diffsim_tools.runs.folders import locked
from diffsim_tools.runs.workers import Machine
from diffsim_tools.sampling.equilibrium import Goal, converge
from diffsim_tools.sampling.exchange import Exchange
from diffsim_tools.sampling.transition_paths import NoPaths, shooting_budget
from diffsim_tools.sampling.umbrella import USUAL, Shape
from diffsim_tools.workflows.equilibrium import (
    WINDOWS_ABOVE,
    Job,
    Sampling,
    begin_sampling,
    check_positive,
    write_states,
)
from diffsim_tools.workflows.free_energy import sample_system
from diffsim_tools.workflows.older_formats import open_case
from diffsim_tools.workflows.shots import FRICTION, ShotSettings, begin_shots, true_dynamics
from langevin import KB

TRAIN_ON = "train further by repeating `diffsim train` with `resume` and a larger `budget`"
TOLERANCE = 0.15  # the relative error of a rate
UNITS = {"rate": "1/s", "barrier": "kcal/mol", "free_energy": "kcal/mol", "half_life": "s"}
UNITS |= {"temperature": "K", "friction": "1/ps", "seconds": "s"}

Progress = Callable[[str, float], object]  # told what is under way, and the share of its budget

log = logging.getLogger(__name__)


def find_rate(
    run_dir: str | os.PathLike[str],
    *,
    temperature: float | None = None,
    friction: float = FRICTION,
    tolerance: float = TOLERANCE,
    budget: float | None = None,
    steps: int | None = None,
    seed: int = 0,
    calculator: Any = None,
    workers: int | None = 1,
    mpi: bool = False,
    progress: Progress = lambda name, share: None,
) -> Rate:
    """Write rate.json into a run's folder, after whatever sampling that lacks.

    It shoots until the relative error is under `tolerance`, or the shots have spent `budget`. The
    same call goes on where it stopped.
    """
    _check(budget, tolerance=tolerance, steps=steps, temperature=temperature, friction=friction)
    folder, started = Path(run_dir), time.perf_counter()
    case, _ = open_case(folder, calculator), storage.load_bias(folder)
    dynamics = true_dynamics(case, temperature, friction)
    with locked(folder), Machine(workers, mpi).pool(tasks=8) as map:
        job = Job(case, dynamics.temperature, seed, map, folder)
        goal, spent = Goal(tolerance, budget or shooting_budget(case), steps), 0
        for shape in USUAL, Shape(wider=1.5):  # not wide at first: a narrow saddle then fares worse
            sampled, sampling = _sample(job, tolerance, progress, shape, spent)
            exchange, identity = sampling.exchange, sampling.identity
            found = _shoot(
                job, dynamics, sampled, exchange, goal=goal, identity=identity, progress=progress
            )
            if budget or spent or not _pass_beside_the_windows(found.details):
                break
            log.info("Transitions pass beside the windows, so wider ones take their place")
            spent = found.force_evaluations
        numbers = {name: value for name, value in vars(found).items() if name != "details"}
        result = {
            "units": {**UNITS, "descriptors": case.unit},
            "temperature": dynamics.temperature,
            "friction": friction,
            "reliable": found.reliable,
            **numbers,
            **found.details,
            "near_paths": len(case.search.paths)
            * bool(case.search.over or found.details["umbrella_windows"]),
            **write_states(folder, case, sampled, dynamics.temperature),
            "seconds": time.perf_counter() - started,
        }
        files.write_json(folder / "rate.json", result)
    return found


def estimate_rate(
    system: System,
    bias: Bias,
    *,
    tolerance: float = TOLERANCE,
    budget: float | None = None,
    steps: int | None = None,
    seed: int = 0,
) -> Rate:
    """The rates between the wells of `system` under its own dynamics, with a bias from
    `find_bias` or from `train`."""
    _check(budget, tolerance=tolerance, steps=steps)
    case, dynamics = Case.of_system(system), replace(system.dynamics, launch_temperature=None)
    job = Job(case, dynamics.temperature, seed)
    sampled, exchange = sample_system(job, bias, Goal(_of_delta_f(tolerance, job.temperature), 3e7))
    goal = Goal(tolerance, budget or shooting_budget(case), steps)
    return _shoot(job, dynamics, sampled, exchange, goal=goal)


def _check(budget: float | None, **others: float | None) -> None:
    check_positive(budget=budget, **others)
    if budget and budget < 1e5:
        raise InputError("the `budget` cannot pay for the first few shots; give 1e5 or more")


def _of_delta_f(tolerance: float, temperature: float) -> float:
    """The error of ΔF, in kcal/mol, that leaves most of a rate's `tolerance` to the shots."""
    return KB * temperature * tolerance * 0.6


def _pass_beside_the_windows(details: dict[str, Any]) -> bool:
    """Whether a few of many paths carry the flux, as where a saddle is soft across the path."""
    paths, effective = details.get("transition_paths", 0), details.get("effective_paths", 0)
    return bool(details["umbrella_windows"] and effective < rates.FEWEST_PATHS < paths / 10)


def _sample(
    job: Job, tolerance: float, progress: Progress, shape: Shape, spent: int
) -> tuple[FreeEnergy, Sampling]:
    """Under the run's bias, or in umbrella windows if the barrier is high or none cross it. Its
    force evaluations include those `spent` on earlier tries."""
    sampling = begin_sampling(
        job,
        lambda driver, goal: progress("sampling", driver.evaluations / goal.budget),
        tolerance=_of_delta_f(tolerance, job.temperature),
        windows_above=WINDOWS_ABOVE,
        shape=shape,
    )
    goal, exchange, driver = sampling.goal, sampling.exchange, sampling.driver
    windows = exchange.state.hamiltonians.windows
    if windows:  # its ΔF adds up the errors of two whole slopes
        goal = replace(goal, tolerance=3 * goal.tolerance)
    found = converge(
        goal,
        exchange,
        driver,
        lambda: analyse(job.case, exchange.state, driver.evaluations),
    )
    driver.close()
    spent += found.force_evaluations
    if windows and shape.stiffer == 1 and overlap_warnings(windows, found.samples):
        log.info("The windows leave a gap in the path, so stiffer and closer ones take their place")
        return _sample(job, tolerance, progress, shape._replace(stiffer=2), spent)
    return replace(found, force_evaluations=spent), sampling


def _shoot(
    job: Job,
    dynamics: Langevin,
    sampled: FreeEnergy,
    exchange: Exchange,
    *,
    goal: Goal,
    identity: list[Any] | None = None,
    progress: Progress = lambda name, share: None,
) -> Rate:
    """The rate from shots off the samples. The `goal`'s steps are those of the longest shot."""
    before, tolerance, budget = sampled.force_evaluations, goal.tolerance, goal.budget
    costs = {"sampling_evaluations": before, "tolerance": tolerance, "converged": False}
    costs["umbrella_windows"] = sampled.details["umbrella_windows"]
    if sampled.warnings:
        remedy = f": first run `diffsim free-energy` with a larger `budget`, or {TRAIN_ON}"
        if costs["umbrella_windows"]:  # which no bias guides, and a free energy may not share
            remedy = ": try another `seed`"
        reasons = ", and ".join(warning.split(":")[0] for warning in sampled.warnings)
        return Rate([reasons + remedy], before, costs)
    states, state = find_states(job.case, samples := sampled.samples)
    progress("shots", 0)
    settings = ShotSettings(dynamics, min(budget / shooting_budget(job.case), 1.0), goal.steps)
    try:
        sampler = begin_shots(job, settings, exchange, samples, states, identity)
    except NoPaths:
        return Rate([f"no shot crossed: give a larger `budget`, or {TRAIN_ON}"], before, costs)
    driver, aimed, batch = sampler.shooting.driver, sampler.aim(), 0
    driver.budget = budget  # only now, as there is no estimate without a first batch
    while True:
        found = rates.estimate(
            samples, state, aimed, dynamics.temperature, before + driver.evaluations
        )
        progress("shots", driver.evaluations / budget)
        costs["converged"] = found.reliable and found.details["relative_error"] < tolerance
        batch = max(batch, driver.stages[-1].evaluations)
        # Past this, what is left of the error is that of the samples.
        enough = found.reliable and found.details["effective_paths"] > (1.5 / tolerance) ** 2
        if costs["converged"] or enough or not driver.affords(2 * batch):
            break
        aimed = sampler.aim()
    driver.close()
    if found.reliable and not costs["converged"] and not enough:
        log.warning(
            f"The shots' budget of {budget:.1e} force evaluations is spent before the error is "
            f"under {tolerance:.0%}; give a larger `budget`"
        )
    return replace(found, details={**found.details, **costs})
