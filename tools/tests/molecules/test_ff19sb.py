"""A peptide gets ff19SB's energy whatever its atoms are called, and in whatever order."""

import numpy as np
import pytest
from helpers import assert_matches, openmm_values
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation
from structure_files import ALANINE, ATOMS, BETA, C7AX, embedded, energy, pdb, write, xyz_text

from diffsim_tools import InputError, load_molecule
from diffsim_tools.molecules.bond_graph import BondGraph
from diffsim_tools.molecules.ff19sb import _force_field
from diffsim_tools.molecules.geometry import cell_vectors
from diffsim_tools.molecules.molecule import Atom
from diffsim_tools.molecules.pairs import load_pair

app = pytest.importorskip("openmm.app")

ENERGIES = ALANINE.potential.energy(np.array([BETA, C7AX]).reshape(2, -1))
HYDROGENS_LAST = sorted(range(22), key=lambda n: ATOMS[n].element == "H")
KINDS = {
    "hydrogen names": (
        [a._replace(name=f"H{n:02d}") if a.element == "H" else a for n, a in enumerate(ATOMS)],
        range(22),
    ),
    "hydrogens last": (ATOMS, HYDROGENS_LAST),
    "hydrogens in a residue of their own": (
        [Atom("H", "H", "UNK", 0) if a.element == "H" else a for a in ATOMS],
        HYDROGENS_LAST,
    ),
    "one residue": (
        [Atom(f"{a.element}{n}", a.element, "UNL", 1) for n, a in enumerate(ATOMS)],
        range(22),
    ),
    "from the C terminus": (ATOMS, range(21, -1, -1)),
}


@pytest.mark.parametrize("kind", KINDS)
def test_names_and_order_do_not_matter(kind, tmp_path):
    atoms, order = KINDS[kind]
    order = list(order)
    molecule = load_molecule(write(tmp_path / "a.pdb", pdb([atoms[n] for n in order], BETA[order])))
    assert_allclose(energy(molecule), ENERGIES[0], atol=1e-8)
    assert_allclose(molecule.positions, BETA[order].ravel())  # exports count atoms as the file does
    assert [str(molecule.atoms[n]) for n in BondGraph(molecule).stereocentres()] == ["ALA2:CA"]


def test_the_tables_are_as_older_checkpoints_digest_them(tmp_path):
    data = load_molecule(write(tmp_path / "a.pdb", pdb(ATOMS, BETA))).to_json()
    assert "engine" not in data
    for name, table in ALANINE.to_json()["parameters"].items():  # row for row
        assert_allclose(data["parameters"][name], table, rtol=1e-12)


def scrambled(rng, xyz):
    """A PDB file's text, with the molecule renamed, reordered, moved and wrapped, or not."""
    atoms, order, box = ATOMS, np.arange(22), None
    if rng.random() < 0.7:
        names = rng.choice(["", "A", "B", "L", "1", "G2", "X"], 22)
        atoms = [a._replace(name=a.element + name) for a, name in zip(atoms, names, strict=True)]
    elif rng.random() < 0.5:  # the right names on the wrong hydrogens
        hydrogens = [n for n, atom in enumerate(atoms) if atom.element == "H"]
        swap = dict(zip(hydrogens, rng.permutation(hydrogens), strict=True))
        atoms = [atoms[swap.get(n, n)] for n in range(22)]
    if rng.random() < 0.3:
        atoms = [a._replace(residue="GLY", number=1) for a in atoms]
    if rng.random() < 0.7:
        order = rng.permutation(22)
    xyz = Rotation.random(random_state=rng).apply(xyz) + rng.uniform(-9, 9, 3)
    if rng.random() < 0.7:
        box = *rng.integers(14, 30, 3), *rng.integers(70, 110, 3)
        cell = cell_vectors(box[:3], box[3:])
        xyz = xyz @ np.linalg.inv(cell) % 1 @ cell
    return pdb([atoms[n] for n in order], xyz[order], box, elements=rng.random() < 0.5)


@pytest.mark.parametrize("seed", range(12))
def test_renamed_reordered_moved_and_wrapped_gives_the_same_energy(seed, tmp_path):
    rng = np.random.default_rng(seed)
    a, b = (write(tmp_path / f"{n}.pdb", scrambled(rng, x)) for n, x in enumerate([BETA, C7AX]))
    molecule, given = load_pair(a, b)
    assert_allclose(molecule.potential.energy(given), ENERGIES, atol=0.02)  # three decimals of Å


PEPTIDES = {
    "LYN": "CC(=O)N[C@@H](CCCCN)C(=O)NC",
    "HID": "CC(=O)N[C@@H](Cc1cnc[nH]1)C(=O)NC",
    "HIP": "CC(=O)N[C@@H](Cc1c[nH+]c[nH]1)C(=O)NC",
    "ASH": "CC(=O)N[C@@H](CC(=O)O)C(=O)NC",
    "CYM": "CC(=O)N[C@@H](C[S-])C(=O)NC",
    "ASN NHE": "CC(=O)N[C@@H](CC(N)=O)C(N)=O",
    "NPRO CGLY": "[NH2+]1CCC[C@H]1C(=O)NCC(=O)[O-]",
    "CYX CYX": "CC(=O)N[C@H]1CSSC[C@@H](C(=O)NC)NC1=O",
    "GLY GLY GLY GLY": "N1CC(=O)NCC(=O)NCC(=O)NCC1=O",
}


@pytest.mark.parametrize(
    "residues",
    [r if r in ("LYN", "CYX CYX") else pytest.param(r, marks=pytest.mark.slow) for r in PEPTIDES],
)
def test_other_residues_termini_and_bridges(residues, tmp_path):
    """The reference is OpenMM's, told the true bonds. Its file has the names, but no CONECT."""
    drawn = embedded(PEPTIDES[residues])
    elements, xyz = [a.GetSymbol() for a in drawn.GetAtoms()], drawn.GetConformer().GetPositions()
    molecule = load_molecule(write(tmp_path / "a.xyz", xyz_text(elements, xyz)))
    order = sorted(range(len(xyz)), key=lambda n: molecule.atoms[n].number)
    topology, added = app.Topology(), {}
    chain, made = topology.addChain(), {}
    for n in order:
        name, element, residue, number = molecule.atoms[n]
        if number not in made:
            made[number] = topology.addResidue(residue, chain)
        added[n] = topology.addAtom(name, app.Element.getBySymbol(element), made[number])
    for bond in drawn.GetBonds():
        topology.addBond(added[bond.GetBeginAtomIdx()], added[bond.GetEndAtomIdx()])
    force_field = _force_field()
    templates = [template.name for template in force_field.getMatchingTemplates(topology)]
    assert [name for name in templates if name not in ("ACE", "NME")] == residues.split()
    x = xyz[order].reshape(1, -1)
    reference = openmm_values(force_field.createSystem(topology), x)
    assert_allclose(energy(molecule), reference[0], atol=1e-3)  # impropers follow the bonds' order
    atoms = [molecule.atoms[n] for n in order]
    amber = [a._replace(residue=templates[a.number - 1][-3:]) for a in atoms]
    named = load_molecule(write(tmp_path / "a.pdb", pdb(amber, xyz[order])))
    assert_matches(named.potential, x, *reference)


def test_a_hydrogen_that_is_really_missing_is_named(tmp_path):
    for lost, where in (7, "ALA2:N .* missing hydrogens"), (20, "missing hydrogens.* NME3:C"):
        text = pdb(ATOMS[:lost] + ATOMS[lost + 1 :], np.delete(BETA, lost, axis=0))
        with pytest.raises(InputError, match=where):
            load_molecule(write(tmp_path / "a.pdb", text))


def test_a_chain_without_its_cap_is_named(tmp_path):
    with pytest.raises(InputError, match="ALA2:C .* lacks a bond.* cap it"):
        load_molecule(write(tmp_path / "a.pdb", pdb(ATOMS[:16], BETA[:16])))
