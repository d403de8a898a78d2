"""MBAR and the jackknife, each against a known answer."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.sparse import csc_array

from diffsim_tools.analysis import mbar
from diffsim_tools.analysis.samples import Samples, effective_count, jackknife


def test_mbar_on_harmonic_wells():
    k, centre, offset = np.array([[1, 2, 4, 8], [0, 0.5, 1, 1.2], [0, 50, -30, 200]])[:, :, None]
    x = (centre + np.random.default_rng(0).normal(size=(4, 20_000)) / np.sqrt(k)).ravel()
    u = k * (x - centre) ** 2 / 2 + offset
    for guess in None, np.zeros(4):
        f = mbar.solve(u, guess)
        assert_allclose(f, (np.log(k) / 2 + offset).ravel(), atol=0.02)
    weights = mbar.weights(u - u[1], f)
    assert_allclose([weights @ x, weights @ (x - 0.5) ** 2], [0.5, 0.5], atol=0.01)


def test_the_jackknife_of_a_mean_is_the_standard_error_of_its_groups():
    x, group = np.random.default_rng(0).normal(size=(60, 2)), np.arange(60) % 6
    found = jackknife(lambda n: x[group != n].mean(axis=0), group)
    means = x.reshape(10, 6, 2).mean(axis=0)
    assert_allclose(found.value, x.mean(axis=0))
    assert_allclose(found.error, means.std(axis=0, ddof=1) / np.sqrt(6))


def test_what_rests_on_one_group_has_an_infinite_error():
    x, group = np.array([0.0, 0, 0, 2]), np.arange(4)
    assert jackknife(lambda n: np.log(x[group != n].sum()), group).error == np.inf
    assert jackknife(lambda n: 1.0, 0 * group).error == np.inf


def test_the_interval_of_a_reweighted_mean_holds_the_truth_as_often_as_it_says():
    """Unit Gaussians, pulled to 1 and to 2. A group's frames repeat, as a slow walker's do."""
    rng, pulls, held = np.random.default_rng(0), np.array([[1.0], [2.0]]), 0
    group = np.tile(np.arange(8).repeat(100), 2)
    for _ in range(100):
        x = (pulls + rng.normal(size=(2, 160))).repeat(5)
        found = Samples(x[:, None], x[:, None], -pulls * x, group).estimate(x.dot)
        held += found.interval[0] < 0 < found.interval[1]
    assert 85 <= held < 100


@pytest.mark.parametrize("groups", [2, 16])
@pytest.mark.parametrize("apart", [1, 5])  # the second hardly overlap
def test_leaving_a_group_out_is_solving_mbar_without_it(groups, apart):
    centre = apart * np.arange(3.0)[:, None]
    x = (centre + np.random.default_rng(0).normal(size=(3, 160))).ravel()
    u, subsets = (x - centre) ** 2 / 2, np.arange(480) % groups != np.arange(groups)[:, None]
    for kept, found in zip(
        subsets, mbar.weights_of_subsets(u, mbar.solve(u), subsets), strict=True
    ):
        assert not found[~kept].any()
        assert_allclose(found[kept], mbar.weights(u[:, kept], mbar.solve(u[:, kept])), rtol=0.01)


def test_an_interval_holds_though_sampling_stops_when_its_error_is_first_small():
    """With only four groups the error is so noisy that a plain one is far too small by then."""
    rng, held = np.random.default_rng(0), {Samples.estimate: 0, Samples.sequential_estimate: 0}
    for _ in range(200):
        frames = rng.normal(size=(2048, 1))
        for method in held:
            for n in 2 ** np.arange(3, 12):
                x = frames[:n]
                found = method(Samples(x, x, 0 * x.T, np.arange(n) % 4), x[:, 0].dot)
                if found.error < 0.1:
                    break
            held[method] += found.interval[0] < 0 < found.interval[1]
    assert held[Samples.estimate] < 182 and held[Samples.sequential_estimate] >= 186


def test_the_effective_count():
    assert [effective_count(np.array(w)) for w in ([3, 3, 3], [5, 0, 0], [0, 0])] == [3, 1, 0]


def test_energies_that_are_left_out_count_as_infinite():
    x = np.random.default_rng(0).normal(np.arange(6), 0.5, (300, 6)).ravel()
    u = 2 * (x - np.arange(6)[:, None]) ** 2
    u[0, 0], group = 0, np.arange(1800) // 450  # an energy of 0 is not left out
    u[u > 9] = np.inf
    few = csc_array((u[u < 10], np.nonzero(u < 10)), u.shape)
    dense, sparse = (Samples(x, x, each, group, np.zeros(6)) for each in (u, few))
    for statistic in mbar.overlap, mbar.ascribed, mbar.weights:
        assert_allclose(statistic(few, sparse.f), statistic(u, dense.f), atol=1e-9)
    assert_allclose(*(each.sequential_estimate(x.dot) for each in (dense, sparse)))
