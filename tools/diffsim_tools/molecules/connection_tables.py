"""The formats that list every bond with its order: MOL, SDF and MOL2."""

import re
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from diffsim_tools.errors import InputError, require
from diffsim_tools.molecules.elements import NUMBER, UNKNOWN, symbol_of
from diffsim_tools.molecules.molecule import Atom
from diffsim_tools.molecules.structures import Structure, chosen, numbered_atoms
from diffsim_tools.molecules.text import filled_lines, truncated
from diffsim_tools.molecules.xyz import charge_and_multiplicity

# Any of the three lines before the counts may be blank, so the counts are found by what follows.
COUNTS = re.compile(r"^([ \d]{4,6})[^.\n]*\n(?=M  V30| *-?\d*\.\d+ *-?\d*\.\d+ *-?\d*\.)", re.M)


def read_sdf(path: Path, text: str, model: int) -> Structure:
    """RDKit reads the record, under a new header, as a blank line more or less would spoil it."""
    Chem, rdBase = require("rdkit.Chem", "rdkit"), require("rdkit.rdBase", "rdkit")
    _, *parts = COUNTS.split("\n".join(filled_lines(text)))
    if not parts:
        raise ValueError("no line that counts the atoms and bonds is followed by an atom")
    counts, record = chosen(path, list(zip(parts[::2], parts[1::2], strict=True)), model)
    table, *data = re.split(r"(?m)^(?:M +END|\$\$\$\$)", record)
    if not data:
        raise truncated(path, "before its M  END line")
    version = "V3000" if table.startswith("M  V30") else "V2000"
    block = f"\n\n\n{counts:<6}{'  0' * 8}999 {version}\n{table}M  END\n"
    with rdBase.BlockLogs():
        molecule = Chem.MolFromMolBlock(block, sanitize=False, removeHs=False, strictParsing=False)
        if molecule is None:
            raise ValueError(f"RDKit cannot parse its record {model}")
        radicals = _radicals(molecule)
        molecule.UpdatePropertyCache(strict=False)
        implicit = [a.GetIdx() for a in molecule.GetAtoms() for _ in range(a.GetTotalNumHs())]
        # Programs that convert a file without charges leave valences open, or overfilled.
        valid = not (implicit or Chem.SanitizeMol(molecule, catchErrors=True))
    valid &= _radicals(molecule) == radicals
    valid &= all(bond.GetBondTypeAsDouble() in (1, 1.5, 2, 3) for bond in molecule.GetBonds())
    items = re.findall(r"(?m)^>.*<(\w+)>.*\n(.*)", data[0])
    charge, multiplicity = charge_and_multiplicity(" ".join(map("=".join, items)))
    return Structure(
        path,
        molecule.GetConformer().GetPositions(),
        numbered_atoms([symbol_of(atom.GetSymbol()) for atom in molecule.GetAtoms()]),
        models=len(parts) // 2,
        bonds=[(bond.GetBeginAtomIdx(), bond.GetEndAtomIdx()) for bond in molecule.GetBonds()],
        has_all_bonds=molecule.GetNumBonds() > 0,
        rdkit_molecule=molecule if valid else None,
        charge=Chem.GetFormalCharge(molecule) or (0 if valid else charge),
        multiplicity=multiplicity or (2 if len(radicals) == 1 else None),
        radicals=radicals,
        implicit_hydrogens=implicit,
    )


def _radicals(molecule: Any) -> list[int]:
    return [a.GetIdx() for a in molecule.GetAtoms() for _ in range(a.GetNumRadicalElectrons())]


def read_mol2(path: Path, text: str, model: int) -> Structure:
    """Only the atoms and which are bonded. Programs disagree on MOL2's types and bond orders, and
    RDKit's reader takes one program's, so the orders are worked out as they are for a PDB file."""
    lines = [line.strip() for line in filled_lines(text) if not line.lstrip().startswith("#")]
    _, *records = re.split("(?i)@<TRIPOS>MOLECULE", "\n".join(lines))
    if not records:
        raise ValueError("it has no @<TRIPOS>MOLECULE line")
    record = re.split("(?i)@<TRIPOS>", chosen(path, records, model))
    header, *parts = (part.strip().split("\n") for part in record)
    sections = {name.upper(): [line.split() for line in rows] for name, *rows in parts}
    counts = [line.split() for line in header[:2] if re.fullmatch(r"\d+(\s+\d+)*", line)][-1]
    rows, links = sections.get("ATOM", []), sections.get("BOND", [])
    if len(rows) < int(counts[0]) or counts[1:] and len(links) < int(counts[1]):
        raise truncated(path, "before the end of its atoms and bonds")
    # A type such as C.3 or Cl is an element. Where they are a force field's, names must tell.
    sybyl = any("." in row[5] for row in rows) or all(row[5] in NUMBER for row in rows)
    atoms = []
    for number, name, *_, kind in (row[:6] for row in rows):
        kind = kind.split(".")[0]
        name = name if re.search("[A-Za-z]", name) else kind + number
        if kind.upper() in ("LP", "DU"):
            raise InputError(f"{path} has lone pairs or dummy atoms; save it without them")
        atoms.append(Atom(name, symbol_of(kind) if sybyl else UNKNOWN, "MOL", 1))
    index = {row[0]: n for n, row in enumerate(rows)}
    marks = pairwise(sections.get("UNITY_ATOM_ATTR", []))  # an atom's number, then its charge
    formal = {atom[0]: int(mark[1]) for atom, mark in marks if mark[0] == "charge"}
    partial = sum(float(row[8]) for row in rows if len(row) > 8)
    # Some schemes leave an ion's charge out, so a total of 0 says nothing, and nor does a fraction.
    whole = round(partial) if abs(partial - round(partial)) < 0.1 else 0
    return Structure(
        path,
        np.array([row[2:5] for row in rows], float),
        tuple(atoms),
        models=len(records),
        bonds=[(index[link[1]], index[link[2]]) for link in links if link[3:4] != ["nc"]],
        has_all_bonds=bool(links),
        charge=None if formal else whole or None,
        formal_charges=[formal.get(row[0], 0) for row in rows],
    )
