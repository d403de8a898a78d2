"""Unbiased shots, against known committors."""

import numpy as np
import pytest
from barriers import CALLS, Bond, Curve, on_a_line, stretching, wells_at
from numpy.testing import assert_allclose
from scipy.stats import norm

from bias import Bias
from diffsim import BlowUp, Langevin
from diffsim_tools.analysis.paths import Shots, paths_of
from diffsim_tools.runs.driver import Driver
from diffsim_tools.sampling.aimless import relax
from diffsim_tools.sampling.shooting import Shooter, Shooting
from diffsim_tools.sampling.transition_paths import bottleneck_level
from diffsim_tools.states import LOST, NOWHERE, PRODUCT, REACTANT, States
from langevin import KB, TIME_UNIT


def firing(case, limit=2000):
    shooter = Shooter(
        case.system.potential, case.system.dynamics, States.of_case(case), 4000, limit
    )
    return Shooting(shooter, Driver(), (0,))


@pytest.mark.parametrize("friction", [10, 100])
def test_the_committor_of_a_parabola_is_that_of_kramers(friction):
    x, omega2, gamma = np.array([[-0.2], [0.0], [0.1]]), 12, friction * TIME_UNIT / 1000
    counts = firing(on_a_line(Curve(-omega2 / 2, 0, 0), friction, 0.5)).counts(x, 1300)
    rate = (np.sqrt(gamma**2 + 4 * omega2) - gamma) / 2
    exact = norm.cdf(omega2 / rate * x[:, 0] / np.sqrt(KB * 300 * (1 + gamma / rate)))
    assert_allclose(counts[:, PRODUCT] / 2600, exact, atol=0.025)


def test_a_split_pair_is_one_unbroken_path_from_well_to_well():
    case, x = on_a_line(Curve(4, 0, -8, 0, 0)), np.zeros((20, 1))
    shots, states = firing(case).pairs(x, Bias(Curve(3, 0))), States.of_case(case)
    paths = [trail for trail in shots.trails() if len(trail)]
    assert len(paths) == shots.split.sum() > 10
    for xi, B in ((path[:, :1], path[:, 1]) for path in paths):
        assert sorted(states.of(xi[[0, -1]])) == [REACTANT, PRODUCT]
        assert (states.of(xi[1:-1]) == NOWHERE).all() and np.abs(np.diff(xi[:, 0])).max() < 0.5
        assert_allclose(B, 3 * xi[:, 0], rtol=1e-5)


def test_a_trapped_shot_ends_in_neither_well_and_an_overflow_is_a_blow_up():
    assert firing(on_a_line(Curve(50, 0, 0)), 100).counts(np.zeros((1, 1)), 4).tolist() == [
        [0, 0, 8]
    ]
    with pytest.raises(BlowUp):
        firing(on_a_line(Curve(-1e6, 0, 0, 0, 0))).counts(np.full((1, 1), 3.0), 4)


@pytest.mark.parametrize("fails_every", [0, 200])
def test_another_program_is_not_called_for_finished_shots_and_may_fail(fails_every):
    fire = firing(stretching(Bond(fails_every))[0])
    CALLS.clear()
    shots = fire.pairs(np.tile([0, 0, 0, 1.5, 0, 0], (40, 1)))
    assert len(CALLS) == fire.driver.evaluations < 80 * 40
    assert fire.lost == (shots.outcome == LOST).sum() < 40 and bool(fire.lost) == bool(fails_every)


class Ridge:
    """Wells at x = ±1, and a ridge between them that is lowest at y = 0."""

    def energy(self, r):
        return 4 * (r[:, 0] ** 2 - 1) ** 2 + 2 * r[:, 1] ** 2

    def gradient(self, r):
        return np.stack([16 * r[:, 0] * (r[:, 0] ** 2 - 1), 4 * r[:, 1]], axis=1)


@pytest.mark.parametrize("start, rounds, stationary", [(0, 8, True), (2, 16, True), (9, 4, False)])
def test_aimless_shooting_goes_on_until_the_paths_reach_the_saddle(start, rounds, stationary):
    states = States.of_wells(wells_at([[-1, 0], [1, 0]], [0.2, 100]))
    shooter = Shooter(Ridge(), Langevin(np.ones(2), 300, 50), states, 4000, 400, shift=10)
    shooting, bias = Shooting(shooter, Driver(), (0,)), Bias(Curve(0, 0))
    x = np.tile([0.0, start], (100, 1))
    found = relax(shooting, bias, paths_of(x, shooting.pairs(x, bias)), rounds)
    assert found.stationary == stationary
    assert (found.energies.mean() < 4 + 2 * KB * 300) == stationary
    assert (len(shooting.driver.stages) > 1 + rounds) == (start > 0)


def test_shots_are_aimed_at_the_hardest_step_of_the_way_and_at_its_easiest_place():
    easy, hard, alike = [[0, 2]] * 20, [[2, 1], [1, 2]] * 4, [[0, 0], [1, NOWHERE]]
    survey = Shots(np.array(easy + hard + alike), *[None] * 6)
    enrichment = np.array([1.0] * 20 + [9.0] * 5 + [30.0] * 3 + [50.0] * 2)
    assert bottleneck_level(survey, enrichment) == 9
    assert bottleneck_level(Shots(np.array(alike), *[None] * 6), enrichment[-2:]) == np.inf
