"""Minimisations and relaxed scans, many at once, by preconditioned L-BFGS."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from descriptors import wrap
from diffsim_tools.network.surface import Surface
from diffsim_tools.network.torsions import ONE_DIHEDRAL, Torsions

STEP, LONG_STEP = 0.28, 0.42  # rad between the points of a scan, and if forces are expensive
SPRING = 300.0  # kcal/mol/rad², of the restraint that drives it
LONGEST_MOVE = 0.4  # Å, of any coordinate in one iteration
MEMORY = 8  # steps that L-BFGS remembers
BATCH = 64


class Drive(NamedTuple):
    """A scan to be made: s = direction·Δq rises from 0 to `length`, and on while the energy does,
    by up to half as much again. It stops early at `ceiling` above its start."""

    x: np.ndarray
    direction: np.ndarray
    length: float
    ceiling: float


@dataclass
class Scan:
    frames: list[np.ndarray] = field(default_factory=list)
    energies: list[float] = field(default_factory=list)


class Restraint(NamedTuple):
    """SPRING/2 (Σ w (φ − φ₀) − step)², on other dihedrals for each structure. Rows are padded."""

    rows: np.ndarray  # (structures, rows, 4)
    weights: np.ndarray  # (structures, rows)
    angles: np.ndarray  # φ₀
    step: np.ndarray  # (structures,)

    def of(self, some: np.ndarray) -> "Restraint":
        return Restraint(*(part[some] for part in self))

    def measure(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """φ, how far each structure is past its step, and the gradient of that."""
        atoms = self.rows + np.arange(len(x))[:, None, None] * (x.shape[1] // 3)
        dofs = (3 * atoms[..., None] + np.arange(3)).reshape(-1, 12)
        now = ONE_DIHEDRAL.at(x.ravel()[dofs])
        angles = now.value.reshape(self.angles.shape)
        past = (self.weights * wrap(angles - self.angles)).sum(axis=1) - self.step
        pulled = now.pull(self.weights.reshape(-1, 1))
        return angles, past, np.bincount(dofs.ravel(), pulled.ravel(), x.size).reshape(x.shape)


def minimise(surface: Surface, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The minimum under each structure, and its energy, which is NaN if none was reached."""
    x, energy = x.copy(), np.full(len(x), np.nan)
    # No force leads away from a symmetric structure, and nor would it from a ridge.
    x += np.random.default_rng(0).normal(0, 0.005, x.shape[1])
    for _ in range(3 if surface.expensive else 10):  # each time with a fresh preconditioner
        left = np.flatnonzero(np.isnan(energy))
        for some in (left[n : n + BATCH] for n in range(0, len(left), BATCH)):
            x[some], found, done = _descend(
                surface, x[some], None, 0.01 if surface.expensive else 5e-5, 50
            )
            energy[some[done]] = found[done]
    return x, energy


def scan(surface: Surface, drives: Sequence[Drive]) -> list[Scan]:
    return [s for n in range(0, len(drives), BATCH) for s in _scan(surface, drives[n : n + BATCH])]


def _scan(surface: Surface, drives: Sequence[Drive]) -> list[Scan]:
    x = np.array([drive.x for drive in drives])
    scans = [Scan([y], [energy]) for y, energy in zip(x, surface(x)[0], strict=True)]
    step, tolerance, most = (LONG_STEP, 0.3, 10) if surface.expensive else (STEP, 0.02, 30)
    restraint, going = _restraint(surface.torsions, drives, step), np.arange(len(drives))
    x = x + np.random.default_rng(0).normal(0, 0.01, x.shape[1])
    while len(going):
        restraint = restraint._replace(angles=restraint.measure(x)[0])
        x, energy, _ = _descend(surface, x, restraint, tolerance, most)
        past = restraint.measure(x)[1]
        energy -= SPRING / 2 * past**2
        goes_on = np.isfinite(energy) & surface.torsions.same_isomer(np.nan_to_num(x))
        for n in np.flatnonzero(goes_on):
            drive, so_far = drives[going[n]], scans[going[n]]
            s, rising = step * len(so_far.frames), energy[n] > so_far.energies[-1]
            so_far.frames.append(x[n])
            so_far.energies.append(energy[n])
            stretched = s > drive.length * (1.5 if rising else 1)
            goes_on[n] = not stretched and energy[n] < so_far.energies[0] + drive.ceiling
        restraint = restraint._replace(step=step - past).of(goes_on)
        x, going = x[goes_on], going[goes_on]
    return scans


def _restraint(torsions: Torsions, drives: Sequence[Drive], step: float) -> Restraint:
    weights = np.array([drive.direction for drive in drives]) @ torsions.mean
    used = np.argsort(weights == 0, axis=1, kind="stable")[:, : (weights != 0).sum(axis=1).max()]
    weights = np.take_along_axis(weights, used, axis=1)
    return Restraint(torsions.rows[used], weights, 0 * weights, np.full(len(drives), step))


def _descend(
    surface: Surface, x: np.ndarray, restraint: Restraint | None, tolerance: float, most: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Positions, energies and which converged, when gᵀH⁻¹g is under the tolerance. A step that goes
    up is taken back and shortened, since it could cross a barrier unseen."""

    def evaluate(y: np.ndarray, some: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        energy, gradient = surface(y)
        if restraint is None:
            return energy, np.ascontiguousarray(gradient)
        _, past, slope = restraint.of(some).measure(y)
        return energy + SPRING / 2 * past**2, gradient + SPRING * past[:, None] * slope

    springs = 0 * x if restraint is None else SPRING**0.5 * restraint.measure(x)[2]
    inverse, x = surface.internals.inverse_hessians(x, springs), x.copy()
    energy, g = evaluate(x, going := np.arange(len(x)))
    S, Y = np.zeros((2, MEMORY, *x.shape))
    rho, size, done = np.zeros((MEMORY, len(x))), np.ones(len(x)), np.zeros(len(x), bool)
    for n in range(most):
        newest = [k % MEMORY for k in range(n - 1, max(n - 1 - MEMORY, -1), -1)]
        past = [(S[k, going], Y[k, going], rho[k, going]) for k in newest]
        d, alphas = g[going], []
        for s, y, r in past:  # the two-loop recursion (Nocedal, 1980)
            alphas.append(r * _dot(s, d))
            d -= alphas[-1][:, None] * y
        d = np.array(
            [inverse[i] @ v for i, v in zip(going, d.astype(np.float32), strict=True)], float
        )
        for (s, y, r), alpha in zip(past[::-1], alphas[::-1], strict=True):
            d += (alpha - r * _dot(y, d))[:, None] * s
        done[going] = _dot(d, g[going]) < tolerance
        left = ~done[going] & np.isfinite(d).all(axis=1)
        going, d = going[left], d[left]
        if not len(going):
            break
        s = -d * (size[going] * np.minimum(1, LONGEST_MOVE / np.abs(d).max(axis=1)))[:, None]
        new_energy, new_g = evaluate(x[going] + s, going)
        y, lower = np.nan_to_num(new_g - g[going]), new_energy < energy[going]
        curvature = _dot(s, y)
        S[n % MEMORY, going], Y[n % MEMORY, going] = s, y
        rho[n % MEMORY, going] = (lower & (curvature > 1e-10)) / np.maximum(curvature, 1e-10)
        moved = going[lower]
        x[moved], energy[moved], g[moved] = x[moved] + s[lower], new_energy[lower], new_g[lower]
        size[going] = np.where(lower, np.minimum(2.5 * size[going], 1), 0.35 * size[going])
    return x, energy, done


def _dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", a, b)
