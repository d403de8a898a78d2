"""Aimless shooting (Peters and Trout, 2006): move frames along the barrier, with no bias.

A bias may carry replicas over a ridge that the molecule would never climb. Take the shooting point
of a transition path, move it a short time along that path, and shoot again. Accept the new point if
it gives a transition path too. Such points stay on the ridge, and relax along it to the saddle.
"""

import math
from typing import NamedTuple

import numpy as np

from diffsim_tools.analysis.paths import Paths, crossing, paths_of
from diffsim_tools.sampling.shooting import Shooting
from langevin import KB
from potentials import Composed

MOST_BLOCKS = 4  # of rounds


class Relaxed(NamedTuple):
    paths: Paths
    points: np.ndarray  # (rounds, paths, dof): the shooting points of the last rounds
    energies: np.ndarray  # U₀ of those
    stationary: bool  # whether that has stopped falling


def relax(shooting: Shooting, bias: Composed, paths: Paths, rounds: int) -> Relaxed:
    """Aimless shooting in blocks of `rounds`, until the shooting points' energy stops falling."""
    U, kT = shooting.shooter.potential, KB * shooting.shooter.dynamics.temperature
    for _ in range(MOST_BLOCKS):
        paths, points = aimless_shooting(shooting, bias, paths, rounds)
        energies = np.array([U.energy(frames.astype(float)) for frames in points])
        early, late = (half.mean(axis=0) for half in np.array_split(energies, 2))
        drop = (early - late)[np.isfinite(early - late)]
        if len(drop) < 2 or drop.mean() < max(kT / 4, 2 * drop.std() / math.sqrt(len(drop) - 1)):
            return Relaxed(paths, points, energies, stationary=True)
    return Relaxed(paths, points, energies, stationary=False)


def aimless_shooting(
    shooting: Shooting, bias: Composed, paths: Paths, rounds: int
) -> tuple[Paths, np.ndarray]:
    """The paths after `rounds` tries in each direction, and the shooting points of the last
    half."""
    paths, points = Paths._make(part.copy() for part in paths), []
    for n in range(rounds):
        # If both directions succeed the second is kept, so they take turns to be second.
        tries = paths.soon[:, :: (-1) ** n].reshape(-1, paths.shooting_point.shape[1]).copy()
        shots = shooting.pairs(tries, bias, short=True)
        new = paths_of(tries, shots)
        for row, old in enumerate(np.flatnonzero(crossing(shots)) // 2):
            if (new.joins[row] == paths.joins[old]).all():
                for mine, theirs in zip(paths, new, strict=True):
                    mine[old] = theirs[row]
        points.append(paths.shooting_point.copy())
    return paths, np.array(points[rounds // 2 :])
