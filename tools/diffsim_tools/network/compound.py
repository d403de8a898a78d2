"""The network of a drawn compound, and a chemist's names for its motions."""

import networkx as nx
import numpy as np

from descriptors import wrap
from diffsim_tools.engines.native import potential_of
from diffsim_tools.errors import InputError
from diffsim_tools.molecules.conformers import Embedded
from diffsim_tools.network.bottlenecks import APART, MinimaxTree, Motion
from diffsim_tools.network.database import Network
from diffsim_tools.network.search import Search
from diffsim_tools.network.surface import Surface
from diffsim_tools.network.symmetry import Symmetry
from diffsim_tools.network.torsions import Torsions, dihedrals

PYRAMIDAL = 0.35  # rad out of plane, past which a nitrogen has an inversion of its own


def torsions_of(compound: Embedded) -> Torsions:
    x, parts = compound.structures, (compound.elements, compound.bonds)
    plain = Torsions(*parts, x[0])
    twists = {a.atoms: np.abs(np.sin(dihedrals(x[:1], a.rows))).mean() for a in plain.axes}
    inverting = [
        n
        for (n,) in compound.matches("[#7X3;!x3]")
        if np.abs(wrap(dihedrals(x[:8], plain.out_of_plane(n)) - np.pi)).mean(axis=1).max()
        > PYRAMIDAL
    ]
    rigid = compound.double_bonds | compound.flat_bonds(twists)
    return Torsions(*parts, x[0], rigid, inverting, [n for (n,) in compound.matches("[S,P;X3]")])


def search_of(compound: Embedded, torsions: Torsions, wanted: list[int] | None) -> Search:
    """Under MMFF94s, with motions counted from a conformer that has each axis as it was drawn."""
    rows = [axis.rows[0] for axis in torsions.axes if axis.atoms in compound.drawn_axes()]

    def as_drawn(x: np.ndarray) -> bool:
        return bool((dihedrals(np.array([x, torsions.x]), rows).prod(axis=0) > 0).all())

    surface = Surface(potential_of(compound.engine, torsions.x), torsions)
    return Search(surface, Network(Symmetry(torsions)), wanted, as_drawn)


class Names:
    """Atoms are named by their element and their place in the drawing, from 1."""

    def __init__(self, compound: Embedded, torsions: Torsions) -> None:
        self.compound, self.torsions = compound, torsions
        self.amides = self._bonds("[#6X3;$(*=[O,S])]-!@[#7X3]")
        self.axes = self._bonds("[X3;^2]!@[X3;^2]") - self.amides
        self.bridged = self._bonds("a-a") & self._bonds("*@*")
        self.hydroxyls = self._bonds("[!#1]-[O,S;X2H1]")

    def _bonds(self, smarts: str) -> set[int]:
        found = {frozenset(match) for match in self.compound.matches(smarts)}
        return {c for c, t in enumerate(self.torsions.all) if frozenset(t.atoms) in found}

    def picked(self, bond: tuple[int, int] | None) -> list[int] | None:
        """The torsion about a bond, whose atoms are numbered from 1 as in the drawing."""
        place = self.compound.original
        ends = [{place[n] + 1 for n in torsion.atoms} for torsion in self.torsions.all]
        if bond and {*bond} not in ends:
            known = ", ".join(" ".join(map(str, sorted(pair))) for pair in ends if len(pair) == 2)
            raise InputError(
                f"atoms {bond[0]} and {bond[1]} have no bond that can turn; give one of {known}"
            )
        return [ends.index({*bond})] if bond else None

    def atoms(self, atoms: list[int]) -> str:
        return "–".join(
            f"{self.compound.elements[n]}{self.compound.original[n] + 1}" for n in atoms
        )

    def of_torsion(self, c: int) -> tuple[str, list[int]]:
        """The kind of motion that it leads, and the atoms by which that is named."""
        t, place = self.torsions, self.compound.original.__getitem__
        atoms = sorted(t.all[c].atoms, key=place)
        if len(atoms) == 1:
            return "inversion", atoms
        if t.cyclic[c] and c not in self.bridged:
            ring = nx.shortest_path(nx.restricted_view(t.graph, [], [tuple(atoms)]), *atoms)
            return "ring flip", sorted(ring, key=place)
        flat = c in self.axes | self.bridged
        return "amide" if c in self.amides else "axis" if flat else "turn", atoms

    def label(self, c: int) -> str:
        kind, atoms = self.of_torsion(c)
        return f"{kind} {self.atoms(atoms)}"

    def leading(self, tree: MinimaxTree, motion: Motion) -> list[int]:
        """The torsion that a motion is named after, and any other bonds that turn with it."""
        t, q = self.torsions, tree.graph.network.q
        step, net = (
            np.abs(tree.graph.dq[motion.arc]),
            np.abs(wrap(q[tree.start] - q[motion.target])),
        )
        moved = [c for c in motion.torsions if c not in self.hydroxyls]
        moved = [c for c in moved if net[c] > APART] or moved
        axes = self.axes | {c for c in self.bridged if net[c] > APART}
        moved.sort(key=lambda c: (c not in axes, c not in self.amides, -step[c]))
        bonds = [c for c in moved[1:] if not t.cyclic[c] and len(t.all[c].atoms) == 2]
        return moved[:1] + bonds
