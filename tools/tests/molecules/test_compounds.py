"""Lists of compounds, as people export them."""

import pytest

from diffsim_tools import InputError
from diffsim_tools.molecules.compounds import Compound, parsed, read_compounds
from diffsim_tools.molecules.conformers import Embedded

Chem = pytest.importorskip("rdkit.Chem")


def block(smiles):
    return Chem.MolToMolBlock(Chem.MolFromSmiles(smiles))


@pytest.mark.parametrize(
    "name, text",
    [
        ("a.smi", "smiles name\n# a comment\nOCC the first\n\nC(\n"),
        ("a.csv", 'Mass;SMILES;Compound name\n46;OCC;"the first"\n0;C(\n'),
        ("a.csv", "\ufeffScaffold SMILES,SMILES,Name\r\nC,OCC,the first\r\nC,C(,b\r\n"),
        ("a.csv", "ConnectivitySMILES,SMILES,Name\nC,OCC,the first\nC,C(,b\n"),
        ("a.csv", "Project name,ChEMBL ID,Name,smiles\nKinase,the first,,OCC\nKinase,2,,C(\n"),
        ("a.tsv", "\tname\tsmiles\n0\tthe first\tOCC\n1\tb\tC(\n"),
        ("a.txt", "Name\tSMILES\nthe first\tOCC\nb\tC(\n"),
        ("a.sdf", f"the first{block('OCC')}$$$$\n\nbroken\n$$$$\n"),
        ("a.sdf", f"{block('OCC')}>  <ID>  (1)\nthe first\n\n$$$$\n\nbroken\n$$$$\n"),
    ],
)
def test_every_kind_of_list(name, text, tmp_path):
    (tmp_path / name).write_bytes(text.encode())
    good, bad = read_compounds(tmp_path / name)
    assert good.name == "the first"
    assert [atom.GetSymbol() for atom in parsed(good)[0].GetAtoms()][:3] == ["O", "C", "C"]
    with pytest.raises(InputError, match="does not parse"):
        parsed(bad)


def test_an_open_quote_swallows_no_rows(tmp_path):
    (tmp_path / "a.csv").write_text('smiles,name\nCO,"one\nCCO,two\n')
    with pytest.raises(InputError, match="cannot be read"):
        read_compounds(tmp_path / "a.csv")


@pytest.mark.parametrize(
    "text, words",
    [
        ("CN(C) C=O", "has a space"),
        (block("CC(N)=O").replace("M  END", "A    1\nCF3\nM  END"), "labelled 'CF3'"),
    ],
)
def test_what_would_be_read_as_another_molecule_is_refused(text, words):
    with pytest.raises(InputError, match=words):
        parsed(Compound("", text))


@pytest.mark.parametrize(
    "salt, parent",
    [
        ("Cl.CCO", "CCO"),
        ("CN(C)C(=O)CN.Cc1ccc(cc1)S(=O)(=O)O", "CN(C)C(=O)CN"),
        ("[Na+].CS(=O)(=O)[O-]", "CS(=O)(=O)[O-]"),
    ],
)
def test_the_parent_of_a_salt_is_taken(salt, parent):
    _, smiles, notes = parsed(Compound("", salt))
    assert smiles == parent and parent in notes[0]


def embedded(text):
    return Embedded(parsed(Compound("", text))[0], seed=0)


@pytest.mark.parametrize(
    "smiles, open_",
    [
        ("CC(F)Cl", True),
        ("CC=CC", True),
        ("C[C@H](F)Cl", False),
        ("NC12CC(C1)C2", False),  # a cage can be built in only one way
        ("CC[N+](C)=C(C)N", False),  # the bond is drawn double, and turns
    ],
)
def test_only_a_real_choice_of_isomer_is_noted(smiles, open_):
    assert any("not all assigned" in note for note in embedded(smiles).notes) == open_


def test_an_inverted_bridgehead_is_refused():
    with pytest.raises(InputError, match="check its rings"):
        embedded("O=C1C[C@H]2CCC[C@H](C1)N2C")


def test_an_interrupted_embedding_is_no_failed_compound(monkeypatch):
    """RDKit catches Ctrl-C, and returns as if no conformer fitted."""
    monkeypatch.setattr("rdkit.Chem.AllChem.EmbedMolecule", lambda *_: -1)
    with pytest.raises(KeyboardInterrupt):
        embedded("CCO")
