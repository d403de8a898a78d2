"""Adaptive biasing force, and the fit that it rests on."""

import numpy as np
from helpers import periodic_bias
from numpy.testing import assert_allclose

from array_module import place
from bias import Bias, Network
from descriptors import Angles, Dihedrals, Distances
from diffsim_tools.checks import central_difference
from diffsim_tools.dynamics.integrators import Baoab
from diffsim_tools.dynamics.propagator import Propagator
from diffsim_tools.training.least_force import (
    ForceSamples,
    divergence,
    fit,
    least_force_gradient,
    metric,
)
from langevin import KB
from mlp import Adam
from potentials import Composed, Harmonic, Sum


def test_the_least_force_gradient(alanine, frames):
    bias, g = periodic_bias(), alanine.potential.gradient(frames)
    at, theta = bias.descriptor.at(frames), bias.f.theta.copy()
    gradient = least_force_gradient(bias.f, at.value, metric(at), 0.8 * at.push(g))
    w = np.random.default_rng(0).normal(size=len(theta))

    def misfit(h):
        bias.f.theta[:] = theta + h * w
        return ((bias.gradient(frames) + 0.8 * g) ** 2).sum() / 2

    assert_allclose(gradient @ w, central_difference(misfit), rtol=1e-5)


def test_the_fit_cancels_its_share_of_a_well():
    x, bias = np.linspace(-1, 1, 200, dtype="f4")[:, None], Bias(Network([0], 0.5, [16]))
    rows, rng = ForceSamples(x, np.ones((200, 1, 1), "f4"), 4 * x), np.random.default_rng(0)
    fit(
        bias,
        Adam(0),
        rows._replace(force=0.75 * rows.force),
        np.ones(200),
        new=200,
        updates=1500,
        rng=rng,
    )
    assert_allclose(bias.gradient(x), -3 * x, atol=0.1)


def test_the_geometric_term_cancels_the_mean_force_of_free_turns():
    """Five atoms with stiff bonds and angles have a flat F in both dihedrals, so the mean of
    J∇U₀ + kT ∇·G is 0 at each ξ."""
    rng, kT = np.random.default_rng(0), 0.6
    chain = [list(range(n, n + size)) for size in (2, 3, 4) for n in range(6 - size)]
    bonds, angles, turns = Distances(chain[:4], 5), Angles(chain[4:7], 5), Dihedrals(chain[7:], 5)
    U = Sum(Composed(Harmonic(40, 1.5), bonds), Composed(Harmonic(20, 2.0), angles))
    bath = place(Baoab(np.ones(15), kT / KB, 30.0, time_step=4.0), np)
    x = np.tile([0, 0, 0, 1.5, 0, 0, 2.1, 1.3, 0, 3.6, 1.3, 0, 4.2, 2.6, 0], (200, 1))
    mover = Propagator(place(U, np), bath, x + rng.normal(0, 0.05, x.shape), None, [0])
    frames = mover.advance(3000)[1000::2].reshape(-1, 15)
    at = turns.at(frames)
    rows = ForceSamples(at.value, metric(at), at.push(U.gradient(frames)))
    waves = np.sin(rows.xi).T / len(frames)
    plain, whole = waves @ rows.force, waves @ (rows.force + kT * divergence(rows))
    assert np.abs(whole).max() < 0.3 * np.abs(plain).max()
