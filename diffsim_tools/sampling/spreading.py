"""Spread a levelled bias. Training levelled only the way between the wells, and a free energy needs
all that lies around it too. So level on, with no push."""

import logging
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from bias import Bias
from bookkeeping import Map
from diffsim import System
from diffsim_tools.sampling.levelling import TALL, Rows, fit, puckers, rarity, span
from diffsim_tools.sampling.pace import differing, patiently, width_of
from diffsim_tools.sampling.strain import Rigid
from diffsim_tools.sampling.walkers import Round, Walkers, walk_all
from langevin import KB
from mlp import Adam

ROUNDS, UPDATES, RATE = 30, 80, 0.01  # fits for two descriptors; Adam steps in each; their rate
STRIDE = 3  # steps in a row. A longer average blurs the force, and leaves barriers of some kT.
GAMMA, LEFT = 16.0, 4.0  # the least γ, and the most kT of the landscape that it may leave

log = logging.getLogger(__name__)


class Spread(NamedTuple):
    time_step: float  # shorter than it began, if there was a blow-up
    B: np.ndarray  # the bias at the later frames
    gamma: float
    evaluations: int


def spread(
    system: System,
    bias: Bias,
    rigid: Rigid | None,
    count: int,
    evaluations: int,
    seed: int,
    block: int,
    backend: str,
    map: Map,
) -> Spread:
    """Change `bias` in place, with `count` walkers. It takes `evaluations` for two levelled
    descriptors. More have more side basins to find, and get up to three times that."""
    rng, differ = np.random.default_rng([seed, 0, 0, 3]), differing(system.wells)
    task = Round.of(system, bias, evaluations // ROUNDS // count, STRIDE, 0, backend)
    task, times = replace(task, rigid=rigid), float(np.clip(differ.sum() / 2, 1, 3))
    walkers, adam, kept = Walkers.start(system, count, rng), Adam(0), list[Rows]()
    kT, cell, rounds = KB * system.dynamics.temperature, width_of(system.wells), int(times * ROUNDS)
    log.info(f"Spreading the levelled bias, for {times * evaluations:.1e} force evaluations")
    for n in range(1, rounds + 1):
        walk = partial(walk_all, walkers=walkers, most=block, seed=(seed, 0, n), map=map)
        task, walked = patiently(walk, task)
        walkers, rows = walked.walkers, Rows.join([*kept, walked.rows], times)
        kept, height = [rows], span(bias, rows) / kT
        gamma = max(GAMMA, height / LEFT)
        if height > TALL:  # below that, as for an amide, a levelled pucker eases the crossing
            task = replace(task, puckers=puckers(system.wells))
        # The other rotations are eased too, so that their own wells are found.
        b = rows.offsets(np.where(differ, 1 - 1 / gamma, 0.5), [0, 0])
        updates, weights = UPDATES * (5 if n == rounds else 1), rarity(rows.xi[:, differ], cell)
        fit(bias, adam, rows, b, len(walked.rows.xi), updates, rng, weights, RATE)
    B = bias.f.energy(rows.xi[len(rows.xi) // 2 :].astype(float))
    return Spread(task.system.dynamics.time_step, B, gamma, rounds * task.steps * count)
