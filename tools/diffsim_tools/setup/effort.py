"""How much work a molecule's run may take. It follows from a stated cost, never from a clock."""

import math
from typing import NamedTuple

import numpy as np

from diffsim_tools.engines.adapter import EnginePotential
from diffsim_tools.errors import InputError
from diffsim_tools.molecules.molecule import Molecule

BUDGET = 10_000_000  # force evaluations of training
STEPS = 10_000  # of 1 fs, within which a replica must arrive, to count as a success
SECONDS = 480.0  # of one core, for all the force evaluations of a run
MEMORY_LIMIT = 8e9  # bytes


class Effort(NamedTuple):
    budget: int  # force evaluations of training
    block: int  # the most replicas in one worker's task, to stay near the cache
    well_replicas: int  # in each well, to fit it
    evaluation_replicas: int  # both directions together
    until_arrival: bool = False  # whether those stop as they arrive, to save calls


def effort_for(molecule: Molecule) -> Effort:
    cost, block = force_cost(molecule), min(300, max(16, 20000 // len(molecule.positions)))
    if isinstance(molecule.potential, EnginePotential):
        block = int(np.clip(2000 / cost, 4, 32))  # enough calls to hide a step's overhead
    calls = SECONDS * 1e6 / cost
    affordable = 2 * int(0.15 * calls / STEPS / 2)
    return Effort(
        budget=int(np.clip(0.6 * calls, 60_000, BUDGET)),
        block=block,
        well_replicas=int(np.clip(calls / 150_000, 3, 32)),
        evaluation_replicas=min(affordable, 400)
        if affordable >= 40
        else 40
        if affordable >= 8
        else 20,
        until_arrival=affordable < 40,
    )


def minutes(molecule: Molecule, effort: Effort, workers: int) -> int:
    """The time of an engine's run, if it spends its whole budget."""
    assert molecule.engine is not None
    evaluation = STEPS * effort.evaluation_replicas * (0.4 if effort.until_arrival else 1.25)
    calls = 6000 * effort.well_replicas + (effort.budget + evaluation) / workers
    return math.ceil(1.25 * calls * molecule.engine.cost / 60e6)  # a quarter more for the bias


class SamplingEffort(NamedTuple):
    budget: int  # force evaluations of a free energy
    copies: int  # independent walkers, or copies of the replica exchange


def sampling_effort(molecule: Molecule | None, flat: bool) -> SamplingEffort:
    """The size of a sampling. Without a `flat` bias, replica exchange needs many Hamiltonians and
    equilibrates slowly, so it runs in fewer copies."""
    if molecule is None:
        return SamplingEffort(400_000_000, 32)
    budget, copies = (14_000_000, 64) if flat else (120_000_000, 16)
    if molecule.engine:  # expensive forces get fewer calls; cheap ones need no more than ours do
        calls = int(2 * SECONDS * 1e6 / molecule.engine.cost)
        budget, copies = min(budget, calls), 2 * int(np.clip(calls / 500_000, 4, copies // 2))
    return SamplingEffort(budget, copies)


def force_cost(molecule: Molecule | None) -> float:
    """Microseconds for one force evaluation."""
    return 0.5 if molecule is None else molecule.engine.cost if molecule.engine else 8.0


def check_memory(dof: int, descriptors: int, replicas: int, block: int, workers: int) -> None:
    """Estimate the peak before anything large is allocated."""
    in_worker = 1e8 + 4 * block * dof * 3500  # frames of a stretch and of the windows
    need = workers * in_worker + 2e4 * replicas * descriptors  # what blocks send back
    if need > MEMORY_LIMIT:
        raise InputError(
            f"this run needs about {need / 1e9:.0f} GB of memory, past the limit of "
            f"{MEMORY_LIMIT / 1e9:.0f} GB; use fewer `replicas` or `workers`, or a smaller `block`"
        )
