"""Choose the dihedrals to bias, from the bond graph and the two structures."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from descriptors import Dihedrals, wrap
from diffsim_tools.errors import InputError
from diffsim_tools.molecules.bond_graph import BondGraph
from diffsim_tools.molecules.geometry import Bond, usual_length
from diffsim_tools.molecules.matching import Graph

ROTATED = 0.6  # rad: more than a minimum shifts because another bond has rotated
DOUBLE = 0.92  # a bond under this share of a single one's length has a double bond's barrier


class Torsion(NamedTuple):
    """A dihedral, and how it differs between the two structures."""

    atoms: list[int]
    symmetry: int  # the order of its rotational symmetry, such as 2 for a phenyl
    change: float  # rad, modulo that symmetry


@dataclass(frozen=True)
class Pair:
    """The two structures of a molecule, (2, dof), with its bond graph."""

    graph: BondGraph
    minima: np.ndarray
    distinguished: Sequence[Bond] = ()  # about which symmetry-equivalent atoms are told apart

    def angles(self, atoms: list[int]) -> np.ndarray:
        return Dihedrals([atoms], len(self.graph.elements)).at(self.minima).value[:, 0]

    def change(self, atoms: list[int]) -> float:
        return float(np.diff(self.angles(atoms))[0])

    def torsion(self, atoms: list[int]) -> Torsion:
        i, j, k, m = atoms
        about_a_bond = all(b in self.graph.neighbours[a] for a, b in pairwise(atoms))
        equivalent = about_a_bond and (min(j, k), max(j, k)) not in self.distinguished
        n = math.lcm(self._order(j, k, m), self._order(k, j, i)) if equivalent else 1
        return Torsion(atoms, n, float(abs(wrap(np.array(n * self.change(atoms))))) / n)

    def _order(self, atom: int, axis: int, beyond: int) -> int:
        """The order of a group's rotational symmetry: 3 for a methyl, and 2 for a phenyl."""
        group = [n for n in self.graph.neighbours[atom] if n != axis]
        if len(group) < 2 or len({self.graph.kinds[n] for n in group}) > 1:
            return 1
        first, second = (self.angles([n, atom, axis, beyond]) for n in group[:2])
        even = np.abs(wrap(len(group) * (first - second))).max() < 1.0
        return len(group) if even and not self.graph.in_ring(atom, axis) else 1

    def is_conjugated(self, j: int, k: int) -> bool:
        """Whether this is an amide, ester or double bond, which keeps its neighbours planar."""
        near, elements = self.graph.neighbours, self.graph.elements
        if max(len(near[j]), len(near[k])) > 3:
            return False
        for carbon, other in (j, k), (k, j):
            carbonyl = any(elements[n] in ("O", "S") and len(near[n]) == 1 for n in near[carbon])
            if elements[carbon] == "C" and carbonyl and elements[other] in ("N", "O"):
                return True
        single = usual_length(elements[j], elements[k])
        xyz = self.minima[0].reshape(-1, 3)
        double = {elements[j], elements[k]} <= {"C", "N"}  # bonds to sulfur or a metal vary more
        return double and bool(np.linalg.norm(xyz[j] - xyz[k]) < DOUBLE * single)

    def is_cis_amide(self, j: int, k: int) -> bool:
        """Whether this is an amide with its N–H beside its C=O. That is strained, and isomerises
        under a bias nearby. Training can hold it in place only if it is a descriptor."""
        near, elements = self.graph.neighbours, self.graph.elements
        carbon, nitrogen = (j, k) if elements[k] == "N" else (k, j)
        oxygens = [n for n in near[carbon] if elements[n] == "O" and len(near[n]) == 1]
        hydrogens = [n for n in near[nitrogen] if elements[n] == "H"]
        if elements[nitrogen] != "N" or not oxygens or len(hydrogens) != 1:
            return False
        return bool(np.cos(self.angles([oxygens[0], carbon, nitrogen, hydrogens[0]])).min() > 0)

    def about(self, j: int, k: int) -> list[Torsion]:
        """The dihedrals that a bond needs, if any."""
        near, elements = self.graph.neighbours, self.graph.elements
        first, last = self.graph.substituents(j, k), self.graph.substituents(k, j)
        if not (first and last):
            return []
        torsion = self.torsion([first[0], j, k, last[0]])
        if self.is_conjugated(j, k) and not self.graph.in_ring(j, k):
            return [torsion] if torsion.change > math.pi / 4 or self.is_cis_amide(j, k) else []
        ends = (j, first[0]), (k, last[0])
        tips = [end for end, outer in ends if elements[outer] == "H"]  # only hydrogens move
        if any(len(near[end]) == 4 for end in tips) and (j, k) not in self.distinguished:
            return []  # a methyl
        free = not (tips or self.graph.in_ring(j, k) or torsion.symmetry > 2)
        return [torsion] if free or torsion.change > ROTATED else []

    def inversions(self) -> list[Torsion]:
        """For each pyramidal atom that inverts, an improper dihedral that is π when it is
        planar."""
        near, elements = self.graph.neighbours, self.graph.elements
        centres = [n for n in range(len(near)) if len(near[n]) == 3]
        rows = [
            self.graph.handedness(n)
            for n in centres
            if sum(elements[m] == "H" for m in near[n]) < 2
        ]
        a_b = [self.angles(row) for row in rows]
        torsions = [
            Torsion(row, 1, float(abs(wrap(a - b)))) for row, (a, b) in zip(rows, a_b, strict=True)
        ]
        return [torsion for torsion in torsions if torsion.change > 2 * ROTATED]

    def twists(self) -> list[Torsion]:
        """The dihedral across each cumulene with unequal groups on both ends, if it rotates."""
        graph, torsions = self.graph, []
        for j, *inner, k in Graph(graph.elements, graph.bonds).straight_runs():
            first, last = graph.substituents(j, inner[0]), graph.substituents(k, inner[-1])
            if all(len({graph.kinds[n] for n in end}) == len(end) == 2 for end in (first, last)):
                torsions.append(self.torsion([first[0], j, k, last[0]]))
        return [torsion for torsion in torsions if torsion.change > ROTATED]

    def candidates(self) -> list[Torsion]:
        """Every rotatable bond between heavy atoms, and whatever else differs between the two."""
        about_bonds = [torsion for j, k in self.graph.bonds for torsion in self.about(j, k)]
        return about_bonds + self.inversions() + self.twists()


def dihedrals_of(torsions: list[Torsion], atom_count: int) -> Dihedrals:
    dihedrals = Dihedrals([torsion.atoms for torsion in torsions], atom_count)
    if any(torsion.symmetry > 1 for torsion in torsions):
        dihedrals.symmetry = np.array([float(torsion.symmetry) for torsion in torsions])
    return dihedrals


def named_dihedrals(dihedrals: Sequence[Sequence[str]], graph: BondGraph) -> list[list[int]]:
    """A user's choice, with each atom as its number from 1 or its name."""
    rows = [_parse(words, graph) for words in dihedrals]
    if len({min(tuple(row), tuple(row[::-1])) for row in rows}) < len(rows):
        raise InputError("a `dihedral` is given twice; give each once")
    return rows


def _parse(words: Sequence[str], graph: BondGraph) -> list[int]:
    atoms, row = graph.molecule.atoms, []
    for word in " ".join(words).replace(",", " ").split():
        found = [n for n, a in enumerate(atoms) if word in (str(n + 1), str(a), a.name)]
        if len(found) != 1:
            raise InputError(
                f"`dihedral`: {word!r} names {len(found)} atoms; give a number from 1 to "
                f"{len(atoms)}, or a full name such as {atoms[-1]}"
            )
        row += found
    if len(row) != 4 or len(set(row)) != 4:
        raise InputError(f"`dihedral` {' '.join(words)} is not four different atoms; give four")
    if not (graph.is_bent(*row[:3]) and graph.is_bent(*row[1:])):
        raise InputError(f"`dihedral` {' '.join(words)} has three atoms in a line; choose others")
    return row
