"""A flat-bottom restraint to the reaction path over a high barrier, and distances along that path.

ABF flattens only within the restraint. Over several descriptors, the region below a high barrier is
vast and full of folded structures: flattened whole, it leaves the saddle as an entropic bottleneck
that no walker finds. And the path loss follows the path, since the straight line to the other well
may rotate in the wrong sense, or lead into a steric clash.
"""

import math
from collections.abc import Iterator

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import dijkstra

from array_module import Array, module_of
from descriptors import wrap
from diffsim import Well
from diffsim_tools.case import Case
from diffsim_tools.states import PRODUCT, REACTANT

# Lengths are in standard deviations of a well.
SPACING = 0.5  # of the path's points
RADIUS = 1.5  # of the flat bottom
AHEAD = 5.0  # between a replica and the point that it heads for


class PathRestraint:
    """Points along a case's paths, `over` its descriptors, with a frame near each. Neighbours on a
    path are linked, and where paths run together they share their points."""

    def __init__(self, case: Case) -> None:
        wells, self.over = case.system.wells, np.array(case.search.over)
        self.periodic = case.descriptor.periodic
        symmetry = getattr(case.descriptor, "symmetry", None)
        covariance = np.mean([np.linalg.inv(well.precision) for well in wells], axis=0)
        self.whitening = np.linalg.cholesky(np.linalg.inv(covariance[self.over][:, self.over]))
        self.repeats = np.ones(len(self.over)) if symmetry is None else symmetry[self.over]
        self.points, links = np.array([well.mean[self.over] for well in wells]), []
        frames = list(case.search.paths[0].frames[[0, -1]])
        for path in case.search.paths:
            xi = case.descriptor.at(x := path.frames).value[:, self.over]
            last = REACTANT
            for point, n in self._spaced(np.array([self.points[0], *xi, self.points[1]])):
                if (apart := self._squared(self._between(point, self.points))).min() > SPACING**2:
                    self.points, apart = np.vstack([self.points, point]), np.append(apart, 0)
                    frames.append(x[np.clip(n - 1, 0, len(x) - 1)])
                links.append((last, last := int(apart.argmin())))
        self.frames, self.links = np.array(frames), np.unique(links, axis=0).T
        # These three are by goal, and then by point.
        self.ahead, self.left, far = map(
            np.array, zip(*map(self._toward, (REACTANT, PRODUCT), wells), strict=True)
        )
        self.done = 1 - far / far.sum(axis=0)  # the share of the path that lies behind

    def _between(self, a: Array, b: Array) -> Array:
        return wrap(self.repeats * (a - b)) / self.repeats if self.periodic else a - b

    def _squared(self, d: Array) -> Array:
        return module_of(d).einsum("...i,...i", white := d @ self.whitening, white)

    def _spaced(self, xi: np.ndarray) -> Iterator[tuple[np.ndarray, int]]:
        """Points close together on the lines between the ξ, each with the row of the nearer."""
        for n, d in enumerate(self._between(xi[1:], xi[:-1])):
            parts = math.ceil(2 * math.sqrt(self._squared(d)) / SPACING)
            yield from ((xi[n] + s * d, n + round(s)) for s in np.linspace(0, 1, parts + 1)[1:])

    def _toward(self, goal: int, well: Well) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each point: the ξ to head for, and how far along the links the well is from that ξ,
        and from the point itself."""
        (a, b), count = self.links, len(self.points)
        lengths = np.sqrt(self._squared(self._between(self.points[a], self.points[b])))
        graph = coo_array((lengths, (a, b)), (count, count)).tocsr()
        left, then = dijkstra(graph, directed=False, indices=goal, return_predecessors=True)
        xi, ahead = np.tile(well.mean, (count, 1)), np.arange(count)
        xi[:, self.over] = self.points
        for n in range(count):
            while left[ahead[n]] > max(left[n] - AHEAD, 0):
                ahead[n] = then[ahead[n]]
        return xi[ahead], left[ahead], left

    def nearest(self, xi: Array) -> Array:
        """Which point is nearest to each ξ of (..., descriptors)."""
        return self._squared(self._between(xi[..., None, self.over], self.points)).argmin(axis=-1)

    def gradient(self, xi: np.ndarray) -> np.ndarray:
        """∂W/∂ξ over kT, for a flat-bottom restraint W that the bias is fitted to include.

        With d from the nearest point and r = |dL|, W = ½ kT (r − RADIUS)² for r > RADIUS. There
        ∂W/∂ξ = kT (r − RADIUS) ∂r/∂ξ, and ∂r/∂ξ = dLLᵀ/r.
        """
        d, L = self._between(xi[:, self.over], self.points[self.nearest(xi)]), self.whitening
        r, slope = np.sqrt(self._squared(d)).clip(RADIUS), np.zeros_like(xi)
        slope[:, self.over] = (1 - RADIUS / r)[:, None] * d @ L @ L.T
        return slope


def path_restraint_of(case: Case) -> PathRestraint | None:
    return PathRestraint(case) if case.search.over else None
