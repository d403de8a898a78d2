"""Umbrella windows (Torrie and Valleau, 1977): each holds a replica near one point of a path."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from array_module import Array, module_of
from descriptors import wrap


@dataclass(frozen=True)
class Windows:
    """W = ½ κ s² − g s + q², where d = ξ − c is the offset from a window's centre.

    s = t·d is the offset along the path's tangent, and g cancels the path's slope. q = Σ b d² is
    next to nothing nearby, so a replica moves freely across the path. But it shuts out other
    routes, and the wells, wherever they happen to have the same s.

    As a potential, it puts row n of ξ in window n.
    """

    centre: np.ndarray  # c, as (windows, descriptors)
    tangent: np.ndarray  # t, likewise
    kappa: np.ndarray
    slope: np.ndarray  # g
    height: np.ndarray  # U₀ at the centre, in kcal/mol
    bound: np.ndarray  # b, for each descriptor
    symmetry: np.ndarray  # how often each descriptor repeats in a turn

    def tiled(self, copies: int) -> Self:
        rows = np.tile(np.arange(len(self.kappa)), copies)
        own = "centre", "tangent", "kappa", "slope", "height"
        return replace(self, **{name: getattr(self, name)[rows] for name in own})

    def _offsets(self, xi: Array) -> tuple[Array, Array, Array]:
        d = wrap(self.symmetry * (xi - self.centre)) / self.symmetry
        return d, (d * self.tangent).sum(axis=-1), (d * d) @ self.bound

    def energy(self, xi: Array) -> Array:
        _, s, q = self._offsets(xi)
        return (self.kappa * s / 2 - self.slope) * s + q * q

    def gradient(self, xi: Array) -> Array:
        # ∇s = t and ∇q = 2bd.
        d, s, q = self._offsets(xi)
        along = (self.kappa * s - self.slope)[:, None] * self.tangent
        return along + 4 * q[:, None] * self.bound * d

    def hvp(self, xi: Array, v: Array) -> Array:
        # Along v, s changes by t·v, d by v, and q by 2bd·v.
        d, _, q = self._offsets(xi)
        along = (self.kappa * (self.tangent * v).sum(axis=1))[:, None] * self.tangent
        return along + 4 * self.bound * (q[:, None] * v + 2 * ((d * v) @ self.bound)[:, None] * d)

    def energies(self, xi: Array) -> Array:
        """Of every frame in every window, as (windows, frames)."""
        pieces = [self.energy(xi[n : n + 500, None]).T for n in range(0, len(xi), 500)]
        return module_of(xi).concatenate(pieces, axis=1)
