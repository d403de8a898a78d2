"""Potentials: the protocol, sums, the chain rule, and Müller–Brown (Appendices C and D).

Positions are (replicas, dof) in Å and energies are in kcal/mol. The code keeps the replica axis
contiguous in memory, so formulas often work on the transpose, (dof, replicas).
"""

from typing import Protocol

import numpy as np

from array_module import Array, module_of
from descriptors import Curved, Descriptor, Selection


class Potential(Protocol):
    """All that the method asks of a potential U."""

    def energy(self, x: Array) -> Array:
        """U(x), as (replicas,)."""

    def gradient(self, x: Array) -> Array:
        """∇U(x), as (replicas, dof)."""

    def hvp(self, x: Array, v: Array) -> Array:
        """The Hessian-vector product ∇²U(x) v, as (replicas, dof)."""


class Sum:
    """The sum of potentials, such as U₀ + B (Eq. 2)."""

    def __init__(self, *terms: Potential) -> None:
        self.terms = terms

    def energy(self, x: Array) -> Array:
        first, *rest = (term.energy(x) for term in self.terms)
        return sum(rest, first)

    def gradient(self, x: Array) -> Array:
        first, *rest = (term.gradient(x) for term in self.terms)
        return sum(rest, first)

    def hvp(self, x: Array, v: Array) -> Array:
        first, *rest = (term.hvp(x, v) for term in self.terms)
        return sum(rest, first)


class Composed:
    """U(x) = f(ξ(x)): the one chain rule behind every force-field term and every bias."""

    def __init__(self, f: Potential, descriptor: Descriptor) -> None:
        self.f, self.descriptor = f, descriptor

    def energy(self, x: Array) -> Array:
        return self.f.energy(self.descriptor.at(x).value)

    def gradient(self, x: Array) -> Array:
        # ∇U = Jᵀ ∇f, with J = ∂ξ/∂x.
        xi = self.descriptor.at(x)
        return xi.pull(self.f.gradient(xi.value))

    def hvp(self, x: Array, v: Array) -> Array:
        # ∇²U v = Jᵀ ∇²f J v + Σₖ (∂f/∂ξₖ) ∇²ξₖ v: the curvature of f, then that of ξ.
        xi = self.descriptor.at(x)
        of_f = xi.pull(self.f.hvp(xi.value, xi.push(v)))
        return of_f + xi.bend(self.f.gradient(xi.value), v) if isinstance(xi, Curved) else of_f


def biased(potential: Potential, bias: Composed) -> Potential:
    """U₀ + B (Eq. 2). A force field has a `plus` that measures shared dihedrals only once."""
    return potential.plus(bias) if hasattr(potential, "plus") else Sum(potential, bias)


class Harmonic:
    """U = ½ Σ k (x − x₀)²."""

    def __init__(self, k: Array, x0: Array) -> None:
        self.k, self.x0 = np.asarray(k, float), np.asarray(x0, float)

    def energy(self, x: Array) -> Array:
        return (0.5 * self.k * (x - self.x0) ** 2).sum(axis=1)

    def gradient(self, x: Array) -> Array:
        return self.k * (x - self.x0)

    def hvp(self, x: Array, v: Array) -> Array:
        return self.k * v


class MuellerBrown:
    """U = B Σᵢ Aᵢ exp(αᵢ dx² + βᵢ dx dy + γᵢ dy²), with dx = x − x₀ᵢ and dy = y − y₀ᵢ.

    The paper's table is misprinted; docs/differences.md explains these values.
    """

    minima = ((23.073, 31.072), (41.897, 8.463))  # reactant and product

    def __init__(self) -> None:
        B = 10.0
        A, alpha, beta, gamma, x0, y0 = np.array(
            [
                [-1.73, -0.0039, 0.0, -0.0391, 48.0, 8.0],
                [-0.87, -0.0039, 0.0, -0.0391, 32.0, 16.0],
                [-1.47, -0.0254, 0.043, -0.0254, 24.0, 32.0],
                [0.13, 0.00273, 0.0023, 0.00273, 16.0, 24.0],
            ]
        ).T
        # Each exponent is ½ dᵀQd, with d = (dx, dy) and Q = [[2α, β], [β, 2γ]].
        self.height = B * A[:, None]  # (4, 1)
        self.centre = np.array([x0, y0]).T[:, :, None]  # (4, 2, 1)
        self.Q = np.array([[2 * alpha, beta], [beta, 2 * gamma]]).T.copy()  # (4, 2, 2)

    def _terms(self, x: Array) -> tuple[Array, Array]:
        """Each term e, as (4, 1, replicas), and its exponent's gradient Qd, as (4, 2, replicas)."""
        d = x.T - self.centre
        Qd = self.Q @ d
        dQd = d * Qd
        return (self.height * module_of(x).exp(0.5 * (dQd[:, 0] + dQd[:, 1])))[:, None], Qd

    def energy(self, x: Array) -> Array:
        e, _ = self._terms(x)
        return e.sum(axis=0)[0]

    def gradient(self, x: Array) -> Array:
        # ∇e = e Qd
        e, Qd = self._terms(x)
        return (e * Qd).sum(axis=0).T

    def hvp(self, x: Array, v: Array) -> Array:
        # ∇²e v = e [Qd (Qd·v) + Qv]
        e, Qd = self._terms(x)
        return (e * (Qd * (Qd * v.T).sum(axis=1, keepdims=True) + self.Q @ v.T)).sum(axis=0).T


class MuellerBrown5D(Sum):
    """U = U_MB(x₁, x₃) + κ (x₂² + x₄² + x₅²), counting from 1 as Appendix D does."""

    minima = tuple((x, 0.0, y, 0.0, 0.0) for x, y in MuellerBrown.minima)

    def __init__(self) -> None:
        kappa = 0.1
        plane = Composed(MuellerBrown(), Selection([0, 2], dof=5))
        super().__init__(plane, Harmonic(k=2 * kappa * np.array([0, 1, 0, 1, 1]), x0=np.zeros(5)))
