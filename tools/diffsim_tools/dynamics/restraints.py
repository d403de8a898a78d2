"""Flat-bottom restraints, which the wells do not feel: on distances, to keep a reacting molecule
together, and on dihedrals, to keep a molecule the isomer that it is."""

from typing import Any

import numpy as np

from array_module import Array, module_of
from bias import Bias, Trainable
from descriptors import Descriptor, Dihedrals, Distances, describe, wrap
from potentials import Composed

LIMIT = (
    0.9  # rad that a dihedral may twist freely. A peptide bond fluctuates by 0.2, and flips at π/2.
)
STIFFNESS = 100.0  # kcal/mol/rad², which gives over 20 kcal/mol at π/2


class FlatBottomDistances:
    """U = ½ k Σ max(0, q − limit)², where each row of W makes a q = (Σ W rᵖ)^(1/p) of distances r.

    With p = 1, q is a plain sum, and a negative W makes a lower limit. With a large negative p it
    is nearly the least of its distances, so that an atom may leave one neighbour but not both.
    """

    def __init__(self, W: Array, limits: Array, k: float, powers: Array = None) -> None:
        self.W, self.limits, self.k = np.asarray(W, float), np.asarray(limits, float), float(k)
        self.powers = np.ones(len(self.W)) if powers is None else np.asarray(powers, float)

    def reach(self, r: Array) -> Array:
        """q, as (replicas, limits)."""
        return (self.W * r[:, None] ** self.powers[:, None]).sum(axis=2) ** (1 / self.powers)

    def _past(self, r: Array) -> Array:
        return module_of(r).maximum(self.reach(r) - self.limits, 0)

    def _slopes(self, r: Array) -> Array:
        """g = ∂q/∂r = W (r/q)ᵖ⁻¹, as (replicas, limits, distances)."""
        return self.W * (r[:, None] / self.reach(r)[:, :, None]) ** (self.powers[:, None] - 1)

    def energy(self, r: Array) -> Array:
        return 0.5 * self.k * (self._past(r) ** 2).sum(axis=1)

    def gradient(self, r: Array) -> Array:
        return self.k * (self._past(r)[:, :, None] * self._slopes(r)).sum(axis=1)

    def hvp(self, r: Array, v: Array) -> Array:
        # Along v, q changes by g·v, and g by (p − 1) g (v/r − g·v/q).
        past, g, q = self._past(r)[:, :, None], self._slopes(r), self.reach(r)[:, :, None]
        dq = (g * v[:, None]).sum(axis=2, keepdims=True)
        dg = (self.powers[:, None] - 1) * g * ((v / r)[:, None] - dq / q)
        return self.k * ((past > 0) * dq * g + past * dg).sum(axis=1)


class DistanceRestraint(Composed):
    f: FlatBottomDistances
    descriptor: Distances

    def to_json(self) -> dict[str, Any]:
        shape = {name: np.asarray(value).tolist() for name, value in vars(self.f).items()}
        atoms = {"atoms": self.descriptor.atoms.tolist(), "atom_count": self.descriptor.atom_count}
        return {"shape": shape, "distances": atoms}

    @classmethod
    def from_json(cls, data: dict[str, Any]) -> "DistanceRestraint":
        return cls(FlatBottomDistances(**data["shape"]), Distances(**data["distances"]))


class FlatBottomDihedrals:
    """U = ½ k Σ d², where d is how far each twist is past ±LIMIT, with its sign, and 0 within."""

    def __init__(self, rest: np.ndarray) -> None:
        self.rest = rest

    def _past(self, xi: Array) -> Array:
        away = wrap(xi - self.rest)
        return away - away.clip(-LIMIT, LIMIT)

    def energy(self, xi: Array) -> Array:
        return STIFFNESS / 2 * (self._past(xi) ** 2).sum(axis=1)

    def gradient(self, xi: Array) -> Array:
        # ∂d/∂ξ is 1 past the limit, and within it d is 0. So ∂U/∂ξ = k d everywhere.
        return STIFFNESS * self._past(xi)

    def hvp(self, xi: Array, v: Array) -> Array:
        # k ∂d/∂ξ is diagonal: k past the limit, and 0 within.
        return STIFFNESS * v * (self._past(xi) != 0)


class IsomerRestraint(Composed):
    """A restraint that holds peptide bonds and stereocentres near their values in the wells. A bias
    that cancels a steric clash would otherwise reward relieving it by isomerising."""

    f: FlatBottomDihedrals
    descriptor: Dihedrals

    def flipped(self, frames: Array) -> Array:
        """Which dihedrals of each replica flipped in any of the (steps, replicas, dof) frames."""
        away = describe(self.descriptor, frames) - self.f.rest
        return (module_of(away).cos(away) < 0).any(axis=0)


class RestrainedBias(Bias):
    """A trainable bias with a fixed isomer restraint. Torques on a peptide's φ and ψ twist the bond
    between them, so a bias that folds it in picoseconds needs the restraint wherever it runs."""

    def __init__(self, f: Trainable, descriptor: Descriptor, restraint: IsomerRestraint) -> None:
        super().__init__(f, descriptor)
        self.restraint = restraint

    def energy(self, x: Array) -> Array:
        return super().energy(x) + self.restraint.energy(x)

    def gradient(self, x: Array) -> Array:
        return super().gradient(x) + self.restraint.gradient(x)

    def hvp(self, x: Array, v: Array) -> Array:
        return super().hvp(x, v) + self.restraint.hvp(x, v)
