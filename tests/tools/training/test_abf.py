"""Adaptive biasing force, and the fit that it rests on."""

import numpy as np
from helpers import periodic_bias
from numpy.testing import assert_allclose

from bias import Bias, Network
from descriptors import wrap
from diffsim_tools.checks import central_difference
from diffsim_tools.training import abf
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


def test_the_force_that_holds_a_pucker_is_the_slope_of_its_restraint(
    alanine_wells, frames, monkeypatch
):
    monkeypatch.setattr(abf, "SLACK", 0.5)  # so that some thermal frames are past it
    assert abf.puckers(alanine_wells) == [(0, 4)]  # φ, and the methyl about the same bond
    well, u = alanine_wells[0], np.array([1, 0, 0, 0, -1])
    at, sigma = well.descriptor.at(frames), np.sqrt(u @ np.linalg.solve(well.precision, u))
    found = abf.pucker_force(alanine_wells, Rows(at.value, metric(at), 0 * at.value))

    def W(x):
        p = wrap((well.descriptor.at(x).value - well.mean) @ u)
        return np.maximum(abs(p) / sigma - 0.5, 0) ** 2 / 2

    v = np.random.default_rng(0).normal(size=found.shape)  # v · J∇W is W's slope along Jᵀv
    slope = central_difference(lambda h: W(frames + h * at.pull(v)))
    assert slope.any()
    assert_allclose((found * v).sum(axis=1), slope, rtol=1e-5)
