"""Rates by quasi-harmonic transition state theory, summed over a network."""

import math
from typing import NamedTuple

import numpy as np
from scipy import constants
from scipy.sparse import coo_array
from scipy.sparse.csgraph import laplacian
from scipy.sparse.linalg import spsolve
from scipy.special import logsumexp

from diffsim_tools.network.bottlenecks import APART, Flood, Motion
from diffsim_tools.network.database import distance
from diffsim_tools.network.surface import vibrations
from langevin import KB, TIME_UNIT

WAVENUMBER = constants.h * constants.c * 100 / constants.k * KB  # kcal/mol of 1/cm
# A softer mode is far from harmonic, and counts as this one (Ribeiro et al., 2011).
SOFTEST = 50 * WAVENUMBER
HBAR = constants.hbar / constants.k * KB / (TIME_UNIT * 1e-15)
RIVAL = 3.0  # kcal/mol from the highest transition state, past which one adds nothing to the rate


class Thermal(NamedTuple):
    """What vibration and rotation add to an energy, but for terms that all conformers share."""

    enthalpy: float
    free_energy: float


def thermal(
    x: np.ndarray, H: np.ndarray, masses: np.ndarray, temperature: float, unstable: int
) -> Thermal:
    """For a rigid rotor and quantum harmonic oscillators, less the `unstable` lowest modes."""
    kT, roots = KB * temperature, np.repeat(masses, 3) ** 0.5
    modes = vibrations(x, roots) / roots[:, None]
    quanta = HBAR * np.sqrt(np.maximum(np.linalg.eigvalsh(modes.T @ H @ modes)[unstable:], 0))
    half = np.maximum(quanta, SOFTEST) / (2 * kT)
    xyz = x.reshape(-1, 3) - masses @ x.reshape(-1, 3) / masses.sum()
    second = np.linalg.eigvalsh(xyz.T * masses @ xyz)
    rotation = -kT / 2 * np.log(second.sum() - second).sum()
    vibration = kT * (half + np.log1p(-np.exp(-2 * half))).sum()  # kT Σ ln 2 sinh(ħω/2kT)
    return Thermal(float(kT * (half / np.tanh(half)).sum()), float(vibration + rotation))


def multiplicity(flood: Flood, motion: Motion, temperature: float) -> float:
    """The rate over the whole network, as a multiple of that from the lowest minimum over the
    highest transition state alone. It is 2 for two equivalent paths, and ½ for two equal steps.

    In the steady state, flux obeys Kirchhoff's laws. Each transition state is a conductance
    exp(−E/kT), and the rate is the current over the reactant's partition function."""
    graph, network, kT = flood.graph, flood.graph.network, KB * temperature
    above = graph.energy - graph.energy[motion.arc]
    label = graph.components(above < -RIVAL)
    arcs = np.unique(graph.sense, axis=0, return_index=True)[1]  # the lowest of each kind
    arcs = arcs[(np.abs(above[arcs]) <= RIVAL) & (label[graph.a[arcs]] != label[graph.b[arcs]])]
    links = np.exp(-above[arcs] / kT), (label[graph.a[arcs]], label[graph.b[arcs]])
    L = laplacian(coo_array(links, (label.max() + 1,) * 2), symmetrized=True).tocsr()

    vertices, q = (
        np.flatnonzero(flood.level <= flood.level[motion.target] + RIVAL),
        network.q[:, motion.torsions],
    )
    fixed, potential = np.zeros(L.shape[0], bool), np.zeros(L.shape[0])
    for end, value in (flood.start, 1), (motion.target, 0):
        alike = vertices[distance(q[vertices], q[end]) < APART]
        alike = alike[np.abs(network.energy[alike] - network.energy[end]) < RIVAL]
        fixed[label[alike]], potential[label[alike]] = True, value
    potential[label[[flood.start, motion.target]]] = 1, 0
    inner = np.setdiff1d(label[vertices], np.flatnonzero(fixed))
    if len(inner):
        potential[inner] = spsolve(L[inner][:, inner].tocsc(), -(L @ potential)[inner])
    weights = np.exp((network.energy[flood.start] - network.energy[vertices]) / kT)
    return float(potential @ L @ potential / (weights @ potential[label[vertices]]))


def conformational(energies: np.ndarray, temperature: float) -> float:
    """What a set of minima adds to the free energy of its lowest."""
    kT = KB * temperature
    return float(-kT * logsumexp((energies.min() - energies) / kT))


def share(gap: float, temperature: float) -> float:
    """The population of a state whose free energy is `gap` under that of the only other."""
    return (1 + math.tanh(gap / (2 * KB * temperature))) / 2
