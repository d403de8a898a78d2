"""A potential energy surface as the searches need it: batches of forces, and internal coordinates
in which every motion is about equally stiff."""

import itertools
import math
from typing import Any

import numpy as np
from scipy.linalg import lapack, null_space

from descriptors import Angles, Dihedrals, Distances, wrap
from diffsim_tools.dynamics.time_step import hessian
from diffsim_tools.engines.adapter import EnginePotential
from diffsim_tools.network.torsions import Torsions
from potentials import Potential

BOND, ANGLE, DIHEDRAL, CARTESIAN = 700, 100, 2, 0.05  # kcal/mol for each Å² or rad²


class Internals:
    """Bonds, angles and dihedrals, each times the root of a force constant. With Wilson's matrix B
    of their gradients, BᵀB is a model Hessian (Mones, Ortner and Csányi, 2018)."""

    def __init__(self, torsions: Torsions) -> None:
        t, count = torsions, torsions.count
        corners = [
            (i, j, k) for j, near in enumerate(t.near) for i, k in itertools.combinations(near, 2)
        ]
        straight = [corner for corner in corners if t.is_straight(*corner)]
        impropers = [t.out_of_plane(n)[0] for n, near in enumerate(t.near) if len(near) == 3]
        kinds: list[Any] = [
            (Distances, t.bonds, BOND),
            (Angles, [corner for corner in corners if corner not in straight], ANGLE),
            (Dihedrals, [row for axis in t.axes for row in axis.rows] + impropers, DIHEDRAL),
        ]
        self.kinds = [(kind(rows, count), math.sqrt(k)) for kind, rows, k in kinds if rows]
        # A straight angle bends in two directions: u₀/r₀ − u₁/r₁, which is linear in x.
        bends, xyz = np.zeros((len(straight), count)), t.x.reshape(-1, 3)
        for bend, (i, j, k) in zip(bends, straight, strict=True):
            bend[[i, k]] = math.sqrt(ANGLE / 2) / np.linalg.norm(xyz[[i, k]] - xyz[j], axis=1)
            bend[j] = -bend.sum()
        self.bends = np.kron(bends, np.eye(3))

    def change(self, x: np.ndarray, start: np.ndarray) -> np.ndarray:
        pair = np.array([start, x])
        parts = [w * wrap(np.diff(kind.at(pair).value, axis=0)[0]) for kind, w in self.kinds]
        return np.concatenate([*parts, self.bends @ (x - start)])

    def wilson(self, x: np.ndarray, dtype: type = float) -> np.ndarray:
        """B, as (structures, internals, dof)."""
        total = sum(len(kind.atoms) for kind, _ in self.kinds)
        B, done = np.zeros((len(x), total + len(self.bends), x.shape[1] // 3, 3), dtype), 0
        for kind, w in self.kinds:
            # Vectors run from atom to atom, so an atom gets what arrives less what leaves.
            by_vector = np.pad(kind.at(x).gradient(w), [(1, 1), (0, 0), (0, 0), (0, 0)])
            rows = done + np.arange(len(kind.atoms))
            B[:, rows[:, None], kind.atoms] = -np.diff(by_vector, axis=0).transpose(3, 2, 0, 1)
            done += len(rows)
        B = B.reshape(len(x), -1, x.shape[1])
        B[:, total:] = self.bends
        return B

    def inverse_hessians(self, x: np.ndarray, springs: np.ndarray) -> np.ndarray:
        """(BᵀB + ssᵀ)⁻¹ for each structure and its row s of `springs`. It only preconditions, so
        single precision does."""
        B = np.concatenate([self.wilson(x, np.float32), springs[:, None]], axis=1, dtype=np.float32)
        P = B.transpose(0, 2, 1) @ B + np.float32(CARTESIAN) * np.eye(x.shape[1], dtype=np.float32)
        for each in P:
            lower = lapack.spotri(lapack.spotrf(each.T, lower=True)[0], lower=True)[0]
            each[:] = lower + lower.T
            each.flat[:: len(each) + 1] /= 2
        return P


class Surface:
    """A `potential` over a molecule's conformers. If its forces are expensive, a force field is
    given as the `guide`, whose Hessian starts each optimisation."""

    def __init__(
        self, potential: Potential, torsions: Torsions, guide: Potential | None = None
    ) -> None:
        self.potential, self.torsions, self.guide = potential, torsions, guide or potential
        self.internals, self.expensive, self.evaluations = Internals(torsions), guide is not None, 0

    def __call__(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Energies and gradients, which are NaN where a calculation fails."""
        self.evaluations += len(x)
        if isinstance(U := self.potential, EnginePotential):
            return U.energy_and_gradient(x)
        return U.energy(x), U.gradient(x)

    def hessian(self, x: np.ndarray) -> np.ndarray:
        if not self.expensive:
            return hessian(self.potential, x)
        h = 0.005  # Å. Forward differences, at half the cost of central ones.
        gradients = self(np.vstack([x, x + h * np.eye(len(x))]))[1]
        H = (gradients[1:] - gradients[0]) / h
        return (H + H.T) / 2


def vibrations(x: np.ndarray, weights: np.ndarray | float = 1.0, line: float = 1e-5) -> np.ndarray:
    """An orthonormal basis, (dof, dof − 6), with overall translation and rotation projected out.
    For mass-weighted coordinates, `weights` are the roots of the masses. A molecule whose width is
    under `line` of its length is linear, and has one vibration more."""
    xyz = x.reshape(-1, 3)
    rigid = [move.ravel() for e in np.eye(3) for move in (e + 0 * xyz, np.cross(e, xyz))]
    return null_space(np.array(rigid) * weights, rcond=line)
