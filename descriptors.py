"""Descriptors ξ(x) (§2.1): coordinates, distances, angles and dihedrals, with their derivatives.

`descriptor.at(x)` measures ξ once and returns an object with all that a chain rule needs.
With J = ∂ξ/∂x:

    .value       ξ                       (replicas, size)
    .push(v)     J v                     (replicas, size)
    .pull(w)     Jᵀ w                    (replicas, dof)
    .bend(w, v)  Σₖ wₖ (∂²ξₖ/∂x²) v      (replicas, dof), only if ξ is `Curved`

Inside this file the replica axis is last, so that every operation runs over contiguous memory.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import scipy.sparse

from array_module import Array, dot, module_of, product


class Measured(Protocol):
    value: Array

    def push(self, v: Array) -> Array: ...
    def pull(self, w: Array) -> Array: ...


class Descriptor(Protocol):
    periodic: bool

    def at(self, x: Array) -> Measured: ...


def wrap(angle: Array) -> Array:
    """The same angle in (−π, π]."""
    return angle - 2 * math.pi * module_of(angle).ceil(angle / (2 * math.pi) - 0.5)


def difference(descriptor: Descriptor, a: Array, b: Array) -> Array:
    """a − b for two values of a descriptor: the short way round if it is periodic."""
    if (n := getattr(descriptor, "symmetry", None)) is not None:
        return wrap(n * (a - b)) / n
    return wrap(a - b) if descriptor.periodic else a - b


def mean_of(descriptor: Descriptor, xi: np.ndarray) -> np.ndarray:
    """The mean over the rows of ξ: the circular mean if it is periodic."""
    n = 1 if (symmetry := getattr(descriptor, "symmetry", None)) is None else symmetry
    return np.angle(np.exp(1j * n * xi).mean(0)) / n if descriptor.periodic else xi.mean(axis=0)


def describe(descriptor: Descriptor, frames: Array) -> Array:
    """ξ of (steps, replicas, dof) frames, as (steps, replicas, size)."""
    steps, replicas, dof = frames.shape
    xi = descriptor.at(frames.transpose(2, 0, 1).reshape(dof, -1).T).value
    return xi.T.reshape(-1, steps, replicas).transpose(1, 2, 0)


class Coordinates:
    """ξ = x: all the coordinates as they are."""

    periodic = False

    def at(self, x: Array) -> Measured:
        return _Linear(x, None)


class Selection:
    """ξ = x[:, indices]. An index may repeat."""

    periodic = False

    def __init__(self, indices: Sequence[int] | np.ndarray, dof: int) -> None:
        rows = scipy.sparse.identity(dof, format="csr")[_checked(indices, dof)]
        self.matrices = rows, rows.T.tocsr()

    def at(self, x: Array) -> Measured:
        return _Linear(x, self.matrices)


class _Linear:
    """ξ = J x with J constant, given as (J, Jᵀ) or as None for the identity."""

    def __init__(self, x: Array, matrices: tuple[Any, Any] | None) -> None:
        self.matrices = matrices
        self.value = self.push(x)

    def push(self, v: Array) -> Array:
        return v if self.matrices is None else product(self.matrices[0], v.T).T

    def pull(self, w: Array) -> Array:
        return w if self.matrices is None else product(self.matrices[1], w.T).T


class Internal:
    """Internal coordinates of a molecule: one for each row of atom indices in `atoms`.

    Each is a function q(u) of the vectors u from one of its atoms to the next. Those are linear
    in x, u = D x with D sparse, so derivatives with respect to u go back to x through Dᵀ.
    """

    periodic = False
    geometry: type["Curved"]

    def __init__(self, atoms: Sequence[Sequence[int]] | np.ndarray, atom_count: int) -> None:
        self.atoms = _checked(atoms, atom_count)
        self.atom_count = atom_count
        dof = 3 * self.atoms.T[:, None, :] + np.arange(3)[:, None]  # (atoms in a row, 3, rows)
        identity = scipy.sparse.identity(3 * atom_count, format="csr")
        self.D = identity[dof[1:].ravel()] - identity[dof[:-1].ravel()]
        self.Dt = self.D.T.tocsr()

    def vectors(self, x: Array) -> Array:
        rows, width = self.atoms.shape
        return product(self.D, x.T).reshape(width - 1, 3, rows, len(x))

    def scatter(self, g: Array) -> Array:
        return product(self.Dt, g.reshape(-1, g.shape[-1])).T

    def at(self, x: Array) -> Measured:
        return self.geometry(self, self.vectors(x))


class Curved:
    """An internal coordinate q(u), measured. A subclass gives q, w ∂q/∂u and w (∂²q/∂u²) du."""

    value: Array

    def __init__(self, internal: Internal, u: Array) -> None:
        self.internal, self.u = internal, u  # u is (vectors, 3, rows, replicas)
        self.value = self.measure().T

    def measure(self) -> Array:
        raise NotImplementedError

    def gradient(self, w: Array) -> Array:
        raise NotImplementedError

    def hvp(self, w: Array, du: Array) -> Array:
        raise NotImplementedError

    def push(self, v: Array) -> Array:
        du = self.internal.vectors(v)
        return module_of(v).einsum("vcnr,vcnr->nr", self.gradient(1.0), du).T

    def pull(self, w: Array) -> Array:
        return self.internal.scatter(self.gradient(w.T))

    def bend(self, w: Array, v: Array) -> Array:
        return self.internal.scatter(self.hvp(w.T, self.internal.vectors(v)))


class _Distance(Curved):
    def measure(self) -> Array:
        self.r = module_of(self.u).sqrt(dot(self.u[0], self.u[0]))
        return self.r

    def gradient(self, w: Array) -> Array:
        # ∂r/∂u = u/r
        return self.u * (w / self.r)

    def hvp(self, w: Array, du: Array) -> Array:
        # d(u/r) = (du − u (u·du)/r²)/r: only motion across u turns it.
        return (du - self.u * (dot(self.u[0], du[0]) / self.r**2)) * (w / self.r)


class _Angle(Curved):
    """The angle θ at the middle atom: tan θ = −S/(u₀·u₁), with the area S = |u₀×u₁|."""

    def measure(self) -> Array:
        xp, u = module_of(self.u), self.u
        self.uu, self.u01 = dot(u, u), dot(u[0], u[1])
        # At a straight angle, as in a nitrile, the force k(θ − π)/S is finite but reads 0/0.
        # A floor at rounding level, shared by θ and S, leaves it its limit.
        most, eps = self.uu[0] * self.uu[1], float(np.finfo(u.dtype).eps)
        self.area = xp.sqrt(xp.maximum(most - self.u01**2, eps * most))
        # tan(θ − π/2) = u₀·u₁/S, and S > 0. So there is no need of arctan2, which is often slow.
        return math.pi / 2 + xp.arctan(self.u01 / self.area)

    def gradient(self, w: Array) -> Array:
        # Each vector opens θ along the part of the other that lies across it:
        # g₀ = (u₁ − s₀u₀)/S with s₀ = u₀·u₁/|u₀|², and likewise g₁.
        g = self.u * (-self.u01 / self.uu)[:, None]
        g += self.u[::-1]
        g *= w / self.area
        return g

    def hvp(self, w: Array, du: Array) -> Array:
        # The quotient rule on the gradient, with S² = |u₀|²|u₁|² − (u₀·u₁)².
        u, uu, s = self.u, self.uu, self.u01 / self.uu
        along, du01 = dot(u, du), dot(du[0], u[1]) + dot(u[0], du[1])
        ds = (du01 - 2 * s * along) / uu
        growth = (along[0] * uu[1] + uu[0] * along[1] - self.u01 * du01) / self.area**2  # dS/S
        across = du[::-1] - s[:, None] * du - ds[:, None] * u
        return across * (w / self.area) - self.gradient(w * growth)


class _Dihedral(Curved):
    """The angle φ about u₁ between the normals n₀ = u₀×u₁ and n₁ = u₁×u₂, with IUPAC's sign."""

    def measure(self) -> Array:
        xp, u = module_of(self.u), self.u
        self.n = _cross(u[:2], u[1:])
        self.axis = xp.sqrt(dot(u[1], u[1]))
        return xp.arctan2(self.axis * dot(u[0], self.n[1]), dot(self.n[0], self.n[1]))

    @cached_property
    def levers(self) -> tuple[Array, Array]:
        """|n|², and each outer vector's reach along the axis, s = u·u₁/|u₁|²."""
        return dot(self.n, self.n), dot(self.u[::2], self.u[1]) / self.axis**2

    def gradient(self, w: Array) -> Array:
        # An outer vector turns φ only by leaving its plane, at a radius |n|/|u₁| from the axis:
        # g₀ = |u₁| n₀/|n₀|² and g₂ = |u₁| n₁/|n₁|². Zero torque then gives g₁ = −s₀g₀ − s₂g₂.
        nn, s = self.levers
        g = module_of(self.u).empty_like(self.u)
        g[::2] = self.n * (w * self.axis / nn)[:, None]
        g[1] = -s[0] * g[0] - s[1] * g[2]
        return g

    def hvp(self, w: Array, du: Array) -> Array:
        # The product rule on each line of the gradient.
        u, n, (nn, s), g = self.u, self.n, self.levers, self.gradient(w)
        dn = _cross(du[:2], u[1:]) + _cross(u[:2], du[1:])
        stretch = dot(u[1], du[1]) / self.axis**2  # d|u₁|/|u₁|
        ds = (dot(du[::2], u[1]) + dot(u[::2], du[1])) / self.axis**2 - 2 * s * stretch
        dg = module_of(u).empty_like(g)
        dg[::2] = dn * (w * self.axis / nn)[:, None]
        dg[::2] += g[::2] * (stretch - 2 * dot(n, dn) / nn)[:, None]
        dg[1] = -s[0] * dg[0] - s[1] * dg[2] - ds[0] * g[0] - ds[1] * g[2]
        return dg


class Distances(Internal):
    geometry = _Distance


class Angles(Internal):
    geometry = _Angle


class Dihedrals(Internal):
    geometry = _Dihedral
    periodic = True
    symmetry: Array = None  # for the toolkit: how often each repeats in a turn, as 2 for a phenyl


def _cross(a: Array, b: Array) -> Array:
    """Cross products of (vectors, 3, rows, replicas) arrays."""
    xp = module_of(a)
    out = xp.empty(a.shape, xp.result_type(a, b))
    for i, j, k in (0, 1, 2), (1, 2, 0), (2, 0, 1):
        xp.subtract(a[:, j] * b[:, k], a[:, k] * b[:, j], out=out[:, i])
    return out


def _checked(indices: Any, count: int) -> np.ndarray:
    """Indices are checked once, here, because CuPy wraps bad ones silently."""
    indices = np.asarray(indices, dtype=int)
    if indices.size == 0 or indices.min() < 0 or indices.max() >= count:
        raise ValueError(f"give one index or more, each from 0 to {count - 1}")
    return indices
