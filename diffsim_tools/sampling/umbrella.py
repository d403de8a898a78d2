"""Umbrella windows along the paths that lead down from a molecule's saddles.

Under a flat bias a walker must find a tall, narrow pass by diffusion. Windows put replicas there
from the start, and need no trained bias. But a slow rotation elsewhere stays as it is.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.interpolate import make_interp_spline
from scipy.linalg import LinAlgError, cho_factor, cho_solve
from scipy.ndimage import gaussian_filter1d, minimum_filter1d
from scipy.sparse.csgraph import connected_components

from bookkeeping import Map
from descriptors import describe, difference
from diffsim_tools.analysis.windows import Windows
from diffsim_tools.case import Case, Saddle
from diffsim_tools.dynamics.time_step import hessian
from diffsim_tools.states import differing, widths

STRIDE = 0.08  # rad of the descriptors in a step downhill, at most
WIDEST = 0.25  # rad: a window's standard deviation along a level path
MINOR = 3.0  # kT above the easiest route, past which another carries too little to sample


class Descent(NamedTuple):
    """Down both sides of a saddle, from one minimum to another."""

    x: np.ndarray
    slope: np.ndarray  # of U₀, for each radian of the descriptors


@dataclass
class Placed:
    windows: Windows | None = None  # None also if the saddles do not join the wells
    frames: np.ndarray | None = None  # to start each window from
    evaluations: int = 0


class PlaceWindows:
    """The stage, of one step."""

    def __init__(self, case: Case, kT: float) -> None:
        self.case, self.kT, self.state = case, kT, Placed()
        wells = case.system.wells
        self.differ = differing(wells)
        self.radius = max(2 * float(np.linalg.norm(widths(wells)[self.differ])), 2 * WIDEST)

    @property
    def evaluations(self) -> int:
        return self.state.evaluations

    def cost(self) -> float:
        return 0 if self.evaluations else 1  # the least: a path's length is known only afterwards

    def step(self, map: Map) -> None:
        """Take the saddles from the lowest up, until their paths join the wells, and a few more."""
        paths, highest, spent = list[Descent](), math.inf, 0
        for saddle in self.case.saddles:
            if saddle.energy < highest:
                paths.append(path := path_over(self.case, saddle))
                spent += path.x.size + len(path.x)
                if self._joining(paths):
                    highest = min(highest, saddle.energy + MINOR * self.kT)
        paths = self._joining(paths)
        self.state = Placed(*self._windows(paths), spent) if paths else Placed(evaluations=spent)

    def _joining(self, paths: list[Descent]) -> list[Descent]:
        """Those that hang together with both wells. None do until the wells are joined."""
        descriptor = self.case.descriptor
        ends = descriptor.at(np.concatenate([path.x[[0, -1]] for path in paths])).value
        ends = np.concatenate([ends, [well.mean for well in self.case.system.wells]])
        apart = difference(descriptor, ends[:, None], ends)[..., self.differ]
        linked, first = np.linalg.norm(apart, axis=2) < self.radius, 2 * np.arange(len(paths))
        linked[first, first + 1] = True
        piece = connected_components(linked)[1]
        return [p for p, n in zip(paths, first, strict=True) if piece[n] == piece[-1] == piece[-2]]

    def _windows(self, paths: list[Descent]) -> tuple[Windows, np.ndarray]:
        descriptor = self.case.descriptor
        columns = zip(*(self._along(path) for path in paths), strict=True)
        x, centre, tangent, kappa, slope = map(np.concatenate, columns)
        symmetry = getattr(descriptor, "symmetry", None)
        symmetry = np.ones(centre.shape[1]) if symmetry is None else symmetry
        bound = math.sqrt(self.kT) / self.radius**2 * self.differ
        height = self.case.system.potential.energy(x)
        return Windows(centre, tangent, kappa, slope, height, bound, symmetry), x

    def _along(self, path: Descent) -> tuple[np.ndarray, ...]:
        """Windows are stiff where the path curves down, and 1.5 standard deviations apart."""
        xi = np.unwrap(describe(self.case.descriptor, path.x[None])[0], axis=0)
        arc = np.append(0, np.linalg.norm(np.diff(xi, axis=0), axis=1).cumsum())
        s, ds = np.linspace(0, arc[-1], 400, retstep=True)
        xi, slope = (make_interp_spline(arc, y, k=1)(s) for y in (xi, path.slope))
        blur = STRIDE / ds
        tangent = gaussian_filter1d(np.gradient(xi, ds, axis=0), blur, axis=0)
        curvature = gaussian_filter1d(np.gradient(slope, ds), blur)
        kappa = self.kT / WIDEST**2 - 1.5 * minimum_filter1d(curvature, int(2 * blur) + 1).clip(
            max=0
        )
        count = cumulative_trapezoid(np.sqrt((kappa + curvature) / self.kT) / 1.5, s, initial=0)
        at = np.searchsorted(count, np.linspace(0, count[-1], math.ceil(count[-1]) + 1))
        kappa[[0, -1]] = slope[[0, -1]] = 0  # the ends are minima, and take in all around them
        nearest = np.abs(arc - s[at, None]).argmin(axis=1)
        return path.x[nearest], xi[at], tangent[at], kappa[at], gaussian_filter1d(slope, blur)[at]


def path_over(case: Case, saddle: Saddle) -> Descent:
    back, on = (_descend(case, saddle.x + 0.05 * sign * saddle.mode) for sign in (-1, 1))
    return Descent(np.concatenate([back.x[::-1], on.x]), np.append(back.slope[::-1], -on.slope))


def _descend(case: Case, x: np.ndarray) -> Descent:
    """Steepest descent in the descriptors, with all else relaxed, by the implicit Euler method.

    Each step minimises U₀ + ½ μ |Δξ|², so Δx = −(H + μ JᵀJ)⁻¹ ∇U₀. At its end ∇U₀ = −μ JᵀΔξ: the
    slope is μ |Δξ|, and a restraint along the path alone can hold the molecule there.
    """
    U, unit, frames, slopes = case.system.potential, np.eye(len(x)), [], []
    for _ in range(200):
        gradient, H = U.gradient(x[None])[0], hessian(U, x)
        J = case.descriptor.at(np.tile(x, (len(x), 1))).push(unit).T
        for mu in np.geomspace(1, 1e5, 40):  # the least that gives a short step downhill
            try:
                step = -cho_solve(cho_factor(H + mu * (J.T @ J + 0.05 * unit)), gradient)
            except LinAlgError:
                continue
            if (length := np.linalg.norm(J @ step)) < STRIDE and np.abs(step).max() < 2 * STRIDE:
                break
        frames.append(x := x + step)
        slopes.append(mu * length)
        if mu == 1 and length < STRIDE / 10:
            break
    return Descent(np.array(frames), np.array(slopes))
