"""The path of a reaction, its distances and its restraint."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import TOOLS
from numpy.testing import assert_allclose

from descriptors import Distances
from diffsim_tools.molecules.bond_graph import BondGraph
from diffsim_tools.molecules.molecule import Atom, Molecule
from diffsim_tools.molecules.pairs import load_pair, relaxed_pair
from diffsim_tools.setup.descriptor_selection import GAIN, BarrierFrame, select_descriptors
from diffsim_tools.setup.model_hessians import unbonded
from diffsim_tools.setup.reaction_paths import path_of_reaction
from diffsim_tools.setup.reactions import Reaction
from diffsim_tools.setup.saddles import Search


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
    graph = BondGraph(replace(molecule, positions=minima[0]))
    return Reaction(molecule, minima), Search(molecule.potential, graph, minima, reacts=True)


def test_a_path_leads_from_one_structure_over_the_saddle_to_the_other():
    reaction, search = searched("formamide")
    path = path_of_reaction(reaction, search, 0.6)
    (saddle,), xi = search.found, Distances(reaction.changed, reaction.count)
    assert_allclose(xi.at(saddle.x[None]).value, 1.34, atol=0.02)
    assert search.potential.energy(path.frames).max() == search.at(saddle.x)[0]
    ends, minima = (np.sort(xi.at(x).value, axis=0) for x in (path.frames[[0, -1]], search.minima))
    assert_allclose(ends, minima, atol=0.05)


def test_there_is_no_path_if_no_saddle_is_found(monkeypatch):
    monkeypatch.setattr(Search, "_climb", lambda *_: None)
    assert path_of_reaction(*searched("formamide"), 0.6) is None


def test_no_distance_is_added_twice():
    molecule, minima = hcn()
    x = np.array([1.1, 0, 0.3, 0, 0, 0, 0, 0, 1.2])
    reaction, H = Reaction(molecule, minima), 30 * unbonded(list("HCN"), x)
    slope = BarrierFrame(x, np.eye(9)[2], H, 0.6)  # so stiff that no one distance holds it
    rows = [list(pair) for pair in reaction.distances()]
    assert slope.held(rows, slope.jacobian(reaction.nearby()))[1].max() > GAIN
    assert select_descriptors([slope], rows, reaction.nearby()) == []


@pytest.mark.slow
def test_a_group_that_must_twist_at_the_saddle_adds_distances():
    reaction, search = searched("acetaldehyde")
    rows = path_of_reaction(reaction, search, 0.6).rows
    assert [5, 6] in rows or [4, 6] in rows  # from the hydrogen that leaves to one that stays


def test_the_model_hessian_is_stiff_along_a_bond_and_lets_the_whole_molecule_move():
    H = unbonded(list("HCN"), np.array([0, 0, -1.06, 0, 0, 0, 0, 0, 1.14]))
    shift, sideways = np.tile([0.0, 0, 1], 3), np.eye(9)[0]
    assert_allclose(H, H.T)
    assert np.linalg.eigvalsh(H).min() > 0 and shift @ H @ shift < 1
    assert H[2, 2] > 10 * sideways @ H @ sideways > 100


def test_a_reaction_has_its_distances_and_a_restraint_outside_the_wells():
    molecule, minima = hcn()
    reaction = Reaction(molecule, minima)
    assert reaction.distances() == [(0, 1), (0, 2), (1, 2)]
    frames = minima.repeat(50, axis=0) + np.random.default_rng(0).normal(0, 0.02, (100, 9))
    saddle, adrift = ([x, 0, z, 0, 0, 0, 0, 0, 1.2] for x, z in [(1.1, 0.38), (1.9, 0.6)])
    restraint = reaction.restraint(frames)
    assert not restraint.energy(np.array([*frames, saddle])).any()
    assert restraint.energy(np.array([adrift]))[0] > 10
