"""Umbrella windows (Torrie and Valleau, 1977): each holds a replica near one point of a path."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.sparse import csc_array

from array_module import Array, module_of
from descriptors import Dihedrals
from diffsim_tools.analysis.bins import in_pieces

MARGIN = 0.3  # rad past its furthest frame, to which a window is taken to reach in a free dihedral


def on_circles(xi: Array, symmetry: Array) -> Array:
    """φ = (cos nξ, sin nξ)/n for dihedrals of symmetry order n. Near a point it measures
    distance as ξ does, and it has no jump at ±π."""
    xp, turned = module_of(xi), symmetry * xi
    return xp.concatenate([xp.cos(turned) / symmetry, xp.sin(turned) / symmetry], axis=1)


@dataclass(frozen=True)
class Windows:
    """W = ½ κ s² − g s + h q + q², where d = φ − c is the offset from a window's centre.

    s = t·d is the offset along the path's tangent, and g cancels the path's slope. q = Σ b d²
    measures the whole offset. Its square shuts out other valleys and the wells, wherever they have
    the same s. And h keeps a replica on a ridge from sliding off round a bend of the path.

    As a potential over its dihedrals, it puts row n of ξ in window n.
    """

    atoms: np.ndarray  # of the dihedrals
    symmetry: np.ndarray
    centre: np.ndarray  # c, as (windows, 2 × dihedrals)
    tangent: np.ndarray  # t, likewise
    bound: np.ndarray  # b, likewise
    kappa: np.ndarray
    slope: np.ndarray  # g
    hold: np.ndarray  # h
    height: np.ndarray  # U₀ at the centre, in kcal/mol

    def tiled(self, copies: int) -> Self:
        rows = np.tile(np.arange(len(self.kappa)), copies)
        return replace(self, **{k: a[rows] for k, a in list(vars(self).items())[2:]})

    def _own(self, xi: Array) -> tuple[Array, Array, Array, Array]:
        """φ, d, s and q."""
        d = (phi := on_circles(xi, self.symmetry)) - self.centre
        return phi, d, (self.tangent * d).sum(axis=1), (self.bound * d * d).sum(axis=1)

    def offsets(self, xi: Array) -> tuple[Array, Array]:
        """s and q of every frame in every window, as (frames, windows)."""
        phi, t, b, c = on_circles(xi, self.symmetry), self.tangent, self.bound, self.centre
        q = phi**2 @ b.T - 2 * phi @ (b * c).T + (b * c * c).sum(axis=1)
        return phi @ t.T - (t * c).sum(axis=1), q

    def at(self, s: Array, q: Array) -> Array:
        return (self.kappa * s / 2 - self.slope) * s + (self.hold + q) * q

    def energy(self, xi: Array) -> Array:
        return self.at(*self._own(xi)[2:])

    def gradient(self, xi: Array) -> Array:
        # ∂W/∂φ = (κs − g) t + 2(h + 2q) bd. As ξ grows, each (φ₁, φ₂) moves along n (−φ₂, φ₁).
        phi, d, s, q = self._own(xi)
        by_phi = (self.kappa * s - self.slope)[:, None] * self.tangent
        by_phi += 2 * (self.hold + 2 * q)[:, None] * self.bound * d
        n = xi.shape[1]
        return self.symmetry * (by_phi[:, n:] * phi[:, :n] - by_phi[:, :n] * phi[:, n:])

    def joined(self) -> Array:
        """Whether each window may swap with the next. Where one step of a path ends and another
        begins, the two are different minima, and a swap would leave a replica trapped in each."""
        xp, ends = module_of(self.kappa), self.kappa == 0
        apart = xp.abs(self.centre[1:] - self.centre[:-1]).max(axis=1) > MARGIN
        return ~(ends[1:] & ends[:-1] & apart)

    def xi_of(self, x: np.ndarray) -> np.ndarray:
        dihedrals = Dihedrals(self.atoms, x.shape[1] // 3)
        return in_pieces(lambda x: dihedrals.at(x).value, x).astype(float)

    def truncated(self, x: np.ndarray) -> csc_array:
        """W of every frame, as (windows, frames), left out as infinite beyond where each window's
        own replicas went. That changes none of their frames.

        MBAR takes a window to have sampled all that its W allows. But its replicas never reach
        lower energies further off, nor other wells of a dihedral that only other paths rotate.
        """
        xi, count = self.xi_of(x), len(self.kappa)
        free = self.bound[:, : xi.shape[1]] == 0
        some = free.any(axis=0) & ~free.all(axis=0)  # dihedrals that only some windows bound
        phi = on_circles(xi[:, some].astype("f4"), self.symmetry[some].astype("f4"))
        phi = phi.reshape(len(xi), 2, -1)
        centre = self.centre[:, np.tile(some, 2)].reshape(count, 2, -1).astype("f4")

        def away(phi: np.ndarray, centre: np.ndarray) -> np.ndarray:
            """The squared distance in each of those dihedrals."""
            return np.einsum("...ij,...ij->...j", d := phi - centre, d)

        furthest = np.sqrt(away(phi.reshape(len(xi) // count, *centre.shape), centre).max(axis=0))
        furthest = np.where(free[:, some], furthest + MARGIN, np.inf) ** 2
        own = [self._own(each)[3] for each in xi.reshape(-1, count, xi.shape[1])]
        reach = np.max(own, axis=0) + 1e-9  # for rounding, as `offsets` expands the square

        def piece(rows: np.ndarray) -> np.ndarray:
            s, q = self.offsets(xi[rows])
            n, k = np.nonzero(q <= reach)
            near = (away(phi[rows[n]], centre[k]) <= furthest[k]).all(axis=1)
            n, k = n[near], k[near]
            return np.column_stack([self.at(s, q)[n, k], k, rows[n]])

        W, *where = in_pieces(piece, np.arange(len(xi))).T
        return csc_array((W, np.array(where, int)), (count, len(xi)))
