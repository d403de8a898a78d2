from dataclasses import replace

import numpy as np
import pytest
from barriers import CALLS, Bond, Curve, on_a_line, stretching, wells_at
from diffsim_tools.sampling.states import LOST, NEITHER, PRODUCT, REACTANT, States
from numpy.testing import assert_allclose
from scipy.stats import norm

from bias import Bias
from descriptors import Dihedrals
from diffsim import BlowUp
from diffsim_tools.sampling.aimless import paths_of
from diffsim_tools.sampling.shooting import Forces, Range, Shooter
from langevin import KB, TIME_UNIT


def firing(case, limit=2000):
    system = case.system
    return Range(
        Shooter(system.potential, system.dynamics, States(case), Forces.of(case), limit), 0
    )


@pytest.mark.parametrize("friction", [10, 100])
def test_the_committor_of_a_parabola_is_that_of_kramers(friction):
    x, omega2, gamma = np.array([[-0.2], [0.0], [0.1]]), 12, friction * TIME_UNIT / 1000
    counts = firing(on_a_line(Curve(-omega2 / 2, 0, 0), friction, 0.5)).counts(x, 1300)
    rate = (np.sqrt(gamma**2 + 4 * omega2) - gamma) / 2
    exact = norm.cdf(omega2 / rate * x[:, 0] / np.sqrt(KB * 300 * (1 + gamma / rate)))
    assert_allclose(counts[:, PRODUCT] / 2600, exact, atol=0.025)


def test_a_split_pair_is_one_unbroken_path_from_well_to_well():
    case, x = on_a_line(Curve(4, 0, -8, 0, 0)), np.zeros((20, 1))
    paths, states = paths_of(x, firing(case).pairs(x, Bias(Curve(3, 0)))), States(case)
    assert len(paths.xi) > 10
    for xi, B in zip(paths.xi, paths.B, strict=True):
        assert sorted(states.of(xi[[0, -1]])) == [REACTANT, PRODUCT]
        assert (states.of(xi[1:-1]) == NEITHER).all() and np.abs(np.diff(xi[:, 0])).max() < 0.5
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
    assert len(CALLS) == fire.force_evaluations < 80 * 40
    assert fire.lost == (shots.outcome == LOST).sum() < 40 and bool(fire.lost) == bool(fails_every)


def test_a_molecule_arrives_whatever_its_spectators_do_and_up_to_symmetry():
    def chain(first, second):  # two separate dihedrals, of eight atoms
        parts = ([1, 0, 0, 0, 0, 0, 0, 0, 1, np.cos(a), np.sin(a), 1] for a in (first, second))
        return np.concatenate(list(parts))

    angles = Dihedrals([(0, 1, 2, 3), (4, 5, 6, 7)], 8)
    angles.symmetry = np.array([2.0, 1.0])
    case = stretching(Bond())[0]
    wells = wells_at([chain(0, 1), chain(1.5, 1)], 0.05, angles)
    states = States(replace(case, system=replace(case.system, wells=wells)))
    xi = np.array([[0, -2], [np.pi, 1], [1.5 - np.pi, 3], [0.75, 1]])
    assert states.of(xi).tolist() == [REACTANT, REACTANT, PRODUCT, NEITHER]
