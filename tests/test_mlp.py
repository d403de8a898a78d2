"""The MLP's derivatives, and Adam."""

import numpy as np
import pytest
from finite_differences import along_theta, central_difference
from numpy.testing import assert_allclose
from small_systems import rough

from mlp import MLP, Adam, silu, softplus

rng = np.random.default_rng(0)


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


def test_adam_steps_by_its_learning_rate_and_converges():
    adam, x = Adam(0.1), np.array([3.0, -200.0])
    assert_allclose(Adam(0.1).step(x), [-0.1, 0.1], rtol=1e-6)
    x = np.array([3.0, -2.0])
    for _ in range(300):
        x += adam.step(x)
    assert_allclose(x, 0, atol=1e-4)
