"""The equilibrium samples of a run folder, which a free energy, a rate and a mechanism share."""

import logging
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from bookkeeping import Map
from diffsim_tools.analysis.free_energy import FreeEnergy
from diffsim_tools.analysis.mixing import SEGMENT
from diffsim_tools.analysis.state_table import state_table
from diffsim_tools.case import Case
from diffsim_tools.dynamics.integrators import for_sampling
from diffsim_tools.errors import InputError
from diffsim_tools.molecules.trajectories import pdb_text
from diffsim_tools.runs import files, storage
from diffsim_tools.runs.driver import Driver, Once
from diffsim_tools.runs.folders import remove
from diffsim_tools.runs.records import Journal
from diffsim_tools.sampling.equilibrium import Goal, Sampler
from diffsim_tools.sampling.exchange import Exchange
from diffsim_tools.sampling.umbrella import USUAL, Placed, PlaceWindows, Shape
from diffsim_tools.setup.effort import sampling_effort
from diffsim_tools.setup.path_descriptors import HIGH_BARRIER_KT
from diffsim_tools.workflows.older_formats import upgrade_sampling
from langevin import KB

WINDOWS_ABOVE = 25.0  # kT: over a higher saddle, umbrella windows are far cheaper than a flat bias

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Job:
    """What all the stages of one command share."""

    case: Case
    temperature: float
    seed: int = 0
    map: Map = map
    folder: Path | None = None  # of the run, where stages are saved


@dataclass(frozen=True)
class Sampling:
    """The stages of one sampling, taken up wherever an earlier command left them."""

    driver: Driver
    journal: Journal
    exchange: Exchange
    goal: Goal
    crosses: bool  # whether walkers did in ABF

    @property
    def identity(self) -> list[Any]:
        """A key for the frames as they now are."""
        return [self.journal.key, self.exchange.state.segments]


def begin_sampling(
    job: Job,
    watch: Callable[[Driver, Goal], object] = lambda driver, goal: None,
    *,
    tolerance: float = 0.05,
    budget: float | None = None,
    steps: int | None = None,
    ladders: int | None = None,
    time_step: float | None = None,
    backend: str = "numpy",
    windows_above: float = math.inf,
    shape: Shape = USUAL,
) -> Sampling:
    """The sampling under the run's bias. Or that in umbrella windows, if walkers do not cross a
    high step under it, or if the barrier is over `windows_above`, in kT. They have that `shape`.
    Replica exchange has yet to run."""
    assert (folder := job.folder)
    case, temperature, seed = job.case, job.temperature, job.seed
    flat = storage.load_flat_bias(folder)
    bias, effort = flat or storage.load_bias(folder), sampling_effort(case.molecule, bool(flat))
    goal = Goal(tolerance, budget or (1e18 if steps else effort.budget), steps)
    bath = for_sampling(case.system, temperature, bool(case.molecule))
    bath, count = replace(bath, time_step=time_step or bath.time_step), ladders or effort.copies
    key: list[Any] = [storage.digest(bias), temperature, time_step, count, seed, backend]
    upgrade_sampling(folder, key, bath, bool(case.molecule), bool(flat))
    sampler = Sampler(case, case.restrained(bath), count, seed, backend)

    def in_windows(above: float, spent: int = 0) -> Sampling | None:
        kT, flat_effort = KB * temperature, sampling_effort(case.molecule, True)
        paths = case.search.paths
        if not case.descriptor.periodic or not any(np.ptp(p.energies) > above * kT for p in paths):
            return None
        key = [None, temperature, time_step, ladders, seed, backend, steps]
        journal = Journal(folder, "windows", key if shape == USUAL else [*key, shape])
        aim = goal if budget or steps else replace(goal, budget=spent + flat_effort.budget / 3)
        driver = Driver(job.map, journal, aim.budget, lambda stage: watch(driver, aim), spent)
        driver.run(placing := Once(Placed(), PlaceWindows(case, kT, shape)))
        windows = placing.state.windows
        if not windows or np.ptp(windows.height) < above * kT:
            driver.close()
            return None
        log.info(f"Sampling in {len(windows.kappa)} umbrella windows, which lead over the saddles")
        free = replace(case.system, dynamics=bath)  # a path may twist what the restraint holds
        exchange = replace(sampler, system=free, copies=ladders or 8).under_windows(placing.state)
        return Sampling(driver, journal, exchange, aim, True)

    if sampling := in_windows(windows_above):
        return sampling

    # More walkers must each still have the time to spread.
    usual = effort.budget / 35 * max(count / effort.copies, 1)
    for_abf = min(usual, (steps or math.inf) * count / 3, goal.budget / 6)
    journal = Journal(folder, "sampling", key)
    too_short = flat and for_abf < usual / 4 and not journal.stored
    if too_short or _steps_in(journal) > (steps or math.inf):
        journal = Journal(folder, "sampling", [*key, steps, for_abf])  # a short try is kept apart
    driver = Driver(job.map, journal, goal.budget, lambda stage: watch(driver, goal))
    if journal.stored:
        log.info(f"Going on from the sampling in {journal.path.name}")
    if not flat:
        return Sampling(driver, journal, sampler.under_trained(bias), goal, True)
    flattened = sampler.flatten(flat, for_abf, driver)
    if not flattened.state.crosses:
        driver.save()
        # Over many low steps, walkers are slow only to find the way, and windows would miss the
        # many other conformers.
        barrier = max((step.barriers.max() for step in case.search.steps), default=0)
        high = barrier > HIGH_BARRIER_KT * KB * temperature
        if high and (sampling := in_windows(0, driver.evaluations)):
            return sampling
    exchange = sampler.under_flat(flattened, fewer=not ladders)
    return Sampling(driver, journal, exchange, goal, flattened.state.crosses)


def _steps_in(journal: Journal) -> int:
    last = journal.stored[-1] if journal.stored else {}
    return last.get("segments", 0) * SEGMENT * last.get("every", 0)


def write_states(folder: Path, case: Case, found: FreeEnergy, temperature: float) -> dict[str, Any]:
    """Write a structure of each of a molecule's states, and return their part of a JSON file."""
    rows, frames = state_table(case, found, KB * temperature)
    remove(folder, ["state_[0-9]*.pdb"])
    if case.molecule:
        for row, x in zip(rows, frames, strict=True):
            row["structure"] = f"state_{row['state']}.pdb"
            files.write_text(folder / row["structure"], pdb_text(case.molecule, x[None]))
    return {"labels": case.labels, "states": rows}


def check_positive(**given: float | None) -> None:
    for name, value in given.items():
        if value is not None and not 0 < value < math.inf:
            raise InputError(f"`{name}` is {value}; give a number above 0")
