"""A system's time scales."""

import numpy as np
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

from descriptors import Coordinates
from diffsim import Langevin, System, Well
from diffsim_tools.dynamics.time_step import PHASE, slowest_period, with_longest_step
from langevin import KB
from potentials import Harmonic


def test_the_time_scales_of_two_springs():
    U, dynamics = Harmonic([1.0, 100.0], [0, 0]), Langevin(np.ones(2), 300, 1)
    x = np.random.default_rng(0).normal(size=(5000, 2)) * np.sqrt(KB * 300 / U.k)
    well = Well(x, Coordinates(), 0.9)
    assert_allclose(slowest_period(well, dynamics, molecule=False), 307.2, rtol=0.03)
    quick = with_longest_step(System(U, dynamics, (well, well)), np.full(2, 4.0))
    assert_allclose(quick.time_step, PHASE * 61.4 / (2 * np.pi), rtol=0.03)


def test_tumbling_is_no_swing(alanine, alanine_wells):
    well, dynamics = alanine_wells[1], Langevin(alanine.masses.repeat(3), 300, 1)
    turns = Rotation.random(len(well.frames), 0).as_matrix()
    x = (well.frames.reshape(-1, 22, 3) @ turns + 5 * turns[:, :1]).reshape(well.frames.shape)
    periods = [slowest_period(w, dynamics, True) for w in (well, Well(x, well.descriptor, 0.9))]
    assert_allclose(*periods)
