"""Equilibrium sampling for a free energy: choose the bias and its ladder, then gather frames."""

import copy
from dataclasses import dataclass, replace

import numpy as np

from bias import Bias
from bookkeeping import Map
from diffsim import System
from diffsim_tools.case import Case
from diffsim_tools.errors import InputError
from diffsim_tools.sampling import ladder as ladders
from diffsim_tools.sampling.flights import engine_in
from diffsim_tools.sampling.ladder import SEGMENT, Ladder, Middle, Record, State
from diffsim_tools.sampling.levelling import TALL, Rows, fit, puckers, rarity, span
from diffsim_tools.sampling.pace import differing, masses_by_stiffness, quickened, width_of
from diffsim_tools.sampling.strain import Rigid
from diffsim_tools.sampling.walkers import Round, Walkers, walk_all
from langevin import KB
from mlp import Adam

RECORD_BYTES, RECORD_FRAMES = 2e8, 1e6  # a longer run keeps every second round, or every fourth
PHASE = 1.5  # radians of the stiffest motion in a step: `Middle` bears more than training's step
SPREADING_ROUNDS, UPDATES, RATE = 30, 80, 0.01  # fits; Adam steps in each; their learning rate
STRIDE = 3  # steps in a row. A longer average blurs the force, and leaves barriers of some kT.


def sampling_system(case: Case, temperature: float, time_step: float | None = None) -> System:
    """No free energy depends on the masses or the friction, so choose what samples fastest: for a
    molecule masses that suit its stiffness, a long step, and a friction of hundreds of steps."""
    dynamics = case.system.dynamics
    if case.molecule:
        dynamics = quickened(case.system, masses_by_stiffness(case.system), PHASE)
    step = time_step or dynamics.time_step
    friction = max(dynamics.friction, (1.5 if case.molecule else 4) / dynamics.time_step)
    return replace(case.system, dynamics=Middle(dynamics.masses, temperature, friction, None, step))


@dataclass
class Sampling:
    """Independent ladders, and what they have gathered. It can be saved, and go on later."""

    ladder: Ladder
    state: State
    seed: int
    block: int  # ladders in one worker's task
    evaluations: int = 0
    segments: int = 0
    stride: int = 1  # rounds between those that are kept
    record: Record | None = None

    @property
    def steps(self) -> int:
        return self.segments * SEGMENT * self.ladder.every

    def extend(self, segments: int, map: Map) -> None:
        pieces, size = [self.record] if self.record else [], self.state.walker.size
        state, hot = self.state, bool((self.ladder.rungs.alpha < 1).any())
        for n in range(self.segments, self.segments + segments):
            state, new = ladders.advance(self.ladder, state, self.block, (self.seed, n + 1), map)
            pieces.append(Record(*(a[-n * SEGMENT % self.stride :: self.stride] for a in new)))
        record = Record(*(np.concatenate(parts) for parts in zip(*pieces, strict=True)))
        while record.x.nbytes > RECORD_BYTES or record.B.size > RECORD_FRAMES:
            record, self.stride = Record(*(a[::2] for a in record)), 2 * self.stride
        self.state, self.record, self.segments = state, record, self.segments + segments
        self.evaluations += segments * SEGMENT * (self.ladder.every + hot) * size


def begin(
    case: Case,
    system: System,
    bias: Bias,
    levelled: bool,
    count: int,
    spreading: int,
    seed: int,
    backend: str,
    map: Map,
) -> Sampling:
    """`count` ladders. A `levelled` bias is first spread, for `spreading` force evaluations."""
    rigid, kT, evaluations = Rigid.of(case), KB * system.dynamics.temperature, 0
    if levelled:
        task = Round.of(
            system, copy.deepcopy(bias), spreading // SPREADING_ROUNDS // count, STRIDE, 0, backend
        )
        task = replace(task, rigid=rigid)
        B, gamma = _spread(task, count, seed, block_of(case, count, 1), map)
        ladder = Ladder(system, task.bias, ladders.short_ladder(B, gamma, kT), 10, rigid, backend)
        evaluations = SPREADING_ROUNDS * task.steps * count
    else:
        ladder = Ladder(system, bias, ladders.long_ladder(system, bias), 50, rigid, backend)
    size = len(ladder.rungs.lam)
    if 4 * count * size * len(system.dynamics.masses) * SEGMENT > RECORD_BYTES:
        raise InputError(
            f"{count} ladders of this system need too much memory; use fewer `ladders`"
        )
    return Sampling(
        ladder, ladders.start(ladder, count, seed), seed, block_of(case, count, size), evaluations
    )


def block_of(case: Case, count: int, rungs: int) -> int:
    """Two tasks or more, each small enough to stay near the cache. But a step of under 64 replicas
    is nearly all overhead, unless an engine gives the forces."""
    fewest = 1 if engine_in(case.system.potential) else 64 // rungs
    most = max(1, 16000 // (len(case.system.dynamics.masses) * rungs))
    return min(max(count // 2, fewest), most)


def _spread(task: Round, count: int, seed: int, block: int, map: Map) -> tuple[np.ndarray, float]:
    """Training levelled only the way between the wells. Level on, with no push, over all that lies
    around it. Returns the bias at the last frames, and its γ."""
    system, bias, rng = task.system, task.bias, np.random.default_rng([seed, 0, 0, 3])
    walkers, adam, kept = Walkers.start(system, count, rng), Adam(0), list[Rows]()
    differ, kT = differing(system.wells), KB * system.dynamics.temperature
    gamma = least = 1 + 30 / max(differ.sum(), 2)  # each levelled descriptor thins the frames
    cell = width_of(system.wells)
    for n in range(1, SPREADING_ROUNDS + 1):
        walked = walk_all(task, walkers, block, (seed, 0, n), map)
        walkers, rows = walked.walkers, Rows.join([*kept, walked.rows])
        kept, height = [rows], span(bias, rows) / kT
        gamma = max(least, height / 4)
        if height > TALL:  # below that, as for an amide, a levelled pucker eases the crossing
            task = replace(task, puckers=puckers(system.wells))
        # The other rotations are eased too, so that their own wells are found.
        b = rows.offsets(np.where(differ, 1 - 1 / gamma, 0.5), [0, 0])
        fit(
            bias,
            adam,
            rows,
            b,
            len(walked.rows.xi),
            5 * UPDATES if n == SPREADING_ROUNDS else UPDATES,
            rng,
            rarity(rows.xi[:, differ], cell),
            RATE,
        )
    return bias.f.energy(rows.xi[len(rows.xi) // 2 :].astype(float)), gamma
