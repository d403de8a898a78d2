"""The flat bias that is sampled under: its fit, its lower bound and its ladder."""

from dataclasses import replace

import numpy as np
from barriers import Curve, exchange_under, on_a_line
from helpers import grid_bias, model_points
from numpy.testing import assert_allclose

from bias import Bias, Network
from diffsim_tools import check_derivatives
from diffsim_tools.runs.driver import Driver
from diffsim_tools.sampling.equilibrium import Sampler
from diffsim_tools.sampling.flat_bias import short_ladder
from diffsim_tools.states import States
from diffsim_tools.training.abf import Abf
from diffsim_tools.training.lower_bound import lower_bounded
from diffsim_tools.training.walkers import Walk
from langevin import KB
from potentials import Composed, Harmonic

KT = KB * 300


def test_derivatives_above_the_lower_bound_and_below_it():
    bias, x = grid_bias(), model_points(2)
    B = bias.energy(x)
    assert max(check_derivatives(lower_bounded(bias, np.median(B), B.std()), x).values()) < 1e-6
    assert_allclose(lower_bounded(bias, B.min() - 30 * KT, KT).energy(x), B, atol=1e-9)
    assert_allclose(lower_bounded(bias, B.max() + 30 * KT, KT).energy(x), B.max() + 30 * KT)


def test_a_pit_in_the_bias_does_not_gather_the_walkers():
    case = on_a_line(Curve(2, 0, -4, 0, 0), friction=50)
    bias = Composed(Harmonic([20.0], [0.0]), case.descriptor)  # deepest on the barrier

    def share_in_pit(bound):
        Driver().run(exchange := exchange_under(case, lower_bounded(bias, bound, KT), walkers=64))
        return (abs(exchange.state.record.x[20:]) < 0.3).mean()

    assert share_in_pit(None) > 0.6 > 0.2 > share_in_pit(8.0)


class Slope:
    def __init__(self):
        self.theta = np.zeros(1)

    def energy(self, xi):
        return self.theta * xi[:, 0]

    def gradient(self, xi):
        return self.theta + 0 * xi

    def parameter_gradient(self, xi, v):
        return v.sum(axis=0)


def test_walkers_of_abf_do_not_follow_the_bias_far_beyond_where_it_was_fitted():
    case = on_a_line(Curve(6, 0, -12, 0, 0), friction=50)
    abf = Abf(Walk(case.system, States.of_case(case), steps=300, block=32), Bias(Slope()), (0,))
    steep = replace(abf.round(abf.start(32), map)[0], theta=np.array([-300.0]))
    free, held = (replace(abf, bounded=b).round(steep, map)[0].walkers.x for b in (False, True))
    assert free.mean() > 2.2 > 1.8 > held.mean()


def test_abf_takes_away_most_of_a_barrier_and_never_more():
    case, start = on_a_line(Curve(6, 0, -12, 0, 0), friction=50), Bias(Network([0], 0.5, [16, 16]))
    flat = Sampler(case, case.system, 32, seed=0).flatten(start, 1e5, Driver())
    top, well = flat.abf.bias_of(flat.state.theta).energy(np.array([[0.0], [1.0]]))
    assert 4 < well - top < 6 and flat.state.crosses
    assert not start.energy(np.ones((1, 1))).any()


def test_hamiltonians_are_added_only_as_reweighting_thins_the_frames():
    rng = np.random.default_rng(0)
    few, many = (short_ladder(rng.normal(0, spread, 20_000), 10) for spread in (1, 4))
    assert_allclose(few, [1])
    assert len(many) > 2 and (np.diff(many) > 0).all() and many[-1] == 1
