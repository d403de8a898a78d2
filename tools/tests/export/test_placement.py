"""Finding the run's molecule in the user's system."""

import numpy as np
import pytest
from helpers import FIXTURES, diffsim

from diffsim_tools import InputError
from diffsim_tools.export.source import load_source
from diffsim_tools.molecules.geometry import perceive_bonds

app = pytest.importorskip("openmm.app")
ALANINE, REACTION = FIXTURES / "format1" / "alanine", FIXTURES / "format2" / "reaction"
WATER = [("O", "O"), ("H1", "H"), ("H2", "H")], [(0, 1), (0, 2)]


def molecule_of(run, order=None):
    """(names and elements, bonds), with the run's atom order[n] as the nth."""
    stored = load_source(run).molecule
    order = range(len(stored["atoms"])) if order is None else order
    atoms = [tuple(stored["atoms"][n][:2]) for n in order]
    xyz = np.reshape(stored["positions"], (-1, 3))[order]
    return atoms, perceive_bonds([element for _, element in atoms], xyz)


def topology_of(*molecules):
    topology = app.Topology()
    chain = topology.addChain()
    for atoms, bonds in molecules:
        residue = topology.addResidue("MOL", chain)
        added = [topology.addAtom(n, app.Element.getBySymbol(e), residue) for n, e in atoms]
        for i, j in bonds:
            topology.addBond(added[i], added[j])
    return topology


def test_a_shuffled_molecule_is_found_after_waters(caplog):
    order = np.random.default_rng(0).permutation(22)
    topology = topology_of(*[WATER] * 100, molecule_of(ALANINE, order), WATER)
    assert load_source(ALANINE, topology=topology).place == list(300 + np.argsort(order))
    assert not caplog.text


def test_like_atoms_with_other_names_are_taken_in_order(caplog):
    atoms, bonds = molecule_of(run := FIXTURES / "format2" / "paracetamol")
    topology = topology_of(WATER, ([("X", element) for _, element in atoms], bonds))
    assert load_source(run, topology=topology).place == list(range(3, 23))
    assert "taken in order" in caplog.text  # a dihedral ends on one side of the ring


def test_atoms_choose_among_copies_and_are_checked():
    topology = topology_of(WATER, *[molecule_of(ALANINE)] * 2)
    with pytest.raises(InputError, match="2 times"):
        load_source(ALANINE, topology=topology)
    assert load_source(ALANINE, atoms=range(25, 47), topology=topology).place == list(range(25, 47))
    for first, cause in (0, "elements and bonds"), (26, "only 47 atoms"):
        with pytest.raises(InputError, match=cause):
            load_source(ALANINE, atoms=range(first, first + 22), topology=topology)


def test_an_isomer_is_refused():
    atoms, bonds = molecule_of(ALANINE)
    moved = [(5, 7) if bond == (6, 7) else bond for bond in bonds]  # a hydrogen from N to O
    with pytest.raises(InputError, match="no molecule in the topology"):
        load_source(ALANINE, topology=topology_of((atoms, moved)))


@pytest.mark.parametrize("bonds", [[], [(0, 1), (1, 2)], [(0, 2), (1, 2)]])
def test_a_reaction_may_have_any_bonds(bonds):
    topology = topology_of(WATER, (molecule_of(REACTION)[0], bonds))
    assert load_source(REACTION, topology=topology).place == [3, 4, 5]


def test_from_the_command(tmp_path, refused):
    flags, pdb = ("export", REACTION, "--plumed", tmp_path / "bias.dat"), tmp_path / "box.pdb"
    with open(pdb, "w", encoding="ascii") as file:
        app.PDBFile.writeFile(topology_of(WATER, molecule_of(REACTION)), np.eye(6, 3), file)
    for where in ("--topology", pdb), ("--atoms", "4,5-6"):
        diffsim(*flags, *where)
        assert "ds_d1: DISTANCE ATOMS=4,5\n" in (tmp_path / "bias.dat").read_text("ascii")
    for atoms, cause in {"1-4": "has 3", "0-2": "before", "1,1,2": "repeated", "a": "read"}.items():
        assert cause in refused(*flags, "--atoms", atoms)
    assert "cannot read" in refused(*flags, "--topology", tmp_path / "missing.pdb")
    assert ".prmtop" in refused(*flags, "--topology", tmp_path / "box.gro")
