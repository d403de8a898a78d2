"""The target of well-tempered ABF: how much of the mean force the bias is to cancel."""

from dataclasses import dataclass

import numpy as np

from bias import Bias
from diffsim_tools.states import States

LEAST_GAMMA = 8.0  # of the bias factor γ
RESIDUAL_BARRIER_KT = 2.0  # that the bias leaves, once γ is above its least


@dataclass(frozen=True)
class Tempering:
    least_gamma: float = LEAST_GAMMA
    spectators: float = 0.0  # s of least_force.py, for descriptors in which the wells do not differ

    def gamma(self, barrier: float) -> float:
        """The bias factor for a barrier in kT."""
        return max(self.least_gamma, barrier / RESIDUAL_BARRIER_KT)

    def shares(self, gamma: float, flattened: np.ndarray) -> np.ndarray:
        """s for each descriptor."""
        return np.where(flattened, 1 - 1 / gamma, self.spectators)


def implied_barrier(bias: Bias, gamma: float, states: States, xi: np.ndarray) -> float:
    """The barrier between the wells, in kcal/mol, of which the bias cancels the share 1 − 1/γ.

    In each tenth of the progress coordinate, its highest value marks the lowest free energy. Its
    whole range would count strained frames too, which a larger γ only makes more strained.
    """
    xi = np.random.default_rng(0).choice(xi, 4000)
    B, tenth = bias.f.energy(xi), (10 * states.progress(xi)).astype(int)
    return float(np.ptp([B[tenth == n].max() for n in np.unique(tenth)])) / (1 - 1 / gamma)
