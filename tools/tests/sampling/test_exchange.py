"""Hamiltonian replica exchange, also with another program, whose forces may fail."""

import numpy as np
import pytest
from barriers import Bond, Curve, FailsWhenTorn, exchange_under, on_a_line, stretching, wells_at
from helpers import grid_bias, model_points
from numpy.testing import assert_allclose

from bias import Bias
from diffsim import Langevin, System
from diffsim_tools import check_derivatives
from diffsim_tools.analysis.free_energy import analyse, convergence
from diffsim_tools.analysis.samples import Hamiltonians
from diffsim_tools.case import Case
from diffsim_tools.runs.driver import Driver
from diffsim_tools.sampling.exchange import Scaled, swap


def test_swaps_obey_the_metropolis_rule():
    ladder, n = Hamiltonians(np.ones(2), np.array([0.0, 1.0]), kT=0.5), 20_000
    uniform = np.random.default_rng(0).random(2 * n)
    for B, rate in ([1.0, 0.0], np.exp(-2)), ([0.0, 1.0], 1):
        source = swap(ladder.energies(np.zeros(2 * n), np.tile(B, n)), 0, uniform)
        assert sorted(source) == list(range(2 * n))
        assert_allclose((source[::2] % 2).mean(), rate, atol=0.01)


def test_scaled_derivatives():
    assert (
        max(check_derivatives(Scaled(grid_bias(), np.arange(6.0)), model_points(2)).values()) < 1e-6
    )


def test_a_walker_does_not_stay_where_the_forces_always_fail():
    exchange = exchange_under(*stretching(FailsWhenTorn()), walkers=4)
    exchange.state.copies.x[0, 0, 3] = 100
    Driver().run(exchange)
    assert exchange.state.copies.failures.ravel().tolist() == [2, 0, 0, 0]
    assert exchange.state.record.xi[1:].max() < 3


def test_a_blow_up_under_forces_that_can_fail_leaves_no_frame_in_the_samples():
    exchange = exchange_under(*stretching(Bond()), walkers=4)
    exchange.state.time_step, exchange.wanted = 12, 3
    Driver().run(exchange)
    assert abs(exchange.state.record.xi - 1.5).max() < 1 and exchange.state.time_step < 12


def test_forces_that_fail_in_calm_frames_leave_the_time_step():
    exchange = exchange_under(*stretching(Bond(fails_every=200)), walkers=4)
    Driver().run(exchange)
    assert exchange.state.copies.failures.any() and exchange.state.time_step == 4


def test_many_failures_leave_no_number():
    case, bias = stretching(Bond(fails_every=40))
    Driver().run(exchange := exchange_under(case, bias, walkers=4))
    found = analyse(case, exchange.state, exchange.evaluations)
    assert found.delta_f is None and any("forces failed" in line for line in found.warnings)


def test_an_earlier_stop_would_have_saved_only_its_share_of_the_exchange():
    case = on_a_line(Curve(1, 0, -2, 0, 0))
    exchange = exchange_under(case, Bias(Curve(-0.5, 0, 1, 0, 0)), walkers=64)
    exchange.wanted = 8
    Driver().run(exchange)
    found = analyse(case, exchange.state, 1000 + exchange.evaluations)  # as after ABF
    assert abs(found.delta_f) < 4 * found.delta_f_error
    half, whole = (row["force_evaluations"] for row in convergence(found, exchange.state)[-2:])
    kept = 64 * 3200 * (1 - found.details["discarded_share"])
    assert whole == 1000 + 64 * 3200 and whole - half == pytest.approx(kept / 2, abs=1)


class Diagonal:
    """A double well along (1, 1, 1), with a barrier of `height` that no two coordinates resolve."""

    def __init__(self, height, across):
        self.height, self.across = height, across

    def energy(self, x):
        s = x.mean(axis=1)
        return self.height * (s**2 - 1) ** 2 + self.across * x.var(axis=1)

    def gradient(self, x):
        s = x.mean(axis=1, keepdims=True)
        return (4 * self.height * s * (s**2 - 1) + 2 * self.across * (x - s)) / 3


def test_a_surface_that_leaves_out_a_changing_descriptor_gives_a_barrier_only_if_asked_for():
    wells = wells_at([[-1, -1, -1], [1, 1, 1]], 0.4)
    system = System(Diagonal(3, 3), Langevin(np.ones(3), 300, 20, time_step=4), wells)
    case = Case("diagonal", system, ("x", "y", "z"), (0, 1), 1000)
    exchange = exchange_under(case, Bias(Diagonal(-2.5, 0)), walkers=64)
    exchange.wanted = 6
    Driver().run(exchange)
    found, asked = (analyse(case, exchange.state, 0, over).details for over in ([], [0, 1]))
    assert found["barrier_forward"] is None and found["surface_leaves_out"] == ["z"]
    assert 1 < asked["barrier_forward"] < 2.8
