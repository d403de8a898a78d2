"""The recipe as a stage."""

from dataclasses import replace

import numpy as np
from helpers import ring_system

from bias import Bias, Network
from diffsim_tools.case import Case
from diffsim_tools.runs.driver import Driver
from diffsim_tools.training.path_loss import Explorer
from diffsim_tools.training.recipe import Training, is_stuck, plan


def ring_training(time_step, budget):
    system = ring_system()
    dynamics = replace(system.dynamics, time_step=time_step)
    recipe, settings = plan(dynamics, 300, 600 * time_step, budget)
    return Training(recipe, Case.of_system(system), Bias(Network([0, 0], 0.3, [16, 16])), settings)


def test_a_blow_up_shortens_the_step():
    training = ring_training(time_step=32, budget=200_000)
    training.state.in_abf = False
    training.step(map)
    (row,) = training.progress.history
    assert training.state.dynamics.time_step < 32 and 0 < row["bias_change"] < np.inf


def test_lost_replicas_shorten_the_step_but_not_below_that_of_the_evaluation(monkeypatch):
    training, explore = ring_training(time_step=2, budget=200_000), Explorer.explore
    training.state.in_abf, judged = False, training.case.system.dynamics.time_step
    training.state.dynamics = replace(training.state.dynamics, time_step=1.5 * judged)

    def failing(*args):
        (explored := explore(*args)).lost[0] = True
        return explored

    monkeypatch.setattr(Explorer, "explore", failing)
    steps = [training.step(map) or training.state.dynamics.time_step for _ in range(3)]
    assert 1.5 * judged > steps[0] > steps[1] == steps[2] == judged


def test_it_goes_from_abf_to_the_path_loss_and_stops_within_its_budget():
    Driver(budget=40_000).run(training := ring_training(time_step=2, budget=40_000))
    rows = training.progress.history
    assert rows[0]["levelling"] and not rows[-1]["levelling"] and not training.state.crossed
    assert 20_000 < training.evaluations <= 40_000


def test_an_epoch_of_the_path_loss_costs_what_it_said_and_the_bias_is_an_average():
    training = ring_training(time_step=2, budget=200_000)
    training.state.in_abf = False
    for _ in range(3):
        due = training.evaluations + training.cost()
        training.step(map)
        assert training.evaluations == due
    attempts = training.state.attempts
    assert attempts.age.max() == 3 and not np.allclose(attempts.theta, training.bias.f.theta)


def test_it_is_stuck_only_if_none_arrive_one_way_and_they_come_no_closer():
    def epochs(losses, backward):
        return [
            dict(loss_forward=L, crossings_forward=3, crossings_backward=backward) for L in losses
        ]

    assert is_stuck(epochs([2, 2, 2, 2], 0))
    assert not is_stuck(epochs([2, 2, 2, 2], 1)) and not is_stuck(epochs([2, 2, 1, 1], 0))
    training = ring_training(time_step=2, budget=200_000)
    training.state.stuck = True
    assert training.cost() == 0
