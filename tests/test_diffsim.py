"""An epoch, and training as a whole."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from finite_differences import central_difference
from numpy.testing import assert_allclose
from small_systems import grid_bias, model_system

from array_module import place
from bias import Bias, GaussianGrid
from bookkeeping import Block
from diffsim import Langevin, Settings, explore, fit_wells, train
from potentials import MuellerBrown


def test_an_epoch_uses_the_gradient_of_its_loss(monkeypatch):
    """With the exact adjoint and a window as long as the run, nothing is approximate."""
    monkeypatch.setattr("diffsim.place", lambda thing, xp: place(thing, xp, np.float64))
    bias = grid_bias()
    settings = Settings(250, 1, replicas=32, start_after=240, start_weight=0.5, exact=True)
    task = model_system(), bias, replace(settings, window=250), Block(0, 16, (0, 1, 1))
    out, theta = explore(*task), bias.f.theta.copy()
    w = np.random.default_rng(0).normal(size=len(theta))
    assert out.loss_forward.any() and out.loss_start.any()

    def loss(h):
        bias.f.theta[:] = theta + h * w
        moved = explore(*task)
        return (moved.loss_forward + 0.5 * moved.loss_start).sum()

    gradient = bias.f.parameter_gradient(out.xi, out.v)
    assert_allclose(gradient @ w, central_difference(loss, 1e-6), rtol=1e-6)


@pytest.fixture(scope="module")
def system():
    return model_system()


@pytest.mark.parametrize("matching", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_training_makes_crossings_both_ways(system, matching):
    settings = Settings(1000, 25, power=2, start_weight=0, force_matching=matching)
    rows = list(train(system, Bias(GaussianGrid(-10, 55, 50, 3)), settings))
    assert rows[0]["success_forward"] == rows[0]["success_backward"] == 0
    assert min(rows[-1]["success_forward"], rows[-1]["success_backward"]) > 0.5
    assert max(row["bias_change"] for row in rows) <= settings.bias_step * 1.001


def test_a_learning_rate_switches_step_control_off(system):
    settings = Settings(300, 1, replicas=16, learning_rate=0.1)
    assert next(train(system, grid_bias(), settings))["bias_change"] > 2 * settings.bias_step
    settings = Settings(300, 1, replicas=16, learning_rate=0, force_matching=True)
    assert next(train(system, grid_bias(), settings))["bias_change"] == 0


@pytest.mark.slow
def test_memory_does_not_grow_with_the_trajectory(system):
    def peak(steps):
        tracemalloc.start()
        next(train(system, grid_bias(), replace(Settings(steps, 1, replicas=32), start_weight=0)))
        used = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return used

    assert peak(8000) < 1.05 * peak(800)


def test_slips_of_a_newcomer_are_named():
    assert Langevin([12, 12], 300, 1).masses.dtype == float
    with pytest.raises(ValueError, match="each coordinate"):
        Langevin(12.0, 300, 1)
    with pytest.raises(ValueError, match="two minima"):
        fit_wells(MuellerBrown(), Langevin([1, 1], 300, 1), np.zeros((3, 2)))
    with pytest.raises(ValueError, match="two coordinates"):
        grid_bias().gradient(np.zeros((4, 1)))
