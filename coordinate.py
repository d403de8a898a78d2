"""A collective variable from the biased trajectories on Müller–Brown, by the VAE (§5.1, §5.2).

The paper judges it by eye. Its rank correlation with the minimum-energy path is ours.
"""

from typing import NamedTuple

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import root
from scipy.spatial import KDTree
from scipy.stats import spearmanr

from potentials import MuellerBrown
from vae import VAE

SADDLES = (18.8, 18.0), (35.4, 12.7)  # roughly, from the reactant's side


def minimum_energy_path() -> np.ndarray:
    """Points from reactant to product, by steepest descent from each side of each saddle."""
    U, legs = MuellerBrown(), []
    for guess in SADDLES:
        saddle = root(lambda x: U.gradient(x[None])[0], guess).x
        unstable = np.linalg.eigh(U.hvp(np.array([saddle, saddle]), np.eye(2)))[1][:, 0]
        onward = 0.05 * unstable * np.sign(unstable @ [1, -1])
        back, forth = (
            solve_ivp(lambda t, x: -U.gradient(x[None])[0], (0, 150), start, max_step=0.25).y.T
            for start in (saddle - onward, saddle + onward)
        )
        legs += [back[::-1], forth]
    return np.concatenate(legs)


def progress_along_path(points: np.ndarray) -> np.ndarray:
    """The arc length, in Å, of each point's nearest place on the minimum-energy path."""
    path = minimum_energy_path()
    length = np.append(0, np.linalg.norm(np.diff(path, axis=0), axis=1).cumsum())
    return length[KDTree(path).query(points)[1]]


class Coordinate(NamedTuple):
    frames: np.ndarray  # that the VAE did not see
    z: np.ndarray  # their latent, which rises towards the product
    correlation: float  # of ranks, with progress along the minimum-energy path


def learn_coordinate(paths: np.ndarray, plane: tuple[int, int], seed: int) -> Coordinate:
    """Train on every other of the (replicas, frames, dof) paths, and score on the rest.

    `plane` gives the two coordinates that are Müller–Brown's x and y.
    """
    seen, unseen = (paths[half::2].reshape(-1, paths.shape[2]).astype(float) for half in (0, 1))
    progress = progress_along_path(unseen[:, list(plane)])
    if not np.ptp(progress):
        raise ValueError("the replicas hardly moved")
    vae = VAE(seen, seed)
    vae.fit(seen, seed)
    z = vae.coordinate(unseen)
    correlation = float(spearmanr(z, progress).statistic)
    return Coordinate(unseen, z * np.sign(correlation), abs(correlation))
