"""Where the run's molecule is in the user's system."""

import logging
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from diffsim_tools.errors import InputError, brief, require
from diffsim_tools.molecules.geometry import perceive_bonds, pieces
from diffsim_tools.molecules.matching import Graph, match, symmetry_classes

READERS = {".pdb": "PDBFile", ".cif": "PDBxFile", ".psf": "CharmmPsfFile"}
READERS |= dict.fromkeys([".prmtop", ".parm7"], "AmberPrmtopFile")

log = logging.getLogger(__name__)


def checked(atoms: Sequence[int], count: int) -> list[int]:
    place = np.asarray(atoms)
    if place.shape != (count,) or place.dtype.kind not in "iu":
        raise InputError(f"the run has {count} atoms; give `atoms` one whole number for each")
    if place.min() < 0 or len(set(place)) < count:
        raise InputError("an atom is repeated or comes before the first; correct `atoms`")
    return place.tolist()


def locate(
    molecule: dict[str, Any], used: Sequence[int], topology: Any, atoms: list[int] | None
) -> list[int]:
    """The index in `topology` of each atom of a stored molecule, of which the bias has `used`."""
    names, elements = ([atom[k] for atom in molecule["atoms"]] for k in (0, 1))
    ours = Graph(elements, perceive_bonds(elements, np.reshape(molecule["positions"], (-1, 3))))
    reactive = molecule.get("engine") and molecule.get("bonds") is None
    their_names, theirs = _read(topology)
    if atoms and max(atoms) >= len(their_names):
        raise InputError(f"the topology has only {len(their_names)} atoms; correct `atoms`")

    def fit(group: list[int]) -> list[int] | None:
        part = theirs.part(group)
        in_order = list(part.elements) == elements
        same_bonds = {*map(frozenset, part.bonds)} == {*map(frozenset, ours.bonds)}
        if in_order and (reactive or not part.bonds or atoms and same_bonds):
            return group
        # Among atoms that the bonds cannot tell apart, go by name, and then by order.
        found = match(
            ours, part, lambda n, at: (names[n] != their_names[group[at[n]]]) + 1e-3 * (n != at[n])
        )
        return found and [group[n] for n in found]

    found = [place for g in ([atoms] if atoms else _groups(theirs, elements)) if (place := fit(g))]
    if not found:
        raise InputError(
            f"{'the given atoms do not have' if atoms else 'no molecule in the topology has'} the "
            f"elements and bonds of the run's {len(names)} atoms; check `topology` and `atoms`"
        )
    if len(found) > 1:
        raise InputError(f"the topology has the molecule {len(found)} times; choose with `atoms`")
    kinds = symmetry_classes(elements, ours.neighbours)
    unsure = [n for n in used if kinds.count(kinds[n]) > 1 and names[n] != their_names[found[0][n]]]
    if unsure and found[0] != atoms:
        log.warning(
            f"Warning: neither bonds nor names tell {names[unsure[0]]!r} from an equivalent atom, "
            "so they were taken in order; to choose, give `atoms` in the run's order"
        )
    return found[0]


def _groups(system: Graph, elements: list[str]) -> list[list[int]]:
    """Each molecule of this formula, or failing that each stretch of these elements in order."""
    count, formula = len(system.elements), sorted(elements)
    molecules = [
        group
        for group in pieces(count, system.bonds)
        if sorted(system.elements[n] for n in group) == formula
    ]
    stretches = (range(n, n + len(elements)) for n in range(count))
    return molecules or [[*s] for s in stretches if system.elements[s.start : s.stop] == elements]


def _read(topology: Any) -> tuple[list[str], Graph]:
    """The atoms' names, elements and bonds, from an OpenMM Topology or a file that OpenMM reads."""
    app = require("openmm.app", "openmm")
    if isinstance(topology, str | os.PathLike) and Path(topology).suffix.lower() in READERS:
        try:
            topology = getattr(app, READERS[Path(topology).suffix.lower()])(str(topology)).topology
        except Exception as error:  # OpenMM's readers raise errors of every kind
            raise InputError(
                f"cannot read {topology} ({brief(error)}); check `topology`"
            ) from error
    if not isinstance(topology, app.Topology):
        raise InputError(
            f"that is no OpenMM Topology, nor a {', '.join(READERS)} file; give `topology` one"
        )
    atoms = sorted(topology.atoms(), key=lambda atom: atom.index)
    elements = [atom.element.symbol if atom.element else "" for atom in atoms]
    bonds = sorted({(min(a.index, b.index), max(a.index, b.index)) for a, b in topology.bonds()})
    return [atom.name for atom in atoms], Graph(elements, bonds)
