"""The product: matched to the reactant atom by atom, or refused with the difference named."""

import io
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import pdist
from scipy.spatial.transform import Rotation
from structure_files import ALANINE, ATOMS, BETA, C7AX, embedded, pdb, write, xyz_text

from diffsim_tools import InputError
from diffsim_tools.molecules.bond_graph import BondGraph
from diffsim_tools.molecules.molecule import Atom
from diffsim_tools.molecules.pairs import load_pair, relaxed_pair
from diffsim_tools.molecules.trajectories import pdb_text

IBUPROFEN = "CC(C)Cc1ccc(cc1)[C@H](C)C(=O)O"


@pytest.fixture
def Chem():
    return pytest.importorskip("rdkit.Chem.AllChem")


@pytest.fixture
def pair(Chem, tmp_path):
    def load(*drawn, **choices):
        blocks = map(Chem.MolToMolBlock, drawn)
        paths = (write(tmp_path / f"{n}.sdf", text) for n, text in enumerate(blocks))
        return load_pair(*paths, **choices)

    return load


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "smiles, bond", [(IBUPROFEN, (1, 3, 4, 5)), ("CC(C)(C)CC1CCC(C(F)(F)F)CC1", (1, 4, 5, 6))]
)
def test_of_symmetric_matches_the_one_that_changes_least_is_taken(smiles, bond, seed, Chem, pair):
    product = Chem.Mol(reactant := embedded(smiles))
    conformer = product.GetConformer()
    Chem.SetDihedralDeg(conformer, *bond, Chem.GetDihedralDeg(conformer, *bond) + 50)
    order = np.random.default_rng(seed).permutation(product.GetNumAtoms()).tolist()
    _, given = pair(reactant, Chem.RenumberAtoms(product, order))
    assert_allclose(given[1], conformer.GetPositions().ravel(), atol=1e-4)


def test_like_groups_that_are_swapped_are_put_back(Chem, pair):
    drawn = embedded("CC(C)CO")
    methyls = [
        [n, *(a.GetIdx() for a in drawn.GetAtomWithIdx(n).GetNeighbors()[1:])] for n in (0, 2)
    ]
    swapped, xyz = Chem.Mol(drawn), drawn.GetConformer().GetPositions()
    xyz[sum(methyls, [])] = xyz[sum(methyls[::-1], [])]
    swapped.GetConformer().SetPositions(xyz)
    _, given = pair(drawn, swapped)
    assert_allclose(given[1], given[0])


def test_a_ring_turned_by_half_a_circle_is_kept(Chem, pair):
    product = Chem.Mol(reactant := embedded("CCc1ccccc1"))
    conformer = product.GetConformer()
    Chem.SetDihedralDeg(conformer, 0, 1, 2, 3, Chem.GetDihedralDeg(conformer, 0, 1, 2, 3) + 180)
    assert_allclose(pair(reactant, product)[1][1], conformer.GetPositions().ravel(), atol=1e-4)


@pytest.mark.parametrize(
    "reactant, product, cause",
    [
        ("O=c1cccc[nH]1", "Oc1ccccn1", "a tautomer"),
        ("CCC(=O)O", "CCC(=O)[O-]", "is C3H5O2 but .* is C3H6O2.* protonation state"),
        ("CCN", "CC[NH3+]", "is C2H8N but .* is C2H7N.* protonation state"),
        ("CCCO", "CCOC", "isomer .*`calculator`"),
        ("CCCO", "CCCS", "is C3H8S but .* is C3H8O"),
        ("C[C@H](O)CC", "C[C@@H](O)CC", "opposite chirality at MOL1:C2"),
        ("C[C@H]1CC[C@H](C)CC1", "C[C@H]1CC[C@@H](C)CC1", "opposite chirality"),
    ],
)
def test_a_difference_is_named(reactant, product, cause, pair):
    with pytest.raises(InputError, match=cause):
        pair(embedded(reactant), embedded(product))


def allene(Chem, smiles, twist):
    drawn = embedded(smiles)
    xyz, ends = (
        drawn.GetConformer().GetPositions(),
        drawn.GetSubstructMatch(Chem.MolFromSmarts("*C=C=C*")),
    )
    angle = np.radians(
        twist - Chem.GetDihedralDeg(drawn.GetConformer(), *np.delete(ends, 2).tolist())
    )
    axis, distances = xyz[ends[3]] - xyz[ends[1]], Chem.GetDistanceMatrix(drawn)
    turn, beyond = (
        Rotation.from_rotvec(angle * axis / np.linalg.norm(axis)),
        distances[ends[3]] < distances[ends[1]],
    )
    xyz[beyond] = turn.apply(xyz[beyond] - xyz[ends[3]]) + xyz[ends[3]]
    drawn.GetConformer().SetPositions(xyz)
    return drawn


def test_an_allene_has_a_chirality_unless_an_end_has_like_groups(Chem, pair):
    with pytest.raises(InputError, match="opposite chirality"):
        pair(allene(Chem, "FC=C=CC", 90), allene(Chem, "FC=C=CC", -90))
    _, given = pair(allene(Chem, "FC(F)=C=CC", 90), allene(Chem, "FC(F)=C=CC", -90))
    distances = [pdist(x.reshape(-1, 3)) for x in given]
    assert_allclose(*distances, atol=0.2)


def test_one_file_can_hold_both_structures(Chem, tmp_path, refused):
    drawn = [embedded("ClCCCBr", seed) for seed in (1, 2, 3)]
    blocks = [Chem.MolToMolBlock(each) + "$$$$\n" for each in drawn]
    xyz = np.array([each.GetConformer().GetPositions().ravel() for each in drawn])
    two, three = (write(tmp_path / f"{n}.sdf", "".join(blocks[:n])) for n in (2, 3))
    assert_allclose(load_pair(two)[1], xyz[:2], atol=1e-4)
    assert_allclose(load_pair(three, models=(3, 2))[1], xyz[[2, 1]], atol=1e-4)
    for files in [two, two], [three]:
        assert "used twice" in (line := refused("train", *files)) and "--models 1 2" in line
    assert "no model 4" in refused("train", two, "--models", 1, 4, three)
    assert "only one structure" in refused("train", write(tmp_path / "1.sdf", blocks[0]))


def test_one_molecule_in_two_orders_is_a_reaction_only_if_the_atoms_move_less(Chem, pair):
    pytest.importorskip("tblite")

    def reacts(*drawn, **choices):
        molecule, given = pair(*drawn, calculator="gfn2-xtb", **choices)
        return BondGraph(replace(molecule, positions=given[1])).bonds != BondGraph(molecule).bonds

    anti, gauche = embedded("CCCC"), embedded("C(C)CC")
    Chem.SetDihedralDeg(anti.GetConformer(), 0, 1, 2, 3, 180)
    Chem.SetDihedralDeg(gauche.GetConformer(), 1, 0, 2, 3, 65)
    assert not reacts(anti, gauche) and reacts(anti, gauche, keep_order=True)
    acid = embedded("OC=O")
    assert reacts(acid, Chem.RenumberAtoms(acid, [2, 1, 0, 3, 4]))  # its proton hops


def test_names_that_are_cut_to_four_columns_stay_unique():
    app = pytest.importorskip("openmm.app")
    atoms = tuple(Atom(f"{a.element}{n}", a.element, "MOL", 1) for n, a in enumerate(ATOMS, 1001))
    text = pdb_text(replace(ALANINE, atoms=atoms), BETA.reshape(1, -1))
    topology = app.PDBFile(io.StringIO(text)).topology
    assert (topology.getNumAtoms(), topology.getNumBonds()) == (22, 21)


def test_a_flat_peptide_is_refused(tmp_path):
    pytest.importorskip("openmm")
    good, flat = write(tmp_path / "a.pdb", pdb(ATOMS, BETA)), tmp_path / "flat.pdb"
    write(flat, pdb(ATOMS, BETA @ np.linalg.svd(BETA)[2].T * [1, 1, 0]))
    for files in (good, flat), (flat, good):
        with pytest.raises(InputError, match="flat.pdb is a flat 2D drawing"):
            load_pair(*files)


def test_a_structure_that_relaxes_to_the_other_chirality_is_refused():
    xyz = C7AX.copy()
    centre = xyz[[6, 9, 10]].mean(axis=0)
    xyz[8] = centre - 0.1 * (xyz[8] - centre)  # CA, pushed just past three of its neighbours
    with pytest.raises(InputError, match="product relaxes to the other chirality at ALA2:CA"):
        relaxed_pair(ALANINE, np.array([BETA.ravel(), xyz.ravel()]))


def test_with_a_calculator_the_bonds_may_differ(tmp_path):
    pytest.importorskip("tblite")
    hcn = write(tmp_path / "hcn.xyz", xyz_text("HCN", [[0, 0, -1.1], [0, 0, 0], [0, 0, 1.2]]))
    hnc = write(tmp_path / "hnc.xyz", xyz_text("CNH", [[0, 0, 0], [0, 0, 1.2], [0, 0, 2.2]]))
    molecule, given = load_pair(hcn, hnc, calculator="gfn2-xtb")
    minima = relaxed_pair(molecule, given)
    bonds = [BondGraph(replace(molecule, positions=x)).bonds for x in minima]
    assert bonds == [[(0, 1), (1, 2)], [(0, 2), (1, 2)]]
    assert_allclose(np.diff(molecule.potential.energy(minima)), 20.0, atol=0.1)
    assert pdb_text(molecule, minima).count("CONECT") == 1
    water = write(tmp_path / "water.xyz", xyz_text("HOH", [[1, 0, 0], [0, 0, 0], [0, 1, 0]]))
    with pytest.raises(InputError, match="is H2O but .* is CHN"):
        load_pair(hcn, water, calculator="gfn2-xtb")
