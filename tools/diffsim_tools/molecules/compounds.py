"""Compounds as a chemist lists them: a SMILES, or a .smi, CSV or SDF file of many."""

import csv
import io
import os
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from diffsim_tools.engines.mmff import ELEMENTS
from diffsim_tools.errors import InputError, brief, require
from diffsim_tools.molecules.text import filled_lines, parsing, read_text, suffix_of

MOST_ATOMS = (
    100  # with hydrogens. Past it, one conformer search and one sampling cannot be trusted.
)
NAMES = "name", "id", "title", "compound", "index"  # of the column that names a row, the best first


@dataclass
class Compound:
    """One entry, not yet parsed, so that a bad one spoils no other."""

    name: str
    text: str  # a SMILES or, with several lines, a MOL block
    notes: list[str] = field(default_factory=list)  # the choices made for it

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
    """A SMILES, perhaps with an |extension|, and then its name."""
    rows = (re.findall(r"(\S+(?: \|.*\|)?)\s*(.*)", line)[0] for line in filled_lines(text))
    return [
        Compound(name or smiles, smiles)
        for smiles, name in rows
        if smiles[0] != "#" and smiles.lower() != "smiles"
    ]


def _table(text: str) -> list[Compound]:
    delimiter = max(",;\t", key=text.partition("\n")[0].count)
    header, *rows = csv.reader(io.StringIO(text.strip()), delimiter=delimiter)
    header = [word.strip().lower() for word in header]
    columns = [n for n, word in enumerate(header) if "smiles" in word]
    if not columns:
        raise ValueError("its first line names no column smiles")
    names = [n for name in NAMES for n, word in enumerate(header) if name in re.split("[ _]", word)]
    rows = [[" ".join(cell.split()) for cell in row] + [""] * len(header) for row in rows]
    name, smiles = [*names, *columns][0], columns[0]
    return [Compound(row[name] or row[smiles], row[smiles]) for row in rows if any(row)]


def _records(text: str) -> list[Compound]:
    records = filter(str.strip, re.split(r"(?m)^\$\$\$\$.*\n?", text))
    return [
        Compound(record.partition("\n")[0].strip() or f"record {n}", record + "\n")
        for n, record in enumerate(records, 1)
    ]


READERS = {
    **dict.fromkeys([".smi", ".smiles", ".txt"], _lines),
    **dict.fromkeys([".csv", ".tsv"], _table),
    **dict.fromkeys([".sdf", ".sd", ".mol"], _records),
}


def parsed(compound: Compound) -> tuple[Any, str]:
    """RDKit's molecule and its SMILES. Atoms keep their order, and new hydrogens come last."""
    Chem = require("rdkit.Chem", "rdkit")
    with require("rdkit.rdBase", "rdkit").BlockLogs():
        drawn, smiles = _sanitised(compound), compound.smiles
        if len(parts := Chem.GetMolFrags(drawn, asMols=True)) > 1:
            smiles = Chem.MolToSmiles(Chem.RemoveHs(max(parts, key=Chem.Mol.GetNumHeavyAtoms)))
            drawn = Chem.MolFromSmiles(smiles)
            compound.notes.append(f"Of this salt or mixture, the largest part is taken: {smiles}")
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
        compound.notes.append(f"It is taken as drawn: an ion of charge {charge:+d}, on its own")
    return drawn, smiles


def _sanitised(compound: Compound) -> Any:
    Chem, text = require("rdkit.Chem", "rdkit"), compound.text
    block = "\n" in text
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
    try:
        Chem.SanitizeMol(raw)
    except ValueError as error:
        raise InputError(
            f"the {what} is not a possible molecule ({brief(error)}); check its charges, and the "
            "hydrogens of aromatic nitrogens"
        ) from error
    return read(text, removeHs=False) if block else read(text)
