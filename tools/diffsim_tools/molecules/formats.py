"""Read a structure from any of the formats, with its elements known and its molecule whole."""

import io
import re
from collections.abc import Callable, Hashable, Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from ase.io.cif import parse_cif
from scipy.io import netcdf_file
from scipy.spatial import KDTree

from diffsim_tools.engines.system_tables import NM
from diffsim_tools.errors import InputError, require
from diffsim_tools.molecules.connection_tables import read_mol2, read_sdf
from diffsim_tools.molecules.elements import UNKNOWN, from_name, symbol_of
from diffsim_tools.molecules.geometry import cell_vectors, made_whole
from diffsim_tools.molecules.molecule import Atom
from diffsim_tools.molecules.structures import Structure, check_size, chosen
from diffsim_tools.molecules.text import (
    as_file,
    filled_lines,
    parsing,
    read_bytes,
    read_text,
    suffix_of,
    truncated,
)
from diffsim_tools.molecules.xyz import read_xyz


def read_structure(path: Path, model: int = 1) -> Structure:
    """Models, frames or records are counted from 1."""
    if (data := read_bytes(path)).startswith(b"CDF"):  # Amber gives these the suffixes of text too
        with parsing(path, "an Amber NetCDF file"):
            structure = _netcdf(path, data, model)
    elif suffix_of(path) in READERS:
        (kind, reader), text = READERS[suffix_of(path)], read_text(path)
        if reader is _amber and re.match(r"(?s)\s*\*.*\n *\d+ +\d+ +\w*[A-Za-z]", text):
            kind, reader = READERS[".cor"]  # both programs write .crd, and only CHARMM has names
        with parsing(path, kind):
            structure = reader(path, text, model)
    else:
        raise InputError(f"{path} is no known kind of structure; give one of {' '.join(READERS)}")
    chosen(path, range(structure.models), model)
    check_size(path, len(structure.positions))
    if not np.abs(structure.positions).max() < 1e6:
        raise InputError(f"{path} has coordinates that are not finite; save an earlier frame")
    with parsing(path, "a structure in a box"):
        xyz = made_whole(structure.positions, structure.cell)
    nearest = KDTree(xyz).query(xyz, k=2)[0][:, 1]
    atoms = tuple(
        atom._replace(element=from_name(atom.name, r)) if atom.element == UNKNOWN else atom
        for atom, r in zip(structure.atoms, nearest, strict=False)
    )
    return replace(structure, positions=xyz, atoms=atoms)


def _atoms(rows: Iterable[tuple[str, str, str, Hashable]]) -> tuple[Atom, ...]:
    """From each atom's name, element, residue name and whatever tells its residue from others."""
    numbers: dict[Hashable, int] = {}
    return tuple(
        Atom(
            name, symbol_of(element), residue, numbers.setdefault((residue, key), len(numbers) + 1)
        )
        for name, element, residue, key in rows
    )


def _first_locations(
    rows: Iterable[tuple[Any, Hashable, str | None]],
) -> list[tuple[Any, Hashable]]:
    """From each atom's record, residue and alternative location, if any: each residue's first."""
    first: dict[Hashable, str] = {}
    return [(row, key) for row, key, at in rows if not at or first.setdefault(key, at) == at]


def _pdb(path: Path, text: str, model: int) -> Structure:
    """Read here: OpenMM's reader drops atoms whose names repeat, and ASE's drops the charges."""
    text = "\n".join(lines := filled_lines(text))
    parts = re.split(r"(?m)^(?:END(?!ROOT|BRANCH)|MODEL).*", text)  # VMD parts frames with END
    models = [part for part in parts if re.search(r"(?m)^(ATOM|HETATM)", part)]
    if not models:
        raise InputError(f"{path} has no ATOM or HETATM records; give a PDB file with coordinates")
    rows, chain, found = chosen(path, models, model).split("\n"), 0, []
    for line in rows:
        chain += line.startswith("TER")
        if line.startswith(("ATOM", "HETATM")):
            if len(line) < 54:
                raise ValueError(f"{line.strip()!r} is not in the format's fixed columns")
            found.append((line, (chain, line[21:27]), line[16].strip()))
    records = _first_locations(found)
    xyz = np.array([[float(line[n : n + 8]) for n in (30, 38, 46)] for line, _ in records])
    atoms = _atoms(
        (line[12:16].strip(), line[76:78].strip("0123456789+-"), line[17:21].strip(), residue)
        for line, residue in records
    )
    index, bonds = {line[6:11].strip(): n for n, (line, _) in enumerate(records)}, []
    for line in [row for row in rows if "CONECT" in row] or lines:  # a model may have its own
        if line.startswith("CONECT"):
            first, *others = (index.get(line[n : n + 5].strip()) for n in range(6, 31, 5))
            bonds += [(first, n) for n in others if first is not None and n not in (None, first)]
    boxes = re.findall(r"(?m)^CRYST1(.{,48})", text) or [""]  # one for all models, or for each
    box = [float(word) for word in re.findall(r"\d+\.\d+", boxes[:model][-1])]
    cell = cell_vectors(box[:3], box[3:]) if len(box) == 6 else None
    signs = (re.search(r"\d?[+-]\d?$", line[76:].rstrip()) for line, _ in records)  # as in O1-
    formal = [int(s[0].strip("+-") or 1) * (-1 if "-" in s[0] else 1) if s else 0 for s in signs]
    return Structure(path, xyz, atoms, len(models), cell, bonds, formal_charges=formal)


def _mmcif(path: Path, text: str, model: int) -> Structure:
    block: Any = next(parse_cif(io.StringIO("\n".join(filled_lines(text)))))
    if "_atom_site.cartn_x" not in block:
        raise InputError(
            f"{path} has no _atom_site.Cartn_x, so it is a crystal's or a dictionary's CIF and not "
            "an mmCIF structure; save the molecule as a PDB or SDF file"
        )

    def site(n: int, item: str) -> str:
        """The author's name or number, or else the label."""
        tags = (f"_atom_site.{prefix}{item}" for prefix in ("auth_", "label_", "pdbx_", ""))
        values = (str(block[tag][n]) for tag in tags if tag in block)
        return next((value for value in values if value not in ".?"), "")

    numbers = [site(n, "pdb_model_num") for n in range(len(block["_atom_site.cartn_x"]))]
    models = list(dict.fromkeys(numbers))
    rows = _first_locations(
        (n, (site(n, "asym_id"), site(n, "seq_id"), site(n, "pdb_ins_code")), site(n, "alt_id"))
        for n in np.flatnonzero(np.array(numbers) == chosen(path, models, model)).tolist()
    )
    atoms = _atoms(
        (site(n, "atom_id"), site(n, "type_symbol"), site(n, "comp_id") or "MOL", residue)
        for n, residue in rows
    )
    xyz = np.array([[site(n, f"cartn_{axis}") for axis in "xyz"] for n, _ in rows], float)
    items = "length_a length_b length_c angle_alpha angle_beta angle_gamma".split()
    box: list[Any] = [block.get(f"_cell.{item}") for item in items]
    cell = cell_vectors(box[:3], box[3:]) if all(isinstance(v, int | float) for v in box) else None
    formal = [int(site(n, "formal_charge") or 0) for n, _ in rows]
    return Structure(path, xyz, atoms, len(models), cell, formal_charges=formal)


def _counted(text: str, pattern: str) -> list[str]:
    """The lines from the count of atoms on, in a format that begins with a title, blank or not."""
    lines = filled_lines(text)
    counts = [n for n, line in enumerate(lines[:2]) if re.fullmatch(pattern, line)]
    if not counts:
        raise ValueError("its second line is not a count of atoms")
    return lines[counts[-1] :]  # the title may be a number too


def _amber(path: Path, text: str, model: int) -> Structure:
    app, lines = require("openmm.app", "openmm"), _counted(text, r"\s*\d+(\s+\S+){0,2}")
    if len(lines[-1]) % 12:  # OpenMM would read half a number
        raise truncated(path, f"at {lines[-1].strip()!r}")
    with as_file(["title", *lines]) as name:
        file = app.AmberInpcrdFile(name)
    angstrom = require("openmm.unit", "openmm").angstrom
    cell = np.array(file.boxVectors.value_in_unit(angstrom)) if file.boxVectors else None
    return Structure(path, np.array(file.positions.value_in_unit(angstrom)), cell=cell)


def _netcdf(path: Path, data: bytes, model: int) -> Structure:
    """An Amber restart, or a trajectory, whose arrays have one more axis."""
    with netcdf_file(io.BytesIO(data)) as file:
        arrays = {name: np.array(item.data) for name, item in file.variables.items()}
    frames = arrays["coordinates"].astype(float).reshape(-1, *arrays["coordinates"].shape[-2:])
    xyz, cell = chosen(path, list(frames), model), None
    if "cell_lengths" in arrays:
        box = (arrays[name].reshape(-1, 3)[model - 1] for name in ("cell_lengths", "cell_angles"))
        cell = cell_vectors(*box)
    return Structure(path, xyz.reshape(-1, 3), models=len(frames), cell=cell)


def _charmm(path: Path, text: str, model: int) -> Structure:
    count, *lines = (line for line in filled_lines(text) if not line.startswith("*"))
    rows = [re.sub(r"(?<=\d)-", " -", line).split() for line in lines[: int(count.split()[0])]]
    if len(rows) < int(count.split()[0]) or len(rows[-1]) < len(rows[0]):
        raise truncated(path, f"at {lines[-1].strip()!r}")
    atoms = _atoms((row[3], "", row[2], row[1]) for row in rows)
    return Structure(path, np.array([row[4:7] for row in rows], float), atoms)


def _gro(path: Path, text: str, model: int) -> Structure:
    """Read here: OpenMM's and ASE's readers take only the usual three decimals."""
    lines = _counted(text, r"\s*\d+")
    count = int(lines[0])
    starts = [n for n, line in enumerate(lines) if line == lines[0]]
    rows = lines[chosen(path, starts, model) + 1 :][: count + 1]
    if len(rows) <= count:
        raise truncated(path, f"at {lines[-1].strip()!r}")
    box = np.array([*rows.pop().split(), *[0] * 6][:9], float)  # the diagonal comes first
    width = len(rows[0][20:].split(".")[1]) + 1  # from one decimal point to the next
    nm = np.array([[row[20 + n * width :][:width] for n in range(3)] for row in rows], float)
    atoms = _atoms((row[10:15].strip(), "", row[5:10].strip(), row[:5]) for row in rows)
    return Structure(path, NM * nm, atoms, len(starts), NM * box[[[0, 3, 4], [5, 1, 6], [7, 8, 2]]])


READERS: dict[str, tuple[str, Callable[[Path, str, int], Structure]]] = {
    suffix: (kind, reader)
    for kind, reader, suffixes in [
        ("a PDB file", _pdb, ".pdb .ent"),
        ("an mmCIF file", _mmcif, ".cif .mmcif .pdbx"),
        ("an Amber coordinate file", _amber, ".inpcrd .rst7 .crd .rst .restrt .ncrst .nc"),
        ("a CHARMM coordinate file", _charmm, ".cor"),
        ("a GROMACS structure", _gro, ".gro"),
        ("an XYZ file", read_xyz, ".xyz .extxyz"),
        ("a MOL or SDF file", read_sdf, ".sdf .sd .mol"),
        ("a MOL2 file", read_mol2, ".mol2"),
    ]
    for suffix in suffixes.split()
}
