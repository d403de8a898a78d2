"""When each descriptor should be where, on a one-way path from the reactant to the product."""

import numpy as np

from array_module import Array
from descriptors import Descriptor, difference, mean_of
from diffsim_tools.case import Case
from diffsim_tools.dynamics.rmsd import DihedralsAndRmsd

DUE = 0.7  # of the duration, by which the schedule reaches the product
RMSD_WEIGHT = 3.0  # beside one dihedral: its force is shared among all the heavy atoms
TIMES = 100  # at which it is tabulated


class Schedule:
    """A point moves evenly along the lowest reaction path, or the straight line if none is known.
    Each descriptor may have any value that the point has yet to take, give or take its
    root-mean-square distance from the target in the product's well."""

    def __init__(self, case: Case, descriptor: Descriptor, masses: np.ndarray) -> None:
        assert case.target is not None
        self.descriptor, wells, paths = descriptor, case.system.wells, case.search.paths
        start, end = (descriptor.at(well.frames).value for well in wells)
        (target,) = descriptor.at(case.target[None]).value
        off = difference(descriptor, end, target)
        self.sigma, margin = off.std(axis=0), np.sqrt((off**2).mean(axis=0))
        J = descriptor.at(wells[0].frames[[0] * len(target)]).pull(np.eye(len(target)))
        self.weight = 1 / (J * J / masses).sum(axis=1)  # the inertia
        if isinstance(descriptor, DihedralsAndRmsd):
            self.weight[-1] *= RMSD_WEIGHT

        before = descriptor.at(paths[0].frames).value if paths else mean_of(descriptor, start)
        back = _evenly(descriptor, np.vstack([before, target])[::-1])
        low, high = np.minimum.accumulate(back)[::-1], np.maximum.accumulate(back)[::-1]
        if not paths:  # an angle may rotate in either sense
            low, high = np.minimum(low, 2 * target - high), np.maximum(high, 2 * target - low)
        self.low, self.high = low - margin, high + margin  # (times, descriptors)

    def lag(self, xi: Array, elapsed: Array) -> Array:
        """How far ξ is outside that range, with its sign, after the share `elapsed` of the time."""
        n, middle = (TIMES * (elapsed / DUE).clip(0, 1)).astype(int), (self.low + self.high)[0] / 2
        xi = middle + difference(self.descriptor, xi, middle)  # unwrapped as the path is
        return xi - xi.clip(self.low[n], self.high[n])

    def gradient(self, lag: Array) -> Array:
        """∂L/∂ξ of Huber's loss, which is quadratic up to the well's standard deviation σ and then
        linear. A kick moves a descriptor in inverse proportion to its inertia, so with that weight
        all count alike."""
        return self.weight * (lag / self.sigma).clip(-1, 1)


def _evenly(descriptor: Descriptor, xi: np.ndarray) -> np.ndarray:
    """Evenly spaced points along the rows of ξ. Angles are unwrapped, to keep their sense."""
    legs = difference(descriptor, xi[1:], xi[:-1])
    length = np.cumsum([0, *np.linalg.norm(legs, axis=1)])
    at, unwrapped = np.linspace(0, length[-1], TIMES + 1), np.cumsum([xi[0], *legs], axis=0)
    return np.transpose([np.interp(at, length, column) for column in unwrapped.T])
