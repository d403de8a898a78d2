"""A system's time scales: the longest stable time step, and the slowest period in its wells."""

import math
from dataclasses import replace

import numpy as np
from scipy.spatial.transform import Rotation

from diffsim import BlowUp, Langevin, System, Well
from langevin import KB, TIME_UNIT
from potentials import Potential

# Radians of the stiffest motion in a step. The leapfrog is unstable past 2. But at √2 a period
# takes four steps, and that resonance pumps an anharmonic bond till it breaks (Schlick, 1998).
PHASE = 1.2


def hessian(U: Potential, x: np.ndarray) -> np.ndarray:
    """The Hessian at one frame, symmetrised, since an engine's comes from differences of forces."""
    rows = np.array_split(np.eye(len(x)), len(x) // 64 + 1)  # some at a time, to bound memory
    H = np.concatenate([U.hvp(np.tile(x, (len(v), 1)), v) for v in rows])
    return (H + H.T) / 2


def well_hessians(system: System) -> np.ndarray:
    """The Hessians at two frames of each well, but for any where a force fails."""
    frames = np.concatenate([well.frames[:2] for well in system.wells]).astype(float)
    H = np.array([hessian(system.potential, x) for x in frames])
    if not len(H := H[np.isfinite(H).all(axis=(1, 2))]):
        raise BlowUp("the forces failed in both wells")
    return H


def highest_frequency(H: np.ndarray, S: np.ndarray) -> float:
    """ω of the stiffest motion in 1/fs, for masses M = S⁻². ω² is the largest eigenvalue of SHS."""
    return math.sqrt(np.linalg.eigvalsh(S @ H @ S).max()) / TIME_UNIT


def with_longest_step(system: System, masses: np.ndarray) -> Langevin:
    """The system's dynamics with other masses, and the longest step that is stable."""
    step = PHASE / highest_frequency(well_hessians(system), np.diag(masses**-0.5))
    return replace(system.dynamics, masses=masses, time_step=float(f"{step:.2g}"))


def slowest_period(well: Well, dynamics: Langevin, molecule: bool) -> float:
    """The period of the slowest quasi-harmonic mode, in fs. A mode has the mass-weighted variance
    kT/ω², so the widest is the slowest."""
    x = superposed(well.frames, dynamics.masses[::3]) if molecule else well.frames
    spread = (x - x.mean(axis=0)) * np.sqrt(dynamics.masses / len(x))
    widest = float(np.linalg.norm(spread, 2))
    return 2 * math.pi * TIME_UNIT * widest / math.sqrt(KB * dynamics.temperature)


def superposed(frames: np.ndarray, masses: np.ndarray) -> np.ndarray:
    """Each frame aligned to the first, which removes overall translation and rotation."""
    x = frames.reshape(len(frames), -1, 3)
    x = x - (masses @ x / masses.sum())[:, None]
    return np.array([Rotation.align_vectors(x[0], y, masses)[0].apply(y).ravel() for y in x])
