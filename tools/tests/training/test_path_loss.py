"""Path-loss training: its loss, its gradients and its count of attempts."""

import numpy as np
import pytest
from helpers import periodic_bias, ring_system
from numpy.testing import assert_allclose, assert_array_equal

from bias import Bias, Network, PeriodicNetwork
from descriptors import difference
from diffsim import Langevin, Settings, System
from diffsim_tools.checks import central_difference
from diffsim_tools.dynamics.blocks import Replicas
from diffsim_tools.states import States
from diffsim_tools.training import path_loss
from diffsim_tools.training.attempts import Attempts, decay
from diffsim_tools.training.path_loss import Approach, Explored, Explorer
from wells import Trail


def test_the_closest_approach_and_its_gradient(alanine_wells):
    wells, descriptor = alanine_wells, alanine_wells[0].descriptor
    path = np.stack([wells[1].frames[:50], wells[0].frames[:50]], axis=1).astype(float)
    trail = Trail(path[0], descriptor, window=10)
    loss = Approach(States.of_wells(wells), np.array([0, 1]), trail, path[0])
    trail.extend(path)
    loss.watch(counts=True)

    def offset(x):
        return difference(descriptor, descriptor.at(x).value, loss.mean)

    def L(x):
        return np.sqrt(np.einsum("ri,rij,rj->r", offset(x), loss.M, offset(x)))

    assert (np.linalg.eigvalsh(loss.M) > 0).all()
    x, v = loss.frames[-1], np.random.default_rng(0).normal(size=path[0].shape)
    assert_allclose(L(x), np.min([L(frame) for frame in path], axis=0), rtol=1e-5)
    size = np.linalg.norm(np.einsum("rij,rj->ri", loss.M, offset(x)), axis=1) / L(x)
    along = (loss.gradient(~loss.arrived) * v).sum(axis=1)
    assert_allclose(size * along, central_difference(lambda h: L(x + h * v)), rtol=1e-5)


@pytest.mark.parametrize("hessian", [True, False])
def test_the_recipes_gradient_points_where_that_of_eq_15_does(
    hessian, alanine, alanine_wells, monkeypatch
):
    """On the same trajectories: thinned and faded, and also without the Hessian, as under a
    calculator, beside the partial adjoint through every frame."""
    dynamics = Langevin(alanine.masses.repeat(3), 300, 0.1, time_step=1)
    system = System(alanine.potential, dynamics, alanine_wells)
    bias = Bias(
        PeriodicNetwork(len(alanine_wells[0].mean), 16, 0.4, [16]), alanine_wells[0].descriptor
    )
    explorer = Explorer(system, bias, Settings(300, 1, 16, window=150, delta_tau=0.5), np.ones(16))

    def direction():
        explored = explorer.explore(Replicas.start(system, 16, (0,)), (0,), map)
        gradient = bias.f.parameter_gradient(explored.xi, explored.v)
        return gradient / np.linalg.norm(gradient)

    with monkeypatch.context() as patch:
        patch.setattr(path_loss, "hvp_cost", lambda system: int(hessian))
        ours = direction()
    monkeypatch.setattr(path_loss, "EVERY", 1)
    monkeypatch.setattr(path_loss, "fading", np.ones)
    assert ours @ direction() > 0.9


def test_the_decay_is_a_small_step_towards_less_force():
    bias, xi = periodic_bias(), np.random.default_rng(0).uniform(-3, 3, (40, 5))
    v = decay(bias, xi, of_the_loss := np.ones((40, 5)))
    assert np.linalg.norm(v) < np.linalg.norm(of_the_loss) / 4
    before = np.linalg.norm(bias.f.gradient(xi))
    bias.f.theta[:] -= 1e-4 * bias.f.parameter_gradient(xi, v)
    assert np.linalg.norm(bias.f.gradient(xi)) < before


def after(attempts, arrived, lost=(0, 0, 0, 0), epochs=100):
    replicas = Replicas(None, None, np.array([0, 0, 1, 1]))
    explored = Explored(replicas, *np.array([arrived, lost], bool), None, None, None, 0)
    return attempts.after(explored, epochs, attempts.theta)


def test_the_direction_that_lags_weighs_more_but_not_without_bound():
    attempts, ratios = Attempts.begin(np.zeros(1), 4), []
    for _ in range(200):
        attempts = after(attempts, arrived=[0, 0, 1, 1], lost=[1, 0, 0, 0], epochs=500)
        ratios.append(attempts.weights[0] / attempts.weights[1])
    assert_allclose(attempts.success, [0, 1], atol=1e-5)
    assert_array_equal(attempts.age, [0, 200, 0, 0])
    assert 1 < ratios[0] < ratios[99] and np.isclose(ratios[99], ratios[-1])


def test_along_a_path_replicas_that_keep_arriving_weigh_less_than_those_that_are_stuck():
    attempts, goal = Attempts.begin(np.zeros(1), 4), np.array([0, 0, 1, 1])
    for _ in range(5):
        attempts = after(attempts, arrived=[0, 0, 1, 1], lost=[1, 0, 0, 0])
    weights = attempts.replica_weights(goal)
    assert weights[:2].min() > weights[2:].max() > 0


def test_along_a_path_replicas_that_must_climb_to_their_goal_weigh_more_at_once():
    attempts, goal = Attempts.begin(np.zeros(1), 2), np.array([0, 1])
    down, up = attempts.replica_weights(goal, levels=np.array([2000.0, 2003.0]))
    assert up > down > 0


def test_a_direction_that_never_arrives_weighs_more_whatever_the_wells_energies():
    attempts, goal = Attempts.begin(np.zeros(1), 4), np.array([0, 0, 1, 1])
    for _ in range(20):
        attempts = after(attempts, arrived=[0, 0, 1, 1], lost=[1, 0, 0, 0])
    weights = attempts.replica_weights(goal, levels=np.array([0.0, 30.0]))
    assert weights[:2].min() > weights[2:].max()


def test_an_attempt_goes_on_until_its_deadline():
    attempts, ages = Attempts.begin(np.zeros(1), 4), []
    for _ in range(4):
        attempts = after(attempts, arrived=[0, 0, 0, 0], epochs=3)
        ages.append(attempts.age.max())
    assert ages == [1, 2, 0, 1]


def test_a_replica_that_arrives_stops_and_has_no_loss():
    system, settings = ring_system(), Settings(500, 9, replicas=8, window=40)
    explorer = Explorer(system, Bias(Network([0, 0], 0.3, [16])), settings, np.ones(8))
    replicas = Replicas.start(system, 8, (0,))
    explored = explorer.explore(replicas._replace(goal=1 - replicas.goal), (0,), map)
    assert explored.arrived.all() and not explored.distance.any() and not len(explored.v)
    assert explored.evaluations < 8 * 500 / 2
