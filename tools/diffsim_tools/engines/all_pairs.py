"""Potentials of the whole matrix of a molecule's distances.

Where every pair counts, a matrix is faster than a list of pairs: products of small matrices take
the place of gathering and scattering, and one replica's matrix fills NumPy's inner loop.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from array_module import Array, module_of, replicas_last

AT_ONCE = 80_000  # distances, so that the temporaries stay in a core's cache
AT_ONCE_ON_A_GPU = 20_000_000  # where each call is expensive, and only memory is the limit


class OfAllPairs:
    """U = f(r), where r is (replicas, atoms, atoms), with ones on its diagonal.

    f takes rᵢⱼ and rⱼᵢ as two variables, and must not depend on the diagonal. It has an `energy`, a
    `gradient`, and a `gradient_and_hvp`, since those two share most of their work.
    """

    def __init__(self, f: Any, atoms: int) -> None:
        self.f, self.diagonal = f, np.eye(atoms)

    def _in_blocks(self, task: Callable[..., Array], *arrays: Array) -> Array:
        """The task on the centred (replicas, atoms, 3) arrays, for some replicas at a time."""
        xp, count = module_of(arrays[0]), len(arrays[0])
        size = max(1, (AT_ONCE if xp is np else AT_ONCE_ON_A_GPU) // self.diagonal.size)
        ys = [xp.ascontiguousarray(a).reshape(count, -1, 3) for a in arrays]
        ys = [y - y.mean(axis=1)[:, None] for y in ys]
        return xp.concatenate([task(*(y[n : n + size] for y in ys)) for n in range(0, count, size)])

    def _distances(self, y: Array) -> Array:
        rr = _products(y, y)
        rr += self.diagonal
        return module_of(y).sqrt(rr, out=rr)

    def energy(self, x: Array) -> Array:
        return self._in_blocks(lambda y: self.f.energy(self._distances(y)), x)

    def gradient(self, x: Array) -> Array:
        # Each pair's vector u feels a u, with a = (∂f/∂r)/r.
        def block(y: Array) -> Array:
            r = self._distances(y)
            return _summed(self.f.gradient(r) / r, y)

        return replicas_last(self._in_blocks(block, x).reshape(x.shape))

    def hvp(self, x: Array, v: Array) -> Array:
        # That changes by a du + u da, while r changes by u·du/r.
        def block(y: Array, dy: Array) -> Array:
            r = self._distances(y)
            dr = _products(y, dy) / r
            slope, change = self.f.gradient_and_hvp(r, dr)
            a = slope / r
            return _summed(a, dy) + _summed((change - a * dr) / r, y)

        return replicas_last(self._in_blocks(block, x, v).reshape(x.shape))


def _products(y: Array, z: Array) -> Array:
    """(yᵢ − yⱼ)·(zᵢ − zⱼ) = yᵢ·zᵢ + yⱼ·zⱼ − yᵢ·zⱼ − zᵢ·yⱼ, as one matrix product. Its terms nearly
    cancel for neighbours, so it is made in double precision."""
    xp, dtype, y, z = module_of(y), y.dtype, y.astype(float), z.astype(float)
    own = (y * z).sum(axis=2, keepdims=True)
    one = xp.ones_like(own)
    left, right = (xp.concatenate(part, axis=2) for part in ([own, one, y, z], [one, own, -z, -y]))
    return (left @ right.swapaxes(1, 2).copy()).astype(dtype)


def _summed(a: Array, y: Array) -> Array:
    """Σⱼ (aᵢⱼ + aⱼᵢ)(yᵢ − yⱼ)."""
    xp = module_of(y)
    padded = xp.concatenate([y, xp.ones_like(y[:, :, :1])], axis=2)
    sums = a @ padded + a.swapaxes(1, 2) @ padded
    return sums[:, :, 3:] * y - sums[:, :, :3]
