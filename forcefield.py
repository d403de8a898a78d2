"""An Amber-type force field in vacuum (§5.3).

Each term is a plain function of distances, angles or dihedrals, and `Composed` turns it into a
function of the positions. Bonds and angles are `Harmonic`; the other three kinds are here.
"""

import copy
import math
from dataclasses import dataclass, field

import numpy as np
from scipy.interpolate import CubicSpline

from array_module import Array, module_of
from descriptors import Angles, Dihedrals, Distances, Selection
from potentials import Composed, Harmonic, Potential, Sum

COULOMB = 332.063713299  # e²/4πε₀ in kcal Å/mol
PAIRS_AT_ONCE = 1024  # pairs are taken in groups whose temporaries stay in the cache


class Torsions:
    """U = Σ k [1 + cos(nφ − δ)], for proper and improper torsions alike."""

    def __init__(self, k: Array, n: Array, delta: Array) -> None:
        self.k, self.n, self.delta = k, n, delta

    def energy(self, phi: Array) -> Array:
        return (self.k * (1 + module_of(phi).cos(self.n * phi - self.delta))).sum(axis=1)

    def gradient(self, phi: Array) -> Array:
        return -self.k * self.n * module_of(phi).sin(self.n * phi - self.delta)

    def hvp(self, phi: Array, v: Array) -> Array:
        return -self.k * self.n**2 * module_of(phi).cos(self.n * phi - self.delta) * v


class Pairs:
    """Lennard-Jones and Coulomb: U = Σ A/r¹² − B/r⁶ + C/r."""

    def __init__(self, charge_product: Array, sigma: Array, epsilon: Array) -> None:
        self.A, self.B = 4 * epsilon * sigma**12, 4 * epsilon * sigma**6
        self.C = COULOMB * charge_product

    def _powers(self, r: Array) -> tuple[Array, Array]:
        s = 1 / r
        s3 = s * s * s
        return s, s3 * s3

    def energy(self, r: Array) -> Array:
        s, s6 = self._powers(r)
        return ((self.A * s6 - self.B) * s6 + self.C * s).sum(axis=1)

    def gradient(self, r: Array) -> Array:
        # Each power r⁻ⁿ gains a factor −n/r.
        s, s6 = self._powers(r)
        return ((-12 * self.A * s6 + 6 * self.B) * s6 - self.C * s) * s

    def hvp(self, r: Array, v: Array) -> Array:
        # And here a factor n(n + 1)/r².
        s, s6 = self._powers(r)
        return ((156 * self.A * s6 - 42 * self.B) * s6 + 2 * self.C * s) * s * s * v


class Cmap:
    """A periodic bicubic spline through table[i, j] = U(φ = i·w, ψ = j·w), with w = 2π/size.

    The columns of its argument are all the φ and then all the ψ that use this table.
    """

    def __init__(self, table: np.ndarray) -> None:
        self.size = len(table)
        self.width = 2 * math.pi / self.size
        knots = self.width * np.arange(self.size + 1)
        closed = np.pad(table, (0, 1), mode="wrap")
        # Spline along φ, then spline those coefficients along ψ. In cell (i, j), at offsets
        # s and t from its corner, U = Σ c[a, b] sᵃ tᵇ. SciPy lists the highest power first.
        along_phi = CubicSpline(knots, closed, bc_type="periodic").c[::-1]  # (a, i, ψ knot)
        c = CubicSpline(knots, along_phi, axis=2, bc_type="periodic").c[::-1]  # (b, j, a, i)
        c = c.transpose(3, 1, 2, 0).reshape(-1, 4, 4)  # (cell, a, b)
        # The derivative of a cubic is another, with the coefficients D c.
        D = np.diag([1.0, 2.0, 3.0], k=1)
        self.value = c[:, None]
        self.first = np.stack([D @ c, c @ D.T], axis=1)  # φ, ψ
        self.second = np.stack([D @ D @ c, D @ c @ D.T, c @ D.T @ D.T], axis=1)  # φφ, φψ, ψψ
        self.exponents = np.arange(4.0)

    def _evaluate(self, polynomials: Array, angles: Array) -> Array:
        """Each of the (cell, k, 4, 4) polynomials at every (φ, ψ), as (k, pairs × replicas)."""
        xp = module_of(angles)
        cell, offset = xp.divmod(angles.T.reshape(2, -1), self.width)
        i, j = cell.astype(np.int32) % self.size
        s, t = offset[:, :, None] ** self.exponents
        c = polynomials.take(i * self.size + j, axis=0).reshape(len(i), -1, 16)
        return xp.einsum("rkm,rm->kr", c, xp.einsum("ra,rb->rab", s, t).reshape(-1, 16))

    def energy(self, angles: Array) -> Array:
        return self._evaluate(self.value, angles).reshape(-1, len(angles)).sum(axis=0)

    def gradient(self, angles: Array) -> Array:
        return self._evaluate(self.first, angles).reshape(-1, len(angles)).T

    def hvp(self, angles: Array, v: Array) -> Array:
        H, (v_phi, v_psi) = self._evaluate(self.second, angles), v.T.reshape(2, -1)
        return (H[:2] * v_phi + H[1:] * v_psi).reshape(-1, len(angles)).T


def _no_rows() -> np.ndarray:
    return np.zeros((0, 0))


@dataclass
class Parameters:
    """A table for each kind of term. A row is its atoms, counted from 0, then its constants."""

    atom_count: int
    bonds: np.ndarray = field(default_factory=_no_rows)  # i j, k, r₀
    angles: np.ndarray = field(default_factory=_no_rows)  # i j k, k, θ₀
    torsions: np.ndarray = field(default_factory=_no_rows)  # i j k l, k, n, δ
    cmaps: np.ndarray = field(default_factory=_no_rows)  # φ's four atoms, ψ's four, which table
    cmap_tables: np.ndarray = field(default_factory=_no_rows)  # (tables, size, size)
    pairs: np.ndarray = field(default_factory=_no_rows)  # i j, qᵢqⱼ, σ, ε; 1-4 scaling included


class ForceField(Sum):
    def __init__(self, parameters: Parameters) -> None:
        p, n = parameters, parameters.atom_count
        self.atom_count = n
        self.plain: list[Potential] = []
        if len(p.bonds):
            self.plain.append(Composed(Harmonic(*p.bonds[:, 2:].T), Distances(p.bonds[:, :2], n)))
        if len(p.angles):
            self.plain.append(Composed(Harmonic(*p.angles[:, 3:].T), Angles(p.angles[:, :3], n)))
        for start in range(0, len(p.pairs), PAIRS_AT_ONCE):
            rows = p.pairs[start : start + PAIRS_AT_ONCE]
            self.plain.append(Composed(Pairs(*rows[:, 2:].T), Distances(rows[:, :2], n)))

        self.on_dihedrals: list[tuple[Potential, np.ndarray]] = []  # each f with its atoms
        if len(p.torsions):
            self.on_dihedrals.append((Torsions(*p.torsions[:, 4:].T), p.torsions[:, :4]))
        for index, table in enumerate(p.cmap_tables):
            rows = p.cmaps[p.cmaps[:, 8] == index]
            self.on_dihedrals.append((Cmap(table), np.concatenate([rows[:, :4], rows[:, 4:8]])))
        super().__init__(*self.plain, *self._shared(self.on_dihedrals))

    def _shared(self, terms: list[tuple[Potential, np.ndarray]]) -> list[Potential]:
        """Join the functions of dihedrals into one term, which measures each dihedral once."""
        if not terms:
            return []
        column: dict[tuple[int, ...], int] = {}
        uses = [  # a dihedral reads the same from either end
            [column.setdefault(min(tuple(row), tuple(row[::-1])), len(column)) for row in atoms]
            for _, atoms in terms
        ]
        parts = [
            Composed(f, Selection(use, len(column)))
            for (f, _), use in zip(terms, uses, strict=True)
        ]
        return [Composed(Sum(*parts), Dihedrals(list(column), self.atom_count))]

    def plus(self, bias: Composed) -> Potential:
        """U₀ + B. A bias on dihedrals joins the shared term, and the sum can take another."""
        if not isinstance(bias.descriptor, Dihedrals):
            return Sum(self, bias)
        both = copy.copy(self)
        both.on_dihedrals = [*self.on_dihedrals, (bias.f, bias.descriptor.atoms)]
        both.terms = (*self.plain, *self._shared(both.on_dihedrals))
        return both
