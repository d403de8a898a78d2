"""A lower bound on a bias.

Where no walker has been, a network extrapolates freely. If it is far too low there, it traps the
walkers one by one, or tears them apart. So the bias may not fall below the lowest value that it was
fitted to. OPES bounds its bias likewise (Invernizzi and Parrinello, 2020).
"""

from array_module import Array, module_of
from bias import Bias
from potentials import Composed, Potential


class LowerBoundedBias:
    """B = kT ln(e^(f/kT) + e^(bound/kT)): the larger of the two, with the corner rounded."""

    def __init__(self, f: Potential, bound: float, kT: float) -> None:
        self.f, self.bound, self.kT = f, bound, kT

    def _slope(self, xi: Array) -> Array:
        """s = ∂B/∂f = 1/(1 + e^(−h)) with h = (f − bound)/kT. As a tanh it cannot overflow."""
        height = (self.f.energy(xi) - self.bound) / self.kT
        return (0.5 + 0.5 * module_of(xi).tanh(height / 2))[:, None]

    def energy(self, xi: Array) -> Array:
        height = (self.f.energy(xi) - self.bound) / self.kT
        return self.bound + self.kT * module_of(xi).logaddexp(height, 0)

    def gradient(self, xi: Array) -> Array:
        return self._slope(xi) * self.f.gradient(xi)  # the chain rule

    def hvp(self, xi: Array, v: Array) -> Array:
        # The product rule on s∇f, with ∂s/∂f = s(1 − s)/kT.
        s, g = self._slope(xi), self.f.gradient(xi)
        return s * self.f.hvp(xi, v) + s * (1 - s) / self.kT * (g * v).sum(axis=1)[:, None] * g


def lower_bounded(bias: Bias, bound: float | None, kT: float) -> Composed:
    return bias if bound is None else Composed(LowerBoundedBias(bias.f, bound, kT), bias.descriptor)
