"""The coordinates q that tell conformers apart: a torsion for each bond, and an out-of-plane angle
for each atom that can invert. They follow from the bonds and one structure, with no chemistry."""

import itertools
import math
from collections.abc import Collection, Sequence
from typing import NamedTuple

import networkx as nx
import numpy as np

from descriptors import Dihedrals, wrap
from diffsim_tools.molecules.geometry import neighbours_of
from diffsim_tools.molecules.matching import symmetry_classes

STRAIGHT = math.radians(165)  # no dihedral is defined over a wider angle


class Torsion(NamedTuple):
    """The mean of some dihedrals. With all those about a bond, an atom that only bends out of its
    plane does not pass for a rotation."""

    atoms: tuple[int, ...]  # the two ends of the axis, or the atom that inverts
    rows: list[list[int]]


class Torsions:
    """q of a molecule, which is 0 at `x`.

    The `rigid` bonds and every tetrahedral atom keep their configuration, as do three-coordinate
    atoms that are not `inverting`. A threefold top such as CH₃, CF₃ or t-Bu has no torsion, since
    its rotation makes no other conformer, unless its central atom is among the `rotating`.
    """

    def __init__(
        self,
        elements: Sequence[str],
        bonds: Sequence[tuple[int, int]],
        x: np.ndarray,
        rigid: Collection[frozenset[int]] = (),
        inverting: Collection[int] = (),
        pyramidal: Collection[int] = (),
        rotating: Collection[int] = (),
    ) -> None:
        self.elements, self.bonds, self.x, self.count = elements, bonds, x, len(elements)
        self.near = neighbours_of(self.count, bonds)
        self.classes = symmetry_classes(elements, self.near)
        self.graph = nx.Graph(list(bonds))
        self.tops = self._tops() - {*rotating}
        self.axes = self._axes()
        cyclic = self.graph.copy()
        cyclic.remove_edges_from(list(nx.bridges(cyclic)))

        axes = [a for a in self.axes if frozenset(a.atoms) not in rigid]
        self.all = [a for a in axes if not self.tops & {*a.atoms}]
        self.all += [Torsion((n,), self.out_of_plane(n)) for n in sorted(inverting)]
        self.cyclic = np.array([cyclic.has_edge(t.atoms[0], t.atoms[-1]) for t in self.all], bool)
        self.rings = self._ring_systems(cyclic)

        centres = [n for n, near in enumerate(self.near) if len(near) == 4 or n in pyramidal]
        self.centres = {n: self.near[n][:3] for n in centres}
        self.rigid = [a.rows[0] for a in self.axes if frozenset(a.atoms) in rigid]
        self._configuration = self.configuration(x[None])

        sizes = [len(t.rows) for t in self.all]
        self.rows = np.array([row for t in self.all for row in t.rows], int).reshape(-1, 4)
        self.owner = np.repeat(np.arange(len(sizes)), sizes)  # of each row
        self.mean = (self.owner == np.arange(len(sizes))[:, None]) / np.array(sizes)[:, None]
        self._first = np.cumsum([0, *sizes])[:-1]
        self._zero = dihedrals(x[None], self.rows)

    def __len__(self) -> int:
        return len(self.all)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """q, as (structures, torsions). Each mean is unwrapped about its first dihedral."""
        change = dihedrals(x, self.rows) - self._zero
        first = change[:, self._first]
        return wrap(first + wrap(change - first[:, self.owner]) @ self.mean.T)

    def handedness(self, x: np.ndarray, centre: int, three: Sequence[int]) -> np.ndarray:
        xyz = x.reshape(len(x), -1, 3)
        return np.linalg.det(xyz[:, three] - xyz[:, [centre]]) > 0

    def configuration(self, x: np.ndarray) -> np.ndarray:
        hands = [self.handedness(x, *centre) for centre in self.centres.items()]
        return np.column_stack([*hands, np.cos(dihedrals(x, self.rigid)) > 0])

    def same_isomer(self, x: np.ndarray) -> np.ndarray:
        return (self.configuration(x) == self._configuration).all(axis=1)

    def out_of_plane(self, n: int) -> list[list[int]]:
        a, b, c = self.near[n]
        return [[a, b, n, c], [b, c, n, a], [c, a, n, b]]

    def around(self, group: Sequence[int], reach: int) -> list[int]:
        """The torsions with an atom that is at most `reach` bonds from those of the group."""
        atoms = {n for c in group for n in self.all[c].atoms}
        for _ in range(reach):
            atoms |= {m for n in atoms for m in self.near[n]}
        return [c for c, torsion in enumerate(self.all) if atoms & {*torsion.atoms}]

    def is_straight(self, i: int, j: int, k: int) -> bool:
        u, v = self.x.reshape(-1, 3)[[i, k]] - self.x.reshape(-1, 3)[j]
        return bool(u @ v < math.cos(STRAIGHT) * np.linalg.norm(u) * np.linalg.norm(v))

    def _axes(self) -> list[Torsion]:
        """Each bond, continued through any straight atoms, as of an alkyne."""
        straight = {
            n
            for n, near in enumerate(self.near)
            if len(near) == 2 and self.is_straight(near[0], n, near[1])
        }
        axes = []
        for j in sorted({*range(self.count)} - straight):
            for first in self.near[j]:
                last, k = j, first
                while k in straight:
                    last, k = k, sum(self.near[k]) - last
                ends = itertools.product({*self.near[j]} - {first}, {*self.near[k]} - {last})
                rows = [
                    [i, j, k, m]
                    for i, m in sorted(ends)
                    if i != m and not (self.is_straight(i, j, k) or self.is_straight(j, k, m))
                ]
                rows.sort(key=lambda row: [self.elements[n] for n in row].count("H"))
                axes += [Torsion((j, k), rows)] if j < k and rows else []
        return axes

    def _tops(self) -> set[int]:
        """Atoms with four neighbours, of which three are equivalent and are leaves or tops."""
        tops, leaves = set[int](), {n for n, near in enumerate(self.near) if len(near) == 1}
        for _ in range(2):
            for n, near in enumerate(self.near):
                ends = [self.classes[m] for m in near if m in leaves | tops]
                if len(near) == 4 and any(ends.count(kind) >= 3 for kind in ends):
                    tops.add(n)
        return tops

    def _ring_systems(self, cyclic: nx.Graph) -> list[list[int]]:
        """The torsions of each system of fused rings, with the inversions of its atoms."""
        systems = [
            [
                c
                for c, t in enumerate(self.all)
                if {*t.atoms} <= atoms and (self.cyclic[c] or len(t.atoms) == 1)
            ]
            for atoms in nx.connected_components(cyclic)
            if len(atoms) > 1
        ]
        return [system for system in systems if system]


def dihedrals(x: np.ndarray, rows: Sequence[Sequence[int]] | np.ndarray) -> np.ndarray:
    """As (structures, rows). There may be no rows."""
    corners = x.reshape(len(x), -1, 3)[:, np.asarray(rows, int).reshape(-1, 4)]
    return ONE_DIHEDRAL.at(corners.reshape(-1, 12)).value.reshape(len(x), len(rows))


ONE_DIHEDRAL = Dihedrals([[0, 1, 2, 3]], 4)
