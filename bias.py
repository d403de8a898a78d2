"""The trainable biases B(x, θ) = f(ξ(x), θ): Gaussian grid, MLP, and periodic basis + MLP.

Each f is a potential over the descriptors with one more derivative,

    parameter_gradient(ξ, v) = ∂/∂θ Σ v·∇f(ξ, θ),    summed over the batch.

The bias acts on the dynamics only through its force, so this is all that Eq. 12 needs of it.
"""

import math
from collections.abc import Sequence
from typing import Protocol

import numpy as np

from array_module import Array, module_of
from descriptors import Coordinates, Descriptor
from mlp import MLP
from potentials import Composed, Potential


class Trainable(Potential, Protocol):
    theta: Array  # flat

    def parameter_gradient(self, xi: Array, v: Array) -> Array: ...


class Bias(Composed):
    """A trainable f over a descriptor, by default over the coordinates themselves."""

    f: Trainable

    def __init__(self, f: Trainable, descriptor: Descriptor | None = None) -> None:
        super().__init__(f, descriptor or Coordinates())

    def parameter_gradient(self, x: Array, v: Array) -> Array:
        # v·∇B = v·Jᵀ∇f = (Jv)·∇f, and J does not depend on θ.
        xi = self.descriptor.at(x)
        return self.f.parameter_gradient(xi.value, xi.push(v))


class GaussianGrid:
    """Eq. 21: Gaussians of width σ and trainable height h on a square grid in two dimensions.

    A Gaussian is a product of one in x and one in y, so B = Σᵢⱼ gᵢ(x) hᵢⱼ gⱼ(y) = g(x)ᵀ h g(y).
    That takes 2n exponentials, not n², and each derivative only puts g′ or g″ in place of a g.
    """

    def __init__(self, low: float, high: float, count: int, sigma: float) -> None:
        self.low, self.high, self.count, self.sigma = float(low), float(high), count, float(sigma)
        self.centres = np.linspace(low, high, count)[:, None]
        self.theta = np.zeros(count * count)

    @property
    def h(self) -> Array:
        return self.theta.reshape(self.count, self.count)

    def _basis(self, xi: Array) -> tuple[Array, Array]:
        """g = exp(−(ξ − c)²/2σ²) and d = (c − ξ)/σ², so that g′ = d g. Both (2, count, batch)."""
        xp, scale = module_of(xi), self.sigma**-2
        d = self.centres * scale - xi.T[:, None] * scale
        # Far tails are held at e⁻³⁶, below rounding, since denormal numbers slow a CPU down.
        g = d * d
        g *= -0.5 / scale
        return xp.exp(xp.maximum(g, -36.0, out=g), out=g), d

    def energy(self, xi: Array) -> Array:
        (gx, gy), _ = self._basis(xi)
        return (gx * (self.h @ gy)).sum(axis=0)

    def gradient(self, xi: Array) -> Array:
        # ∂B/∂x = g′(x)ᵀ h g(y) and ∂B/∂y = g′(y)ᵀ hᵀ g(x).
        g, d = self._basis(xi)
        d *= g
        return module_of(xi).einsum("cir,cir->cr", d, self._across(g)).T

    def hvp(self, xi: Array, v: Array) -> Array:
        # The product rule on the gradient, with g″ = (d² − 1/σ²) g.
        g, d = self._basis(xi)
        g1, g2, v = d * g, (d * d - self.sigma**-2) * g, v.T[:, None]
        return (g2 * v * self._across(g) + g1 * self._across(g1 * v)).sum(axis=1).T

    def parameter_gradient(self, xi: Array, v: Array) -> Array:
        # v·∇B = vₓ g′(x)ᵀ h g(y) + v_y g(x)ᵀ h g′(y) is linear in h.
        g, d = self._basis(xi)
        along = d * g * v.T[:, None]
        return (along[0] @ g[1].T + g[0] @ along[1].T).ravel()

    def _across(self, g: Array) -> Array:
        """h g(y) and hᵀ g(x): for each axis, the heights summed over the other."""
        xp = module_of(g)
        out = xp.empty_like(g)
        xp.matmul(self.h, g[1], out=out[0])
        xp.matmul(self.h.T, g[0], out=out[1])
        return out


class Network:
    """An MLP of the descriptors, which enter as (ξ − centre)/scale (§5.2). It starts flat."""

    def __init__(self, centre: Array, scale: float, hidden: Sequence[int], seed: int = 0) -> None:
        self.centre, self.scale = np.asarray(centre, float), float(scale)
        self.mlp = MLP([len(self.centre), *hidden, 1], seed=seed, flat=True)

    @property
    def theta(self) -> Array:
        return self.mlp.theta

    def _inputs(self, xi: Array) -> Array:
        return ((xi - self.centre) / self.scale).T

    def energy(self, xi: Array) -> Array:
        return self.mlp.forward(self._inputs(xi), order=0).output[0]

    def gradient(self, xi: Array) -> Array:
        return self.mlp.input_gradient(self.mlp.forward(self._inputs(xi))).T / self.scale

    def hvp(self, xi: Array, v: Array) -> Array:
        tape = self.mlp.forward(self._inputs(xi), order=2)
        return self.mlp.second_order(tape, v.T / self.scale)[0].T / self.scale

    def parameter_gradient(self, xi: Array, v: Array) -> Array:
        tape = self.mlp.forward(self._inputs(xi), order=2)
        return self.mlp.second_order(tape, v.T / self.scale)[1]


class PeriodicNetwork:
    """An MLP of angles, each spread over `count` Gaussians around the circle (Appendix F).

    Distance is measured along the chord, |e^iξ − e^ic|² = 2 − 2 cos(ξ − c), so each Gaussian
    g = exp((cos(ξ − c) − 1)/σ²) is smooth all the way round. It starts flat.
    """

    def __init__(
        self, angles: int, count: int, sigma: float, hidden: Sequence[int], seed: int = 0
    ) -> None:
        self.angles, self.count, self.sigma = angles, count, float(sigma)
        self.centres = np.arange(count) * (2 * math.pi / count)
        # cos(ξ − c) = cos c cos ξ + sin c sin ξ, so all the exponents are one matrix product.
        self.waves = np.array([np.cos(self.centres), np.sin(self.centres)]).T / sigma**2
        self.mlp = MLP([angles * count, *hidden, 1], seed=seed, flat=True)

    @property
    def theta(self) -> Array:
        return self.mlp.theta

    def _basis(self, xi: Array) -> tuple[Array, Array, Array]:
        """g, with c = cos(ξ − c)/σ² and its derivative d. All (angles × count, batch)."""
        xp = module_of(xi)
        cos, sin = xp.cos(xi.T)[:, None], xp.sin(xi.T)[:, None]
        c = (self.waves @ xp.concatenate([cos, sin], axis=1)).reshape(-1, len(xi))
        d = (self.waves @ xp.concatenate([-sin, cos], axis=1)).reshape(-1, len(xi))
        return xp.exp(c - self.sigma**-2), c, d

    def _spread(self, v: Array) -> Array:
        """Repeat each angle's entry for each of its Gaussians."""
        return v.T.repeat(self.count, axis=0)

    def _gather(self, w: Array) -> Array:
        """Sum over each angle's Gaussians: the transpose of `_spread`."""
        return w.reshape(self.angles, self.count, -1).sum(axis=1).T

    def energy(self, xi: Array) -> Array:
        return self.mlp.forward(self._basis(xi)[0], order=0).output[0]

    def gradient(self, xi: Array) -> Array:
        # ∂f/∂ξ = Σ g′ ∂f/∂g, with g′ = d g.
        g, _, d = self._basis(xi)
        return self._gather(d * g * self.mlp.input_gradient(self.mlp.forward(g)))

    def hvp(self, xi: Array, v: Array) -> Array:
        # The curvature of the MLP along g′v, then that of the basis, g″ = (d² − c) g.
        g, c, d = self._basis(xi)
        tape, v = self.mlp.forward(g, order=2), self._spread(v)
        of_mlp = d * g * self.mlp.second_order(tape, d * g * v)[0]
        return self._gather(of_mlp + (d * d - c) * g * v * self.mlp.input_gradient(tape))

    def parameter_gradient(self, xi: Array, v: Array) -> Array:
        # Moving ξ along v moves the MLP's input along g′v.
        g, _, d = self._basis(xi)
        return self.mlp.second_order(self.mlp.forward(g, order=2), d * g * self._spread(v))[1]
