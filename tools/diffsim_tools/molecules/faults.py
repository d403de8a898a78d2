"""What can be wrong with a structure, and how two structures differ. Each is said only if true."""

import itertools
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

from diffsim_tools.errors import InputError
from diffsim_tools.molecules.elements import UNKNOWN, formula
from diffsim_tools.molecules.geometry import Bond, pieces
from diffsim_tools.molecules.matching import Graph, match
from diffsim_tools.molecules.molecule import Atom
from diffsim_tools.molecules.structures import Structure

OVERLAP = 0.5  # Å, well under any bond
STRAINED = 0.6  # Å between a bond's length and the force field's
WATERS = {"HOH", "WAT", "SOL", "H2O", "DOD", "TIP", "TIP3", "TIP4", "TP3", "T3P", "SPC"}
ADD_HYDROGENS = "add them, as with OpenMM's Modeller or RDKit's AddHs(addCoords=True)"


def check_solvent(path: Path, atoms: Sequence[Atom]) -> None:
    if any(atom.residue in WATERS for atom in atoms):
        raise _solvent(path)


def _solvent(path: Path) -> InputError:
    return InputError(
        f"{path} holds solvent, which is not implemented atom by atom; "
        "remove the water, and for its effect set `solvent` to implicit"
    )


def check_elements(path: Path, atoms: Sequence[Atom]) -> None:
    for n, atom in enumerate(atoms, 1):
        if atom.element == UNKNOWN:
            raise InputError(
                f"atom {n} ({atom}) of {path} is of no element from hydrogen to radon; "
                "state its element, or remove it if it is a dummy"
            )


def check_overlap(path: Path, atoms: Sequence[Atom], xyz: np.ndarray) -> None:
    unplaced = [a for a, r in zip(atoms, xyz, strict=True) if a.element == "H" and not r.any()]
    if len(unplaced) > 1:
        raise InputError(
            f"{len(unplaced)} hydrogens of {path} have no coordinates, as all are at 0, 0, 0; "
            f"remove them and {ADD_HYDROGENS}"
        )
    if pairs := KDTree(xyz).query_pairs(OVERLAP):
        r, i, j = min((np.linalg.norm(xyz[i] - xyz[j]), i, j) for i, j in pairs)
        raise InputError(
            f"atoms {i + 1} ({atoms[i]}) and {j + 1} ({atoms[j]}) of {path} overlap, "
            f"{r:.2f} Å apart; move them apart, or remove the extra copy"
        )


def check_scale(path: Path, elements: Sequence[str], xyz: np.ndarray) -> None:
    """Most atoms of any molecule have a neighbour within a bond's length."""
    distances = KDTree(xyz).query(xyz, k=2)[0][:, 1]
    nearest, closest = np.median(distances), distances.min()
    in_bohr = "H" in elements and 1.7 < closest < 2.4 and len(xyz) > 2
    if 0.05 < nearest < 0.2 or in_bohr:
        raise InputError(
            f"most atoms of {path} are {nearest:.2f} from the next, as if in "
            f"{'bohr' if in_bohr else 'nm'}; give the coordinates in Å"
        )


def check_flat(path: Path, graph: Graph, xyz: np.ndarray) -> None:
    """A molecule may be planar, but not with a tetrahedral atom, or C–H bonds as long as C–C."""
    if len(xyz) < 4 or np.linalg.svd(xyz - xyz.mean(axis=0))[1][2] > 0.02 * len(xyz) ** 0.5:
        return
    elements, carbons = graph.elements, graph.elements.count("C")
    crowded = any(
        len(near) > 3 and elements[n] in ("C", "N", "P", "S")
        for n, near in enumerate(graph.neighbours)
    )
    distances, nearest = (column[:, 1] for column in KDTree(xyz).query(xyz, k=2))
    lengths = [r for n, r in enumerate(distances) if elements[n] + elements[nearest[n]] == "HC"]
    stretched = len(lengths) > 1 and not 0.9 < np.median(lengths) < 1.25
    bare = carbons > 1 and "H" not in elements and not xyz[:, 2].any() and _drawn(graph, xyz)
    if crowded or stretched or bare:
        raise InputError(
            f"{path} is a flat 2D drawing{', with missing hydrogens' * bare}; give a 3D conformer "
            "with all its hydrogens, as from RDKit's AddHs and EmbedMolecule"
        )


def _drawn(graph: Graph, xyz: np.ndarray) -> bool:
    """Whether every bond has the same length."""
    lengths = [np.linalg.norm(xyz[i] - xyz[j]) for i, j in graph.bonds]
    return len(lengths) > 1 and bool(np.ptp(lengths) < 0.01)


def open_carbons(graph: Graph, xyz: np.ndarray) -> list[int]:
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
    path, graph = structure.path, structure.graph()
    if len(gaps := open_carbons(graph, structure.positions)) > allowed:
        where = f"on carbon, first at {structure.atoms[gaps[0]]}"
        where = where if "H" in graph.elements else "altogether"
        unless = ", or give a `calculator` and the `multiplicity` of the radical" * allowed
        raise InputError(f"{path} is missing hydrogens {where}; {ADD_HYDROGENS}{unless}")


def check_drawn_hydrogens(structure: Structure, charge: int | None) -> None:
    """A MOL file may leave hydrogens to be understood, but each needs a position. An anion whose
    formal charges were lost looks the same, so it passes if the `charge` makes up for them."""
    bare, as_ion = structure.bare, (structure.charge or 0) - len(structure.bare)
    if bare and charge != as_ion:
        polar = all(structure.elements[n] != "C" for n in bare) and len(bare) < 5
        unless = f", or give the `charge` {as_ion} if it lacks only its formal charges" * polar
        raise InputError(
            f"{structure.path} is missing hydrogens ({len(bare)} in all, the first at "
            f"{structure.atoms[bare[0]]}); {ADD_HYDROGENS}{unless}"
        )


def check_one_piece(path: Path, atoms: Sequence[Atom], bonds: Sequence[Bond]) -> None:
    main, *others = sorted(pieces(len(atoms), bonds), key=len, reverse=True)
    if not others:
        return
    if len(main) < 3 and len(atoms) > 4:
        raise InputError(f"the atoms of {path} are too far apart to be bonded; give it in Å")
    formulas = [formula(atoms[n].element for n in piece) for piece in others]
    if "H2O" in formulas:
        raise _solvent(path)
    raise InputError(
        f"{path} holds more than one molecule, such as a salt, or one that is broken or split "
        f"across a periodic box that the file lacks ({formulas[0]} at {atoms[others[0][0]]} is not "
        "bonded to the rest); remove ions and solvent, and make the molecule whole"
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
        r, remedy = np.linalg.norm(xyz[i] - xyz[j]), "check the atoms' order and units"
        if any(atoms[n].element == "H" and not xyz[n].any() for n in bond):
            remedy = (
                f"remove the hydrogen at 0, 0, 0, which has no coordinates, and {ADD_HYDROGENS}"
            )
        elif r > 8:
            remedy += ", and make the molecule whole if it is split across a periodic box"
        raise InputError(
            f"the force field does not fit {path}: the bond {atoms[i]}–{atoms[j]} is {r:.2f} Å "
            f"long, not {lengths[bond]:.2f}; {remedy}"
        )


def difference(atoms: Sequence[Atom], wanted: Graph, structure: Structure, of: str) -> InputError:
    """Why `structure` is not the molecule `wanted`, which is that `of` another file."""
    path, given = structure.path, structure.graph()
    check_one_piece(path, structure.atoms, given.bonds)
    heavy, given_heavy = wanted.heavy_atoms(), given.heavy_atoms()
    counts, given_counts = _hydrogens(wanted, heavy), _hydrogens(given, given_heavy)
    order = match(
        wanted.part(heavy),
        given.part(given_heavy),
        lambda atom, place: abs(counts[atom] - given_counts[place[atom]]),
    )
    formulas = f"{formula(given.elements)}, not {formula(wanted.elements)}"
    gaps = open_carbons(given, structure.positions)
    reaction = "give two conformers of one molecule or, for a reaction, a `calculator`"
    if order is None:
        if Counter(given.elements) == Counter(wanted.elements):
            return InputError(f"{path} is an isomer of {of}, with other bonds; {reaction}")
        if gaps and "H" in given.elements and Counter(given.elements) < Counter(wanted.elements):
            return InputError(
                f"{path} is truncated or has lost atoms: it is {formulas}; give the whole molecule"
            )
        return InputError(
            f"{path} is a different molecule from {of}: {formulas}; give files of one molecule"
        )
    change = {heavy[n]: given_counts[other] - counts[n] for n, other in enumerate(order)}
    where = ", ".join([f"{more:+d} H at {atoms[n]}" for n, more in change.items() if more][:4])
    if not sum(change.values()):
        return InputError(f"{path} is a tautomer of {of} ({where}); {reaction}")
    if sum(change.values()) < 0 and (gaps or "H" not in given.elements):
        return InputError(f"{path} is missing hydrogens: it is {formulas}; {ADD_HYDROGENS}")
    if any(more and wanted.elements[n] == "C" for n, more in change.items()):
        return InputError(
            f"{path} is a different molecule from {of} ({where}); give files of one molecule"
        )
    return InputError(
        f"{path} is in another protonation state than {of} ({where}); give both the same hydrogens"
    )


def _hydrogens(graph: Graph, atoms: list[int]) -> list[int]:
    near = graph.neighbours
    return [sum(graph.elements[n] == "H" for n in near[atom]) for atom in atoms]
