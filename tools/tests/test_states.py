"""Which state is a frame in?"""

from dataclasses import replace

import numpy as np
from barriers import Bond, stretching, wells_at

from descriptors import Coordinates, Dihedrals
from diffsim_tools.states import LOST, NEITHER, NOWHERE, PRODUCT, REACTANT, Core, States, side_of


def test_the_states_of_two_wells_are_those_wells():
    wells = wells_at([[-1, 0], [1, 0]], [0.2, 0.5])
    xi = np.random.default_rng(0).normal(size=(20, 30, 2))
    states, inside = States.of_wells(wells), [well.contains(xi) for well in wells]
    assert (states.of(xi) == np.select(inside, [REACTANT, PRODUCT], NOWHERE)).all()
    goal = np.arange(30) % 2
    assert (states.reached(xi, goal) == np.where(goal, inside[1], inside[0])).all()
    assert states.progress(np.array([well.mean for well in wells])).tolist() == [0, 1]


def test_a_state_may_have_several_cores_and_an_overlap_counts_for_none():
    places = [(REACTANT, 0), (PRODUCT, 10), (2, 5), (REACTANT, 1), (3, 6)]
    states = States(Coordinates(), [Core(n, np.array([x]), np.eye(1), 1.0) for n, x in places])
    found = states.of(np.array([[0.5], [1.5], [3], [4.5], [5.5], [6.5], [10]]))
    assert found.tolist() == [REACTANT, REACTANT, NOWHERE, 2, NOWHERE, 3, PRODUCT]
    assert side_of(np.append(found, LOST)).tolist() == [0, 0, *[NEITHER] * 4, 1, LOST]


def test_a_molecule_arrives_whatever_its_spectators_do_and_up_to_symmetry():
    def chain(first, second):  # two separate dihedrals, of eight atoms
        parts = ([1, 0, 0, 0, 0, 0, 0, 0, 1, np.cos(a), np.sin(a), 1] for a in (first, second))
        return np.concatenate(list(parts))

    angles = Dihedrals([(0, 1, 2, 3), (4, 5, 6, 7)], 8)
    angles.symmetry = np.array([2.0, 1.0])
    case = stretching(Bond())[0]
    wells = wells_at([chain(0, 1), chain(1.5, 1)], 0.05, angles)
    states = States.of_case(replace(case, system=replace(case.system, wells=wells)))
    xi = np.array([[0, -2], [np.pi, 1], [1.5 - np.pi, 3], [0.75, 1]])
    assert states.of(xi).tolist() == [REACTANT, REACTANT, PRODUCT, NOWHERE]
