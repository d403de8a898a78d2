"""Dynamics for sampling. No free energy depends on the masses, so choose those that sample fastest.

Stiff bonds limit the time step, and masses slow them. But a mass on an atom also slows each swing
of a whole group, and those are what must be sampled. So put the mass on the springs instead: the
kinetic energy is

    K = ½ Σᵢ<ⱼ wᵢⱼ |vᵢ − vⱼ|² + ½ m Σᵢ |vᵢ|² = ½ vᵀMv,

with wᵢⱼ in proportion to the stiffness between two atoms. Atoms that move together are then light.
M is constant, so positions keep their Boltzmann distribution (Bennett, 1975).
"""

from dataclasses import dataclass

import numpy as np

from array_module import Array
from diffsim import BlowUp, Langevin, System
from langevin import TIME_UNIT
from potentials import Potential

STEP = 4.0  # fs. The masses are scaled to suit it.
PHASE = 1.4  # radians of the stiffest motion in a step: `Middle` bears more than training's step
OWN = 1 / 16  # m, over the most that springs give one atom. Any less, and collisions blow up.


@dataclass(frozen=True)
class Middle(Langevin):
    """Eq. 3 with the friction and the noise in the middle of the move (Leimkuhler and Matthews,
    2013). A long step then leaves the spread of positions in a stiff bond exactly as it is.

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


def inverse_root_mass(system: System) -> np.ndarray:
    """S for a molecule, from Hessians in both wells, so that a bond of either one is slowed."""
    frames = np.concatenate([well.frames[:2] for well in system.wells]).astype(float)
    H = np.array([_hessian(system.potential, x) for x in frames])
    H, atoms = H[np.isfinite(H).all(axis=(1, 2))], frames.shape[1] // 3
    if not len(H):
        raise BlowUp("the forces failed in both wells")
    H = (H + H.swapaxes(1, 2)) / 2  # an engine's are differences of forces, and not quite symmetric
    w = np.linalg.norm(H.reshape(-1, atoms, 3, atoms, 3), axis=(2, 4)).max(axis=0)
    M = np.diag(w.sum(axis=1)) - w  # ∂²K/∂vᵢ∂vⱼ of the springs; each wᵢᵢ cancels
    values, vectors = np.linalg.eigh(M + OWN * M.max() * np.eye(atoms))
    S = vectors / np.sqrt(values) @ vectors.T
    # In y the Hessian is SHS, whose largest eigenvalue is ω². So ω grows in proportion to S.
    each_axis = np.kron(S, np.eye(3))
    omega = np.sqrt(np.linalg.eigvalsh(each_axis @ H @ each_axis).max()) / TIME_UNIT
    return S * PHASE / (omega * STEP)


def _hessian(U: Potential, x: np.ndarray) -> np.ndarray:
    rows = np.array_split(np.eye(len(x)), len(x) // 64 + 1)  # some at a time, to bound memory
    return np.concatenate([U.hvp(np.tile(x, (len(v), 1)), v) for v in rows])
