"""Mass-tensor dynamics. No free energy depends on the masses, so choose those that sample fastest.

Stiff bonds limit the time step, and masses slow them. But a mass on an atom also slows each motion
of a whole group, and those are what must be sampled. So put the mass on relative motion instead:
the kinetic energy is

    K = ½ Σᵢ<ⱼ wᵢⱼ |vᵢ − vⱼ|² + ½ m Σᵢ |vᵢ|² = ½ vᵀMv,

with wᵢⱼ in proportion to the stiffness between two atoms. Atoms that move together are then light.
M is constant, so positions keep their Boltzmann distribution (Bennett, 1975).
"""

from dataclasses import dataclass

import numpy as np

from array_module import Array
from diffsim import Langevin, System
from diffsim_tools.dynamics.time_step import PHASE, highest_frequency, well_hessians
from potentials import Potential

STEP = 4.0  # fs. The masses are scaled to suit it.
OWN = 1 / 16  # m, over the most that the w give one atom. Any less, and collisions blow up.


@dataclass(frozen=True)
class Baoab(Langevin):
    """Eq. 3 with the friction and the noise in the middle of the move: BAOAB (Leimkuhler and
    Matthews, 2013). A long step leaves the spread of positions in a stiff bond exactly as it is.

    For a mass matrix M, give masses of 1 and S = M^(−½). In y = S⁻¹x every mass is 1, and p is the
    momentum of y. The force on y is −S∇U, and x moves by S times what y does.
    """

    S: Array | None = None  # (atoms, atoms)

    def step(self, U: Potential, x: Array, p: Array, noise: Array) -> tuple[Array, Array]:
        kicked = p - self.dt * self._times_S(U.gradient(x))
        p = self.decay * kicked + noise
        return x + 0.5 * self.dt / self.masses * self._times_S(kicked + p), p

    def _times_S(self, v: Array) -> Array:
        if self.S is None:
            return v
        return (self.S @ v.T.reshape(len(self.S), -1)).reshape(v.T.shape).T


def inverse_root_mass(H: np.ndarray) -> np.ndarray:
    """S for a molecule, from Hessians in both wells, so that a bond of either one is slowed."""
    atoms = H.shape[1] // 3
    w = np.linalg.norm(H.reshape(-1, atoms, 3, atoms, 3), axis=(2, 4)).max(axis=0)
    M = np.diag(w.sum(axis=1)) - w  # ∂²K/∂vᵢ∂vⱼ of the pairs; each wᵢᵢ cancels
    values, vectors = np.linalg.eigh(M + OWN * M.max() * np.eye(atoms))
    S = vectors / np.sqrt(values) @ vectors.T
    return S * PHASE / (STEP * highest_frequency(H, np.kron(S, np.eye(3))))  # ω grows as S does


def for_sampling(system: System, temperature: float, molecule: bool) -> Baoab:
    """A molecule gets masses that suit its stiffness and a long step. Friction acts over some
    hundred steps."""
    own = system.dynamics
    if not molecule:
        friction = float(np.clip(own.friction * own.time_step, 4, 20)) / own.time_step
        return Baoab(own.masses, temperature, friction, None, own.time_step)
    ones, S = np.ones(len(own.masses)), inverse_root_mass(well_hessians(system))
    return Baoab(ones, temperature, max(own.friction, 3), None, STEP, S)
