"""XYZ files, plain or extended, and the charge and spin that their comments state."""

import re
from pathlib import Path

import numpy as np

from diffsim_tools.molecules.elements import UNKNOWN, symbol_of
from diffsim_tools.molecules.structures import Structure, check_size, chosen, numbered_atoms
from diffsim_tools.molecules.text import truncated

REAL = r"([-+]?(\d+\.?\d*|\.\d+)([eEdD][-+]?\d+)?|-?nan|-?inf)"
is_atom = re.compile(rf"\s*\S+(\s+\S+)*?(\s+{REAL}){{3}}(\s|$)").match


def read_xyz(path: Path, text: str, model: int) -> Structure:
    frames = _frames(path, text)
    comment, rows = chosen(path, frames, model)
    table = np.array(list(zip(*map(str.split, rows), strict=False)))  # (columns, atoms)
    named = _named_columns(comment, table)
    labels, reals = named.get("species", named.get("z")), named.get("pos")
    if labels is None or reals is None:
        labels, reals = _plain_columns(table)
    symbols = list(map(_element, labels[0]))
    xyz = np.char.replace(np.char.lower(reals), "d", "e").astype(float).T
    structure = Structure(path, xyz.copy(), numbered_atoms(symbols), len(frames))
    if lattice := re.search(r'Lattice="([^"]*)"', comment):
        structure.cell = np.array(lattice[1].split(), float).reshape(3, 3)
    for column, key in ("initial_charges", "charge"), ("initial_magmoms", "uhf"):  # ASE's
        if column in named and (total := round(named[column].astype(float).sum())):
            comment += f" {key}={total}"
    structure.charge, structure.multiplicity = charge_and_multiplicity(comment)
    return structure


def _element(label: str) -> str:
    """From such as C, 6, C12 or C(Fragment=1)."""
    return symbol_of(re.split(r"(?<=[A-Za-z])[^A-Za-z]", label)[0])


def _is_like(line: str, row: str) -> bool:
    """Whether a line is an atom's, with the columns of another."""
    words = line.split()
    named = any(_element(word) != UNKNOWN for word in words)
    return named and len(words) == len(row.split()) and bool(is_atom(line))


def _frames(path: Path, text: str) -> list[tuple[str, list[str]]]:
    """Each is a count, a comment, and a line for each atom. Blank lines may be added or lost."""
    lines = {n: line.strip() for n, line in enumerate(text.split("\n")) if line.strip()}
    places, filled, n = list(lines), list(lines.values()), 0
    frames: list[tuple[str, list[str]]] = []
    while n < len(filled) and (counted := re.fullmatch(r"(\d+)(\s+[^\d\s].*)?", filled[n])):
        check_size(path, count := int(counted[1]))
        body = filled[n + 1 : n + count + 2]
        # A comment can look like an atom, if it is in a comment's place and the atoms all follow.
        placed = places[n] + 1 in lines and len(body) > count and _is_like(body[-1], body[-2])
        commented = placed or len(body) < count or not _is_like(body[0], body[count // 2])
        rows, n = body[commented:][:count], n + 1 + commented + count
        if len(rows) < count or n == len(filled) and len(rows[-1].split()) < 4:
            if frames:
                break  # a trajectory that is still being written
            raise truncated(path, f"before the end of its {count} atoms")
        if bad := next((row for row in rows if not is_atom(row)), None):
            raise ValueError(f"{bad!r} is not an element and three numbers")
        if n < len(filled) and _is_like(filled[n], rows[-1]):
            raise ValueError(f"it has more atoms than the {count} of its first line")
        frames.append((body[0] * commented, rows))
    if not frames:
        raise ValueError("its first line is not a count of atoms")
    return frames


def _named_columns(comment: str, table: np.ndarray) -> dict[str, np.ndarray]:
    """An extended XYZ file lists them, as in Properties=species:S:1:pos:R:3."""
    listed = re.findall(r"(\w+):[SRIL]:(\d+)", comment)
    columns = np.split(table, np.cumsum([int(width) for _, width in listed], dtype=int))
    return {name.lower(): part for (name, _), part in zip(listed, columns, strict=False)}


def _plain_columns(table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The elements and the coordinates. Rows may be numbered, and whole numbers may stand between
    the two, such as Gaussian's flag for a frozen atom or GAMESS's nuclear charge."""
    if len(table) > 4 and table[0].tolist() == [str(n + 1) for n in range(table.shape[1])]:
        table = table[1:]
    flags = all(re.fullmatch(r"-?\d+|[1-9]\d*\.0", word) for word in table[1])
    start = 1 + (flags and len(table) > 4 and all(re.fullmatch(REAL, w) for w in table[4]))
    return table[:1], table[start : start + 3]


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
