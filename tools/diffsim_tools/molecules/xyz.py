"""XYZ files, plain or extended, and the charge and spin that their comments state."""

import io
import re
from pathlib import Path

import ase.io
import numpy as np

from diffsim_tools.molecules.elements import symbol_of
from diffsim_tools.molecules.structures import Structure, chosen, numbered_atoms
from diffsim_tools.molecules.text import filled_lines, truncated

REAL = r"[-+]?(\d+\.?\d*|\.\d+)([eEdD][-+]?\d+)?"
is_atom = re.compile(rf"\S(\s+{REAL}){{3}}(\s|$)").search


def read_xyz(path: Path, text: str, model: int) -> Structure:
    """ASE reads the frame, once it has no blank lines and no columns that ASE would misread."""
    start, *parts = re.split(r"(?m)^[ \t]*(\d+)[^\d\n]*\n(.*)", text)
    if start.strip():
        raise ValueError("its first line is not a count of atoms")
    frames = list(zip(map(int, parts[::3]), parts[1::3], parts[2::3], strict=True))
    count, comment, body = chosen(path, frames, model)
    rows = filled_lines(body)
    if not comment.strip() and len(rows) > count and not is_atom(rows[0]):
        comment = rows.pop(0)  # after a blank line
    elif len(rows) == count - 1 and is_atom(comment):
        comment, rows = "", [comment, *rows]  # a blank comment was lost
    if len(rows) < count:
        raise truncated(path, f"before the end of its {count} atoms")
    if len(rows) > count and is_atom(rows[count]):
        raise ValueError(f"it has more atoms than the {count} of its first line")
    rows = rows[:count] if "Properties=" in comment else _plain_rows(rows[:count])
    keys = " ".join(re.findall(r'Lattice="[^"]*"|Properties=\S+', comment))
    (atoms,) = ase.io.iread(io.StringIO("\n".join([str(count), keys, *rows])), format="extxyz")
    totals = atoms.get_initial_charges().sum(), atoms.get_initial_magnetic_moments().sum()
    for key, total in zip(("charge", "uhf"), map(round, totals), strict=True):
        comment += f" {key}={total}" if total else ""
    charge, multiplicity = charge_and_multiplicity(comment.strip())
    return Structure(
        path,
        atoms.positions,
        numbered_atoms([symbol_of(symbol) for symbol in atoms.symbols]),
        models=len(frames),
        cell=atoms.cell.array,
        charge=charge,
        multiplicity=multiplicity,
    )


def _plain_rows(rows: list[str]) -> list[str]:
    """Each row as an element and x, y, z. Rows may be numbered, a label may be 6, C12 or
    C(Fragment=1), and Gaussian's flag or GAMESS's nuclear charge may follow it."""
    table = np.array(list(zip(*map(str.split, rows), strict=False)))  # (columns, atoms)
    if len(table) > 4 and table[0].tolist() == [str(n + 1) for n in range(len(rows))]:
        table = table[1:]
    flags = all(re.fullmatch(r"-?\d+|[1-9]\d*\.0", word) for word in table[1])
    start = 1 + (flags and len(table) > 4 and all(re.fullmatch(REAL, w) for w in table[4]))
    symbols = [symbol_of(re.split(r"(?<=[A-Za-z])[^A-Za-z]", label)[0]) for label in table[0]]
    x, y, z = np.char.replace(np.char.lower(table[start : start + 3]), "d", "e")
    return [" ".join(row) for row in zip(symbols, x, y, z, strict=True)]


def charge_and_multiplicity(comment: str) -> tuple[int | None, int | None]:
    """From a comment such as "charge=1 spin=2", "Charge: -1", or just "1 2" as in Gaussian."""
    if both := re.fullmatch(r"([-+]?\d)[\s,]+([1-9])", comment):
        return int(both[1]), int(both[2])

    def value(keys: str) -> int | None:
        pattern = rf"""(?<![\w.-])({keys})["']?[\s=:]+["']?([-+]?\d+)(\.0*)?(?![\w.])"""
        found = re.search(pattern, comment, re.IGNORECASE)
        return int(found[2]) if found else None

    # To ASE's calculators a spin is the multiplicity. One of 0 can only mean no unpaired electrons.
    multiplicity = value("(?:spin_?)?mult(?:iplicity)?") or value("spin")
    unpaired = 0 if value("spin") == 0 else value("uhf|unpaired(?:_electrons)?|magmom")
    if not multiplicity and unpaired is not None:
        multiplicity = abs(unpaired) + 1
    return value("(?:(?:total|net|formal|mol)_?)?(?:charge|chrg|chg)"), multiplicity
