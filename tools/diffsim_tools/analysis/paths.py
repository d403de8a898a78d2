"""Shots, the transition paths among them, and how often each happens without a bias.

Shots go in pairs, with opposite momenta. One of a pair, run backward, is a past of the other. So a
pair that ends in two states is a transition path of the unbiased dynamics.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from diffsim_tools.states import LOST, side_of


class Shots(NamedTuple):
    """A pair of shots from each of some frames."""

    outcome: np.ndarray  # (pairs, 2): a state, NOWHERE or LOST
    steps: np.ndarray  # (pairs, 2)
    end: np.ndarray  # (pairs, 2, descriptors)
    soon: np.ndarray  # (pairs, 2, dof): the positions a short time along
    length: np.ndarray  # of each pair's part of `trail`, which is 0 unless it is `split`
    trail: np.ndarray  # rows (ξ, `Enrichment`) along the paths in turn; only on request
    evaluations: int

    @property
    def split(self) -> np.ndarray:
        """The pairs whose two shots ended differently."""
        return (self.outcome[:, 0] != self.outcome[:, 1]) & (self.outcome != LOST).all(axis=1)

    @property
    def sides(self) -> np.ndarray:
        return side_of(self.outcome)

    def trails(self) -> list[np.ndarray]:
        """For each pair."""
        return np.split(self.trail, self.length.cumsum()[:-1])


def tally(ends: np.ndarray, count: int = 3) -> np.ndarray:
    """How many of each row's shots had each end, as (rows, count). The usual three are the sides:
    the reactant, the product and neither."""
    return (ends[..., None] == np.arange(count)).sum(axis=1)


def log_frequencies(
    shots: Shots, log_s: Callable[[np.ndarray], np.ndarray], interval: float
) -> np.ndarray:
    """ln 1/∫s dt along each split pair, whose frames are `interval` apart, and else −∞.

    Shooting points were picked with a chance of their weight times s. Any frame of a path could
    have been its shooting point, so a path is oversampled by that integral. docs/rates.md has the
    derivation.
    """
    result = np.full(len(shots.length), -np.inf)
    for n, trail in enumerate(shots.trails()):
        if len(trail) > 2:  # the two ends are left out, since no shot begins in a core
            result[n] = -logsumexp(log_s(trail[1:-1].astype(float)), b=interval)
    return result


class Paths(NamedTuple):
    """Unbiased paths from one side to another."""

    shooting_point: np.ndarray  # (paths, dof)
    soon: np.ndarray  # (paths, 2, dof): a frame a short time along it, in each direction
    joins: np.ndarray  # (paths, 2): the sides at its ends, in order
    xi: np.ndarray  # of objects: the (frames, descriptors) along each


def crossing(shots: Shots) -> np.ndarray:
    """The pairs that ended on two sides."""
    return shots.split & (shots.sides[:, 0] != shots.sides[:, 1])


def paths_of(x: np.ndarray, shots: Shots) -> Paths:
    """Those pairs, among the shots from the frames x."""
    xi, kept = np.empty(len(x), object), crossing(shots)
    for n, trail in enumerate(shots.trails()):
        xi[n] = trail[:, :-1]
    return Paths(x[kept], shots.soon[kept], np.sort(shots.sides[kept]), xi[kept])
