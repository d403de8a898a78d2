"""The integrator, the wells, the loss and the epoch loop."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from helpers import grid_bias, model_points, model_system
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import kstest

from array_module import place, standard_normal
from bias import Bias, GaussianGrid
from descriptors import Coordinates, Dihedrals, wrap
from diffsim import KB, BlowUp, Langevin, PathLoss, Settings, Visits, Well, simulate, train
from potentials import Harmonic, MuellerBrown


@pytest.fixture(scope="module")
def system():
    return model_system()


def test_energy_is_conserved_without_friction():
    U, dynamics = MuellerBrown(), Langevin(np.array([0.1, 0.2]), 300, friction=0)
    rng, x = np.random.default_rng(0), model_points(2)
    p, energies = dynamics.launch(rng, len(x)), []
    for noise in dynamics.noise(rng, 3000, len(x)):
        moved, later = dynamics.step(U, x, p, noise)
        energies.append(U.energy(x) + (((p + later) / 2) ** 2 / (2 * dynamics.masses)).sum(axis=1))
        x, p = moved, later
    assert np.ptp(energies, axis=0).max() < 0.02  # of some 10 kcal/mol that change hands


def test_boltzmann_statistics_in_a_harmonic_well():
    k, dynamics = np.array([0.5, 2.0]), Langevin(np.array([0.1, 1.0]), 300, friction=10)
    runs = simulate(
        Harmonic(k, [1, 2]), dynamics, np.zeros((1000, 2)), 3000, np.random.default_rng(0)
    )
    z = (np.array([frames[-1] for frames in runs][5:]) - [1, 2]) * np.sqrt(k / (KB * 300))
    assert_allclose(z.var(axis=(0, 1)), 1, rtol=0.04)
    assert kstest(z[-1].ravel(), "norm").pvalue > 0.01


def test_units_give_the_period_of_a_spring():
    # 1 g/mol on 1 kcal/mol/Å² = 4.184e-4 g/mol/fs² swings in 2π/√4.184e-4 = 307.2 fs.
    x, p, dynamics = np.ones((1, 1)), np.zeros((1, 1)), Langevin(np.ones(1), 300, 0)
    frames, _ = dynamics.run(Harmonic([1], [0]), x, p, 400, np.random.default_rng(0))
    assert 100 + frames[100:].argmax() + 1 == 307


def test_noise_is_gaussian_and_independent():
    z = standard_normal(np, np.random.default_rng(0), (2, 50_001))
    assert z.dtype == np.float32 and kstest(z.ravel(), "norm").pvalue > 0.01
    assert abs(np.corrcoef(z)[0, 1]) < 0.02 and abs(np.corrcoef(z**2)[0, 1]) < 0.02


def test_launch_temperature():
    p = Langevin(np.full(2, 0.1), 10, 0.1, 300).launch(np.random.default_rng(0), 20_000)
    assert_allclose((p**2).mean() / 0.1 / KB, 300, rtol=0.03)
    assert not Langevin(np.full(2, 0.1), 10, 0.1, 0).launch(np.random.default_rng(0), 5).any()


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


def test_the_loss_keeps_the_window_before_the_closest_approach():
    rng = np.random.default_rng(0)
    well = Well(rng.normal(0, 0.5, (100, 2)) + [6, 0], Coordinates(), 0.9)
    path, target = rng.normal(0, 0.5, (125, 30, 2)).cumsum(axis=0), well.frames[:30]
    loss = PathLoss(well, target, 27, Settings(120, 1, power=2, window=5))
    ring = np.zeros((40, 30, 2))
    for done in range(0, 120, 20):  # step n is path[n + 4]
        ring[done % 40 :][:20] = path[done + 5 : done + 25]
        loss.watch(ring, path[done + 5 : done + 25], done)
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


def test_a_blow_up_names_its_step():
    U, dynamics = place((Harmonic([1e6], [0]), Langevin(np.ones(1), 300, 1)), np)
    with pytest.raises(BlowUp, match=r"step 1\d$"):
        list(simulate(U, dynamics, np.ones((2, 1), np.float32), 500, np.random.default_rng(0)))


@pytest.mark.parametrize("matching", [False, True])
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


def test_memory_does_not_grow_with_the_trajectory(system):
    def peak(steps):
        tracemalloc.start()
        next(train(system, grid_bias(), replace(Settings(steps, 1, replicas=32), start_weight=0)))
        used = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return used

    assert peak(8000) < 1.05 * peak(800)
