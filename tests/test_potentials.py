"""The model potentials, and the derivatives of each."""

import numpy as np
import pytest
from finite_differences import assert_derivatives, derivative_errors
from numpy.testing import assert_allclose
from small_systems import grid_bias, model_points, network_bias

from potentials import Harmonic, MuellerBrown, MuellerBrown5D, Sum


@pytest.mark.parametrize(
    "make, dof",
    [
        (MuellerBrown, 2),
        (MuellerBrown5D, 5),
        (grid_bias, 2),
        (network_bias, 5),
        (lambda: Sum(MuellerBrown(), grid_bias()), 2),
        (lambda: Harmonic([1, 2], [3, 4]), 2),
    ],
)
def test_model_potentials_and_biases(make, dof):
    assert_derivatives(make(), model_points(dof))


@pytest.mark.parametrize("name", ["gradient", "hvp", "parameter_gradient"])
def test_a_flipped_sign_would_be_caught(name):
    bias = grid_bias()
    right = getattr(bias.f, name)
    setattr(bias.f, name, lambda *arrays: -right(*arrays))
    assert derivative_errors(bias, model_points(2))[name] > 1


def test_stationary_points():
    points = [
        (23.073, 31.072),
        (18.827, 17.988),
        (31.177, 15.477),
        (35.428, 12.653),
        (41.897, 8.463),
    ]
    U, x = MuellerBrown(), np.array(points)
    assert_allclose(U.energy(x), [-12.686, -3.539, -7.022, -6.250, -9.266], atol=1e-3)
    assert_allclose(U.gradient(x), 0, atol=1e-3)
    hessians = np.stack([U.hvp(x, np.tile(axis, (5, 1))) for axis in np.eye(2)], axis=1)
    assert list((np.linalg.eigvalsh(hessians) < 0).sum(axis=1)) == [0, 1, 0, 1, 0]


def test_five_dimensions_add_three_springs():
    x = model_points(5)
    expected = MuellerBrown().energy(x[:, [0, 2]]) + 0.1 * (x[:, [1, 3, 4]] ** 2).sum(axis=1)
    assert_allclose(MuellerBrown5D().energy(x), expected)
