"""Sort unbiased transition paths into channels, and find the share of the flux in each."""

from typing import NamedTuple

import numpy as np

from descriptors import difference
from diffsim_tools.analysis.basins import committors
from diffsim_tools.analysis.paths import Paths, crossing
from diffsim_tools.analysis.rates import Aimed, committor_steps, fluxes
from diffsim_tools.analysis.samples import effective_count, jackknife
from diffsim_tools.case import Case
from diffsim_tools.states import NOWHERE, PRODUCT, REACTANT, States, differing, gap

SMALLEST = 0.04  # of the paths or of their weight: a smaller group is ignored
FEWEST = 5  # effective groups of walkers at a channel's top, below which no share is given


def reactive_flux(aimed: Aimed, weights: np.ndarray, count: int) -> tuple[np.ndarray, float | None]:
    """What each path that crosses adds to the flux from well to well. If there are intermediates
    among the `count` states, also the share of that flux which stops in none of them."""
    flux = weights[aimed.origin] * aimed.flux
    q, total = committors(between := fluxes(aimed, weights, count))
    if count == 2 or not total:
        return flux[crossing(aimed.shots)], None
    flux *= committor_steps(aimed, q) ** 2
    return flux[crossing(aimed.shots)], float(between[REACTANT, PRODUCT] / total)


class ChannelMetric:
    """Distances between values of ξ, in units of a third of that between the wells."""

    def __init__(self, case: Case, paths: Paths) -> None:
        self.descriptor, self.unit = case.descriptor, gap(case.system.wells).max() / 3
        # A descriptor counts if the wells differ in it, or if paths move it and bring it back.
        ends = np.array([xi[[0, -1]] for xi in paths.xi])
        moved = np.abs(difference(self.descriptor, ends, self.shooting_points(paths)[:, None])).min(
            axis=1
        )
        self.over = differing(case.system.wells) | ((moved > self.unit / 2).mean(axis=0) > 0.1)

    def shooting_points(self, paths: Paths) -> np.ndarray:
        return self.descriptor.at(paths.shooting_point).value

    def between(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """The largest difference in any one descriptor, as (len(a), len(b))."""
        rows = [np.abs(difference(self.descriptor, b, one))[:, self.over].max(axis=1) for one in a]
        return np.array(rows) / self.unit

    def groups(self, points: np.ndarray, joins: np.ndarray, weight: np.ndarray) -> list[np.ndarray]:
        """The paths at each peak in the density of shooting `points`, the heaviest group first."""
        if not len(weight):
            return []
        alike = (joins[:, None] == joins).all(axis=2)
        distance = np.where(alike, self.between(points, points), np.inf)
        density = (np.exp(-2 * distance**2) @ weight).argsort().argsort()  # as ranks, with no ties
        # Quick shift (Vedaldi and Soatto, 2008): each steps to the nearest denser one in reach.
        # Only peaks take the longer step, or the flank of one channel would draw in the next.
        peak = every = np.arange(len(weight))
        for reach in 0.75, 1.5:
            uphill = (density > density[:, None]) & (distance < reach) & (peak == every)
            step = np.where(uphill, distance, np.inf).argmin(axis=1)
            peak = np.where(uphill.any(axis=1), step, every)[peak]
            while (peak[peak] != peak).any():
                peak = peak[peak]
        groups = [np.flatnonzero(peak == n) for n in np.unique(peak)]
        size = [max(len(rows) / len(peak), weight[rows].sum() / weight.sum()) for rows in groups]
        large = [g for g, n in zip(groups, size, strict=True) if n >= min(SMALLEST, max(size))]
        return sorted(large, key=lambda rows: -weight[rows].sum())


def without_outliers(groups: list[np.ndarray], joins: np.ndarray) -> list[np.ndarray]:
    """The groups, less any lone path whose elementary step a larger group also makes."""
    made = [joins[group[0]].tolist() for group in groups if len(group) > 1]
    return [group for group in groups if len(group) > 1 or joins[group[0]].tolist() not in made]


class Channel(NamedTuple):
    paths: Paths  # that aimless shooting has brought into it
    counts: np.ndarray  # (paths, 3): where more shots from their shooting points ended
    top: np.ndarray  # the mean descriptors of those points: the top of the channel's barrier
    barrier: float | None  # their mean U₀, above the reactant's
    barrier_error: float | None
    share: float | None = None
    share_error: float | None = None

    @property
    def joins(self) -> np.ndarray:
        return self.paths.joins[0]


def residence_times(
    channels: list[Channel], metric: ChannelMetric, states: States, xi: np.ndarray
) -> np.ndarray:
    """How long walkers stay with each channel before they reach a well or another channel.

    ξ is (frames, walkers, descriptors), and each mean time is a share of those frames.
    """
    if not channels:
        return np.zeros(0)
    flat, count = xi.reshape(-1, xi.shape[2]), len(channels)
    distance = metric.between(np.array([channel.top for channel in channels]), flat)
    seen = np.where(distance.min(axis=0) < 0.5, distance.argmin(axis=0), -1)
    seen = np.where(states.of(flat) == NOWHERE, seen, count).reshape(xi.shape[:2])
    last = np.full(xi.shape[1], count)  # `count` stands for a well
    time, exits = np.zeros((2, count + 1))
    for now in seen:
        now = np.where(now < 0, last, now)
        time += np.bincount(now, minlength=count + 1)
        exits += np.bincount(last[now != last], minlength=count + 1)
        last = now
    return (time / np.maximum(exits, 1) / len(xi))[:count]


def with_shares(
    channels: list[Channel],
    metric: ChannelMetric,
    paths: Paths,
    *,
    weight: np.ndarray,
    group: np.ndarray,
    residence: np.ndarray,
    flat: bool = False,
) -> tuple[list[Channel], str | None]:
    """The channels with their shares, or as they are with the reason why none can be given.

    Each of `paths` began at a frame of its `group`, and `weight` is its share of all transitions.
    It counts for the channel whose top it passes closest, if that is within a unit. A `flat` bias
    avoids no saddle, so under it a channel that few paths take is minor, and was not missed.
    """
    if not channels:
        return channels, "no channel was found"
    if np.sort(residence)[:-1].max(initial=0) > 0.2:  # one may trap walkers, if no other does
        return channels, "walkers seldom move from one channel to another under this bias"
    tops = np.array([channel.top for channel in channels])
    approach = np.array([metric.between(tops, xi).min(axis=1) for xi in paths.xi])
    nearest = np.where(approach.min(axis=1) < 1, approach.argmin(axis=1), -1)
    carried = weight * (nearest == np.arange(len(channels))[:, None])
    shares, errors, _ = jackknife(
        lambda n: carried @ (group != n) * weight.sum() / (weight @ (group != n)), group
    )
    lowest = min(channel.barrier or np.inf for channel in channels)
    for n, channel in enumerate(channels):
        near = np.bincount(group, weight * (approach[:, n] < 0.25))
        high = (channel.barrier or 0) > lowest + 2
        minor = shares[n] < 0.15 if flat else shares[n] < 0.01 and high  # it cannot matter
        if effective_count(near) <= FEWEST and not minor:
            return channels, "this bias seldom brings walkers to the top of a channel"
    shared = [
        channel._replace(share=float(share), share_error=float(min(error, 1)))
        for channel, share, error in zip(channels, shares, errors, strict=True)
    ]
    return sorted(shared, key=lambda channel: -(channel.share or 0)), None
