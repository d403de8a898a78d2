"""What positions alone say: which atoms are bonded, and how a periodic box has split them."""

import warnings
from collections.abc import Iterable, Sequence

import numpy as np
from ase.geometry import cellpar_to_cell
from numpy.typing import ArrayLike
from scipy.cluster.hierarchy import DisjointSet
from scipy.sparse.csgraph import breadth_first_order, minimum_spanning_tree
from scipy.spatial.distance import cdist
from scipy.spatial.transform import Rotation

from diffsim_tools.molecules.elements import RADIUS

Bond = tuple[int, int]
SLACK = 0.4  # Å by which a bond may exceed the sum of its atoms' radii
MOST_BONDS = {"H": 1, "C": 4}


def usual_length(first: str, second: str) -> float:
    """The sum of two elements' covalent radii."""
    return RADIUS.get(first, RADIUS["C"]) + RADIUS.get(second, RADIUS["C"])


def perceive_bonds(elements: Sequence[str], xyz: np.ndarray) -> list[Bond]:
    """The pairs that are close enough. An atom with too many keeps the tightest, and H–H last."""
    radii = np.array([usual_length(element, element) / 2 for element in elements])
    excess = cdist(xyz, xyz) - np.add.outer(radii, radii)
    close = [(i, j) for i, j in np.argwhere(np.triu(excess < SLACK, k=1)).tolist()]
    close.sort(key=lambda pair: (elements[pair[0]] == elements[pair[1]] == "H", excess[pair]))
    room, bonds = [MOST_BONDS.get(element, len(xyz)) for element in elements], []
    for i, j in close:
        if room[i] and room[j]:
            room[i] -= 1
            room[j] -= 1
            bonds.append((i, j))
    return sorted(bonds)


def neighbours_of(count: int, bonds: Iterable[Bond]) -> list[list[int]]:
    neighbours: list[list[int]] = [[] for _ in range(count)]
    for i, j in bonds:
        neighbours[i].append(j)
        neighbours[j].append(i)
    return neighbours


def pieces(count: int, bonds: Iterable[Bond]) -> list[list[int]]:
    """The connected components, in the order of their first atoms."""
    sets = DisjointSet(range(count))
    for bond in bonds:
        sets.merge(*bond)
    return sorted(map(sorted, sets.subsets()))


def superposed(xyz: np.ndarray, onto: np.ndarray) -> np.ndarray:
    """`xyz`, centred and rotated to the least RMSD."""
    xyz, onto = xyz - xyz.mean(axis=0), onto - onto.mean(axis=0)
    with warnings.catch_warnings(action="ignore"):  # any rotation about a linear molecule fits
        return Rotation.align_vectors(onto, xyz)[0].apply(xyz)


def cell_vectors(lengths: ArrayLike, degrees: ArrayLike) -> np.ndarray | None:
    """A box's edges as rows, the first along x and the second in the xy plane."""
    return cellpar_to_cell(np.r_[lengths, degrees]) if np.all(degrees) else None  # zeros: no box


def made_whole(xyz: np.ndarray, cell: np.ndarray | None) -> np.ndarray:
    """Undo the wrapping of atoms into a box, by following each to its nearest neighbours.

    A molecule that is whole already stays as it is, whatever its box.
    """
    if cell is None or len(xyz) < 2 or not np.linalg.svd(cell, compute_uv=False).min() > 2:
        return xyz  # 1 Å is the PDB's way to say that there is no box
    steps = xyz[None] - xyz[:, None]
    nearest = steps - np.round(steps @ np.linalg.inv(cell)) @ cell
    # SciPy takes a distance of 0 for no edge at all, so each is 1 Å longer.
    plain, tree = (minimum_spanning_tree(1 + np.linalg.norm(d, axis=2)) for d in (steps, nearest))
    if plain.max() - 1 < 2.5 or tree.max() > plain.max() - 0.1:
        return xyz
    whole, (order, parent) = xyz.copy(), breadth_first_order(tree, 0, directed=False)
    for atom in order[1:]:
        whole[atom] = whole[parent[atom]] + nearest[parent[atom], atom]
    return whole
