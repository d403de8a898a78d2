"""The RMSD from a structure as a descriptor, and a bias on it and on dihedrals.

Small errors in dihedrals add up along a chain, so they alone cannot bring a peptide to a structure.
"""

from collections.abc import Sequence
from typing import Self

import numpy as np

from array_module import Array, module_of
from bias import Network, PeriodicNetwork
from descriptors import Curved, Dihedrals, Selection


class Rmsd:
    """The root-mean-square deviation of some `atoms` from their `reference` positions, (atoms, 3),
    after superposition (Kabsch, 1976)."""

    periodic = False

    def __init__(self, atoms: Sequence[int], reference: Array, atom_count: int) -> None:
        self.atoms, self.atom_count = np.array(atoms), atom_count
        self.reference = np.array(reference, float) - np.mean(reference, axis=0)
        self.selection = Selection((3 * self.atoms[:, None] + range(3)).ravel(), 3 * atom_count)

    @classmethod
    def of_heavy_atoms(cls, elements: Sequence[str], x: np.ndarray) -> Self:
        """From the structure x. In H₂O or HCN they are too few to superpose, so all atoms count."""
        heavy = [n for n, element in enumerate(elements) if element != "H"]
        atoms = heavy if len(heavy) > 2 else list(range(len(elements)))
        return cls(atoms, x.reshape(-1, 3)[atoms], len(elements))

    def at(self, x: Array) -> Curved:
        return _Superposed(self, x)


class _Superposed(Curved):
    """r² = |y − z|²/n, for the centred atoms y and the rotated reference z: (replicas, n, 3)."""

    def __init__(self, rmsd: Rmsd, x: Array) -> None:
        xp, self.selected, self.n = module_of(x), rmsd.selection.at(x), len(rmsd.atoms)
        self.y = self._centred(x)
        U, _, Vt = xp.linalg.svd(xp.nan_to_num(rmsd.reference.T @ self.y))  # a NaN stays in y
        U[:, :, 2] *= xp.sign(xp.linalg.det(U @ Vt))[:, None]  # a rotation, and no reflection
        self.z = rmsd.reference @ (U @ Vt)
        d = self.y - self.z
        # Rounded off at the tip of its cone, where the gradient would be 0/0.
        self.value = xp.sqrt((d * d).sum(axis=(1, 2)) / self.n + 1e-12)[:, None]
        # The rotation is optimal, so its change does not enter the gradient.
        self.g = d / (self.n * self.value[:, None])

    def _centred(self, x: Array) -> Array:
        y = self.selected.push(x).reshape(len(x), -1, 3)
        return y - y.mean(axis=1, keepdims=True)

    def push(self, v: Array) -> Array:
        return (self.g * self._centred(v)).sum(axis=(1, 2))[:, None]

    def pull(self, w: Array) -> Array:
        return self.selected.pull(w * self.g.reshape(len(w), -1))

    def bend(self, w: Array, v: Array) -> Array:
        # As y moves by dy, z turns by ω × z. It stays optimal, Σ z × y = 0, if
        # (tr A − A) ω = Σ z × dy, with A = Σ z yᵀ. Then apply the quotient rule to g.
        xp, dy, A = module_of(v), self._centred(v), self.z.swapaxes(1, 2) @ self.y
        inertia = xp.trace(A, axis1=1, axis2=2)[:, None, None] * xp.eye(3, dtype=A.dtype) - A
        omega = xp.linalg.solve(inertia, xp.cross(self.z, dy).sum(axis=1)[:, :, None])
        dg = (dy - xp.cross(omega.swapaxes(1, 2), self.z)) / self.n - self.g * self.push(v)[:, None]
        return self.selected.pull(w / self.value * dg.reshape(len(w), -1))


class DihedralsAndRmsd:
    """ξ is some dihedrals, and then an RMSD."""

    periodic = True

    def __init__(self, dihedrals: Dihedrals, rmsd: Rmsd) -> None:
        self.dihedrals, self.rmsd, self.atom_count = dihedrals, rmsd, rmsd.atom_count
        # For `difference` and `mean_of`, the RMSD has a period far beyond any molecule's size.
        self.symmetry = np.r_[np.ones(len(dihedrals.atoms)), 0.001]

    def at(self, x: Array) -> Curved:
        return _Both(
            self.dihedrals.geometry(self.dihedrals, self.dihedrals.vectors(x)), self.rmsd.at(x)
        )


class _Both(Curved):
    def __init__(self, phi: Curved, r: Curved) -> None:
        self.phi, self.r = phi, r
        self.value = module_of(r.value).hstack([phi.value, r.value])

    def push(self, v: Array) -> Array:
        return module_of(v).hstack([self.phi.push(v), self.r.push(v)])

    def pull(self, w: Array) -> Array:
        return self.phi.pull(w[:, :-1]) + self.r.pull(w[:, -1:])

    def bend(self, w: Array, v: Array) -> Array:
        return self.phi.bend(w[:, :-1], v) + self.r.bend(w[:, -1:], v)


class Additive:
    """f(φ, r) = Σₖ gₖ(φₖ) + h(r), for an RMSD r of up to about `reach`. A few replicas cannot fill
    a space of many dihedrals, but each of their frames informs every term of a sum."""

    def __init__(self, angles: int, reach: float, seed: int = 0) -> None:
        self.angles, self.reach = angles, reach
        self.g = PeriodicNetwork(angles, count=8, sigma=np.pi / 4, hidden=())
        self.h = Network([reach / 2], reach / 4, hidden=[16], seed=seed)
        self.theta = np.r_[self.g.theta, self.h.theta]

    def _terms(self) -> tuple[PeriodicNetwork, Network]:
        """g and h, with their parameters as views of θ."""
        size = len(self.g.theta)
        self.g.mlp.theta, self.h.mlp.theta = self.theta[:size], self.theta[size:]
        return self.g, self.h

    def _each(self, method: str, *arrays: Array) -> list[Array]:
        return [
            getattr(term, method)(*(a[:, columns] for a in arrays))
            for term, columns in zip(self._terms(), (slice(-1), slice(-1, None)), strict=True)
        ]

    def energy(self, xi: Array) -> Array:
        return sum(self._each("energy", xi))

    def gradient(self, xi: Array) -> Array:
        return module_of(xi).hstack(self._each("gradient", xi))

    def hvp(self, xi: Array, v: Array) -> Array:
        return module_of(xi).hstack(self._each("hvp", xi, v))

    def parameter_gradient(self, xi: Array, v: Array) -> Array:
        return module_of(xi).hstack(self._each("parameter_gradient", xi, v))
