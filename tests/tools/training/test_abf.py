"""Adaptive biasing force, and the fit that it rests on."""

import numpy as np
from helpers import periodic_bias
from numpy.testing import assert_allclose

from bias import Bias, Network
from diffsim_tools.checks import central_difference
from diffsim_tools.training.least_force import Rows, fit, least_force_gradient, metric
from mlp import Adam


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
    rows, rng = Rows(x, np.ones((200, 1, 1), "f4"), 4 * x), np.random.default_rng(0)
    fit(bias, Adam(0), rows, 0.75 * rows.force, np.ones(200), 200, 1500, rng)
    assert_allclose(bias.gradient(x), -3 * x, atol=0.1)
