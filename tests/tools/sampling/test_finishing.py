"""The second stage of the recipe: its loss, its gradients and its count of attempts."""

from dataclasses import replace

import numpy as np
from diffsim_tools.sampling.attempts import Approach, Flown, Leg, fly_all
from diffsim_tools.sampling.finishing import Attempts, finish
from diffsim_tools.sampling.walkers import Walkers
from helpers import Ring, periodic_bias
from numpy.testing import assert_allclose, assert_array_equal

from bias import Bias, Network
from bookkeeping import Progress
from descriptors import difference
from diffsim import Langevin, Settings, System, fit_wells
from diffsim_tools.checks import central_difference
from diffsim_tools.sampling import finishing
from wells import Trail


def test_the_closest_approach_and_its_gradient(alanine_wells):
    wells, descriptor = alanine_wells, alanine_wells[0].descriptor
    path = np.stack([wells[1].frames[:50], wells[0].frames[:50]], axis=1).astype(float)
    trail = Trail(path[0], descriptor, window=10)
    loss = Approach(wells, np.array([0, 1]), trail, path[0])
    trail.extend(path)
    loss.watch(counts=True)

    def offset(x):
        return difference(descriptor, descriptor.at(x).value, loss.mean)

    def L(x):
        return np.sqrt(np.einsum("ri,rij,rj->r", offset(x), loss.M, offset(x)))

    assert_allclose(loss.M @ loss.M, loss.precision, rtol=1e-6, atol=1e-6)
    x, v = loss.frames[-1], np.random.default_rng(0).normal(size=path[0].shape)
    assert_allclose(L(x), np.min([L(frame) for frame in path], axis=0), rtol=1e-5)
    size = np.linalg.norm(np.einsum("rij,rj->ri", loss.M, offset(x)), axis=1) / L(x)
    along = (loss.gradient(~loss.arrived) * v).sum(axis=1)
    assert_allclose(size * along, central_difference(lambda h: L(x + h * v)), rtol=1e-5)


def flown_with(goal, arrived, xi=None, v=None):
    walkers, zero = Walkers(None, None, np.array(goal)), np.zeros(len(goal))
    return Flown(walkers, np.array(arrived), zero > 0, zero, xi, v, 0)


def test_the_decay_is_a_small_step_towards_less_force():
    bias, xi = periodic_bias(), np.random.default_rng(0).uniform(-3, 3, (40, 5))
    v = finishing.decay(bias, flown_with([0], [False], xi, np.ones((40, 5))))
    assert_allclose(np.linalg.norm(v), finishing.DECAY * np.sqrt(200))
    before = np.linalg.norm(bias.f.gradient(xi))
    bias.f.theta[:] -= 1e-4 * bias.f.parameter_gradient(xi, v)
    assert np.linalg.norm(bias.f.gradient(xi)) < before


def test_the_direction_that_lags_gets_more_say():
    attempts, over = Attempts.begin(np.zeros(1), 4), np.array([True, False, True, True])
    for _ in range(60):
        flown = flown_with([0, 0, 1, 1], [False, False, True, True])
        attempts = attempts.after(flown, over, attempts.theta)
    assert_allclose(attempts.success, [0, 1], atol=1e-5)
    assert_array_equal(attempts.age, [0, 60, 0, 0])
    assert_array_equal(attempts.tilt, [finishing.MOST_TILT, -finishing.MOST_TILT])
    assert attempts.weights[0] > 100 * attempts.weights[1]


def ring_leg():
    U, dynamics = Ring(), Langevin(np.full(2, 12.0), 300, 5, time_step=2)
    system = System(U, dynamics, fit_wells(U, dynamics, U.minima, steps=1400, replicas=16))
    settings = Settings(100, 9, replicas=8, window=40, batch=16, force_matching=True)
    return Leg(system, Bias(Network([0, 0], 0.3, [16, 16])), settings, None, None)


def test_an_attempt_goes_on_until_its_deadline():
    leg, progress, ages = ring_leg(), Progress(), []
    walkers, attempts = None, Attempts.begin(leg.bias.f.theta, 8)
    for _ in range(4):
        flown, attempts, change = finish(leg, walkers, attempts, 300, progress, map)
        progress.history.append(
            {"levelling": 0, "test": 0, "success_forward": 0, "success_backward": 0}
        )
        walkers, ages = flown.walkers, [*ages, attempts.age.max()]
        assert change > 0 and flown.evaluations == 8 * (100 + 40)
    assert ages == [1, 2, 0, 1]
    assert not np.allclose(attempts.theta, leg.bias.f.theta)  # which is an average


def test_a_replica_that_arrives_stops_and_has_no_loss():
    leg = replace(ring_leg(), weights=np.ones(2))
    walkers = Walkers.start(leg.system, 8, np.random.default_rng(0))
    flown = fly_all(leg, walkers._replace(goal=1 - walkers.goal), (0,), map)
    assert flown.arrived.all() and not flown.distance.any() and not len(flown.v)
    assert flown.evaluations == 8 * 50
