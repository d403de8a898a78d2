"""The floor under a frozen bias."""

import numpy as np
from barriers import Curve, on_a_line
from helpers import grid_bias, model_points
from numpy.testing import assert_allclose

from diffsim_tools import check_derivatives
from diffsim_tools.sampling import ladder
from diffsim_tools.sampling.equilibrium import sampling_system
from diffsim_tools.sampling.floor import floored
from langevin import KB
from potentials import Composed, Harmonic

KT = KB * 300


def test_derivatives_above_the_floor_and_below_it():
    bias, x = grid_bias(), model_points(2)
    B = bias.energy(x)
    assert max(check_derivatives(floored(bias, np.median(B), B.std()), x).values()) < 1e-6
    assert_allclose(floored(bias, B.min() - 30 * KT, KT).energy(x), B, atol=1e-9)
    assert_allclose(floored(bias, B.max() + 30 * KT, KT).energy(x), B.max() + 30 * KT)


def test_a_pit_in_the_bias_does_not_gather_the_walkers():
    system = sampling_system(on_a_line(Curve(2, 0, -4, 0, 0), friction=50), 300)
    bias = Composed(Harmonic([20.0], [0.0]), system.wells[0].descriptor)  # deepest on the barrier

    def share_in_pit(floor):
        rungs = ladder.Rungs(np.ones(1), np.ones(1), KT)
        one = ladder.Ladder(system, bias, rungs, 10, floor=floor)
        _, record = ladder.advance(one, ladder.start(one, 64, 0), 64, (0,), map)
        assert_allclose(
            record.B.ravel(), floored(bias, floor, KT).energy(record.x.reshape(-1, 1)), atol=1e-4
        )
        return (abs(record.x[20:]) < 0.3).mean()

    assert share_in_pit(None) > 0.6 > 0.2 > share_in_pit(8.0)
