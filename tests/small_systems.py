"""Small systems and biases that several test files use."""

import numpy as np
from scipy.spatial.transform import Rotation

from bias import Bias, GaussianGrid, Network, PeriodicNetwork
from descriptors import Dihedrals
from diffsim import Langevin, System, fit_wells
from dipeptide import load_alanine
from forcefield import ForceField
from potentials import MuellerBrown

DIHEDRALS = [(4, 6, 8, 14), (6, 8, 14, 16), (1, 4, 6, 8), (8, 14, 16, 18), (4, 6, 8, 10)]


def rough(f, size=0.3):
    """A new bias is flat, and a flat one would pass any check."""
    f.theta[:] += np.random.default_rng(1).normal(0, size, f.theta.shape)
    return f


def grid_bias():
    return Bias(rough(GaussianGrid(-10, 55, 20, 4)))


def network_bias():
    return Bias(rough(Network([30, 0, 20, 0, 0], 10, [7, 6, 5])))


def periodic_bias():
    return Bias(rough(PeriodicNetwork(5, 6, 0.8, [7, 5])), Dihedrals(DIHEDRALS, 22))


def model_points(dof, count=6):
    x = np.random.default_rng(2).normal(0, 2, (count, dof))
    x[:, [0, dof // 2]] += np.linspace([22, 30], [41, 9], count)
    return x


def model_system():
    U, dynamics = MuellerBrown(), Langevin(np.full(2, 0.1), 10, 0.1, launch_temperature=300)
    return System(U, dynamics, fit_wells(U, dynamics, U.minima, steps=2000, replicas=32))


def fit_alanine_wells():
    alanine = load_alanine()
    U, bath = ForceField(alanine.parameters), Langevin(alanine.masses.repeat(3), 300, 10)
    return fit_wells(U, bath, alanine.minima, Dihedrals(DIHEDRALS, 22), 1600, replicas=8)


class Recorder:
    """Stands in for Adam, and leaves θ where it is."""

    def __init__(self):
        self.gradients, self.learning_rate = [], 0

    def step(self, gradient):
        self.gradients.append(gradient)
        return 0


def turned(x, phi, psi):
    """Alanine's frame x with φ and ψ set."""
    r = x.reshape(22, 3).copy()
    for atoms, aim, first in (DIHEDRALS[0], phi, 9), (DIHEDRALS[1], psi, 15):
        turn = aim - Dihedrals([atoms], 22).at(r.reshape(1, -1)).value[0, 0]
        axis = r[atoms[2]] - r[atoms[1]]
        rotation = Rotation.from_rotvec(turn * axis / np.linalg.norm(axis))
        r[first:] = rotation.apply(r[first:] - r[atoms[2]]) + r[atoms[2]]
    return r.ravel()


def all_round_the_plane(frames):
    """Alanine's frames, and some of them turned onto the barriers and to either side of ±π."""
    edge = np.pi - 1e-7
    angles = [(0, -1.5), (0.05, 1.4), (2.3, -2), (edge, edge), (-edge, -edge), (np.pi, -np.pi)]
    return np.array([*frames, *(turned(x, *a) for x, a in zip(frames, angles, strict=False))])
