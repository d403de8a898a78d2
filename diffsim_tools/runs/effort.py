"""How much work a molecule's run may take. It follows from a stated cost, never from a clock."""

import math
from typing import NamedTuple

import numpy as np

from diffsim_tools.molecules.molecule import Molecule
from diffsim_tools.sampling.recipe import BUDGET

STEPS = 10_000  # of 1 fs, within which success is judged
SECONDS = 480.0  # of one core, for all the calls of another program


class Effort(NamedTuple):
    budget: int  # force evaluations of training
    block: int  # the most replicas in one worker's task
    well_replicas: int  # in each well, to fit it
    judged: int  # replicas of the evaluation, both directions together
    until_arrival: bool = False  # whether those stop as they arrive, to save calls


def effort_for(molecule: Molecule) -> Effort:
    if molecule.engine is None:
        block = min(300, max(16, 20000 // len(molecule.positions)))  # to stay near the cache
        return Effort(BUDGET, block, min(64, block), 400)
    cost = molecule.engine.cost
    calls = SECONDS * 1e6 / cost
    judged = 2 * int(0.15 * calls / STEPS / 2)
    return Effort(
        budget=int(np.clip(0.6 * calls, 60_000, BUDGET)),
        block=int(np.clip(2000 / cost, 4, 32)),  # enough calls to hide a step's overhead
        well_replicas=int(np.clip(calls / 150_000, 3, 32)),
        judged=min(judged, 400) if judged >= 40 else 40 if judged >= 8 else 20,
        until_arrival=judged < 40,
    )


def minutes(molecule: Molecule, effort: Effort, workers: int) -> int:
    """The time of an engine's run, if it spends its whole budget."""
    assert molecule.engine is not None
    judging = STEPS * effort.judged * (0.4 if effort.until_arrival else 1.25)
    calls = 6000 * effort.well_replicas + (effort.budget + judging) / workers
    return math.ceil(1.25 * calls * molecule.engine.cost / 60e6)  # a quarter more for the bias


class SamplingEffort(NamedTuple):
    budget: int  # force evaluations of a free energy
    ladders: int


def sampling_effort(molecule: Molecule | None, levelled: bool) -> SamplingEffort:
    """A long ladder has a dozen rungs or more, and settles slowly, so it comes in fewer copies."""
    if molecule is None:
        return SamplingEffort(400_000_000, 32)
    budget, ladders = (14_000_000, 64) if levelled else (120_000_000, 16)
    if molecule.engine:  # dear forces get fewer calls; cheap ones need no more than ours do
        calls = int(2 * SECONDS * 1e6 / molecule.engine.cost)
        budget, ladders = min(budget, calls), 2 * int(np.clip(calls / 500_000, 4, ladders // 2))
    return SamplingEffort(budget, ladders)
