"""The biases are what the paper says."""

import numpy as np
from finite_differences import assert_derivatives
from numpy.testing import assert_allclose
from small_systems import grid_bias, model_points, periodic_bias

rng = np.random.default_rng(0)


def test_periodic_bias(frames):
    assert_derivatives(periodic_bias(), frames)


def test_the_grid_is_equation_21():
    bias, x = grid_bias(), model_points(2)
    centres = np.stack(np.meshgrid(*[np.linspace(-10, 55, 20)] * 2, indexing="ij"), -1)
    gaussians = np.exp(-((x[:, None] - centres.reshape(-1, 2)) ** 2).sum(-1) / (2 * 4**2))
    assert_allclose(bias.energy(x), gaussians @ bias.f.theta, atol=1e-12)


def test_the_periodic_basis_is_gaussian_in_the_chord():
    f, xi = periodic_bias().f, rng.uniform(-np.pi, np.pi, (3, 5))
    chord = np.abs(np.exp(1j * xi[:, :, None]) - np.exp(1j * f.centres)).reshape(3, -1)
    assert_allclose(f.energy(xi), f.mlp.forward(np.exp(-(chord.T**2) / (2 * 0.8**2))).output[0])
