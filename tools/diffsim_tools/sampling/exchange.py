"""Hamiltonian replica exchange: a ladder of potentials α(U₀ + λB), whose neighbours swap replicas.

A flat bias needs few Hamiltonians, and often just λ = 1. One from the paper's training overfills
the wells, so it is joined to U₀ in small steps of λ. Beyond that, α < 1 acts as a higher
temperature, and reaches the flanks of the wells, where training never went:

    α   ⋯ 0.67  0.82  1  1     1     ⋯ 1
    λ   ⋯ 0     0     0  0.2   0.4   ⋯ 1
"""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from array_module import Array, get_module, module_of, place, to_host
from bookkeeping import Map
from descriptors import difference
from diffsim import Langevin, System
from diffsim_tools.analysis.mixing import SEGMENT, Copies, ExchangeState, Record
from diffsim_tools.analysis.samples import Hamiltonians
from diffsim_tools.dynamics.blocks import Seed, in_blocks, join, take
from diffsim_tools.dynamics.propagator import Propagator, engine_in, with_retries
from diffsim_tools.errors import InputError
from langevin import KB
from potentials import Composed, Potential, Sum, biased

GROWTH = 0.15  # of the sampling in one step, and so between two estimates of the error
RECORD_BYTES, RECORD_FRAMES = 2e8, 1e6  # a longer run keeps every second round, or every fourth


class Scaled(Sum):
    """A potential times a factor for each replica."""

    def __init__(self, potential: Potential, factor: np.ndarray) -> None:
        super().__init__(potential)
        self.factor, (self.felt,) = factor, np.nonzero(factor)

    def energy(self, x: Array) -> Array:
        return self.factor * super().energy(x)

    def gradient(self, x: Array) -> Array:
        if len(self.felt) == len(x):
            return self.factor[:, None] * super().gradient(x)
        gradient = 0 * x  # a replica with λ = 0 need not evaluate the bias
        if len(self.felt):
            gradient[self.felt] = self.factor[self.felt, None] * super().gradient(x[self.felt])
        return gradient

    def hvp(self, x: Array, v: Array) -> Array:
        return self.factor[:, None] * super().hvp(x, v)


def long_ladder(system: System, bias: Composed) -> Hamiltonians:
    """Neighbours must overlap: about 5 kT of bias apart, or 1.6/√dof in the logarithm of α."""
    kT, count = KB * system.dynamics.temperature, min(200, *(len(w.frames) for w in system.wells))
    # A bias is highest in the wells, and lowest on the barrier between them.
    a, b = (bias.descriptor.at(well.frames[:count]).value for well in system.wells)
    between = np.concatenate(
        [a + t * difference(bias.descriptor, b, a) for t in np.linspace(0, 1, 9)]
    )
    highest = np.quantile(bias.f.energy(np.concatenate([a, b])), 0.9)
    span = highest - np.quantile(bias.f.energy(between), 0.02)
    steps = min(max(math.ceil(span / (5 * kT)), 3), 24)
    hot = min(math.exp(1.6 / math.sqrt(len(system.dynamics.masses))), 1.8) ** np.arange(-3, 0.0)
    lam = np.append(0 * hot, np.linspace(0, 1, steps + 1))
    return Hamiltonians(np.append(hot, np.ones(steps + 1)), lam, kT)


def block_of(system: System, copies: int, size: int = 1, tasks: int = 2) -> int:
    """The copies in one of `tasks` or more, each small enough to stay near the cache. But a step of
    under 64 replicas is nearly all overhead, unless another program gives the forces."""
    fewest = 1 if engine_in(system.potential) else 64 // size
    return min(max(copies // tasks, fewest), max(1, 16000 // (len(system.dynamics.masses) * size)))


def start(system: System, ladder: Hamiltonians, count: int, every: int, seed: int) -> ExchangeState:
    """Even copies start wholly in the reactant and odd ones in the product. They agree only once
    they have forgotten that, which is how equilibration is detected."""
    size, rng = len(ladder.lam), np.random.default_rng([seed, 0, 0, 2])
    if 4 * count * size * len(system.dynamics.masses) * SEGMENT > RECORD_BYTES:
        raise InputError(
            f"{count} ladders of this system need too much memory; use fewer `ladders`"
        )
    x = np.stack([system.wells[n % 2].draw(rng, size) for n in range(count)]).astype("f4")
    p = system.dynamics.launch(rng, count * size).reshape(x.shape).astype("f4")
    zeros = np.zeros((count, size), int)
    copies = Copies(x, p, zeros + np.arange(size), zeros, zeros)
    return ExchangeState(ladder, copies, every, system.dynamics.time_step)


class _Segment(NamedTuple):
    copies: Copies
    record: Record  # with the copies as its first axis
    evaluations: int


@dataclass
class Exchange:
    """The stage of replica exchange. It goes on until it has `wanted` segments."""

    state: ExchangeState
    system: System
    bias: Composed
    seed: int
    backend: str = "numpy"
    wanted: int = 0
    tasks: int = 2  # at least, in each segment

    @property
    def evaluations(self) -> int:
        return self.state.evaluations

    @property
    def steps(self) -> int:
        return self.state.segments * SEGMENT * self.state.every

    def _more(self) -> int:
        done = self.state.segments
        return max(0, min(max(1, int(GROWTH * done)), self.wanted - done))

    def cost(self) -> float:
        return self._more() * self.state.segment_cost

    def step(self, map: Map) -> None:
        state, pieces = replace(self.state), [self.state.record] if self.state.record else []
        for n in range(state.segments, state.segments + self._more()):
            usual = replace(self.system.dynamics, time_step=state.time_step)
            new, state.time_step, failed = with_retries(partial(self._segment, state, map), usual)
            state.copies, state.segments = new.copies, n + 1
            state.evaluations += new.evaluations * (1 + failed)
            kept = slice(-n * SEGMENT % state.stride, None, state.stride)
            pieces.append(Record._make(part.swapaxes(0, 1)[kept] for part in new.record))
        record = join(pieces)
        while record.x.nbytes > RECORD_BYTES or record.B.size > RECORD_FRAMES:
            record, state.stride = take(record, slice(None, None, 2)), 2 * state.stride
        self.state = replace(state, record=record)

    def _segment(self, state: ExchangeState, map: Map, dynamics: Langevin) -> _Segment:
        system, (copies, size) = replace(self.system, dynamics=dynamics), state.copies.walker.shape
        task = partial(
            _exchange,
            system=system,
            bias=self.bias,
            ladder=state.hamiltonians,
            every=state.every,
            backend=self.backend,
        )
        block = block_of(system, copies, size, self.tasks)
        return in_blocks(task, state.copies, block, (self.seed, state.segments + 1), map)


def _exchange(
    copies: Copies,
    seed: Seed,
    *,
    system: System,
    bias: Composed,
    ladder: Hamiltonians,
    every: int,
    backend: str,
) -> _Segment:
    xp, shape, hot = get_module(backend), copies.walker.shape, bool(ladder.hot.any())
    alpha, lam = np.tile(ladder.alpha, shape[0]), np.tile(ladder.lam, shape[0])
    f: Any = ladder.windows.tiled(shape[0]) if ladder.windows else Scaled(bias.f, lam)
    U = biased(system.potential, Composed(f, bias.descriptor))
    U, system, bias, ladder = place((Scaled(U, alpha) if hot else U, system, bias, ladder), xp)
    x, p, walker, swaps, failures = (a.reshape(len(lam), *a.shape[2:]) for a in copies)
    walker, swaps, failures = place((walker, swaps, failures), xp)
    joined = ladder.windows.joined() if ladder.windows else None
    mover, rows = Propagator(U, system.dynamics, x, p, seed), []
    for n in range(SEGMENT):
        mover.advance_moving(every)
        mover.check_lost()
        failures += mover.revive(system.wells)
        B = bias.energy(mover.x)
        U0 = system.potential.energy(mover.x) if hot else 0 * B
        xi, held = (part.descriptor.at(mover.x).value for part in (system.wells[0], bias))
        source = swap(ladder.energies(U0, B, held), n % 2, mover.noise.random(len(lam)), joined)
        mover.reorder(source)
        walker, swaps = walker[source], swaps + (source > xp.arange(len(lam)))
        rows.append(Record(mover.x.copy(), xi[source], U0[source], B[source], walker))

    def by_copy(a: Array) -> np.ndarray:
        return to_host(a).reshape(*shape, *a.shape[1:])

    columns = (xp.stack(column, axis=1) for column in zip(*rows, strict=True))
    record = Record._make(by_copy(column).swapaxes(1, 2) for column in columns)
    moved = Copies(x=mover.x, p=mover.p, walker=walker, swaps=swaps, failures=failures)
    evaluations = mover.evaluations + hot * SEGMENT * len(lam)
    return _Segment(Copies._make(map(by_copy, moved)), record, evaluations)


def swap(u: Array, first: int, uniform: Array, joined: Array = None) -> Array:
    """Metropolis swaps of neighbours (first, first + 1), (first + 2, first + 3), … in every copy.

    `u` is as from `Hamiltonians.energies`. Only those that are `joined` to the next may swap, if
    that is given. Returns, for each place, the place from which its new configuration comes.
    """
    xp, size = module_of(u), len(u)
    source = xp.arange(u.shape[1])
    a = source.reshape(-1, size)[:, first : size - 1 : 2].flatten()
    b, k = a + 1, a % size
    accept = uniform[a] < xp.exp(xp.minimum(u[k, a] + u[k + 1, b] - u[k, b] - u[k + 1, a], 0))
    accept = accept if joined is None else accept & joined[k]
    source[a], source[b] = xp.where(accept, b, a), xp.where(accept, a, b)
    return source
