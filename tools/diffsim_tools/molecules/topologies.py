"""Read a topology: an Amber prmtop or a serialised OpenMM System."""

import logging
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from diffsim_tools.engines.system_xml import read_system
from diffsim_tools.errors import InputError, require
from diffsim_tools.molecules.elements import symbol_of
from diffsim_tools.molecules.ff19sb import PLAIN
from diffsim_tools.molecules.molecule import Atom
from diffsim_tools.molecules.structures import check_size
from diffsim_tools.molecules.text import (
    as_file,
    filled_lines,
    parsing,
    read_text,
    truncated,
)

log = logging.getLogger(__name__)

# The sections of a prmtop that OpenMM reads, or that hold no term of the energy.
SECTIONS = re.compile(
    r"""C?TITLE|POINTERS|FORCE_FIELD_TYPE|CHARGE|MASS|ATOMIC_NUMBER|AMBER_ATOM_TYPE|RESIDUE_\w+
    |ATOM_(NAME|TYPE_INDEX|NUMBER|OCCUPANCY|BFACTOR|ELEMENT|ALTLOC)|(BOND|ANGLE|DIHEDRAL)S?_\w+
    |NUMBER_EXCLUDED_ATOMS|EXCLUDED_ATOMS_LIST|NONBONDED_PARM_INDEX|SC(EE|NB)_SCALE_FACTOR
    |LENNARD_JONES_(14_)?[ABC]COEF|HBOND_[AB]COEF|HBCUT|CMAP_\w+|CHARMM_\w+|SOLTY|IROTAT
    |TREE_CHAIN_CLASSIFICATION|JOIN_ARRAY|RADIUS_SET|RADII|SCREEN|IPOL|POLARIZABILITY
    |SOLVENT_POINTERS|ATOMS_PER_MOLECULE|BOX_DIMENSIONS""",
    re.VERBOSE,
)
IGNORED_TERMS = {  # sections that OpenMM silently ignores
    "AMOEBA_": "AMOEBA terms",
    "POL_GAUSS": "polarisable Gaussian multipoles",
    "LES_": "the copies of locally enhanced sampling",
    "LENNARD_JONES_D": "C4 terms between chosen atoms",
}


@dataclass
class Topology:
    path: Path
    system: Any
    atoms: tuple[Atom, ...] = ()  # a prmtop's, with X for an element that it does not state


def read_topology(path: Path, dielectric: float | None) -> Topology:
    """With a `dielectric` constant, a prmtop that has Born radii gets OBC2 with those."""
    text = read_text(path).lstrip()
    if text.startswith("<"):
        system = read_system(text, path)
        check_size(path, system.getNumParticles())
        return Topology(path, system)
    if start := re.search(r"^%(VERSION|FLAG)", text, re.MULTILINE):
        with parsing(path, "an Amber prmtop"):
            return _prmtop(path, filled_lines(text[start.start() :]), dielectric)
    raise InputError(
        f"{path} is neither an Amber prmtop with %FLAG sections nor a serialised OpenMM System; "
        "load CHARMM or GROMACS files with OpenMM's CharmmPsfFile or GromacsTopFile, and give the "
        "System that it creates, saved with XmlSerializer.serialize"
    )


def _prmtop(path: Path, lines: list[str], dielectric: float | None) -> Topology:
    app = require("openmm.app", "openmm")
    parser = require("openmm.app.internal.amber_file_parser", "openmm")
    with as_file([line for line in lines if not line.startswith("%VERSION")]) as name:
        loader = parser.PrmtopLoader(name)
        data = loader._raw_data
        _check_sections(path, data)
        _check_whole(path, data)
        prmtop = app.AmberPrmtopFile(name)
    numbers = data.get("ATOMIC_NUMBER", [""] * prmtop.topology.getNumAtoms())
    atoms = tuple(
        Atom(atom.name, symbol_of(number), atom.residue.name, atom.residue.index + 1)
        for atom, number in zip(prmtop.topology.atoms(), numbers, strict=True)
    )
    check_size(path, len(atoms))
    _check_terms(path, data)
    _check_torsions(path, data, loader.get14Interactions(), atoms)
    has_radii = "SCREEN" in data and min(map(float, data.get("RADII") or [0])) > 0
    if not (dielectric and has_radii):
        return Topology(path, prmtop.createSystem(**PLAIN), atoms)
    log.info(f"The implicit solvent has the Born radii of {path}")
    system = prmtop.createSystem(implicitSolvent=app.OBC2, solventDielectric=dielectric, **PLAIN)
    return Topology(path, system, atoms)


def _check_sections(path: Path, data: dict[str, list[str]]) -> None:
    for start, terms in IGNORED_TERMS.items():
        if any(flag.startswith(start) for flag in data):
            raise _not_implemented(path, terms)
    if unknown := [flag for flag in data if not SECTIONS.fullmatch(flag)]:
        log.info(f"These sections of {path} are not known, and not used: {' '.join(unknown)}")


def _not_implemented(path: Path, terms: str) -> InputError:
    return InputError(
        f"{path} has {terms}, which OpenMM's reader would lose; use a force field without them"
    )


def _check_whole(path: Path, data: dict[str, list[str]]) -> None:
    """OpenMM takes a section that is cut short for one with fewer terms."""
    if len(data.get("POINTERS", [])) < 30 or "HBOND_BCOEF" not in data:
        raise truncated(path, f"in its section {list(data)[-1]}" if data else "at its first line")
    count = [int(word) for word in data["POINTERS"]]
    sizes = {
        **dict.fromkeys(["CHARGE", "MASS", "AMBER_ATOM_TYPE", "RADII", "SCREEN"], count[0]),
        "BONDS_INC_HYDROGEN": 3 * count[2],
        "BONDS_WITHOUT_HYDROGEN": 3 * count[3],
        "ANGLES_INC_HYDROGEN": 4 * count[4],
        "ANGLES_WITHOUT_HYDROGEN": 4 * count[5],
        "DIHEDRALS_INC_HYDROGEN": 5 * count[6],
        "DIHEDRALS_WITHOUT_HYDROGEN": 5 * count[7],
    }
    for prefix in "CMAP", "CHARMM_CMAP":
        if f"{prefix}_COUNT" in data:
            sizes[f"{prefix}_INDEX"] = 6 * int((data[f"{prefix}_COUNT"] or ["1"])[0])
            data.setdefault(f"{prefix}_INDEX", [])
    for flag, size in sizes.items():
        if flag in data and len(data[flag]) < size:
            raise truncated(path, f"in its section {flag}")


def _check_terms(path: Path, data: dict[str, list[str]]) -> None:
    def any_of(flag: str) -> bool:
        return any(float(word) for word in data.get(flag, []))

    if any_of("IPOL") or "IPOL" not in data and any_of("POLARIZABILITY"):
        raise _not_implemented(path, "polarisation terms (IPOL)")
    if any_of("HBOND_ACOEF") or any_of("HBOND_BCOEF"):
        raise _not_implemented(path, "10-12 hydrogen bonds")
    if int(data["POINTERS"][20]) or int(data["POINTERS"][29]):
        raise _not_implemented(path, "the terms of a perturbation or a solvent cap (IFPERT, IFCAP)")
    if "CTITLE" not in data:  # OpenMM reads these only in a file that CHAMBER wrote
        own_14 = data.get("LENNARD_JONES_14_ACOEF", data["LENNARD_JONES_ACOEF"])
        if "CHARMM_CMAP_COUNT" in data or own_14 != data["LENNARD_JONES_ACOEF"]:
            raise _not_implemented(path, "CHARMM's CMAP or 1-4 terms without a CTITLE section")
    if any(abs(float(word)) > 2 * np.pi for word in data.get("CHARMM_IMPROPER_PHASE", [])):
        raise _not_implemented(path, "CHARMM impropers with phases in degrees")
    A, B = (np.array(data[f"LENNARD_JONES_{letter}COEF"], float) for letter in "AB")
    if ((A > 1e-3) & (B == 0)).any():  # lost from the 1-4 pairs, which OpenMM holds as σ and ε
        raise _not_implemented(path, "Lennard-Jones terms that only repel")


def _check_torsions(
    path: Path, data: dict[str, list[str]], pairs: list[Any], atoms: tuple[Atom, ...]
) -> None:
    n, k = (np.array(data[f"DIHEDRAL_{x}"], float) for x in ("PERIODICITY", "FORCE_CONSTANT"))
    if (((n < 0) | (np.abs(n - n.round()) > 1e-6)) & (k != 0)).any():
        raise _not_implemented(path, "torsions whose periodicity is negative or a fraction")
    for i, j, *_, scee, scnb in pairs:
        if scee == 0 or scnb == 0:
            raise InputError(
                f"{path} has a zero SCEE or SCNB on the torsion with the 1-4 pair {atoms[i]} and "
                f"{atoms[j]}, whose energy is divided by it; set both, to 1.2 and 2.0 for Amber"
            )
