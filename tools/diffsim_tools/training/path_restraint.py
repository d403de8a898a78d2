"""A flat-bottom restraint to the reaction path over a high barrier, and distances along that path.

ABF flattens only within the restraint. Over several descriptors, the region below a high barrier is
vast and full of folded structures: flattened whole, it leaves the saddle as an entropic bottleneck
that no walker finds. And the path loss follows the path, since the straight line to the other well
may rotate in the wrong sense, or lead into a steric clash.
"""

import numpy as np
from scipy.sparse.csgraph import dijkstra

from array_module import Array
from descriptors import wrap
from diffsim import Well
from diffsim_tools.case import Case

# Lengths are in standard deviations of a well.
SPACING = 0.5  # of the path's points
RADIUS = 1.5  # of the flat bottom
AHEAD = 5.0  # between a replica and the point that it heads for


class PathRestraint:
    """Points along a case's reaction path, `over` its descriptors, and a frame at each."""

    def __init__(self, case: Case) -> None:
        assert (path := case.search.path)
        wells, self.over = case.system.wells, np.array(path.over)
        self.periodic = case.descriptor.periodic
        symmetry = getattr(case.descriptor, "symmetry", None)
        covariance = np.mean([np.linalg.inv(well.precision) for well in wells], axis=0)
        self.whitening = np.linalg.cholesky(np.linalg.inv(covariance[self.over][:, self.over]))
        self.repeats = np.ones(len(self.over)) if symmetry is None else symmetry[self.over]
        xi, kept = case.descriptor.at(path.frames).value[:, self.over], [0]
        for n in range(len(xi)):
            if self._squared(self._between(xi[n], xi[kept])).min() > SPACING**2:
                kept.append(n)
        self.frames, self.points = path.frames[kept], xi[kept]
        # These three are by goal, and then by point.
        self.ahead, self.left, far = map(np.array, zip(*map(self._toward, wells), strict=True))
        self.done = 1 - far / far.sum(axis=0)  # the share of the path that lies behind

    def _between(self, a: Array, b: Array) -> Array:
        return wrap(self.repeats * (a - b)) / self.repeats if self.periodic else a - b

    def _squared(self, d: Array) -> Array:
        return ((d @ self.whitening) ** 2).sum(axis=-1)

    def _toward(self, well: Well) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each point: the ξ to head for, and how far along the path the well is from that ξ,
        and from the point itself."""
        xi = np.tile(well.mean, (len(self.points) + 1, 1))  # the last stays the well's own
        xi[:-1, self.over] = self.points
        d = self._between(xi[:, None, self.over], xi[:, self.over])
        hops, last = np.sqrt(self._squared(d)), len(xi) - 1
        # Long hops cost so much that the cheapest chain keeps to the path, and cuts no corner.
        cost, then = dijkstra(hops**4 + 1e-3, indices=last, return_predecessors=True)
        left, ahead = np.zeros(len(xi)), np.arange(len(xi))
        for n in np.argsort(cost)[1:]:
            left[n] = left[then[n]] + hops[n, then[n]]
            while left[ahead[n]] > max(left[n] - AHEAD, 0):
                ahead[n] = then[ahead[n]]
        return xi[ahead[:-1]], left[ahead[:-1]], left[:-1]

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
    return PathRestraint(case) if case.search.path and case.search.path.over else None
