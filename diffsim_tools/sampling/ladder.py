"""Sample a ladder of potentials α(U₀ + λB), whose neighbouring rungs swap their replicas.

A bias that only levels needs few rungs, and often just λ = 1. One from the paper's training
overfills the wells, so it is joined to U₀ in small steps of λ. Beyond that, α < 1 acts as heat, and
reaches the flanks of the wells, where training never went:

    α   ⋯ 0.67  0.82  1  1     1     ⋯ 1
    λ   ⋯ 0     0     0  0.2   0.4   ⋯ 1
"""

import math
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from array_module import Array, get_module, module_of, place, replicas_last, to_host
from bias import Bias
from bookkeeping import Map, generators
from descriptors import difference
from diffsim import BlowUp, System
from diffsim_tools.sampling.flights import is_fallible, rescued
from diffsim_tools.sampling.floor import floored
from diffsim_tools.sampling.strain import Rigid
from langevin import KB
from potentials import Composed, Potential, biased

HOT_RUNGS = 3
SEGMENT = 40  # frames in one task


class Scaled:
    """A potential times a factor for each replica."""

    def __init__(self, potential: Potential, factor: np.ndarray) -> None:
        self.potential, self.factor = potential, factor

    def energy(self, x: Array) -> Array:
        return self.factor * self.potential.energy(x)

    def gradient(self, x: Array) -> Array:
        return self.factor[:, None] * self.potential.gradient(x)

    def hvp(self, x: Array, v: Array) -> Array:
        return self.factor[:, None] * self.potential.hvp(x, v)


@dataclass(frozen=True)
class Rungs:
    alpha: np.ndarray
    lam: np.ndarray
    kT: float

    def energies(self, U0: Array, B: Array) -> Array:
        """Each sample's energy over kT on each rung, less U₀/kT, as (rungs, samples)."""
        return ((self.alpha[:, None] - 1) * U0 + (self.alpha * self.lam)[:, None] * B) / self.kT


def long_ladder(system: System, bias: Bias) -> Rungs:
    """Neighbours must overlap: about 5 kT of bias apart, or 1.6/√dof in the logarithm of α."""
    kT = KB * system.dynamics.temperature
    # A bias is highest in the wells, and lowest on the barrier between them.
    frames = [
        well.frames[: min(200, *(len(w.frames) for w in system.wells))] for well in system.wells
    ]
    a, b = (bias.descriptor.at(x).value for x in frames)
    across = difference(bias.descriptor, b, a)
    between = np.concatenate([a + t * across for t in np.linspace(0, 1, 9)])
    span = np.quantile(bias.f.energy(np.concatenate([a, b])), 0.9) - np.quantile(
        bias.f.energy(between), 0.02
    )
    steps = min(max(math.ceil(span / (5 * kT)), 3), 24)
    ratio = min(math.exp(1.6 / math.sqrt(frames[0].shape[1])), 1.8)
    alpha = np.append(ratio ** np.arange(-HOT_RUNGS, 0.0), np.ones(steps + 1))
    return Rungs(alpha, np.append(np.zeros(HOT_RUNGS), np.linspace(0, 1, steps + 1)), kT)


def short_ladder(B: np.ndarray, gamma: float, kT: float) -> Rungs:
    """For a bias that levels to 1/γ and took the values B. Rung λ heats ξ by 1/(1 − λs).

    One rung does if reweighting keeps one frame in 150. Or else rare frames would carry the result,
    so the ladder goes down to a heat of 2, with a rung between for each factor of 150.
    """
    weights = np.exp((B - B.max()) / kT)
    share = weights.sum() ** 2 / (weights**2).sum() / len(B)
    between = int(-math.log(share) / math.log(150))
    heats = np.geomspace(2, gamma, between + 2) if between else np.array([gamma])
    return Rungs(np.ones(len(heats)), (1 - 1 / heats) / (1 - 1 / gamma), kT)


@dataclass(frozen=True)
class Ladder:
    """What is sampled. `system` has the dynamics to sample with."""

    system: System
    bias: Bias
    rungs: Rungs
    every: int  # steps between frames, and between swaps
    rigid: Rigid | None = None
    backend: str = "numpy"
    floor: float | None = None  # under the bias


class State(NamedTuple):
    """Of independent copies of a ladder. Every array starts (ladders, rungs)."""

    x: np.ndarray
    p: np.ndarray
    walker: np.ndarray  # which configuration is on each rung
    swaps: np.ndarray  # how often each rung has taken a configuration from the one above
    failures: np.ndarray  # of the forces


class Record(NamedTuple):
    """The state after each round of swaps. Every array starts (rounds, ladders, rungs)."""

    x: np.ndarray
    xi: np.ndarray  # the wells' descriptors
    U0: np.ndarray  # left at zero where no rung is hot, since it then cancels
    B: np.ndarray
    walker: np.ndarray


def start(ladder: Ladder, count: int, seed: int) -> State:
    """Even ladders start wholly in the reactant and odd ones in the product. They agree only
    once they have forgotten that, which is how equilibration is detected."""
    system, size, rng = ladder.system, len(ladder.rungs.lam), np.random.default_rng([seed, 0, 0, 2])
    x = np.stack([system.wells[n % 2].draw(rng, size) for n in range(count)]).astype(np.float32)
    p = system.dynamics.launch(rng, count * size).reshape(x.shape).astype(np.float32)
    zeros = np.zeros((count, size), int)
    return State(x, p, zeros + np.arange(size), zeros, zeros)


def advance(
    ladder: Ladder, state: State, most: int, seed: tuple[int, ...], map: Map
) -> tuple[State, Record]:
    """One segment, in blocks of at most `most` ladders."""
    starts = range(0, len(state.x), most)
    blocks = [(State(*(a[n : n + most] for a in state)), (*seed, n + 1)) for n in starts]
    states, records = zip(*map(partial(_advance, ladder), blocks), strict=True)
    state = State(*(np.concatenate(parts) for parts in zip(*states, strict=True)))
    return state, Record(*(np.concatenate(parts, axis=1) for parts in zip(*records, strict=True)))


def _advance(ladder: Ladder, block: tuple[State, tuple[int, ...]]) -> tuple[State, Record]:
    (state, seed), xp = block, get_module(ladder.backend)
    shape, rng = state.walker.shape, generators(seed, ladder.backend)[1]
    alpha, lam = np.tile(ladder.rungs.alpha, shape[0]), np.tile(ladder.rungs.lam, shape[0])
    bias = floored(ladder.bias, ladder.floor, ladder.rungs.kT)
    U = biased(ladder.system.potential, Composed(Scaled(bias.f, lam), bias.descriptor))
    hot, fallible = (alpha < 1).any(), is_fallible(ladder.system.potential)
    U, bias, here = place((Scaled(U, alpha) if hot else U, bias, ladder), xp)
    x, p, walker, swaps, failures = place([a.reshape(len(lam), *a.shape[2:]) for a in state], xp)
    dynamics, rows, places = here.system.dynamics, [], xp.arange(len(lam))
    failed_before = xp.zeros(len(lam), bool)
    for n in range(SEGMENT):
        frames, p = dynamics.run(U, replicas_last(x), replicas_last(p), ladder.every, rng)
        back = failed = ~xp.isfinite(frames[-1]).all(axis=1)
        if not fallible and failed.any():
            raise BlowUp("the sampling blew up")
        # A replica whose forces failed, or that would flip into another isomer, is sent back.
        moved = xp.where(failed[:, None], x, frames[-1])
        if here.rigid:
            back = failed | (here.rigid.twist(moved[None])[0] > math.pi / 2)
        if back.any():
            moved = xp.where(back[:, None], x, moved)
            p = xp.where(back[:, None], dynamics.launch(rng, len(x)), p)
        if failed.any():
            moved = rescued(moved, failed & failed_before, here.system.wells, rng)
        x, failures, B = moved, failures + failed, bias.energy(moved)
        U0 = here.system.potential.energy(x) if hot else 0 * B
        source = swap(here.rungs, U0, B, first=n % 2, uniform=rng.random(len(x)))
        x, p, walker, swaps = x[source], p[source], walker[source], swaps + (source > places)
        failed_before = failed[source]
        rows.append((x, here.system.wells[0].descriptor.at(x).value, U0[source], B[source], walker))
    columns = (to_host(xp.stack(column)) for column in zip(*rows, strict=True))
    record = Record(*(c.reshape(SEGMENT, *shape, *c.shape[2:]) for c in columns))
    return State(
        *(to_host(a).reshape(*shape, *a.shape[1:]) for a in (x, p, walker, swaps, failures))
    ), record


def swap(rungs: Rungs, U0: Array, B: Array, first: int, uniform: Array) -> Array:
    """Metropolis swaps of rungs (first, first + 1), (first + 2, first + 3), … in every ladder.

    Returns, for each place, the place from which its new configuration comes.
    """
    xp, size = module_of(U0), len(rungs.lam)
    u, source = rungs.energies(U0, B), xp.arange(len(U0))
    a = source.reshape(-1, size)[:, first : size - 1 : 2].flatten()
    b, k = a + 1, a % size
    accept = uniform[a] < xp.exp(xp.minimum(u[k, a] + u[k + 1, b] - u[k, b] - u[k + 1, a], 0))
    source[a], source[b] = xp.where(accept, b, a), xp.where(accept, a, b)
    return source
