"""What the bonds say."""

import pytest

from diffsim_tools import load_molecule
from diffsim_tools.molecules.bond_graph import BondGraph


@pytest.fixture(scope="module")
def beta(pdbs):
    return load_molecule(pdbs / "beta.pdb")


def test_the_bond_graph(beta, tmp_path):
    from peptides import write_pdb

    graph = BondGraph(beta)
    assert graph.stereocentres() == [8] and len(graph.peptide_bonds()) == 2
    write_pdb(tmp_path / "phe.pdb", ["GLY", "PHE"], [-80, 70] * 2)
    graph = BondGraph(load_molecule(tmp_path / "phe.pdb"))
    assert len(graph.peptide_bonds()) == 3 and len(graph.stereocentres()) == 1


def test_symmetry_classes(alanine):
    kinds = BondGraph(alanine).kinds
    assert kinds[0] == kinds[2] == kinds[3] != kinds[11]  # each methyl's hydrogens
    assert len(set(kinds)) == 22 - 3 * 2
