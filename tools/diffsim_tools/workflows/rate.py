"""The rates of a run folder, or of a script's own system."""

import logging
import os
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

from bias import Bias
from bookkeeping import Map
from diffsim import Langevin, System
from diffsim_tools.analysis import rates
from diffsim_tools.analysis.basins import find_states
from diffsim_tools.analysis.free_energy import FreeEnergy, analyse
from diffsim_tools.analysis.rates import Rate
from diffsim_tools.case import Case
from diffsim_tools.errors import InputError
from diffsim_tools.runs import files, storage
from diffsim_tools.runs.driver import Driver
from diffsim_tools.runs.folders import locked
from diffsim_tools.runs.workers import Machine
from diffsim_tools.sampling.equilibrium import Goal, converge
from diffsim_tools.sampling.exchange import Exchange
from diffsim_tools.sampling.transition_paths import NoPaths, shooting_budget
from diffsim_tools.workflows.equilibrium import (
    WINDOWS_ABOVE,
    Sampling,
    begin_sampling,
    check_positive,
    write_states,
)
from diffsim_tools.workflows.free_energy import sample_system
from diffsim_tools.workflows.shots import FRICTION, begin_shots, true_dynamics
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
    case, _ = storage.load_case(folder, calculator), storage.load_bias(folder)
    dynamics = true_dynamics(case, temperature, friction)
    with locked(folder), Machine(workers, mpi).pool(tasks=8) as map:

        def watch(driver: Driver, goal: Goal) -> None:
            progress("sampling", driver.evaluations / goal.budget)

        sampled, sampling = _sample(folder, case, dynamics.temperature, tolerance, seed, map, watch)
        exchange = sampling.exchange
        parts = case, sampled, exchange, dynamics, tolerance, budget, steps, seed
        found = _shoot(*parts, map, (folder, sampling.identity), progress)
        numbers = {name: value for name, value in vars(found).items() if name != "details"}
        result = {
            "units": {**UNITS, "descriptors": case.unit},
            "temperature": dynamics.temperature,
            "friction": friction,
            "reliable": found.reliable,
            **numbers,
            **found.details,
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
    goal = Goal(_of_delta_f(tolerance, dynamics.temperature), 3e7)
    sampled, exchange = sample_system(case, bias, dynamics.temperature, goal, seed)
    return _shoot(case, sampled, exchange, dynamics, tolerance, budget, steps, seed)


def _check(budget: float | None, **others: float | None) -> None:
    check_positive(budget=budget, **others)
    if budget and budget < 1e5:
        raise InputError("the `budget` cannot pay for the first few shots; give 1e5 or more")


def _of_delta_f(tolerance: float, temperature: float) -> float:
    """The error of ΔF, in kcal/mol, that leaves most of a rate's `tolerance` to the shots."""
    return KB * temperature * tolerance * 0.6


def _sample(
    folder: Path,
    case: Case,
    temperature: float,
    tolerance: float,
    seed: int,
    map: Map,
    watch: Callable[[Driver, Goal], object],
) -> tuple[FreeEnergy, Sampling]:
    """Under the run's bias, or in umbrella windows if the barrier is tall or none cross it."""
    of_delta_f = _of_delta_f(tolerance, temperature)
    parts = folder, case, temperature, seed, map, watch
    sampling = begin_sampling(*parts, tolerance=of_delta_f, windows_above=WINDOWS_ABOVE)
    goal, exchange, driver = sampling.goal, sampling.exchange, sampling.driver
    if exchange.state.hamiltonians.windows:  # its ΔF adds up the errors of two whole slopes
        goal = replace(goal, tolerance=3 * goal.tolerance)
    found = converge(
        goal,
        exchange,
        driver,
        lambda: analyse(case, exchange.state, driver.evaluations, history=False),
    )
    driver.close()
    return found, sampling


def _shoot(
    case: Case,
    sampled: FreeEnergy,
    exchange: Exchange,
    dynamics: Langevin,
    tolerance: float,
    budget: float | None,
    steps: int | None,
    seed: int,
    map: Map = map,
    kept: tuple[Path, list[Any]] | None = None,
    progress: Progress = lambda name, share: None,
) -> Rate:
    # A step must be short beside the friction's time, or the shots would be too cool.
    dynamics = replace(dynamics, time_step=min(dynamics.time_step, 200 / (dynamics.friction or 1)))
    before, usual = sampled.force_evaluations, shooting_budget(case)
    costs = {"sampling_evaluations": before, "tolerance": tolerance, "converged": False}
    costs["umbrella_windows"] = sampled.details["umbrella_windows"]
    if sampled.warnings:
        remedy = f": first run `diffsim free-energy` with a larger `budget`, or {TRAIN_ON}"
        if costs["umbrella_windows"]:  # which no bias guides, and a free energy may not share
            remedy = ": try another `seed`"
        reasons = ", and ".join(warning.split(":")[0] for warning in sampled.warnings)
        return Rate([reasons + remedy], before, costs)
    samples, budget = sampled.samples, budget or usual
    states, state = find_states(case, samples)
    progress("shots", 0)
    parts = case, exchange, samples, states, dynamics, min(budget / usual, 1.0), steps, seed
    try:
        sampler = begin_shots(*parts, map, kept)
    except NoPaths:
        return Rate([f"no shot crossed: give a larger `budget`, or {TRAIN_ON}"], before, costs)
    driver, aimed, volley = sampler.fire.driver, sampler.aim(), 0
    driver.budget = budget  # only now, as there is no estimate without a first volley
    while True:
        found = rates.estimate(
            samples, state, aimed, dynamics.temperature, before + driver.evaluations
        )
        progress("shots", driver.evaluations / budget)
        costs["converged"] = found.reliable and found.details["relative_error"] < tolerance
        volley = max(volley, driver.stages[-1].evaluations)
        # Past this, what is left of the error is that of the samples.
        enough = found.reliable and found.details["effective_paths"] > (1.5 / tolerance) ** 2
        if costs["converged"] or enough or not driver.affords(2 * volley):
            break
        aimed = sampler.aim()
    driver.close()
    if found.reliable and not costs["converged"] and not enough:
        log.warning(
            f"The shots' budget of {budget:.1e} force evaluations is spent before the error is "
            f"under {tolerance:.0%}; give a larger `budget`"
        )
    return replace(found, details={**found.details, **costs})
