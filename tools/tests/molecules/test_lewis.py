"""Small molecules for MMFF94s: from any format, or refused for the true cause."""

import io
import re
from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose
from structure_files import embedded, energy, mol2, write

from diffsim_tools import InputError, load_molecule

Chem = pytest.importorskip("rdkit.Chem.AllChem")

WRITERS = {
    "sdf": Chem.MolToMolBlock,
    "mol": Chem.MolToV3KMolBlock,
    "mol2": mol2,
    "pdb": Chem.MolToPDBBlock,
    "xyz": Chem.MolToXYZBlock,
}


def by_ase(drawn, form):
    ase, text = pytest.importorskip("ase"), io.StringIO()
    symbols = [atom.GetSymbol() for atom in drawn.GetAtoms()]
    atoms = ase.Atoms(symbols, drawn.GetConformer().GetPositions())
    if form == "extxyz":
        atoms.set_initial_charges([atom.GetFormalCharge() for atom in drawn.GetAtoms()])
    pytest.importorskip("ase.io").write(text, atoms, format=form)
    return text.getvalue()


STATING = {name: WRITERS[name] for name in ("sdf", "mol", "pdb")}
STATING["extxyz"] = partial(by_ase, form="extxyz")
SILENT = {name: WRITERS[name] for name in ("mol2", "xyz")}
SILENT |= {
    "ase.xyz": partial(by_ase, form="xyz"),
    "ase.pdb": partial(by_ase, form="proteindatabank"),
}
GROUPS = """[NH3+] C(=O)[O-] NC(N)=[NH2+] [n+]1ccccc1 [n+]1ccsc1 c1c[nH]c[nH+]1 c1cnc(N)[nH+]c1N
    c1nnn[n-]1 c1ccc([O-])cc1 c1c(N(=O)=O)cc(N(=O)=O)cc1N(=O)=O c1ccc(Cl)cc1 N=[N+]=[N-] C#N
    S(C)=O S(N)(=O)=O S(=O)(=O)[O-] S(=O)(=O)[N-]C [S+](C)C [S+](C)(C)=O [S-]
    [P+](C)(C)C OP(=O)([O-])[O-] P(C)(C)=S""".split()


def rdkits_energy(drawn):
    copy = Chem.Mol(drawn)
    types = Chem.MMFFGetMoleculeProperties(copy, "MMFF94s")
    return Chem.MMFFGetMoleculeForceField(copy, types).CalcEnergy()


@pytest.mark.parametrize("seed", [0, *(pytest.param(n, marks=pytest.mark.slow) for n in (1, 2, 3))])
def test_every_format_gives_rdkits_charge_and_energy_or_asks_for_the_charge(seed, tmp_path):
    """Between them, the seeds put each group on a molecule twice, in a random order of atoms."""
    rng = np.random.default_rng(seed)
    groups = np.random.default_rng(seed // 2).permutation([*GROUPS, "F"]).reshape(2, -1, 2)
    for first, second in groups[seed % 2]:
        drawn = embedded(f"C({first})[C@H]9C[C@@H](C{second})C9")
        drawn = Chem.RenumberAtoms(drawn, rng.permutation(drawn.GetNumAtoms()).tolist())
        x, charge = drawn.GetConformer().GetPositions().reshape(1, -1), Chem.GetFormalCharge(drawn)
        for suffix, text in (STATING | SILENT).items():
            path, case = write(tmp_path / f"a.{suffix}", text(drawn)), (first, second, suffix)
            try:
                molecule = load_molecule(path)
            except InputError as error:
                assert suffix in SILENT or not charge, case
                assert "an unusual ion" in str(error) and "-]" in first + second, case
                molecule = load_molecule(path, charge=charge)
            assert sum(molecule.engine.charges) == charge, case
            assert_allclose(
                molecule.potential.energy(x), rdkits_energy(drawn), atol=1e-6, err_msg=str(case)
            )


@pytest.mark.parametrize(
    "separated, usual", [("CC[S+](C)[O-]", "CCS(C)=O"), ("C[P+](C)(C)[S-]", "CP(C)(C)=S")]
)
def test_charges_drawn_apart_give_the_forces_of_a_double_bond(separated, usual, tmp_path):
    drawn, other = embedded(usual), Chem.AddHs(Chem.MolFromSmiles(separated))
    other.AddConformer(drawn.GetConformer())
    molecule = load_molecule(write(tmp_path / "a.sdf", Chem.MolToMolBlock(other)))
    assert_allclose(energy(molecule), rdkits_energy(drawn), atol=0.01)


def test_a_dication_is_not_taken_for_its_neutral_twin(tmp_path):
    drawn = embedded("C[n+]1ccc(cc1)-c1cc[n+](C)cc1")
    path = write(tmp_path / "a.xyz", Chem.MolToXYZBlock(drawn))
    with pytest.raises(InputError, match="give its `charge`"):
        load_molecule(path)
    with pytest.raises(InputError, match="as long as a single one"):
        load_molecule(path, charge=0)
    assert_allclose(energy(load_molecule(path, charge=2)), rdkits_energy(drawn), atol=0.01)


def test_a_nitro_group_does_not_cancel_a_dications_charge(tmp_path):
    path = write(tmp_path / "a.xyz", Chem.MolToXYZBlock(embedded("[NH3+]CC(C[NH3+])N(=O)=O")))
    assert sum(load_molecule(path).engine.charges) == 2


def test_the_charges_that_a_file_marks_choose_the_resonance_form(tmp_path):
    drawn = embedded("C[n+]1ccc(C=Cc2ccc([O-])cc2)cc1")
    marks = "@<TRIPOS>UNITY_ATOM_ATTR\n2 1\ncharge 1\n12 1\ncharge -1\n"
    for name, text in ("a.pdb", Chem.MolToPDBBlock(drawn)), ("a.mol2", mol2(drawn) + marks):
        assert_allclose(
            energy(load_molecule(write(tmp_path / name, text))), rdkits_energy(drawn), atol=0.2
        )


def without_charges(drawn):
    return re.sub(r"M  (CHG|RAD).*\n", "", Chem.MolToMolBlock(drawn))


def test_a_drawing_that_has_lost_its_formal_charges(tmp_path):
    cation = write(tmp_path / "a.sdf", without_charges(embedded("CC[NH3+]")))
    assert sum(load_molecule(cation).engine.charges) == 1
    anion = write(tmp_path / "b.sdf", without_charges(embedded("CCC(=O)[O-]")))
    with pytest.raises(InputError, match="missing hydrogens.*or give the `charge` -1"):
        load_molecule(anion)
    assert sum(load_molecule(anion, charge=-1).engine.charges) == -1


@pytest.mark.parametrize("text", [Chem.MolToMolBlock, without_charges])
@pytest.mark.parametrize("calculator", [None, "gfn2-xtb"])
def test_polar_hydrogens_alone_are_no_radical(text, calculator, tmp_path):
    drawn = Chem.RWMol(embedded("CCCN"))
    for atom in list(drawn.GetAtoms())[::-1]:
        atom.SetNoImplicit(True)
        if atom.GetSymbol() == "H" and atom.GetNeighbors()[0].GetSymbol() == "C":
            drawn.RemoveAtom(atom.GetIdx())
    Chem.SanitizeMol(drawn)
    with pytest.raises(InputError, match="missing hydrogens on carbon"):
        load_molecule(write(tmp_path / "a.sdf", text(drawn)), calculator=calculator)


def test_mmff_warns_that_an_allene_twists_freely(tmp_path, caplog):
    for smiles, warned in ("CC#CC", False), ("CN=C=O", False), ("CC=C=CC", True):
        load_molecule(write(tmp_path / "a.sdf", Chem.MolToMolBlock(embedded(smiles))))
        assert ("no torsion across an allene" in caplog.text) == warned


def test_an_allene_is_not_trained_under_mmff(tmp_path, refused):
    path = write(tmp_path / "a.sdf", Chem.MolToMolBlock(embedded("FCC=C=CF")))
    assert "--calculator" in refused("train", path, path, "--out", tmp_path / "run")


def test_an_unusual_ion_needs_its_charge(tmp_path):
    path = write(tmp_path / "a.xyz", Chem.MolToXYZBlock(embedded("[O-]c1ccccc1")))
    with pytest.raises(InputError, match="short of a hydrogen.*`charge`"):
        load_molecule(path)
    assert sum(load_molecule(path, charge=-1).engine.charges) == -1


def flat(drawn):
    Chem.Compute2DCoords(drawn)
    return drawn


def salt():
    chloride = embedded("[Cl-]")
    chloride.GetConformer().SetPositions(np.full((1, 3), 4.0))
    return Chem.CombineMols(embedded("CC[NH3+]"), chloride)


def without_two_hydrogens():
    """Its bonds would do for an alkene, but its shape would not."""
    drawn = Chem.RWMol(embedded("CCCC"))
    for carbon in 2, 1:
        near = drawn.GetAtomWithIdx(carbon).GetNeighbors()
        drawn.RemoveAtom(max(atom.GetIdx() for atom in near))
    return drawn


FAULTS = {
    "missing hydrogens": lambda: Chem.RemoveHs(embedded("CC(=O)Nc1ccccc1")),
    "missing hydrogens.* at ": without_two_hydrogens,
    "flat 2D drawing;": lambda: flat(embedded("CC1CCCCC1")),
    "flat 2D drawing; give": lambda: flat(embedded("c1ccccc1-c1ccccc1")),
    "missing hydrogens.*C1": lambda: flat(Chem.MolFromSmiles("CCCO")),
    "no coordinates.*addCoords=True": lambda: Chem.AddHs(Chem.RemoveHs(embedded("CCCO"))),
    "salt": salt,
    "element B": lambda: embedded("CB(O)O"),
}


@pytest.mark.parametrize("cause", FAULTS)
@pytest.mark.parametrize("suffix", ["sdf", "pdb"])
def test_faults_are_named(cause, suffix, tmp_path):
    drawn = FAULTS[cause]()
    drawn.UpdatePropertyCache()
    with pytest.raises(InputError, match=cause):
        load_molecule(write(tmp_path / f"a.{suffix}", WRITERS[suffix](drawn)))


def test_a_molecule_that_is_truly_planar_loads(tmp_path):
    drawn = embedded("O=CC=CO")
    xyz = drawn.GetConformer().GetPositions()
    planar = (xyz - xyz.mean(axis=0)) @ np.linalg.svd(xyz - xyz.mean(axis=0))[2].T * [1, 1, 0]
    drawn.GetConformer().SetPositions(planar)
    assert len(load_molecule(write(tmp_path / "a.sdf", Chem.MolToMolBlock(drawn))).atoms) == 9
