"""A calculator gets the charge and spin that a file states, and none that the file belies."""

import numpy as np
import pytest
from structure_files import embedded, mol2, write, xyz_text

from diffsim_tools import InputError, load_molecule
from diffsim_tools.molecules.pairs import load_pair

Chem = pytest.importorskip("rdkit.Chem.AllChem")
TBLite = pytest.importorskip("tblite.ase").TBLite

DICATION = "[NH3+]C[NH3+]"


def xyz(smiles, comment=""):
    return Chem.MolToXYZBlock(embedded(smiles)).replace("\n", f"\n{comment}", 1)


def state(path, **given):
    engine = load_molecule(path, calculator="gfn2-xtb", **given).engine
    return engine.charge, engine.multiplicity


@pytest.mark.parametrize(
    "smiles, comment, expected",
    [
        (DICATION, "2 1", (2, 1)),
        (DICATION, "Charge = 2 Multiplicity = 3", (2, 3)),
        (DICATION, '{"total_charge": 2.0, "mult": 1}', (2, 1)),
        ("C=O", 'charge=0 spin=3 pbc="F F F"', (0, 3)),
        ("C=O", "chrg=1 uhf=1", (1, 2)),
        ("C=O", "spin=0 mulliken_charge=2 step 2 1", (0, 1)),
    ],
)
def test_the_comment_of_an_xyz_file(smiles, comment, expected, tmp_path):
    assert state(write(tmp_path / "a.xyz", xyz(smiles, comment))) == expected


def test_the_other_formats(tmp_path):
    ion, methanal = embedded("OP(=O)([O-])[O-]"), Chem.MolToMolBlock(embedded("C=O"))
    marks = "@<TRIPOS>UNITY_ATOM_ATTR\n4 1\ncharge -1\n5 1\ncharge -1\n"
    columns = "type_symbol Cartn_x Cartn_y Cartn_z pdbx_formal_charge".split()
    cif = "data_a\nloop_\n" + "".join(f"_atom_site.{name}\n" for name in columns)
    for name, text, expected in [
        ("a.pdb", Chem.MolToPDBBlock(ion), (-2, 1)),
        ("a.mol2", mol2(ion) + marks, (-2, 1)),
        ("a.cif", cif + "O 0 0 0 -1\nH 0 0 1 ?\n", (-1, 1)),
        ("a.sdf", methanal + "> <Multiplicity>\n3\n\n$$$$\n", (0, 3)),
        ("a.mol", Chem.MolToMolBlock(embedded("C[O]")), (0, 2)),
    ]:
        assert state(write(tmp_path / name, text)) == expected, name


@pytest.mark.parametrize("calculator", ["gfn2-xtb", TBLite(verbosity=0)])
@pytest.mark.parametrize("smiles, cause", [("C[NH3+]", "odd number"), (DICATION, r"ion of \+2")])
def test_an_ion_is_not_run_as_neutral(calculator, smiles, cause, tmp_path):
    with pytest.raises(InputError, match=f"{cause}.*give its `charge`"):
        load_molecule(write(tmp_path / "a.xyz", xyz(smiles)), calculator=calculator)


def test_neutral_molecules_beyond_the_usual_valences_are_not_taken_for_ions(tmp_path):
    ozone = xyz_text("OOO", [[-1.09, 0.67, 0], [0, 0, 0], [1.09, 0.67, 0]])
    octahedron = xyz_text("SFFFFFF", 1.56 * np.r_[np.zeros((1, 3)), np.eye(3), -np.eye(3)])
    for text in ozone, octahedron:
        assert state(write(tmp_path / "a.xyz", text)) == (0, 1)


def test_a_spin_is_neither_guessed_nor_dropped(tmp_path):
    with pytest.raises(InputError, match="2 radical electrons.*`multiplicity`"):
        state(write(tmp_path / "a.sdf", Chem.MolToMolBlock(embedded("[O]C[O]"))))
    with pytest.raises(InputError, match="multiplicity 3, and a force field has no spin"):
        load_molecule(write(tmp_path / "a.xyz", xyz("C=O", "0 3")))


def test_either_file_may_state_it_and_the_user_has_the_last_word(tmp_path, caplog):
    silent, singlet, triplet = (
        write(tmp_path / f"{n}.xyz", xyz("C=O", text)) for n, text in enumerate(["", "0 1", "0 3"])
    )
    assert load_pair(silent, triplet, calculator="gfn2-xtb")[0].engine.multiplicity == 3
    with pytest.raises(InputError, match="multiplicity of 1 but .* of 3"):
        load_pair(singlet, triplet, calculator="gfn2-xtb")
    assert state(triplet, multiplicity=1) == (0, 1) and "overrides the 3" in caplog.text
