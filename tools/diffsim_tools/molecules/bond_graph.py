"""What a molecule's bonds say: which are in rings, and what must not flip."""

import itertools
import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import shortest_path

from descriptors import Angles, Dihedrals, mean_of, wrap
from diffsim import Well
from diffsim_tools.molecules.geometry import Bond, neighbours_of, perceive_bonds, usual_length
from diffsim_tools.molecules.matching import symmetry_classes
from diffsim_tools.molecules.molecule import Molecule

BACKBONE = "N", "CA", "CH3", "C"


def bond_lengths(bonds: np.ndarray, angles: np.ndarray) -> dict[Bond, float]:
    """The bonds in a force field's tables, each with its length at rest."""
    length = {frozenset(map(int, row[:2])): row[3] for row in bonds}
    for i, j, k in (map(int, row[:3]) for row in angles):
        legs = sum(length.get(frozenset(leg), math.inf) for leg in ((i, j), (j, k)))
        if length.get(frozenset((i, k)), 0) > 0.75 * legs:  # a Urey–Bradley spring is no bond
            del length[frozenset((i, k))]
    return {(min(pair), max(pair)): r for pair, r in length.items()}


class BondGraph:
    """The force field's bonds or, where bonds can break, those at the molecule's positions."""

    def __init__(self, molecule: Molecule) -> None:
        self.molecule, self.elements = molecule, [atom.element for atom in molecule.atoms]
        if molecule.engine is None:
            self.lengths = bond_lengths(molecule.parameters.bonds, molecule.parameters.angles)
        else:
            xyz, symbol = molecule.positions.reshape(-1, 3), self.elements
            bonds = perceive_bonds(symbol, xyz) if molecule.bonds is None else molecule.bonds
            self.lengths = {(i, j): usual_length(symbol[i], symbol[j]) for i, j in bonds}
        self.bonds = sorted(self.lengths)
        self.neighbours = neighbours_of(len(self.elements), self.bonds)

    @cached_property
    def kinds(self) -> list[int]:
        """Each atom's symmetry class: atoms that the bonds cannot tell apart share a number."""
        return symmetry_classes(self.elements, self.neighbours)

    def reach(self, start: int, without: int = -1) -> set[int]:
        """The atoms joined to `start`, however far, once its bond to `without` is cut."""
        seen, front = {start}, [n for n in self.neighbours[start] if n != without]
        while front:
            if (atom := front.pop()) not in seen:
                seen.add(atom)
                front += self.neighbours[atom]
        return seen

    def is_bent(self, *atoms: int) -> bool:
        """A dihedral is undefined over a straight angle."""
        angle = Angles([atoms], len(self.elements)).at(self.molecule.positions[None]).value
        return bool(math.radians(15) < angle[0, 0] < math.radians(165))

    def _heavy(self, atom: int, but: int) -> list[int]:
        return [n for n in self.neighbours[atom] if n != but and self.elements[n] != "H"]

    def substituents(self, atom: int, other: int) -> list[int]:
        """The neighbours that can end a dihedral about the bond from `other`, the best first: along
        the same ring, heavy, and so that a peptide gets its usual φ, ψ and ω."""
        choices = [n for n in self.neighbours[atom] if n != other and self.is_bent(n, atom, other)]
        ring = self.in_ring(atom, other)

        def rank(n: int) -> tuple[bool, bool, int, int, str]:
            name, off_ring = self.molecule.atoms[n].name, ring and not self.in_ring(atom, n)
            backbone = (*BACKBONE, name).index(name)
            return off_ring, self.elements[n] == "H", backbone, -len(self.neighbours[n]), name

        return sorted(choices, key=rank)

    def about(self, j: int, k: int) -> list[list[int]]:
        """Every dihedral about a bond, the best first."""
        ends = itertools.product(self.substituents(j, k), self.substituents(k, j))
        return [[i, j, k, m] for i, m in ends if i != m]

    def in_ring(self, j: int, k: int) -> bool:
        return k in self.reach(j, without=k)

    def tightest_contact(self, x: np.ndarray) -> tuple[int, int, float] | None:
        """Of the atoms over three bonds apart, the two that press on each other most, and how far
        apart they are in Å."""
        xyz, count = x.reshape(-1, 3), len(self.elements)
        hops = shortest_path(
            coo_array((np.ones(len(self.bonds)), np.array(self.bonds).T), (count, count)),
            directed=False,
        )
        contacts = [
            (i, j, float(np.linalg.norm(xyz[i] - xyz[j])))
            for i, j in np.argwhere(np.triu(hops) > 3).tolist()
        ]
        return min(
            contacts,
            key=lambda c: c[2] - usual_length(self.elements[c[0]], self.elements[c[1]]),
            default=None,
        )

    def stereocentres(self) -> list[int]:
        """Atoms with four neighbours that all differ, by element or by their surroundings."""
        around = [{self.kinds[n] for n in near} for near in self.neighbours]
        return [atom for atom, kinds in enumerate(around) if len(kinds) == 4]

    def handedness(self, centre: int) -> list[int]:
        """A dihedral of about ±120° at a tetrahedral atom. An inversion changes its sign."""
        a, b, c = self.neighbours[centre][:3]
        return [a, b, centre, c]

    def peptide_bonds(self) -> list[list[int]]:
        """An O=C–N–C dihedral for each."""
        return [
            [oxygen, carbon, nitrogen, outer]
            for oxygen, near in enumerate(self.neighbours)
            if self.elements[oxygen] == "O" and len(near) == 1
            for carbon in near
            if self.elements[carbon] == "C"
            for nitrogen in self.neighbours[carbon]
            if self.elements[nitrogen] == "N"
            for outer in self._heavy(nitrogen, carbon)[:1]
        ]

    def rigid_dihedrals(
        self, wells: Sequence[Well], path: np.ndarray | None, apart: float
    ) -> Dihedrals | None:
        """Those of stereocentres and peptide bonds, unless the wells are further `apart` in them,
        as when a centre becomes planar, or the reaction `path` flips them."""
        count = len(self.elements)

        def alike(row: list[int]) -> bool:
            xi = Dihedrals([row], count)
            a, b = (mean_of(xi, xi.at(well.frames).value) for well in wells)
            passed = b if path is None else xi.at(path).value
            return bool(np.abs(wrap(a - b)) < apart and np.cos(a - passed).min() > 0)

        rows = list(
            filter(alike, [*map(self.handedness, self.stereocentres()), *self.peptide_bonds()])
        )
        return Dihedrals(rows, count) if rows else None
