"""Measure a system's time scales: how long a step it bears, and how slowly its wells swing."""

import logging
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from descriptors import difference
from diffsim import BlowUp, Langevin, System, Well
from langevin import KB, TIME_UNIT
from potentials import Potential

PHASE = 1.2  # radians of the stiffest motion in a step. The leapfrog is unstable past 2.
ITERATIONS = 12
SHORTER, SHORTENINGS = 0.75, 4  # of the time step after a blow-up, and how often

T = TypeVar("T")
log = logging.getLogger(__name__)


def highest_frequency(U: Potential, x: np.ndarray, masses: np.ndarray) -> float:
    """ω of the stiffest motion at the frames x, in 1/fs.

    ω² is the largest eigenvalue of the mass-weighted Hessian, which repeated products bring out.
    """
    root, v = np.sqrt(masses), np.random.default_rng(0).normal(size=x.shape)
    for _ in range(ITERATIONS):
        v = U.hvp(x, v / np.linalg.norm(v, axis=1, keepdims=True) / root) / root
    return math.sqrt(np.nanmax(np.linalg.norm(v, axis=1))) / TIME_UNIT


def quickened(system: System, masses: np.ndarray) -> Langevin:
    """The system's dynamics with other masses, and the longest step that they bear."""
    x = np.concatenate([well.frames[:2] for well in system.wells]).astype(float)
    step = PHASE / highest_frequency(system.potential, x, masses)
    return replace(system.dynamics, masses=masses, time_step=float(f"{step:.2g}"))


def with_step(system: System, time_step: float) -> System:
    return replace(system, dynamics=replace(system.dynamics, time_step=time_step))


def patiently(work: Callable[[Any], T], task: Any) -> tuple[Any, T]:
    """A task and `work(task)`. The step was measured in the wells, and may be too long where atoms
    clash. So after a blow-up the work is done again, with a shorter one in `task.system`."""
    for _ in range(SHORTENINGS):
        try:
            return task, work(task)
        except BlowUp:
            step = SHORTER * task.system.dynamics.time_step
            task = replace(task, system=with_step(task.system, step))
            log.info(f"A blow-up: that stretch is taken again, in steps of {step:.2g} fs")
    return task, work(task)


def slowest_period(well: Well, dynamics: Langevin, molecule: bool) -> float:
    """In fs. A swing has the mass-weighted variance kT/ω², so the widest is the slowest."""
    x = _superposed(well.frames, dynamics.masses[::3]) if molecule else well.frames
    spread = (x - x.mean(axis=0)) * np.sqrt(dynamics.masses / len(x))
    return (
        2 * math.pi * TIME_UNIT * np.linalg.norm(spread, 2) / math.sqrt(KB * dynamics.temperature)
    )


def _superposed(frames: np.ndarray, masses: np.ndarray) -> np.ndarray:
    """Each frame moved and turned onto the first (Kabsch, 1976), since tumbling is no swing."""
    x = frames.reshape(len(frames), -1, 3)
    x = x - (masses @ x / masses.sum())[:, None]
    left, _, right = np.linalg.svd(x.swapaxes(1, 2) @ (masses[:, None] * x[0]))
    left[:, :, -1] *= np.linalg.det(left @ right)[:, None]  # a turn, not a mirror
    return (x @ left @ right).reshape(frames.shape)


def width_of(wells: tuple[Well, Well]) -> float:
    """A typical standard deviation of one descriptor in a well. A stiff bond would make it absurdly
    small, so it is at least a twentieth of the way between the wells."""
    variances = [np.diag(np.linalg.inv(well.precision)) for well in wells]
    apart = np.linalg.norm(difference(wells[0].descriptor, wells[0].mean, wells[1].mean))
    return float(max(np.sqrt(np.median(variances)), apart / 20))


def differing(wells: tuple[Well, Well]) -> np.ndarray:
    """For each descriptor, whether the wells' means are further apart than a well is wide."""
    a, b = wells
    variance = sum(np.diag(np.linalg.inv(well.precision)) for well in wells)
    gap = difference(a.descriptor, a.mean, b.mean) ** 2 / variance
    return gap >= min(1, gap.max())
