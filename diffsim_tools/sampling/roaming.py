"""Frames to shoot from: walkers that roam between the wells under a frozen bias."""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from array_module import place, replicas_last
from bookkeeping import Map
from descriptors import describe
from diffsim import Langevin, System
from diffsim_tools.case import Case
from diffsim_tools.sampling.flights import rescued
from diffsim_tools.sampling.shooting import Forces
from diffsim_tools.sampling.strain import confined
from potentials import Composed

FRICTION = 3.0  # 1/ps; it sets only how fast the sampling is
FRAMES = 400  # kept of each walker
WELL_STEPS = 1200  # of the replicas that measure the reactant's energy


class Roaming(NamedTuple):
    """Even walkers began in the reactant, and odd ones in the product."""

    x: np.ndarray  # (frames, walkers, dof)
    xi: np.ndarray  # (frames, walkers, descriptors)
    failures: int  # of the forces; each sent one walker back
    force_evaluations: int


def roam(
    case: Case, bias: Composed, dynamics: Langevin, evaluations: float, seed: int, map: Map = map
) -> Roaming:
    """Sample exp(−(U₀ + B)/kT), at the temperature of `dynamics`."""
    forces = Forces.of(case)
    walkers = 2 * int(np.clip(evaluations / 50_000, 4, 128))
    stride = math.ceil(evaluations / walkers / FRAMES)

    # That density does not depend on the masses, and equal ones allow a longer step.
    masses = np.full_like(dynamics.masses, dynamics.masses.mean(), float)
    step = dynamics.time_step * min(2.0, math.sqrt(masses[0] / dynamics.masses.min()))
    bath = Langevin(masses, dynamics.temperature, FRICTION, None, step)
    system = System(confined(case), bath, case.system.wells)

    size = max(2, int(256 / forces.cost))  # walkers in one worker's task
    blocks = np.array_split(np.arange(walkers), math.ceil(walkers / size))
    done = list(map(partial(_roam_block, system, bias, forces, stride, seed), blocks))
    x = np.concatenate([frames for frames, _ in done], axis=1)
    failures = sum(count for _, count in done)
    return Roaming(x, describe(case.descriptor, x), failures, walkers * stride * FRAMES)


def _roam_block(
    system: System, bias: Composed, forces: Forces, stride: int, seed: int, walkers: np.ndarray
) -> tuple[np.ndarray, int]:
    system, rng = system.under(bias), np.random.default_rng([seed, 0, walkers[0] + 1])
    x = np.concatenate([system.wells[n % 2].draw(rng, 1) for n in walkers])
    p, kept, failures = system.dynamics.launch(rng, len(x)), [], 0
    failed = np.zeros(len(x), bool)
    for _ in range(FRAMES):
        film, p = system.dynamics.run(system.potential, replicas_last(x), p, stride, rng)
        before, failed = failed, forces.failed(film[-1])
        x = rescued(np.where(failed[:, None], x, film[-1]), failed & before, system.wells, rng)
        if failed.any():
            p[failed] = system.dynamics.launch(rng, int(failed.sum()))
            failures += int(failed.sum())
        kept.append(x)
    return np.stack(kept), failures


def reactant_energies(case: Case, dynamics: Langevin, replicas: int, seed: int) -> np.ndarray:
    """The mean U₀ of each of some unbiased replicas in the reactant; NaN if its forces failed."""
    U, bath = place((case.system.potential, replace(dynamics, friction=20.0)), np)
    rng = np.random.default_rng([seed, 0, 0, 1])
    x = replicas_last(place(case.system.wells[0].draw(rng, replicas), np))
    film, _ = bath.run(U, x, bath.launch(rng, replicas), WELL_STEPS, rng)
    Forces.of(case).failed(film[-1])
    settled = film[WELL_STEPS // 3 :: 40].astype(float)
    return np.mean([case.system.potential.energy(frames) for frames in settled], axis=0)
