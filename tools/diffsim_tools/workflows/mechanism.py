"""The mechanism of a run folder: sample, shoot, and write what was found."""

import logging
import os
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from diffsim_tools.analysis.basins import find_states
from diffsim_tools.analysis.mechanism import Mechanism
from diffsim_tools.analysis.mechanism_report import plane_rows, report
from diffsim_tools.analysis.mixing import equilibration
from diffsim_tools.dynamics.integrators import for_sampling
from diffsim_tools.molecules.trajectories import pdb_text
from diffsim_tools.runs import files, storage
from diffsim_tools.runs.driver import Driver
from diffsim_tools.runs.folders import locked
from diffsim_tools.runs.records import Journal
from diffsim_tools.runs.workers import Machine
from diffsim_tools.sampling.equilibrium import NoFrames, Sampler, aim_at
from diffsim_tools.sampling.mechanism import study
from diffsim_tools.sampling.transition_paths import NoPaths, shooting_budget
from diffsim_tools.states import States
from diffsim_tools.workflows.equilibrium import (
    WINDOWS_ABOVE,
    Job,
    Sampling,
    begin_sampling,
    check_positive,
)
from diffsim_tools.workflows.older_formats import open_case
from diffsim_tools.workflows.shots import FRICTION, ShotSettings, begin_shots, true_dynamics
from potentials import Composed

log = logging.getLogger(__name__)


def find_mechanism(
    run_dir: str | os.PathLike[str],
    *,
    temperature: float | None = None,
    friction: float = FRICTION,
    effort: float = 1.0,
    steps: int | None = None,
    seed: int = 0,
    calculator: Any = None,
    workers: int | None = 1,
    mpi: bool = False,
    stage: Callable[[str], object] = lambda name: None,
) -> Mechanism:
    """Write mechanism.json, and transition_states.pdb or committor.csv, into a run's folder.

    If it is interrupted, the same call goes on where it stopped.
    """
    check_positive(temperature=temperature, friction=friction, effort=effort, steps=steps)
    folder = Path(run_dir)
    case, bias = open_case(folder, calculator), storage.load_bias(folder)
    dynamics = true_dynamics(case, temperature, friction)
    with locked(folder):
        with Machine(workers, mpi).pool(tasks=8) as map:
            job = Job(case, dynamics.temperature, seed, map, folder)
            found = mechanism_of(job, bias, ShotSettings(dynamics, effort, steps), stage)
        structures = folder / "transition_states.pdb"
        if case.molecule and found.transition_states:
            x = np.array([state.x for state in found.transition_states])
            files.write_text(structures, pdb_text(case.molecule, x))
        else:
            structures.unlink(missing_ok=True)  # an earlier one would not match the rest
        if found.plane is not None:
            files.write_csv(folder / "committor.csv", plane_rows(found.view, found.plane))
        files.write_json(
            folder / "mechanism.json", {**report(found), "seed": seed, "effort": effort}
        )
    return found


def mechanism_of(
    job: Job,
    bias: Composed,
    settings: ShotSettings,
    stage: Callable[[str], object] = lambda name: None,
) -> Mechanism:
    """The mechanism. Frames come from the sampling in the job's folder, which crosses every low
    saddle, or else from the trained `bias`, which keeps to the one or two that training found."""
    stage("walkers")
    case, temperature, seed = job.case, job.temperature, job.seed
    dynamics, effort, steps = settings
    budget = 0.3 * shooting_budget(case, effort)
    shared, identity, journal = _at_equilibrium(job, effort), None, None
    if folder := job.folder:
        if shared:
            identity = shared.identity
        else:  # only then is it worth a warning if training was stopped
            identity = [storage.digest(storage.load_finished(folder)), temperature]
        journal = Journal(folder, "mechanism", [identity, dynamics.friction, effort, steps, seed])
    driver, states = Driver(job.map, journal), States.of_case(case)
    if shared:
        exchange = shared.exchange
    else:
        system = case.restrained(for_sampling(case.system, temperature, bool(case.molecule)))
        walkers = 2 * int(np.clip(budget / 45_000, 4, 128))
        driver.run(exchange := Sampler(case, system, walkers, seed).under_only(bias, budget))
    assert (record := exchange.state.record)
    walks, began = record.xi[:, :, -1], np.arange(record.xi.shape[1]) % 2
    if not shared and not (np.abs(states.progress(walks) - began) > 0.5).any():  # none got halfway
        raise NoPaths(temperature)

    stage("committor")
    discard = equilibration(record, states)[0] if shared else len(walks) // 5
    samples = exchange.state.samples(discard)
    if shared:  # under the trained bias, the wells have too few frames to show their basins
        states = find_states(case, samples)[0]
    sampler = begin_shots(job, settings, exchange, samples, states, identity)
    found = study(
        case, sampler, walks, driver, flat=bool(shared), effort=effort, seed=seed, stage=stage
    )
    sampler.shooting.driver.close()
    if journal:
        journal.discard()
    failures = found.failures + int(exchange.state.copies.failures.sum())
    spent = found.force_evaluations + (shared.driver.evaluations if shared else 0)
    return replace(found, failures=failures, force_evaluations=spent)


def _at_equilibrium(job: Job, effort: float) -> Sampling | None:
    """As for a rate: under the flat bias if walkers cross, or in umbrella windows. Unless it is far
    too short, a finished sampling is taken as it is, so that the shots from it serve again."""
    if not (job.folder and storage.load_flat_bias(job.folder)):
        return None
    budget = 0.4 * shooting_budget(job.case, effort)
    try:
        sampling = begin_sampling(job, budget=budget, windows_above=WINDOWS_ABOVE)
        aim_at(sampling.goal, exchange := sampling.exchange, driver := sampling.driver)
    except NoFrames:
        return None
    if not sampling.crosses:
        driver.save()
        log.info("Walkers seldom cross under the flat bias, so the trained one is used")
        return None
    if not (sampling.journal.finished and driver.evaluations > budget / 3):
        driver.run(exchange)
    driver.close()
    return sampling
