"""The first-order saddles between two structures.

Each motion that separates the two, such as a rotation, a ring flip or a reaction, is driven from
either end in a relaxed scan, and a rotation in both senses. Where a scan's energy peaks or drops
discontinuously, eigenvector following (Cerjan and Miller, 1981) converges to the saddle itself.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import cholesky, eigh, null_space, solve_triangular
from scipy.optimize import minimize
from threadpoolctl import threadpool_limits

from descriptors import Dihedrals, Distances, Internal, difference, wrap
from diffsim_tools.dynamics.time_step import hessian
from diffsim_tools.engines.adapter import EnginePotential
from diffsim_tools.molecules.bond_graph import BondGraph
from diffsim_tools.setup.model_hessians import Bonded, unbonded
from potentials import Potential

SCAN_STEP = 0.25  # rad or Å between the points of a scan
SPRING = 500.0  # kcal/mol for each rad² or Å², of the restraint that drives it
OVERRUN = 6  # points by which it may run past its end, since hysteresis can delay the drop
MOST_STEPS = 25  # steps of eigenvector following, at most


class Saddle(NamedTuple):
    x: np.ndarray  # (dof,)
    energy: float  # kcal/mol above the reactant's minimum
    mode: np.ndarray  # (dof,): the Hessian's one unstable eigenvector, of unit length


class Motion(NamedTuple):
    """Dihedrals or distances that change together, and their total change in each sense."""

    rows: list[list[int]]
    changes: list[np.ndarray]


class Scan(NamedTuple):
    """A relaxed scan of a motion, in one sense and from one end."""

    rows: list[list[int]]  # of the motion
    height: float  # kcal/mol above the first minimum: of its highest saddle, or else its own top
    saddles: list[Saddle]
    frames: np.ndarray  # (points, dof)
    energies: np.ndarray  # at those, above the first minimum

    @property
    def top(self) -> Saddle | None:
        return next((saddle for saddle in self.saddles if saddle.energy == self.height), None)


class Search:
    """A search on a molecule's potential between two `minima`, (2, dof), which counts its force
    `evaluations`."""

    def __init__(
        self, potential: Potential, graph: BondGraph, minima: np.ndarray, reacts: bool = False
    ) -> None:
        self.potential, self.minima, self.evaluations = potential, minima, 0
        self.count, self.found = len(graph.elements), list[Saddle]()
        self.end_energies = [self.at(x)[0] for x in minima]
        self.higher_minimum = max(self.end_energies) - self.end_energies[0]  # above the first
        self._model: Callable[[np.ndarray], np.ndarray] = (
            partial(unbonded, graph.elements) if reacts else Bonded(graph)
        )
        self._shape = [row for bond in graph.bonds for row in graph.about(*bond)]

    def over(self, motion: Motion) -> list[Scan]:
        """The scans in each sense from each end, the lowest first. A scan can drop before the
        saddle, so one that found no saddle at its top yields to one from the other end that did."""
        scans, ends = [], list(zip((1, -1), self.minima, strict=True))
        with np.errstate(all="ignore"), threadpool_limits(1):  # threads would reorder the sums
            for change in motion.changes:
                both = [self._scan(motion.rows, sign * change, x) for sign, x in ends]
                scans += [scan for scan in both if scan.top] or both
        return sorted(scans, key=lambda scan: scan.height)

    def onward(self, motion: Motion, x: np.ndarray) -> Scan:
        """The lowest scan from another minimum x."""
        with np.errstate(all="ignore"), threadpool_limits(1):
            scans = [self._scan(motion.rows, change, x) for change in motion.changes]
        return min(scans, key=lambda scan: scan.height)

    def path_over(self, saddle: Saddle) -> np.ndarray:
        """The steepest-descent path between the minima on its two sides, as (points, dof)."""
        with np.errstate(all="ignore"), threadpool_limits(1):
            back, on = (self._descent(saddle.x + step * saddle.mode) for step in (-0.1, 0.1))
        return np.array([*back[::-1], saddle.x, *on])

    def hessian(self, x: np.ndarray) -> np.ndarray:
        self.evaluations += len(x) * (2 if isinstance(self.potential, EnginePotential) else 1)
        return hessian(self.potential, x)

    def at(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        self.evaluations += 1
        if isinstance(U := self.potential, EnginePotential):
            energy, gradient = U.energy_and_gradient(x[None])
        else:
            energy, gradient = U.energy(x[None]), U.gradient(x[None])
        return float(energy[0]), gradient[0]

    def _scan(self, rows: list[list[int]], change: np.ndarray, start: np.ndarray) -> Scan:
        xi, size = internal(rows, self.count), np.abs(change).max()
        w = change * size / (change @ change)  # s = w·Δξ goes from 0 to `size`
        points = max(math.ceil(size / SCAN_STEP), 4)
        # A nudge, since no force leads away from a symmetric structure.
        frames = [start + np.random.default_rng(0).normal(0, 0.01, self.count * 3)]
        s, energies = 0.0, [self.at(start)[0]]
        for n in range(1, points + OVERRUN + 1):
            x, energy, moved = self._driven(frames[-1], xi, w, n * size / points - s)
            if not math.isfinite(energy):
                return Scan(
                    rows, math.inf, [], np.array(frames), np.array(energies) - self.end_energies[0]
                )
            frames, energies, s = [*frames, x], [*energies, energy], s + moved
            if n >= points and energy < max(energies):
                break
        tops = [n for n in range(1, n) if energies[n - 1] < energies[n] > energies[n + 1]]
        climbed = {}
        for n in tops:
            beside = min(energies[n - 1], energies[n + 1]) - self.end_energies[0]
            passed = frames[min(n, points - 1)]  # a delayed drop lies beyond the other minimum
            climbed[n] = self._saddle_at(frames[n : n + 2], beside, passed, xi, w)
        heights = [
            s.energy if s else energies[n] - self.end_energies[0] for n, s in climbed.items()
        ]
        height = max(heights, default=max(energies) - self.end_energies[0])
        saddles = [saddle for saddle in climbed.values() if saddle]
        return Scan(
            rows, height, saddles, np.array(frames), np.array(energies) - self.end_energies[0]
        )

    def _saddle_at(
        self,
        drop: list[np.ndarray],
        beside: float,
        passed: np.ndarray,
        xi: Internal,
        w: np.ndarray,
    ) -> Saddle | None:
        """The saddle near a scan's top, the first frame of the `drop`, or else halfway down it.

        The search can converge to the saddle of some easy motion, and make a high barrier look low.
        So one that lies under the energy `beside` the top must lead to both sides of `passed`.
        """
        for saddle in filter(None, map(self._climb, (drop[0], np.mean(drop, axis=0)))):
            if saddle.energy > beside:
                return saddle
            ends = xi.at(self.path_over(saddle)[[0, -1]]).value
            if np.prod(difference(xi, ends, xi.at(passed[None]).value) @ w) < 0:
                return saddle
        return None

    def _descent(self, x: np.ndarray) -> list[np.ndarray]:
        """Steepest descent, preconditioned, in steps of under half a thermal width."""
        frames, rate, (energy, gradient) = [x], 0.5, self.at(x)
        for n in range(300):
            if n % 10 == 0:
                inverse = np.linalg.inv(self._model(x))
            size = math.sqrt(gradient @ inverse @ gradient)
            if not size > (0.05 if n > 30 else 0):  # the gradient is small near the saddle too
                break
            there = self.at(y := x - inverse @ gradient * min(rate, 0.3 / size))
            if lower := there[0] < energy:
                frames.append(x := y)
                energy, gradient = there
            rate *= 1.2 if lower else 0.5
        return frames

    def _driven(
        self, x: np.ndarray, xi: Internal, w: np.ndarray, step: float
    ) -> tuple[np.ndarray, float, float]:
        """The minimum under a restraint that moves s on by `step`, its energy, and how far s
        went."""
        start = xi.at(x[None])
        slope = start.pull(w[None])[0]
        L = cholesky(self._model(x) + SPRING * np.outer(slope, slope), lower=True)
        S = solve_triangular(L, np.eye(len(x)), lower=True)  # in y, with x + yS, that Hessian is 1

        def restrained(y: np.ndarray) -> tuple[float, np.ndarray]:
            (energy, gradient), now = self.at(x + y @ S), xi.at((x + y @ S)[None])
            past = w @ difference(xi, now.value, start.value)[0] - step
            pull = SPRING * past * now.pull(w[None])[0]
            return energy + SPRING / 2 * past**2, S @ (gradient + pull)

        options = {"gtol": 0.02, "ftol": 0, "maxfun": 100, "maxcor": 30}
        result = minimize(restrained, 0 * x, jac=True, method="L-BFGS-B", options=options)
        x = x + result.x @ S
        moved = w @ difference(xi, xi.at(x[None]).value, start.value)[0]
        return x, result.fun - SPRING / 2 * (moved - step) ** 2, moved

    def _climb(self, x: np.ndarray) -> Saddle | None:
        """The saddle, by damped Newton steps that go up the softest mode and down all others."""
        for _ in range(MOST_STEPS):
            (energy, gradient), H, Q = self.at(x), self.hessian(x), vibrations(x)
            if not np.isfinite(H + gradient).all():
                return None
            curvature, modes = eigh(Q.T @ H @ Q, Q.T @ self._model(x) @ Q)
            slope = gradient @ Q @ modes
            if np.linalg.norm(slope) < 0.01 and curvature[0] < 0 < curvature[1]:
                mode = Q @ np.linalg.eigh(Q.T @ H @ Q)[1][:, 0]
                return self._kept(Saddle(x, energy - self.end_energies[0], mode))
            curvature[0], slope[0] = -curvature[0], -slope[0]
            step = np.abs(slope) / (np.abs(curvature) + np.abs(slope) / 2 + 1e-6)
            step = np.maximum(step, 0.2 * (curvature < 0))  # leave a ridge, however flat its top
            x = x - Q @ modes @ np.copysign(step, slope) / max(np.linalg.norm(step), 1)
        return None

    def _kept(self, saddle: Saddle) -> Saddle:
        """This saddle, or the same one as found before. Dihedrals tell mirror images apart."""
        for old in (old for old in self.found if abs(old.energy - saddle.energy) < 0.02):
            if not self._shape:
                return old
            a, b = Dihedrals(self._shape, self.count).at(np.array([old.x, saddle.x])).value
            if np.abs(wrap(a - b)).max() < 0.2:
                return old
        self.found = sorted([*self.found, saddle], key=lambda each: each.energy)
        return saddle


def internal(rows: list[list[int]], atoms: int) -> Distances | Dihedrals:
    return Distances(rows, atoms) if len(rows[0]) == 2 else Dihedrals(rows, atoms)


def vibrations(x: np.ndarray) -> np.ndarray:
    """An orthonormal basis, (dof, dof − 6), with overall translation and rotation projected out."""
    xyz = x.reshape(-1, 3)
    rigid = [move.ravel() for e in np.eye(3) for move in (e + 0 * xyz, np.cross(e, xyz))]
    return null_space(np.array(rigid))
