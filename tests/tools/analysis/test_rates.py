import math

import numpy as np
import pytest
from barriers import on_the_hill
from numpy.testing import assert_allclose

from diffsim_tools import check_derivatives
from diffsim_tools.analysis.basins import committors, find_states
from diffsim_tools.analysis.mixing import gaps
from diffsim_tools.analysis.rates import eyring
from diffsim_tools.analysis.samples import Hamiltonians, Samples
from diffsim_tools.analysis.windows import Windows
from diffsim_tools.cli.rate import duration


def test_fluxes_join_as_currents_do():
    flux = np.zeros((4, 4))
    flux[0, 1], flux[0, 2], flux[2, 3], flux[3, 1] = 1, 6, 3, 2  # a direct way, and three in series
    q, total = committors(1e-200 * (flux + flux.T))
    assert_allclose(q, [0, 1, 1 / 6, 1 / 2])
    assert_allclose(total, 2e-200)


def test_eyring():
    assert eyring(math.log(6.2510e12), 300) == pytest.approx(0, abs=1e-4)
    assert eyring(0, 298.15) == pytest.approx(17.45, abs=0.01)


def test_a_time_is_in_the_unit_that_a_person_would_use():
    times = 2.5e-9, 0.99e-3, 0.999e-3, 90, 3e5, 3.2e12
    words = "2.5 ns", "990 µs", "1 ms", "1.5 minutes", "3.5 days", "1e+05 years"
    assert tuple(map(duration, times)) == words


def test_a_state_between_the_wells_is_found():
    case, rng = on_the_hill()[0], np.random.default_rng(0)
    x = rng.uniform([-1.25, -1.5], [1.25, 1.5], (20_000, 2))
    u = -case.system.potential.energy(x)[None] / 0.596  # a bias that is exactly flat
    states, state = find_states(case, Samples(x, x, u, np.arange(len(x)) % 8))
    assert states.count == 3
    assert list(states.of(np.array([[-1.0, 0], [1, 0], [0, 0], [0.58, 0]]))) == [0, 1, 2, -1]
    assert (state[(np.abs(x) < 0.2).all(axis=1)] == 2).all()


def windows(centre, rng):
    count, size = centre.shape
    numbers = rng.normal(size=(count, size)), *rng.uniform(5, 20, (3, count))
    return Windows(centre, *numbers, np.arange(1.0, size + 1), np.array([1.0, 2, 1])[:size])


def test_the_derivatives_of_windows():
    rng = np.random.default_rng(0)
    W = windows(rng.uniform(-3, 3, (4, 3)), rng)
    xi = np.tile(W.centre, (2, 1)) + rng.normal(0, 0.3, (8, 3))
    check_derivatives(W.tiled(2), xi)
    assert_allclose(W.energies(xi)[np.arange(8) % 4, np.arange(8)], W.tiled(2).energy(xi))


@pytest.mark.parametrize(("last", "joined"), [(0.4, True), (1.5, False)])
def test_windows_that_do_not_overlap_are_noticed(last, joined):
    centre, ones = np.array([[0], [0.2], [last]]), np.ones(3)
    W = Windows(centre, ones[:, None], 60 * ones, 0 * ones, 0 * ones, np.zeros(1), np.ones(1))
    xi = np.random.default_rng(0).normal(centre, 0.1, (200, 3, 1)).reshape(-1, 1)
    u = Hamiltonians(ones, 0 * ones, 0.6, W).energies(np.zeros(600), np.zeros(600), xi)
    assert (gaps(Samples(xi, xi, u, np.arange(600) // 75, np.zeros(3))) == []) == joined
