"""Every gradient, Hessian-vector product and parameter gradient against finite differences."""

import numpy as np
import pytest
from helpers import grid_bias, model_points, network_bias, periodic_bias, rough
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from descriptors import Angles, Dihedrals, Distances, wrap
from diffsim_tools import check_derivatives
from diffsim_tools.checks import central_difference
from diffsim_tools.vae import VAE
from mlp import MLP, Adam, silu, softplus
from potentials import Composed, Harmonic, MuellerBrown, MuellerBrown5D, Sum

rng = np.random.default_rng(0)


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
    errors = check_derivatives(make(), model_points(dof))
    assert max(errors.values()) < 1e-6


def test_periodic_bias(frames):
    errors = check_derivatives(periodic_bias(), frames)
    assert set(errors) == {"gradient", "hvp", "parameter_gradient"}


@pytest.mark.parametrize("kind, width", [(Distances, 2), (Angles, 3), (Dihedrals, 4)])
@settings(max_examples=15, derandomize=True, database=None, deadline=None)
@given(seed=st.integers(0, 10**6))
def test_internal_coordinates(kind, width, seed):
    zigzag = np.array([[0, 0, 0], [1, 1, 0], [2, 0, 0], [3, 0.5, 1], [4, 1.5, 0]]).ravel()
    x = zigzag + np.random.default_rng(seed).uniform(-0.2, 0.2, (3, 15))
    U = Composed(Harmonic([1, 2], [0.3, -1]), kind([range(width), range(1, width + 1)], 5))
    assert max(check_derivatives(U, x).values()) < 1e-6


@pytest.mark.parametrize("wrong", ["gradient", "hvp", "parameter_gradient"])
def test_the_check_catches_a_flipped_sign(wrong):
    bias = grid_bias()
    right = getattr(bias, wrong)
    setattr(bias, wrong, lambda *args: -right(*args))
    with pytest.raises(AssertionError, match=f"^{wrong} is off"):
        check_derivatives(bias, model_points(2))


def test_the_grid_is_equation_21():
    bias, x = grid_bias(), model_points(2)
    centres = np.stack(np.meshgrid(*[np.linspace(-10, 55, 20)] * 2, indexing="ij"), -1)
    gaussians = np.exp(-((x[:, None] - centres.reshape(-1, 2)) ** 2).sum(-1) / (2 * 4**2))
    assert_allclose(bias.energy(x), gaussians @ bias.f.theta, atol=1e-12)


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


def test_dihedral_sign_and_range():
    # Seen along the axis, the far bond is a quarter turn clockwise of the near one.
    x = np.array([[1.0, 0, 0, 0, 0, 0, 0, 0, 1, 0, 1, 1]])
    assert_allclose(Dihedrals([range(4)], 4).at(x).value, np.pi / 2)
    assert_allclose(wrap(np.array([np.pi, -np.pi, 4, -0.1])), [np.pi, np.pi, 4 - 2 * np.pi, -0.1])
    with pytest.raises(ValueError, match="from 0 to 3"):
        Dihedrals([range(1, 5)], 4)


def test_a_straight_angle_has_finite_forces():
    U = Composed(Harmonic([100], [np.pi]), Angles([range(3)], 3))
    x = np.array([[0.0, 0, 0, 1, 0, 0, 2, 0, 0]])
    assert_allclose(U.gradient(x), 0, atol=1e-12)
    v = rng.normal(size=x.shape)
    assert_allclose(U.hvp(x, v), U.gradient(x + 1e-4 * v) / 1e-4, rtol=1e-2, atol=1)


def along_theta(net, w, f):
    """The derivative of f() as the network's weights move along w."""
    theta = net.theta.copy()

    def moved(h):
        net.theta[:] = theta + h * w
        value = f()
        net.theta[:] = theta
        return value

    return central_difference(moved)


@pytest.mark.parametrize("activation", [silu, softplus])
def test_mlp_backpropagation(activation):
    net = rough(MLP([3, 6, 5, 2], activation))
    x, v, g, w = (rng.normal(size=shape) for shape in [(3, 4), (3, 4), (2, 4), len(net.theta)])
    d_input, d_theta = net.backward(net.forward(x), g)

    def loss(h=0.0):
        return (net.forward(x + h * v).output * g).sum()

    assert_allclose((d_input * v).sum(), central_difference(loss), rtol=1e-6)
    assert_allclose(d_theta @ w, along_theta(net, w, loss), rtol=1e-6)


@pytest.mark.parametrize("activation", [silu, softplus])
def test_mlp_second_order(activation):
    net = rough(MLP([3, 6, 5, 1], activation))
    x, v, w = (rng.normal(size=shape) for shape in [(3, 4), (3, 4), len(net.theta)])
    tape = net.forward(x, order=2)
    (first, hvp), d_theta = net.gradient_and_hvp(tape, v), net.parameter_gradient(tape, v)

    def gradient(h=0.0):
        return net.input_gradient(net.forward(x + h * v))

    assert_allclose(gradient(), net.backward(net.forward(x), np.ones((1, 4)))[0])
    assert_allclose(first, gradient())
    assert_allclose(hvp, central_difference(gradient), rtol=1e-6)
    assert_allclose(d_theta @ w, along_theta(net, w, lambda: (gradient() * v).sum()), rtol=1e-6)


def test_vae_gradients_with_fixed_noise():
    x, noise = model_points(5, 9), rng.normal(size=9)
    vae = VAE(x)
    for net, gradient in zip((vae.encoder, vae.decoder), vae.loss(x, noise)[1:], strict=True):
        w = rng.normal(size=len(gradient))
        assert_allclose(gradient @ w, along_theta(net, w, lambda: vae.loss(x, noise)[0]), rtol=1e-6)


def test_the_vae_loss_of_networks_that_return_zero():
    vae = VAE(x := model_points(5, 9))
    vae.encoder.theta[:] = vae.decoder.theta[:] = 0
    vae.decoder.layers()[-1][1][:] = 1
    error = (x - x.mean(axis=0)) / vae.scale - 1
    assert_allclose(vae.loss(x[:4], np.ones(4))[0], (error[:4] ** 2).sum() / 4 / (2 * vae.variance))


def test_the_periodic_basis_is_gaussian_in_the_chord():
    f, xi = periodic_bias().f, rng.uniform(-np.pi, np.pi, (3, 5))
    chord = np.abs(np.exp(1j * xi[:, :, None]) - np.exp(1j * f.centres)).reshape(3, -1)
    assert_allclose(f.energy(xi), f.mlp.forward(np.exp(-(chord.T**2) / (2 * 0.8**2))).output[0])


def test_adam_steps_by_its_learning_rate_and_converges():
    adam, x = Adam(0.1), np.array([3.0, -200.0])
    assert_allclose(Adam(0.1).step(x), [-0.1, 0.1], rtol=1e-6)
    x = np.array([3.0, -2.0])
    for _ in range(300):
        x += adam.step(x)
    assert_allclose(x, 0, atol=1e-4)


def test_brachistochrone_adjoint():
    from diffsim_examples.brachistochrone import descent_time

    widths, slope, v = rng.uniform(0.1, 0.3, 12), rng.uniform(0.2, 2, 12), rng.normal(size=12)
    ramp = descent_time(np.ones(12), widths)[0]
    assert_allclose(ramp, 2 * np.sqrt(widths.sum() / 9.81))
    assert descent_time(slope, widths)[0] > 0
    numeric = central_difference(lambda h: descent_time(slope + h * v, widths)[0])
    assert_allclose(descent_time(slope, widths)[1] @ v, numeric, rtol=1e-6)
