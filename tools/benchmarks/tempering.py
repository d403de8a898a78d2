"""Parallel tempering, as a reference where there is no exact value.

It has no bias, no chosen coordinate and no reweighting: frames at 300 K are simply counted. The
other replicas are hotter, and neighbours swap their structures (Sugita and Okamoto, 1999).
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from array_module import place
from diffsim_tools.analysis.sides import delta_f
from diffsim_tools.case import Case
from diffsim_tools.dynamics.integrators import for_sampling
from diffsim_tools.dynamics.propagator import Propagator
from diffsim_tools.sampling.exchange import Scaled
from langevin import KB

HEATS = 1.2 ** np.arange(6)  # T / 300 K
EVERY = 30  # steps between swaps
LADDERS, ROUNDS = 32, 12_000


def tempered(case: Case, ladders: int, rounds: int, seed: int) -> np.ndarray:
    """The descriptors at 300 K, as (rounds, ladders, descriptors), in steps a quarter shorter than
    the sampling's. Half the ladders start in either well."""
    bath, rng = for_sampling(case.system, 300, molecule=True), np.random.default_rng(seed)
    system = case.restrained(replace(bath, time_step=0.75 * bath.time_step))
    alpha = np.tile(1 / HEATS, ladders)  # αU₀ at 300 K is distributed as U₀ is at 300 K / α
    x = np.concatenate([system.wells[n % 2].draw(rng, len(HEATS)) for n in range(ladders)])
    U0, dynamics, alpha = place((system.potential, system.dynamics, alpha), np)
    mover = Propagator(Scaled(U0, alpha), dynamics, x, None, [seed, 1])
    places, xi = np.arange(len(x)).reshape(ladders, -1), []
    for n in range(rounds):
        energy, source = U0.energy(mover.advance(EVERY)[-1]), np.arange(len(x))
        a = places[:, n % 2 : -1 : 2].ravel()
        gain = (alpha[a] - alpha[a + 1]) * (energy[a] - energy[a + 1]) / (KB * 300)
        a = a[np.log(rng.random(len(a))) < gain]
        source[a], source[a + 1] = a + 1, a
        mover.reorder(source)
        xi.append(case.descriptor.at(mover.x[places[:, 0]]).value)
    return np.array(xi)


def delta_f_by_tempering(case: Case, side_of: Callable[[np.ndarray], np.ndarray]) -> float:
    xi = tempered(case, LADDERS, ROUNDS, seed=0)[ROUNDS // 5 :]  # the rest is for equilibration
    side = side_of(xi.reshape(-1, xi.shape[-1]))
    return delta_f(np.ones(len(side)), side, KB * 300)
