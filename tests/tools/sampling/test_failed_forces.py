"""Sampling for a free energy with another program, whose forces may fail."""

import numpy as np
from barriers import Bond, stretching
from diffsim_tools.sampling.ladder import Ladder, Rungs, start

from diffsim_tools.analysis.free_energy import analyse
from diffsim_tools.sampling.equilibrium import Sampling, sampling_system
from langevin import KB


def sampling_of(engine):
    case, bias = stretching(engine)
    ladder = Ladder(sampling_system(case, 300), bias, Rungs(np.ones(1), np.ones(1), KB * 300), 10)
    return case, Sampling(ladder, start(ladder, 4, 0), seed=0, block=4)


class FailsWhenTorn(Bond):
    def call(self, x, memory):
        return super().call(x if abs(x).max() < 50 else x * np.nan, memory)


def test_a_walker_does_not_stay_where_the_forces_always_fail():
    _, sampling = sampling_of(FailsWhenTorn())
    sampling.state.x[0, 0, 3] = 100
    sampling.extend(1, map)
    assert sampling.state.failures.ravel().tolist() == [2, 0, 0, 0]
    assert sampling.record.xi[1:].max() < 3


def test_many_failures_leave_no_number():
    case, sampling = sampling_of(Bond(fails_every=40))
    sampling.extend(2, map)
    found = analyse(case, sampling)
    assert found.delta_f is None and any("forces failed" in line for line in found.warnings)
