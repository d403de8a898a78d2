"""Rough Hessians that cost no force. As preconditioners they make all moves about equally stiff."""

import itertools

import numpy as np

from descriptors import Angles, Dihedrals, Distances
from diffsim_tools.molecules.bond_graph import BondGraph
from diffsim_tools.molecules.geometry import usual_length

BOND, ANGLE, DIHEDRAL = 700, 100, 3  # kcal/mol for each Å² or rad²


class Bonded:
    """Σ k JᵀJ over bonds, angles and dihedrals (Mones, Ortner and Csányi, 2018)."""

    def __init__(self, graph: BondGraph) -> None:
        angles = [
            (i, j, k)
            for j, near in enumerate(graph.neighbours)
            for i, k in itertools.combinations(near, 2)
        ]
        dihedrals = [row for bond in graph.bonds for row in graph.about(*bond)]
        kinds = (
            (Distances, graph.bonds, BOND),
            (Angles, angles, ANGLE),
            (Dihedrals, dihedrals, DIHEDRAL),
        )
        self.springs = [(kind(rows, len(graph.elements)), k) for kind, rows, k in kinds if rows]

    def __call__(self, x: np.ndarray) -> np.ndarray:
        copies, unit = np.tile(x, (len(x), 1)), np.eye(len(x))
        columns = [(internal.at(copies).push(unit), k) for internal, k in self.springs]
        return sum((k * Jt @ Jt.T for Jt, k in columns), 0.1 * unit)


def unbonded(elements: list[str], x: np.ndarray) -> np.ndarray:
    """For a reaction: a spring between every two atoms, which fades as they part (Packwood et al.,
    2016). It has a twentieth of its stiffness sideways, or a flat molecule would fold freely."""
    xyz, count = x.reshape(-1, 3), len(elements)
    d = xyz[:, None] - xyz
    r = np.linalg.norm(d, axis=2) + np.eye(count)  # an atom's spring to itself cancels below
    k = BOND * np.exp(3 - 3 * r / [[usual_length(a, b) for a in elements] for b in elements])
    blocks = np.einsum("ij,ija,ijb->iajb", k / r**2, d, d)
    blocks += np.einsum("ij,ab->iajb", k / 20, np.eye(3))
    H = np.einsum("ij,iakb->iajb", np.eye(count), blocks) - blocks
    return H.reshape(len(x), -1) + 0.1 * np.eye(len(x))
