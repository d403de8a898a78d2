"""How close one-way paths come to the product, and how much energy they take on the way."""

from typing import NamedTuple

import numpy as np


class PathProfiles(NamedTuple):
    """Both are (paths, frames). A path is cut at its frame of least RMSD."""

    rmsd: np.ndarray  # Å, of the heavy atoms from the product
    energy: np.ndarray  # kcal/mol, without the bias, above the mean of the first frames

    @property
    def cut(self) -> np.ndarray:
        return self.rmsd.argmin(axis=1)

    @property
    def least_rmsd(self) -> np.ndarray:
        return self.rmsd.min(axis=1)

    @property
    def highest_energy(self) -> np.ndarray:
        return np.array([U[: n + 1].max() for U, n in zip(self.energy, self.cut, strict=True)])
