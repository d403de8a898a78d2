"""A surface that counts all its force evaluations, for a search that is paid for from a budget."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from diffsim_tools.engines.adapter import EnginePotential
from diffsim_tools.network.surface import Surface
from diffsim_tools.network.torsions import Torsions
from potentials import Potential


class CountedSurface(Surface):
    """It is its own guide, so that the Hessians which start each optimisation are counted too."""

    def __init__(self, potential: Potential, torsions: Torsions) -> None:
        super().__init__(potential, torsions, guide=self)
        self.expensive = isinstance(potential, EnginePotential)
        self.restraint: Potential | None = None

    def __call__(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        energy, gradient = super().__call__(x)
        if W := self.restraint:
            return energy + W.energy(x), gradient + W.gradient(x)
        return energy, gradient

    @contextmanager
    def restrained(self, restraint: Potential | None) -> Iterator[None]:
        """Meanwhile, energies and gradients include the restraint."""
        self.restraint = restraint
        try:
            yield
        finally:
            self.restraint = None

    def energy(self, x: np.ndarray) -> np.ndarray:
        return self(x)[0]

    def gradient(self, x: np.ndarray) -> np.ndarray:
        return self(x)[1]

    def hvp(self, x: np.ndarray, v: np.ndarray) -> np.ndarray:
        self.evaluations += len(x) * (1 + self.expensive)  # an engine's is a central difference
        return self.potential.hvp(x, v)
