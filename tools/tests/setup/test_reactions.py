"""The path of a reaction, its distances and its restraint."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import TOOLS
from numpy.testing import assert_allclose

from descriptors import Distances
from diffsim_tools.molecules.molecule import Atom, Molecule
from diffsim_tools.molecules.pairs import load_pair, relaxed_pair
from diffsim_tools.network import reactive
from diffsim_tools.setup.descriptor_selection import GAIN, BarrierFrame, select_descriptors
from diffsim_tools.setup.path_descriptors import distances_along
from diffsim_tools.setup.path_search import search_reaction
from diffsim_tools.setup.reactions import Reaction


def hcn():
    class Calculator:  # a molecule with an engine and no bonds is reactive
        pass

    atoms = tuple(Atom(symbol, symbol, "MOL", 1) for symbol in "HCN")
    minima = np.array([[0, 0, -1.06, 0, 0, 0, 0, 0, 1.14], [0, 0, 2.16, 0, 0, 0, 0, 0, 1.16]])
    return replace(Molecule(atoms, np.ones(3), None, minima[0]), engine=Calculator()), minima


def searched(name):
    pytest.importorskip("tblite")
    files = (TOOLS / "benchmarks/pairs" / name / f"{end}.xyz" for end in "ab")
    molecule, given = load_pair(*files, calculator="gfn2-xtb")
    minima = relaxed_pair(molecule, given)
    return molecule, Reaction(molecule, minima), search_reaction(molecule, minima)


@pytest.mark.parametrize("name, barrier", [("formamide", 39.3), ("methyl-isocyanide", 64.7)])
def test_a_path_leads_from_one_structure_over_the_saddle_to_the_other(name, barrier):
    molecule, reaction, search = searched(name)
    (step,), xi = search.paths[0].steps, Distances(reaction.changed, reaction.count)
    assert_allclose(step.barriers[0], barrier, atol=0.2)
    assert np.abs(molecule.potential.gradient(step.frames[[step.top]])).max() < 2
    assert_allclose(xi.at(step.frames[[0, -1]]).value, xi.at(reaction.minima).value, atol=0.05)


def test_there_is_no_path_if_no_saddle_is_found(monkeypatch):
    monkeypatch.setattr(reactive, "steps_near", lambda *_: [])
    assert searched("formamide")[2].paths == ()


def test_no_distance_is_added_twice():
    molecule, minima = hcn()
    x = np.array([1.1, 0, 0.3, 0, 0, 0, 0, 0, 1.2])
    reaction, H = Reaction(molecule, minima), 30_000 * np.eye(9)
    slope = BarrierFrame(x, np.eye(9)[2], H, 0.6)  # so stiff that no one distance holds it
    rows = [list(pair) for pair in reaction.distances()]
    assert slope.held(rows, slope.jacobian(reaction.nearby()))[1].max() > GAIN
    assert select_descriptors([slope], rows, reaction.nearby()) == []


@pytest.mark.slow
def test_a_group_that_must_twist_at_the_saddle_adds_distances():
    molecule, reaction, search = searched("acetaldehyde")
    rows, _ = distances_along(reaction, molecule.potential, search, 0.6)
    assert [5, 6] in rows or [4, 6] in rows  # from the hydrogen that leaves to one that stays


def test_a_reaction_has_its_distances_and_a_restraint_outside_the_wells():
    molecule, minima = hcn()
    reaction = Reaction(molecule, minima)
    assert reaction.distances() == [(0, 1), (0, 2), (1, 2)]
    frames = minima.repeat(50, axis=0) + np.random.default_rng(0).normal(0, 0.02, (100, 9))
    saddle, adrift = ([x, 0, z, 0, 0, 0, 0, 0, 1.2] for x, z in [(1.1, 0.38), (1.9, 0.6)])
    restraint = reaction.restraint(frames)
    assert not restraint.energy(np.array([*frames, saddle])).any()
    assert restraint.energy(np.array([adrift]))[0] > 10
