"""Equilibrium sampling for a free energy: choose the bias and its ladder, then gather frames."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from bias import Bias
from bookkeeping import Map
from diffsim import System
from diffsim_tools.case import Case
from diffsim_tools.errors import InputError
from diffsim_tools.sampling import ladder as ladders
from diffsim_tools.sampling.flights import engine_in
from diffsim_tools.sampling.inertia import STEP, Middle, inverse_root_mass
from diffsim_tools.sampling.ladder import SEGMENT, Ladder, Record, State
from diffsim_tools.sampling.pace import patiently, with_step
from diffsim_tools.sampling.spreading import spread
from diffsim_tools.sampling.strain import Rigid, confined
from langevin import KB

RECORD_BYTES, RECORD_FRAMES = 2e8, 1e6  # a longer run keeps every second round, or every fourth


def sampling_system(case: Case, temperature: float, time_step: float | None = None) -> System:
    """No free energy depends on the masses or the friction, so choose what samples fastest: for a
    molecule masses that suit its stiffness, a long step, and a friction of some hundred steps."""
    own = case.system.dynamics
    if case.molecule:
        ones, S = np.ones(len(own.masses)), inverse_root_mass(case.system)
        dynamics = Middle(ones, temperature, max(own.friction, 3), None, time_step or STEP, S)
    else:
        friction = max(own.friction, 4 / own.time_step)
        dynamics = Middle(own.masses, temperature, friction, None, time_step or own.time_step)
    return System(confined(case), dynamics, case.system.wells)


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

    @property
    def cost(self) -> int:
        """Of a segment, in force evaluations. A hot rung needs the energy of each frame too."""
        hot = bool((self.ladder.rungs.alpha < 1).any())
        return SEGMENT * (self.ladder.every + hot) * self.state.walker.size

    def extend(self, segments: int, map: Map) -> None:
        pieces, state = [self.record] if self.record else [], self.state
        for n in range(self.segments, self.segments + segments):
            seed = self.seed, n + 1
            advance = partial(ladders.advance, state=state, most=self.block, seed=seed, map=map)
            self.ladder, (state, new) = patiently(advance, self.ladder)
            pieces.append(Record(*(a[-n * SEGMENT % self.stride :: self.stride] for a in new)))
        record = Record(*(np.concatenate(parts) for parts in zip(*pieces, strict=True)))
        while record.x.nbytes > RECORD_BYTES or record.B.size > RECORD_FRAMES:
            record, self.stride = Record(*(a[::2] for a in record)), 2 * self.stride
        self.state, self.record, self.segments = state, record, self.segments + segments
        self.evaluations += segments * self.cost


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
    fewer: bool = False,
) -> Sampling:
    """`count` ladders. A `levelled` bias is first spread; `spreading` sets for how long. If it then
    needs several rungs, `fewer` halves the count, so that each replica has the time to settle."""
    rigid, kT, evaluations = Rigid.of(case), KB * system.dynamics.temperature, 0
    if levelled:
        block = block_of(case, count, 1)
        done = spread(case, system, bias, count, spreading, seed, block, backend, map)
        rungs, evaluations = ladders.short_ladder(done.B, done.gamma, kT), done.evaluations
        system = with_step(system, done.time_step)
        ladder = Ladder(system, done.bias, rungs, 10, rigid, backend, done.floor)
        if fewer and len(rungs.lam) > 1 and count >= 16:
            count = count // 4 * 2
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
