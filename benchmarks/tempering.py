"""Parallel tempering, as a reference where there is no exact value.

It has no bias, no chosen coordinate and no reweighting: frames at 300 K are simply counted. The
other rungs are hotter, and neighbours swap their structures (Sugita and Okamoto, 1999).
"""

from typing import Any

import numpy as np
from diffsim_tools.sampling.ladder import Scaled
from diffsim_tools.sampling.pace import with_step

from array_module import place, replicas_last
from diffsim_tools.case import Case
from diffsim_tools.sampling.equilibrium import sampling_system
from langevin import KB

HEATS = 1.2 ** np.arange(6)  # T / 300 K
EVERY = 30  # steps between swaps


def tempered(case: Case, ladders: int, rounds: int, seed: int) -> np.ndarray:
    """The descriptors at 300 K, as (rounds, ladders, descriptors), in steps a quarter shorter than
    the sampling's. Half the ladders start in either well."""
    system, rng = sampling_system(case, 300), np.random.default_rng(seed)
    system = with_step(system, 0.75 * system.dynamics.time_step)
    alpha = np.tile(1 / HEATS, ladders)  # αU₀ at 300 K is distributed as U₀ is at 300 K / α
    x = np.concatenate([system.wells[n % 2].draw(rng, len(HEATS)) for n in range(ladders)])
    U, dynamics, x = place((Scaled(system.potential, alpha), system.dynamics, x), np)
    p, places, xi = dynamics.launch(rng, len(x)), np.arange(len(x)).reshape(ladders, -1), []
    for n in range(rounds):
        frames, p = dynamics.run(U, replicas_last(x), replicas_last(p), EVERY, rng)
        x, U0 = frames[-1], U.potential.energy(frames[-1])
        if not np.isfinite(U0).all():
            raise ArithmeticError("the tempering blew up")
        a = places[:, n % 2 : -1 : 2].ravel()
        gain = (alpha[a] - alpha[a + 1]) * (U0[a] - U0[a + 1]) / (KB * 300)
        a = a[np.log(rng.random(len(a))) < gain]
        # p is half a step behind x, and so tied to it. Left behind, it would heat the molecule.
        x[a], x[a + 1], p[a], p[a + 1] = x[a + 1], x[a], p[a + 1], p[a]
        xi.append(case.descriptor.at(x[places[:, 0]]).value)
    return np.array(xi)


def counted(runs: list[dict[str, Any]], tenths: slice = slice(2, None)) -> tuple[float, float]:
    """ΔF and its standard error, from each ladder's `shares` of the product in those tenths of the
    run. The first two are for equilibration."""
    shares = np.concatenate([run["shares"] for run in runs])[:, tenths].mean(axis=1)
    P, error = shares.mean(), shares.std(ddof=1) / np.sqrt(len(shares))
    return -KB * 300 * np.log(P / (1 - P)), KB * 300 * error / (P * (1 - P))
