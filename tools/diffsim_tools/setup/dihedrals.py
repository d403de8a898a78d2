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

TURNED = 0.6  # rad: more than a minimum shifts because another bond has turned
DOUBLE = 0.92  # a bond under this share of a single one's length has a double bond's barrier


class Turn(NamedTuple):
    """A dihedral, and how it differs between the two structures."""

    atoms: list[int]
    symmetry: int  # how often a whole turn gives the same conformer
    change: float  # rad, allowing for that


@dataclass(frozen=True)
class Pair:
    """The two structures of a molecule, (2, dof), seen through its bonds."""

    graph: BondGraph
    minima: np.ndarray
    exchanged: Sequence[Bond] = ()  # about these bonds, like atoms are told apart

    def angles(self, atoms: list[int]) -> np.ndarray:
        return Dihedrals([atoms], len(self.graph.elements)).at(self.minima).value[:, 0]

    def change(self, atoms: list[int]) -> float:
        return float(np.diff(self.angles(atoms))[0])

    def turn(self, atoms: list[int]) -> Turn:
        i, j, k, m = atoms
        about_a_bond = all(b in self.graph.neighbours[a] for a, b in pairwise(atoms))
        alike = about_a_bond and (min(j, k), max(j, k)) not in self.exchanged
        n = math.lcm(self._order(j, k, m), self._order(k, j, i)) if alike else 1
        return Turn(atoms, n, float(abs(wrap(np.array(n * self.change(atoms))))) / n)

    def _order(self, atom: int, axis: int, beyond: int) -> int:
        """3 for a group like methyl and 2 for one like phenyl: like atoms, evenly spread."""
        group = [n for n in self.graph.neighbours[atom] if n != axis]
        if len(group) < 2 or len({self.graph.kinds[n] for n in group}) > 1:
            return 1
        first, second = (self.angles([n, atom, axis, beyond]) for n in group[:2])
        even = np.abs(wrap(len(group) * (first - second))).max() < 1.0
        return len(group) if even and not self.graph.in_ring(atom, axis) else 1

    def is_flat(self, j: int, k: int) -> bool:
        """An amide, ester or double bond: it keeps its neighbours in a plane."""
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
        """With its N–H beside its C=O, an amide is strained, and flips under a bias nearby.
        Training can hold it in place only if it is a descriptor."""
        near, elements = self.graph.neighbours, self.graph.elements
        carbon, nitrogen = (j, k) if elements[k] == "N" else (k, j)
        oxygens = [n for n in near[carbon] if elements[n] == "O" and len(near[n]) == 1]
        hydrogens = [n for n in near[nitrogen] if elements[n] == "H"]
        if elements[nitrogen] != "N" or not oxygens or len(hydrogens) != 1:
            return False
        return bool(np.cos(self.angles([oxygens[0], carbon, nitrogen, hydrogens[0]])).min() > 0)

    def about(self, j: int, k: int) -> list[Turn]:
        """The dihedrals that a bond needs, if any."""
        near, elements = self.graph.neighbours, self.graph.elements
        first, last = self.graph.substituents(j, k), self.graph.substituents(k, j)
        if not (first and last):
            return []
        turn = self.turn([first[0], j, k, last[0]])
        if self.is_flat(j, k) and not self.graph.in_ring(j, k):
            return [turn] if turn.change > math.pi / 4 or self.is_cis_amide(j, k) else []
        ends = (j, first[0]), (k, last[0])
        tips = [end for end, outer in ends if elements[outer] == "H"]  # only hydrogens move
        if any(len(near[end]) == 4 for end in tips) and (j, k) not in self.exchanged:
            return []  # a methyl
        free = not (tips or self.graph.in_ring(j, k) or turn.symmetry > 2)
        return [turn] if free or turn.change > TURNED else []

    def inversions(self) -> list[Turn]:
        """For each pyramidal atom that turns inside out, a dihedral that is π when it is flat."""
        near, elements = self.graph.neighbours, self.graph.elements
        centres = [n for n in range(len(near)) if len(near[n]) == 3]
        rows = [
            self.graph.handedness(n)
            for n in centres
            if sum(elements[m] == "H" for m in near[n]) < 2
        ]
        a_b = [self.angles(row) for row in rows]
        turns = [
            Turn(row, 1, float(abs(wrap(a - b)))) for row, (a, b) in zip(rows, a_b, strict=True)
        ]
        return [turn for turn in turns if turn.change > 2 * TURNED]

    def twists(self) -> list[Turn]:
        """Across each straight chain with unlike groups on both ends, if it turns: a cumulene's."""
        graph, turns = self.graph, []
        for j, *inner, k in Graph(graph.elements, graph.bonds).straight_runs():
            first, last = graph.substituents(j, inner[0]), graph.substituents(k, inner[-1])
            if all(len({graph.kinds[n] for n in end}) == len(end) == 2 for end in (first, last)):
                turns.append(self.turn([first[0], j, k, last[0]]))
        return [turn for turn in turns if turn.change > TURNED]

    def candidates(self) -> list[Turn]:
        """Every free rotation between heavy atoms, and whatever else differs between the two."""
        about_bonds = [turn for j, k in self.graph.bonds for turn in self.about(j, k)]
        return about_bonds + self.inversions() + self.twists()


def dihedrals_of(turns: list[Turn], atom_count: int) -> Dihedrals:
    dihedrals = Dihedrals([turn.atoms for turn in turns], atom_count)
    if any(turn.symmetry > 1 for turn in turns):
        dihedrals.symmetry = np.array([float(turn.symmetry) for turn in turns])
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
