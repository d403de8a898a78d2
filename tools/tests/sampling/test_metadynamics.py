"""The hills of metadynamics."""

import numpy as np
from numpy.testing import assert_allclose

from descriptors import wrap
from diffsim_tools import check_derivatives
from diffsim_tools.sampling.metadynamics import DELTA_T, WIDTH, Hills
from langevin import KB


def test_hills_are_well_tempered_gaussians():
    hills, centre = Hills(), np.array([[3.1, -1.0]])
    x = wrap(centre + np.random.default_rng(0).normal(0, 0.3, (50, 2)))
    hills.deposit(centre)
    hills.deposit(centre)
    gaussian = np.exp(-(wrap(x - centre) ** 2).sum(axis=1) / (2 * WIDTH**2))
    assert_allclose(hills.energy(x), (1 + np.exp(-1 / (KB * DELTA_T))) * gaussian, atol=2e-4)
    assert max(check_derivatives(hills, x).values()) < 1e-6
