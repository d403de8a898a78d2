"""Descriptors are chosen at the minima, and a failed force never passes for one."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from structure_files import embedded, write, xyz_text

from diffsim_tools import InputError, load_molecule
from diffsim_tools.molecules.bond_graph import BondGraph
from diffsim_tools.molecules.pairs import load_pair, relax
from diffsim_tools.setup import prepare, well_fitting
from diffsim_tools.setup.dihedrals import Pair
from potentials import Harmonic

Chem = pytest.importorskip("rdkit.Chem.AllChem")


class Failing(Harmonic):
    def __init__(self, calls):
        super().__init__([1, 30], [2, 3])
        self.failing, self.calls = calls, 0

    def gradient(self, x):
        self.calls += 1
        return super().gradient(x) * (np.nan if self.calls in self.failing else 1)


@pytest.mark.parametrize("calls", [[1], [2], [3], [2, 3, 5]])
def test_relaxing_goes_on_after_a_failed_force(calls):
    assert_allclose(relax(Failing(calls), np.zeros(2)), [2, 3], atol=1e-5)


class FailingScf(Failing):
    """As an engine fails: the energy is lost with the forces."""

    fallible = True

    def energy(self, x):
        return super().energy(x) * (np.nan if self.calls + 1 in self.failing else 1)


def test_a_failed_scf_leaves_no_false_minimum_whenever_it_comes():
    for call in range(2, 9):
        assert_allclose(relax(FailingScf([call]), np.zeros(2)), [2, 3], atol=1e-5)


def test_forces_that_keep_failing_are_named():
    with pytest.raises(InputError, match="forces fail again and again.*SCF"):
        relax(Failing(range(3, 99)), np.zeros(2))


def test_a_nitrile_that_is_bent_as_given_ends_no_dihedral(tmp_path, monkeypatch, caplog):
    anti, gauche = embedded("CCCC#N"), embedded("CCCC#N")
    Chem.SetDihedralDeg(anti.GetConformer(), 0, 1, 2, 3, 180)
    Chem.SetDihedralDeg(gauche.GetConformer(), 0, 1, 2, 3, 65)
    Chem.SetAngleDeg(anti.GetConformer(), 2, 3, 4, 160)
    files = (
        write(tmp_path / f"{n}.sdf", Chem.MolToMolBlock(m)) for n, m in enumerate([anti, gauche])
    )
    molecule, given = load_pair(*files)
    monkeypatch.setattr(well_fitting, "WELL_STEPS", well_fitting.WARMING)
    assert prepare.prepare(molecule, given).labels == (molecule.label(range(4)),)
    with pytest.raises(InputError, match="three atoms in a line"):
        prepare.prepare(molecule, given, [["2", "3", "4", "5"]])


@pytest.mark.parametrize("ends, expected", [("FHFH", [[4, 0, 3, 6]]), ("FHHH", [])])
def test_a_cumulene_turns_across_its_straight_bonds(ends, expected, tmp_path):
    chain = [[0, 0, 1.3 * n] for n in range(4)]
    z = np.array([*chain, [1, 0, -0.6], [-1, 0, -0.6], [1, 0, 4.5], [-1, 0, 4.5]])
    molecule = load_molecule(write(tmp_path / "a.xyz", xyz_text("CCCC" + ends, z)))
    e = z[[0, 1, 2, 3, 4, 5, 7, 6]]
    turns = Pair(BondGraph(molecule), np.array([z.ravel(), e.ravel()])).candidates()
    assert [turn.atoms for turn in turns] == expected
