"""The wells, and the path loss."""

import numpy as np
import pytest
from finite_differences import central_difference
from numpy.testing import assert_allclose, assert_array_equal
from small_systems import model_system

from descriptors import Coordinates, Dihedrals, wrap
from diffsim import Well
from wells import PathLoss, Trail, Visits


@pytest.mark.parametrize("power", [1, 2])
def test_loss_gradient(power, alanine_wells):
    beta, c7ax = alanine_wells
    x, v = beta.frames[:5], np.random.default_rng(0).normal(size=(5, 66))

    def loss(h):
        trail = Trail(x, c7ax.descriptor, window=1)
        loss = PathLoss(c7ax, c7ax.frames[:5], trail, after=0, power=power)
        trail.extend((x + h * v)[None])
        loss.watch()
        return loss

    numeric = central_difference(lambda h: loss(h).value())
    assert_allclose((loss(0).gradient() * v).sum(axis=1), numeric, rtol=1e-6)


@pytest.fixture(scope="module")
def system():
    return model_system()


def test_a_well_holds_its_quantile():
    x = np.random.default_rng(0).multivariate_normal([1, 2], [[1, 0.8], [0.8, 2]], 20_000)
    assert_allclose(Well(x, Coordinates(), 0.9).contains(x).mean(), 0.9, atol=0.01)


def test_a_well_may_straddle_pi():
    phi = wrap(np.random.default_rng(0).normal(3.1, 0.3, 5000))
    x = np.tile([1.0, 0, 0, 0, 0, 0, 0, 0, 1, 0, 0, 1], (5000, 1))
    x[:, 9], x[:, 10] = np.cos(phi), np.sin(phi)
    well = Well(x, Dihedrals([range(4)], 4), 0.9)
    assert_allclose([wrap(well.mean - 3.1)[0], well.precision[0, 0] ** -0.5], [0, 0.3], atol=0.02)
    assert list(well.contains(np.array([[-3.0], [2.9], [0.0]]))) == [True, True, False]


def test_the_loss_keeps_the_window_before_the_closest_approach(monkeypatch):
    monkeypatch.setattr("wells.STRETCH", 20)
    rng = np.random.default_rng(0)
    well = Well(rng.normal(0, 0.5, (100, 2)) + [6, 0], Coordinates(), 0.9)
    path, target = rng.normal(0, 0.5, (125, 30, 2)).cumsum(axis=0), well.frames[:30]
    trail = Trail(path[4], well.descriptor, window=5)
    loss = PathLoss(well, target, trail, after=27, power=2)
    for done in range(0, 120, 20):  # step n is path[n + 4]
        trail.extend(path[done + 5 : done + 25])
        loss.watch()
    distance, entered = (
        ((path[32:] - target) ** 2).sum(axis=2),
        well.contains(path[32:]).any(axis=0),
    )
    assert 0 < entered.sum() < 30
    assert_allclose(loss.value(), np.where(entered, 0, distance.min(axis=0)))
    for r in np.flatnonzero(~entered):
        n = 32 + distance[:, r].argmin()
        assert loss.step[r] == n - 4
        assert_array_equal(loss.frames[:, r], path[n - 5 : n + 1, r])


def test_a_round_trip_is_home_after_away(system):
    home, away = system.wells
    a, b = home.mean, away.mean
    visits = Visits(home, away, 3)
    visits.watch(np.array([[a, a, a], [a, b, b], [a, b, a]]))
    assert (list(visits.arrived), list(visits.returned)) == ([0, 1, 1], [0, 0, 1])
