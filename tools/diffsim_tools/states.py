"""States: the one answer to "which state is this frame in?"."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from scipy.special import chdtri

from array_module import Array, module_of
from descriptors import Descriptor, Distances, difference
from diffsim import Well
from diffsim_tools.case import Case

REACTANT, PRODUCT = 0, 1  # any states between them are numbered from 2
NOWHERE, LOST = -1, -2  # a frame outside every core, and one whose forces failed
NEITHER = 2  # beside REACTANT and PRODUCT, as a side of the transition: any other state, or none
SIDES = "reactant", "product", "neither"


class Core(NamedTuple):
    """The ellipsoid (ξ − μ)ᵀ P (ξ − μ) < ε of Eq. 4. P is 0 for a descriptor that it ignores."""

    state: int
    mean: np.ndarray
    precision: np.ndarray
    epsilon: float

    @classmethod
    def of(cls, state: int, mean: Array, covariance: Array, over: Array, quantile: float) -> Self:
        precision, block = np.zeros_like(covariance), np.ix_(over, over)
        precision[block] = np.linalg.inv(covariance[block])
        return cls(state, mean, precision, float(chdtri(len(over), 1 - quantile)))


class States:
    """Each state is one core or several. The first two cores are the reactant and the product."""

    def __init__(self, descriptor: Descriptor, cores: Sequence[Core]) -> None:
        self.descriptor, self.cores = descriptor, list(cores)
        self.state, self.means, self.precisions, self.epsilon = map(
            np.array, zip(*cores, strict=True)
        )
        self.count = int(self.state.max()) + 1
        self.over = np.flatnonzero(self.precisions[0].diagonal())

    @classmethod
    def of_wells(cls, wells: tuple[Well, Well]) -> Self:
        """The two wells of Eq. 4 as they are, by which success is measured."""
        cores = [Core(n, well.mean, well.precision, well.epsilon) for n, well in enumerate(wells)]
        return cls(wells[0].descriptor, cores)

    @classmethod
    def of_case(cls, case: Case) -> Self:
        """Two cores, which for a molecule are over only the descriptors in which the wells differ.
        A side chain keeps its rotamer for far longer than a shot lasts, and must not keep the shot
        from arriving."""
        wells = case.system.wells
        over = np.flatnonzero(differing(wells) | (case.molecule is None))
        # A new bond is vibrationally hot, and oscillates far beyond its thermal well.
        heat = np.diag((gap(wells) / 8) ** 2) * isinstance(case.descriptor, Distances)
        cores = [
            Core.of(n, well.mean, np.linalg.inv(well.precision) + heat, over, well.quantile)
            for n, well in enumerate(wells)
        ]
        return cls(case.descriptor, cores)

    def _offsets(self, xi: Array) -> Array:
        """ξ − μ, as (cores, frames, descriptors)."""
        return difference(self.descriptor, xi.reshape(-1, xi.shape[-1]), self.means[:, None])

    def inside(self, xi: Array) -> Array:
        """Whether each core holds each frame of (..., descriptors), as (cores, ...)."""
        d = self._offsets(xi)
        within = (d * (d @ self.precisions)).sum(axis=2) < self.epsilon[:, None]
        return within.reshape(len(d), *xi.shape[:-1])

    def of(self, xi: np.ndarray) -> np.ndarray:
        """The state of each frame, or NOWHERE. Where two states overlap, neither counts."""
        inside = np.moveaxis(self.inside(xi), 0, -1)
        lowest = np.where(inside, self.state, self.count).min(axis=-1)
        highest = np.where(inside, self.state, NOWHERE).max(axis=-1)
        return np.where(lowest == highest, highest, NOWHERE)

    def reached(self, xi: Array, goal: Array) -> Array:
        """Whether each replica is in the well `goal`, for ξ of (steps, replicas, descriptors)."""
        inside = self.inside(xi)
        return module_of(xi).where(goal == PRODUCT, inside[PRODUCT], inside[REACTANT])

    def progress(self, xi: np.ndarray) -> np.ndarray:
        return progress(self.descriptor, xi, self.means[:2], self.over)


def progress(descriptor: Descriptor, xi: Array, ends: Array, over: Array = slice(None)) -> Array:
    """A progress coordinate from distances: 0 at the first of two `ends`, and 1 at the second."""
    a, b = (np.linalg.norm(difference(descriptor, xi, end)[..., over], axis=-1) for end in ends)
    return a / (a + b)


def side_of(state: np.ndarray) -> np.ndarray:
    """REACTANT, PRODUCT, NEITHER or LOST."""
    return np.where(state == NOWHERE, NEITHER, np.minimum(state, NEITHER))


def gap(wells: tuple[Well, Well]) -> np.ndarray:
    """How far apart the wells' means are, in each descriptor."""
    return np.abs(difference(wells[0].descriptor, wells[0].mean, wells[1].mean))


def widths(wells: tuple[Well, Well]) -> np.ndarray:
    """The standard deviation of each descriptor within a well."""
    return np.sqrt(sum(np.diag(np.linalg.inv(well.precision)) for well in wells) / 2)


def differing(wells: tuple[Well, Well]) -> np.ndarray:
    """For each descriptor, whether the wells' means are further apart than the two are wide."""
    apart = gap(wells) ** 2 / (2 * widths(wells) ** 2)
    return apart >= min(1, apart.max())


def typical_width(wells: tuple[Well, Well]) -> float:
    """The median width of a well, but at least a twentieth of the distance between the wells, since
    stiff bonds would make it far too small."""
    return float(max(np.median(widths(wells)), np.linalg.norm(gap(wells)) / 20))
