"""The descriptors that two structures lead to."""

import numpy as np
import pytest
from helpers import TOOLS
from numpy.testing import assert_allclose

from descriptors import difference
from diffsim_tools.molecules.bond_graph import BondGraph
from diffsim_tools.molecules.molecule import alanine_dipeptide
from diffsim_tools.molecules.pairs import load_pair
from diffsim_tools.setup.dihedrals import Pair, dihedrals_of


def chosen(name):
    pytest.importorskip("openmm")
    folder = TOOLS / "benchmarks/pairs" / name
    molecule, given = load_pair(folder / "a.pdb", folder / "b.pdb", *folder.glob("*.prmtop"))
    turns = Pair(BondGraph(molecule), given).candidates()
    return {" ".join(molecule.atoms[n].name for n in t.atoms): t for t in turns}, molecule


def test_alanine_has_phi_and_psi_but_no_amide_or_methyl():
    molecule, minima = alanine_dipeptide()
    turns = Pair(BondGraph(molecule), minima).candidates()
    assert [turn.atoms for turn in turns] == [[4, 6, 8, 14], [6, 8, 14, 16]]


def test_an_amide_counts_if_it_turns_and_a_phenyl_repeats():
    turns, molecule = chosen("paracetamol")
    assert list(turns) == ["C1 C2 N1 C3", "C2 N1 C3 C4"]
    descriptor = dihedrals_of(list(turns.values()), len(molecule.atoms))
    assert_allclose(difference(descriptor, np.array([3.0, np.pi + 0.1]), 0), [3, 0.1])


def test_a_ring_flip_has_the_six_ring_bonds():
    turns, _ = chosen("methylcyclohexane")
    assert len(turns) == 6 and not any("C1" in name.split() for name in turns)


def test_a_hydrogen_counts_only_if_it_turns():
    assert "C2 C1 O2 H1" in chosen("ibuprofen")[0]
    assert not any("H" in name for name in chosen("paracetamol")[0])  # not its phenol's


def test_a_cis_amide_is_a_descriptor_so_that_it_can_be_held():
    turns, _ = chosen("phenylalanine")
    assert turns["CH3 C N CA"].change < 0.3 and len(turns) == 5
