"""Checks that refuse a structure whose energy would be wrong."""

import itertools
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

from diffsim_tools.errors import InputError
from diffsim_tools.molecules.elements import UNKNOWN, formula
from diffsim_tools.molecules.geometry import Bond, pieces
from diffsim_tools.molecules.matching import Graph
from diffsim_tools.molecules.molecule import Atom
from diffsim_tools.molecules.structures import Structure

OVERLAP = 0.5  # Å, well under any bond
STRAINED = 0.6  # Å between a bond's length and the force field's
ADD_HYDROGENS = "add them, as with OpenMM's Modeller or RDKit's AddHs(addCoords=True)"


def check_elements(path: Path, atoms: Sequence[Atom]) -> None:
    for n, atom in enumerate(atoms, 1):
        if atom.element == UNKNOWN:
            raise InputError(
                f"atom {n} ({atom}) of {path} is of no element from hydrogen to radon; "
                "state its element, or remove it if it is a dummy"
            )


def check_geometry(path: Path, atoms: Sequence[Atom], graph: Graph, xyz: np.ndarray) -> None:
    """Refuse a wrong unit of length, a 2D drawing, and atoms on top of each other."""
    distances, nearest = (column[:, 1] for column in KDTree(xyz).query(xyz, k=2))
    in_bohr = "H" in graph.elements and 1.7 < distances.min() < 2.4 and len(xyz) > 2
    if in_bohr or 0.05 < np.median(distances) < 0.2:
        raise InputError(
            f"most atoms of {path} are {np.median(distances):.2f} from the next, as if in "
            f"{'bohr' if in_bohr else 'nm'}; give the coordinates in Å"
        )
    # A molecule may be planar, but not with a tetrahedral atom, or C–H bonds as long as C–C.
    if len(xyz) > 3 and np.linalg.svd(xyz - xyz.mean(axis=0))[1][2] < 0.02 * len(xyz) ** 0.5:
        elements, near = np.array(graph.elements), graph.neighbours
        tetrahedral = {elements[n] for n in range(len(xyz)) if len(near[n]) > 3} & set("CNPS")
        ch_bonds = distances[(elements == "H") & (elements[nearest] == "C")]
        if tetrahedral or len(ch_bonds) > 1 and not 0.9 < np.median(ch_bonds) < 1.25:
            raise InputError(
                f"{path} is a flat 2D drawing; give a 3D conformer, as from RDKit's EmbedMolecule"
            )
    at_origin: list[int] = np.flatnonzero(~xyz.any(axis=1)).tolist()
    if (count := sum(atoms[n].element == "H" for n in at_origin)) > 1:
        raise InputError(
            f"{count} hydrogens of {path} have no coordinates, as all are at 0, 0, 0; "
            f"remove them and {ADD_HYDROGENS}"
        )
    if pairs := KDTree(xyz).query_pairs(OVERLAP):
        r, i, j = min((np.linalg.norm(xyz[i] - xyz[j]), i, j) for i, j in pairs)
        raise InputError(
            f"atoms {i + 1} ({atoms[i]}) and {j + 1} ({atoms[j]}) of {path} overlap, "
            f"{r:.2f} Å apart; move them apart, or remove the extra copy"
        )


def undercoordinated_carbons(graph: Graph, xyz: np.ndarray) -> list[int]:
    """Carbons whose shape shows a gap: three bonds in a pyramid, two bent, or one that is long."""
    found = []
    for atom, near in enumerate(graph.neighbours):
        if graph.elements[atom] == "C" and len(near) < 4:
            arms = xyz[near] - xyz[atom]
            lengths = np.linalg.norm(arms, axis=1)
            pairs = itertools.combinations(arms / lengths[:, None], 2)
            degrees = np.degrees(sum(np.arccos(np.clip(a @ b, -1, 1)) for a, b in pairs))
            is_open = {3: degrees < 340, 2: degrees < 145, 1: lengths.sum() > 1.25, 0: True}
            if is_open[len(near)]:
                found.append(atom)
    return found


def check_hydrogens(structure: Structure, allowed: int = 0) -> None:
    """This judges by shape, so it is for structures whose bond orders are not known."""
    if len(gaps := undercoordinated_carbons(structure.graph(), structure.positions)) > allowed:
        unless = ", or give a `calculator` and the `multiplicity` of the radical" * allowed
        raise InputError(
            f"{structure.path} is missing hydrogens on carbon, first at "
            f"{structure.atoms[gaps[0]]}; {ADD_HYDROGENS}{unless}"
        )


def check_implicit_hydrogens(structure: Structure, charge: int | None) -> None:
    """Each hydrogen needs a position. An anion whose formal charges were lost seems to have
    implicit ones, so it passes if the `charge` makes up for them."""
    implicit = structure.implicit_hydrogens
    if implicit and charge != (as_ion := (structure.charge or 0) - len(implicit)):
        polar = all(structure.elements[n] != "C" for n in implicit)
        unless = f", or give the `charge` {as_ion} if it lacks only its formal charges" * polar
        raise InputError(
            f"{structure.path} is missing hydrogens ({len(implicit)} in all, the first at "
            f"{structure.atoms[implicit[0]]}); {ADD_HYDROGENS}{unless}"
        )


def check_one_molecule(path: Path, atoms: Sequence[Atom], bonds: Sequence[Bond]) -> None:
    _, *others = sorted(pieces(len(atoms), bonds), key=len, reverse=True)
    if others:
        raise InputError(
            f"{path} holds more than one molecule, as with solvent or a salt, or a broken one "
            f"({formula(atoms[n].element for n in others[0])} at {atoms[others[0][0]]} is not "
            "bonded to the rest); give one whole molecule in Å, and for water set `solvent` to "
            "implicit"
        )


def strained_bond(lengths: dict[Bond, float], xyz: np.ndarray) -> Bond | None:
    """The first bond that is far from its length at rest."""
    off = (
        b for b, r in lengths.items() if abs(np.linalg.norm(xyz[b[0]] - xyz[b[1]]) - r) > STRAINED
    )
    return next(off, None)


def check_lengths(
    path: Path, atoms: Sequence[Atom], lengths: dict[Bond, float], xyz: np.ndarray
) -> None:
    if bond := strained_bond(lengths, xyz):
        i, j = bond
        raise InputError(
            f"the force field does not fit {path}: the bond {atoms[i]}–{atoms[j]} is "
            f"{np.linalg.norm(xyz[i] - xyz[j]):.2f} Å long, not {lengths[bond]:.2f}; check the "
            "atoms' order and positions, and that no periodic box splits the molecule"
        )
