"""Spread a levelled bias. Training levelled only the way between the wells, and a free energy needs
all that lies around it too. So level on, with no push."""

import copy
import logging
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bias import Bias
from bookkeeping import Map
from descriptors import Dihedrals, wrap
from diffsim import System, Well
from diffsim_tools.case import Case
from diffsim_tools.molecules.bond_graph import BondGraph
from diffsim_tools.sampling.levelling import TALL, Rows, fit, puckers, rarity, span
from diffsim_tools.sampling.pace import differing, patiently, width_of
from diffsim_tools.sampling.strain import Rigid
from diffsim_tools.sampling.walkers import Round, Walked, Walkers, walk_all
from langevin import KB
from mlp import Adam

ROUNDS, UPDATES, RATE = 30, 80, 0.01  # fits for two descriptors; Adam steps in each; their rate
STRIDE = 3  # steps in a row. A longer average blurs the force, and leaves barriers of some kT.
LEFT = 4.0  # the most kT of the landscape that it may leave,
LEFT_IF_TAUT = 1.6  # and where taut springs keep a flatter bias from folding the molecule
SLACK = 1.5  # rad of pucker before a slack spring pulls. A pyramidal nitrogen has about 1.

log = logging.getLogger(__name__)


class Spread(NamedTuple):
    bias: Bias
    floor: float  # the lowest value of the bias among the frames that it was fitted to
    gamma: float
    time_step: float  # shorter than it began, if there was a blow-up
    x: np.ndarray  # where the walkers ended
    B: np.ndarray  # the bias at the later frames,
    crossings: int  # and how often a walker reached its goal in the later half of the rounds
    evaluations: int


def turning(case: Case) -> np.ndarray:
    """Which descriptors are dihedrals that can turn all the way round: those in no ring."""
    if not case.molecule or not isinstance(case.descriptor, Dihedrals):
        return np.zeros(len(case.labels), bool)
    graph = BondGraph(case.molecule)
    return np.array([not graph.in_ring(j, k) for j, k in case.descriptor.atoms[:, 1:3].tolist()])


def plan(case: Case) -> tuple[float, float]:
    """The least γ, and how many times `ROUNDS` to take.

    A descriptor that turns can at most become flat, but has side basins that take time to find.
    In each of the others a walker gathers γ kT/2 of strain, and too much of that tears a ring.
    """
    differ, turns = differing(case.system.wells), turning(case)
    gamma = 1 + 30 / max((differ & ~turns).sum(), 2)
    return float(gamma), float(np.clip((differ & turns).sum() / 2, 1, 3))


def springs(well: Well, pairs: list[tuple[int, int]], slack: float, rows: Rows) -> np.ndarray:
    """J∇W/kT, for springs W that keep each round from levelling a wider pucker than the last.

    A pucker is p = ξᵢ − ξⱼ, σ is its width in the well, and e is how far it is beyond ±`slack`.
    W = ½ kT (e/σ)² has ∇W = kT (e/σ²) Jᵀu with u = ∂p/∂ξ, so J∇W/kT = (e/σ²) G u, as G = JJᵀ.

    Training just drops the force along a pucker. But the rest need not then be a gradient, which
    no bias can fit closely. The force less that of a spring is one.
    """
    C, force = np.linalg.inv(well.precision), np.zeros_like(rows.force)
    for i, j in pairs:
        p = wrap(rows.xi[:, i] - rows.xi[:, j] - (well.mean[i] - well.mean[j]))
        e = p - p.clip(-slack, slack)
        force += (rows.G[:, i] - rows.G[:, j]) * e[:, None] / (C[i, i] + C[j, j] - 2 * C[i, j])
    return force


def spread(
    case: Case,
    system: System,
    levelled: Bias,
    count: int,
    evaluations: int,
    seed: int,
    block: int,
    backend: str,
    map: Map,
) -> Spread:
    """With `count` walkers under the dynamics of `system`. `ROUNDS` rounds take `evaluations`."""
    rng, differ = np.random.default_rng([seed, 0, 0, 3]), differing(system.wells)
    bias, (least, times), crossings = copy.deepcopy(levelled), plan(case), 0
    task = Round.of(system, bias, evaluations // ROUNDS // count, STRIDE, 0, backend)
    task = replace(task, rigid=Rigid.of(case))
    walkers, adam, kept = Walkers.start(system, count, rng), Adam(0), list[Rows]()
    kT, cell, rounds = KB * system.dynamics.temperature, width_of(system.wells), int(times * ROUNDS)
    pairs, taut = puckers(system.wells), False
    evaluations = rounds * task.steps * count
    log.info(f"Spreading the levelled bias, for {evaluations:.1e} force evaluations")
    for n in range(1, rounds + 1):
        task, walked = _round(task, walkers, block, (seed, 0, n), rng, map)
        walkers, rows = walked.walkers, Rows.join([*kept, walked.rows], times)
        kept, height = [rows], span(bias, rows) / kT
        crossings += int(walked.arrived.sum()) * (2 * n > rounds)
        taut |= height > TALL and bool(pairs)  # below that, as for an amide, a pucker eases a turn
        gamma = max(least, height / (LEFT_IF_TAUT if taut else LEFT))
        # The other rotations are eased too, so that their own wells are found.
        b = rows.offsets(np.where(differ, 1 - 1 / gamma, 0.5), [0, 0])
        b -= kT * springs(system.wells[0], pairs, 0 if taut else SLACK, rows)
        updates, weights = UPDATES * (5 if n == rounds else 1), rarity(rows.xi[:, differ], cell)
        fit(bias, adam, rows, b, len(walked.rows.xi), updates, rng, weights, RATE)
    B, step = bias.f.energy(rows.xi.astype(float)), task.system.dynamics.time_step
    later = B[len(B) // 2 :]
    return Spread(bias, float(B.min()), gamma, step, walkers.x, later, crossings, evaluations)


def _round(
    task: Round,
    walkers: Walkers,
    block: int,
    seed: tuple[int, ...],
    rng: np.random.Generator,
    map: Map,
) -> tuple[Round, Walked]:
    """After a blow-up the walkers start again in the wells, since one may have been past saving."""

    def walk(attempt: Round) -> Walked:
        start = walkers if attempt is task else Walkers.start(task.system, len(walkers.x), rng)
        return walk_all(attempt, start, block, seed, map)

    return patiently(walk, task)
