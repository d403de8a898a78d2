"""Rates by quasi-harmonic transition state theory, summed over a network."""

import math
from typing import NamedTuple

import numpy as np
from scipy import constants
from scipy.sparse import coo_array
from scipy.sparse.csgraph import laplacian
from scipy.sparse.linalg import spsolve
from scipy.special import logsumexp

from diffsim_tools.network.bottlenecks import APART, RIVAL, MinimaxTree, Motion
from diffsim_tools.network.database import distance
from diffsim_tools.network.surface import vibrations
from langevin import KB, TIME_UNIT

WAVENUMBER = constants.h * constants.c * 100 / constants.k * KB  # kcal/mol of 1/cm
# A softer mode is far from harmonic, and counts as this one (Ribeiro et al., 2011).
SOFTEST = 50 * WAVENUMBER
LINEAR = 0.01  # of its length: how far from straight an optimiser may leave a linear molecule
HBAR = constants.hbar / constants.k * KB / (TIME_UNIT * 1e-15)


class Thermal(NamedTuple):
    """What vibration and rotation add to an energy, but for terms that all conformers share."""

    enthalpy: float
    free_energy: float


def thermal(
    x: np.ndarray, H: np.ndarray, masses: np.ndarray, temperature: float, unstable: int
) -> Thermal:
    """For a rigid rotor and quantum harmonic oscillators, less the `unstable` lowest modes."""
    kT, roots = KB * temperature, np.repeat(masses, 3) ** 0.5
    xyz = x.reshape(-1, 3) - masses @ x.reshape(-1, 3) / masses.sum()
    modes = vibrations(xyz, roots, line=LINEAR) / roots[:, None]
    quanta = HBAR * np.sqrt(np.maximum(np.linalg.eigvalsh(modes.T @ H @ modes)[unstable:], 0))
    half = np.maximum(quanta, SOFTEST) / (2 * kT)
    second, axes = np.linalg.eigvalsh(xyz.T * masses @ xyz), x.size - 3 - modes.shape[1]
    moments = (second.sum() - second)[:axes]  # of inertia, the largest first
    # The partition function is Π √(2 I kT)/ħ over the axes, times √π if there are three.
    rotation = -kT / 2 * (np.log(2 * moments * kT / HBAR**2).sum() + (axes - 2) * math.log(math.pi))
    vibration = kT * (half + np.log1p(-np.exp(-2 * half))).sum()  # kT Σ ln 2 sinh(ħω/2kT)
    return Thermal(
        float(kT * ((half / np.tanh(half)).sum() + axes / 2)), float(vibration + rotation)
    )


def multiplicity(tree: MinimaxTree, motion: Motion, temperature: float) -> float:
    """The rate over the whole network, as a multiple of that from the lowest minimum over the
    highest transition state alone. It is 2 for two equivalent paths, and ½ for two equal steps.

    In the steady state, flux obeys Kirchhoff's laws. Each transition state is a conductance
    exp(−E/kT), and the rate is the current over the reactant's partition function."""
    graph, network, kT = tree.graph, tree.graph.network, KB * temperature
    above = graph.energy - graph.energy[motion.arc]
    label = graph.components(above < -RIVAL)
    arcs = graph.lowest_of_each_kind()
    arcs = arcs[(np.abs(above[arcs]) <= RIVAL) & (label[graph.a[arcs]] != label[graph.b[arcs]])]
    links = np.exp(-above[arcs] / kT), (label[graph.a[arcs]], label[graph.b[arcs]])
    L = laplacian(coo_array(links, (label.max() + 1,) * 2), symmetrized=True).tocsr()

    vertices, q = (
        np.flatnonzero(tree.level <= tree.level[motion.target] + RIVAL),
        network.q[:, motion.torsions],
    )
    fixed, potential = np.zeros(L.shape[0], bool), np.zeros(L.shape[0])
    for end, value in (tree.start, 1), (motion.target, 0):
        alike = vertices[distance(q[vertices], q[end]) < APART]
        alike = alike[np.abs(network.energy[alike] - network.energy[end]) < RIVAL]
        fixed[label[alike]], potential[label[alike]] = True, value
    potential[label[[tree.start, motion.target]]] = 1, 0
    inner = np.setdiff1d(label[vertices], np.flatnonzero(fixed))
    if len(inner):
        potential[inner] = spsolve(L[inner][:, inner].tocsc(), -(L @ potential)[inner])
    weights = np.exp((network.energy[tree.start] - network.energy[vertices]) / kT)
    return float(potential @ L @ potential / (weights @ potential[label[vertices]]))


def conformational_free_energy(energies: np.ndarray, temperature: float) -> float:
    """What a set of minima adds to the free energy of its lowest."""
    kT = KB * temperature
    return float(-kT * logsumexp((energies.min() - energies) / kT))


def population(gap: float, temperature: float) -> float:
    """The population of a state whose free energy is `gap` under that of the only other."""
    return (1 + math.tanh(gap / (2 * KB * temperature))) / 2
