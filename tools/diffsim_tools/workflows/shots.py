"""The shots of a run folder, which a rate and a mechanism share."""

import hashlib
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from diffsim import Langevin
from diffsim_tools.analysis.samples import Samples
from diffsim_tools.case import Case
from diffsim_tools.dynamics.propagator import effective_temperature
from diffsim_tools.runs.driver import Driver
from diffsim_tools.runs.records import Journal
from diffsim_tools.sampling.exchange import Exchange
from diffsim_tools.sampling.transition_paths import PathSampler, shooter_for, shooting_budget
from diffsim_tools.states import States
from diffsim_tools.workflows.equilibrium import Job

FRICTION = 5.0  # 1/ps: enough for a shot to stay in the well that it falls into


class ShotSettings(NamedTuple):
    dynamics: Langevin
    effort: float = 1.0  # as a multiple of the usual budget
    steps: int | None = None  # in the longest shot; measured by default


def true_dynamics(case: Case, temperature: float | None, friction: float) -> Langevin:
    run = case.system.dynamics
    temperature = temperature or effective_temperature(run)
    masses = case.molecule.masses.repeat(3) if case.molecule else run.masses
    return Langevin(masses, temperature, friction, time_step=min(run.time_step, 1.0))


def begin_shots(
    job: Job,
    settings: ShotSettings,
    exchange: Exchange,
    samples: Samples,
    states: States,
    identity: list[Any] | None,
) -> PathSampler:
    """Make the survey. Shots are kept in the job's folder, under the `identity` of the samples."""
    dynamics, effort, steps = settings
    # Samples that are made again on another CPU are other frames, which these shots never left.
    frames = hashlib.sha256(np.ascontiguousarray(samples.x).data).hexdigest()
    key = [identity, frames, states.state.tolist(), dynamics.friction, effort, steps, job.seed]
    if dynamics.time_step * dynamics.friction > 200:  # a step over 1/5γ makes the shots too cool
        dynamics = replace(dynamics, time_step=200 / dynamics.friction)
        key.append(dynamics.time_step)
    driver = Driver(job.map, Journal(job.folder, "shots", key) if job.folder else None)
    budget = shooting_budget(job.case, effort)
    shooter = shooter_for(job.case, dynamics, states, budget, steps)
    return PathSampler(
        samples, exchange, shooter, driver, budget=budget, measured=not steps, seed=job.seed
    )
