"""Two model potentials from the literature on rare events.

Each is a formula in x and y. A complex step gives the gradient exactly, and a
difference of gradients is good enough for the Hessian of a benchmark.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.optimize import minimize

from langevin import KB


def three_hole(x: Any, y: Any) -> Any:
    """Metzner, Schütte and Vanden-Eijnden (2006), with a tilt so that its wells differ."""
    hill, upper = 3 * np.exp(-(x**2) - (y - 1 / 3) ** 2), 3 * np.exp(-(x**2) - (y - 5 / 3) ** 2)
    wells = 5 * np.exp(-((x - 1) ** 2) - y**2) + 5 * np.exp(-((x + 1) ** 2) - y**2)
    return hill - upper - wells + 0.2 * x**4 + 0.2 * (y - 1 / 3) ** 4 + 0.1 * x


def wolfe_quapp(x: Any, y: Any) -> Any:
    """Quapp (2005)."""
    return x**4 + y**4 - 2 * x**2 - 4 * y**2 + x * y + 0.3 * x + 0.1 * y


@dataclass(frozen=True)
class Model:
    formula: Callable[[Any, Any], Any]
    near: tuple[tuple[float, float], tuple[float, float]]  # the two minima, roughly
    barrier: float  # from the first, in the formula's units
    height: float = 1.0  # kcal/mol for each of those units

    def energy(self, r: np.ndarray) -> np.ndarray:
        return self.height * self.formula(*r.T)

    def gradient(self, r: np.ndarray) -> np.ndarray:
        steps = 1e-20j * np.eye(2)
        slopes = self.energy((r + steps[:, None]).reshape(-1, 2)).imag / 1e-20
        return slopes.reshape(2, -1).T.astype(r.dtype)

    def hvp(self, r: np.ndarray, v: np.ndarray) -> np.ndarray:
        h = 1e-5 / (np.abs(v).max(axis=1, keepdims=True).astype(float) + 1e-300)
        return ((self.gradient(r + h * v) - self.gradient(r - h * v)) / (2 * h)).astype(r.dtype)

    def minima(self) -> np.ndarray:
        found = [minimize(lambda r: self.formula(*r), start).x for start in self.near]
        return np.array(found)


class ThreeHole(Model):
    """With its gradient written out, which is several times faster, for runs of many seeds."""

    def gradient(self, r: np.ndarray) -> np.ndarray:
        x, y = r.T
        dx, dy = x - GAUSSIANS[0].astype(r.dtype), y - GAUSSIANS[1].astype(r.dtype)
        slope = -2 * GAUSSIANS[2].astype(r.dtype) * np.exp(-dx * dx - dy * dy)
        along_x = (slope * dx).sum(axis=0) + 0.8 * x * x * x + 0.1
        along_y = (slope * dy).sum(axis=0) + 0.8 * dy[0] * dy[0] * dy[0]
        return self.height * np.array([along_x, along_y]).T


# The x, y and height of each Gaussian in `three_hole`
GAUSSIANS = np.array([[0, 0, 1, -1], [1 / 3, 5 / 3, 0, 0], [3, -3, -5, -5]])[:, :, None]
MODELS = {
    "three-hole": ThreeHole(three_hole, ((-1, 0), (1, 0)), 2.35),
    "Wolfe–Quapp": Model(wolfe_quapp, ((-1.17, 1.48), (1.12, -1.49)), 5.5),
}


def with_barrier(name: str, barrier: float) -> Model:
    """A model that is scaled to have that barrier, in kT at 300 K."""
    return replace(MODELS[name], height=barrier * KB * 300 / MODELS[name].barrier)
