"""Compounds as a chemist lists them: a SMILES, or a .smi, CSV or SDF file of many."""

import csv
import io
import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from diffsim_tools.engines.mmff import ELEMENTS
from diffsim_tools.errors import InputError, brief, require
from diffsim_tools.molecules.text import filled_lines, parsing, read_text, suffix_of

MOST_ATOMS = 100  # with hydrogens. Past it, no search of minutes covers the conformers.
# The titles of a column or tag that names a compound, the best first.
NAMES = "((compound|molecule|drug).?)?name", r"(.*[ _])?c?id", "title|compound|index", ".*name"
# Acids that are sold with a base, and may be larger than it.
COUNTER_IONS = [
    "[#6;!$(*~N)]S(=O)(=O)[OX1-,OH]",  # tosylate, mesylate, triflate
    "[OX1-,OH]C(=O)[#6]~[#6]C(=O)[OX1-,OH]",  # maleate, fumarate, tartrate, citrate
    "[OX1-,OH]C(=O)C(F)(F)F",
    "[OX1-,OH]C(=O)c:c[OX1-,OH]",  # pamoate, xinafoate
    "[B-,P-]",
]


@dataclass
class Compound:
    """One entry, not yet parsed, so that a bad one spoils no other."""

    name: str
    text: str  # a SMILES or, with several lines, a MOL block

    @property
    def smiles(self) -> str:
        return "" if "\n" in self.text else self.text


def read_compounds(source: str | os.PathLike[str]) -> list[Compound]:
    path = Path(source)
    # A SMILES has dots and slashes too, but never one of a file name's endings.
    ending = re.search(r"(?i)\.(smi|smiles|txt|[ct]sv|sdf?|mol2?|pdb|xyz|xlsx?|gz)$", path.name)
    if isinstance(source, str) and not ending and not os.path.isfile(source):
        return _lines(source if source.strip() else "''")
    if (reader := READERS.get(suffix_of(path))) is None:
        raise InputError(f"{path} is not a list of compounds; give one of {', '.join(READERS)}")
    text = read_text(path)
    with parsing(path, "a list of compounds"):
        if not (compounds := reader(text)):
            raise ValueError("it has none")
    return compounds


def _lines(text: str) -> list[Compound]:
    """A SMILES, perhaps with an |extension|, and then its name. A spreadsheet's text is a table."""
    if "smiles" in [cell.strip(' "') for cell in text.partition("\n")[0].lower().split("\t")[1:]]:
        return _table(text)
    rows = (re.findall(r"(\S+(?: \|.*\|)?)\s*(.*)", line)[0] for line in filled_lines(text))
    return [
        Compound(name or smiles, smiles)
        for smiles, name in rows
        if smiles[0] != "#" and smiles.lower() != "smiles"
    ]


def _table(text: str) -> list[Compound]:
    text = text.strip("\n")
    delimiter = max(",;\t", key=text.partition("\n")[0].count)
    lines = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=True)
    header, *rows = ([" ".join(cell.split()) for cell in row] for row in lines)
    columns = [n for n, title in enumerate(header) if "smiles" in title.lower()]
    if not columns:
        raise ValueError("its first line names no column smiles")
    # PubChem's ConnectivitySMILES has no stereochemistry, and a scaffold's is not the compound's.
    for wanted in r"(isomeric|cx).?smiles", "smiles", r"canonical.?smiles":
        if best := [n for n in columns if re.fullmatch(wanted, header[n].lower())]:
            columns = best
    if len(columns) > 1:
        raise ValueError("several columns hold SMILES; call the right one smiles")
    rows = [row + [""] * len(header) for row in rows if any(row)]
    return [
        Compound(_name(dict(zip(header, row, strict=False))) or row[columns[0]], row[columns[0]])
        for row in rows
    ]


def _records(text: str) -> list[Compound]:
    compounds = []
    for n, record in enumerate(filter(str.strip, re.split(r"(?m)^\$\$\$\$.*\n?", text)), 1):
        tags = dict(re.findall(r"(?m)^>.*<(.+)>.*\n(.*)", record))
        name = record.partition("\n")[0].strip() or _name(tags) or f"record {n}"
        compounds.append(Compound(name, record + "\n"))
    return compounds


def _name(fields: dict[str, str]) -> str:
    named = (
        v for name in NAMES for title, v in fields.items() if re.fullmatch(name, title.lower())
    )
    return next(filter(str.strip, named), "").strip()


READERS = {
    **dict.fromkeys([".smi", ".smiles", ".txt"], _lines),
    **dict.fromkeys([".csv", ".tsv"], _table),
    **dict.fromkeys([".sdf", ".sd", ".mol"], _records),
}


def parsed(compound: Compound) -> tuple[Any, str, list[str]]:
    """RDKit's molecule, its SMILES and the choices that were made. Atoms keep their order, and new
    hydrogens come last."""
    Chem, notes = require("rdkit.Chem", "rdkit"), []
    with require("rdkit.rdBase", "rdkit").BlockLogs():
        drawn, smiles = _sanitised(compound), compound.smiles
        if len(parts := Chem.GetMolFrags(drawn, asMols=True)) > 1:
            smiles = Chem.MolToCXSmiles(
                Chem.RemoveHs(_parent(parts)),
                Chem.SmilesWriteParams(),
                Chem.CXSmilesFields.CX_BOND_ATROPISOMER,
            )
            drawn = Chem.MolFromSmiles(smiles)
            notes.append(f"Of this salt or mixture, this part is taken: {smiles}")
        drawn.RemoveAllConformers()
        smiles, drawn = smiles or Chem.MolToSmiles(Chem.RemoveHs(drawn)), Chem.AddHs(drawn)
    for atom in drawn.GetAtoms():
        if (element := atom.GetSymbol()) not in ELEMENTS:
            raise InputError(
                f"MMFF94s has no parameters for the element {element}; it has {' '.join(ELEMENTS)}"
            )
        if atom.GetNumRadicalElectrons():
            raise InputError(
                f"{element}{atom.GetIdx() + 1} is a radical, which MMFF94s cannot describe; check "
                "its hydrogens and its charge"
            )
    if (count := drawn.GetNumAtoms()) > MOST_ATOMS:
        raise InputError(
            f"it has {count} atoms with hydrogens, past the limit of {MOST_ATOMS}; "
            "cut it down to the part around the bond that matters"
        )
    if charge := Chem.GetFormalCharge(drawn):
        notes.append(f"It is taken as drawn: an ion of charge {charge:+d}, on its own")
    return drawn, smiles, notes


def _parent(parts: list[Any]) -> Any:
    """The largest part of a salt, but for the counter-ion of an organic base."""
    Chem = require("rdkit.Chem", "rdkit")
    nitrogen, ions = Chem.MolFromSmarts("[#7]~[#6]"), [*map(Chem.MolFromSmarts, COUNTER_IONS)]
    bases = [part for part in parts if part.HasSubstructMatch(nitrogen)]
    others = [p for p in parts if not (bases and any(map(p.HasSubstructMatch, ions)))]
    return max(bases + others, key=Chem.Mol.GetNumHeavyAtoms)


def _sanitised(compound: Compound) -> Any:
    Chem, text = require("rdkit.Chem", "rdkit"), compound.text
    if not (block := "\n" in text) and not re.fullmatch(r"\S*( \|.*\|)?", text):
        raise InputError(f"the SMILES {text!r} has a space or a line break in it; take that out")
    read, what = (Chem.MolFromMolBlock, "record") if block else (Chem.MolFromSmiles, "SMILES")
    # RDKit would drop a letter that it does not know from the end of a SMILES.
    raw = read(text, sanitize=False) if block or text.isascii() else None
    if raw is None or not raw.GetNumAtoms():
        if block:
            raise InputError("the record does not parse as a MOL block; save it again")
        raise InputError(
            f"{text!r} does not parse as a SMILES, and is no file; check its brackets and ring "
            "numbers, and put it in quotes"
        )
    for atom in raw.GetAtoms():
        if (
            label := atom.GetPropsAsDict().get("molFileAlias", atom.GetSymbol())
        ) != atom.GetSymbol():
            raise InputError(
                f"atom {atom.GetIdx() + 1} is only labelled {str(label)!r}; expand such labels in "
                "the drawing program, and save it again"
            )
    try:
        Chem.SanitizeMol(raw)
    except ValueError as error:
        raise InputError(
            f"the {what} is not a possible molecule ({brief(error)}); check its charges, and the "
            "hydrogens of aromatic nitrogens"
        ) from error
    return read(text, removeHs=False) if block else read(text)
