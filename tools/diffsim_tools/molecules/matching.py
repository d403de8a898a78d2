"""Find which atom of one structure is which atom of another, from their bonds alone."""

import functools
import itertools
import math
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from descriptors import Dihedrals
from diffsim_tools.molecules.geometry import Bond, neighbours_of

MOST_TRIALS = 20_000  # then the best match so far will do
MIRRORED = 1000.0  # the cost of an inverted atom, above that of any rotations

# The cost of one more atom's place, given the places of the atoms before it.
Cost = Callable[[int, dict[int, int]], float]


class Graph(NamedTuple):
    elements: Sequence[str]
    bonds: Sequence[Bond]

    @property
    def neighbours(self) -> list[list[int]]:
        return neighbours_of(len(self.elements), self.bonds)

    def part(self, atoms: Sequence[int]) -> "Graph":
        new = {old: n for n, old in enumerate(atoms)}
        bonds = [(new[i], new[j]) for i, j in self.bonds if i in new and j in new]
        return Graph([self.elements[n] for n in atoms], bonds)

    def heavy_atoms(self) -> list[int]:
        return [n for n, element in enumerate(self.elements) if element != "H"]

    def straight_runs(self) -> list[list[int]]:
        """Each chain of carbons with two neighbours, as in an allene, with an atom at both ends."""
        near = self.neighbours
        inner = {n for n, others in enumerate(near) if self.elements[n] == "C" and len(others) == 2}
        runs = []
        for j, k in self.bonds:
            for run in [j, k], [k, j]:
                while run[0] not in inner and run[-1] in inner:
                    run += set(near[run[-1]]) - {run[-2]}
                if len(run) > 2 and run[0] < run[-1]:
                    runs.append(run)
        return runs

    def handed(self) -> list[tuple[int, int, int, int]]:
        """Dihedrals whose sign only a mirror changes: at four neighbours, and across an allene."""
        near = self.neighbours
        rows = [
            (a, b, centre, c)
            for centre, others in enumerate(near)
            if len(others) == 4
            for a, b, c in itertools.combinations(others, 3)
        ]
        for j, *inner, k in self.straight_runs():
            if len(inner) % 2 and len(near[j]) == len(near[k]) == 3:
                rows += [(a, j, k, b) for a in near[j] for b in near[k] if not {a, b} & {*inner}]
        return rows


def symmetry_classes(elements: Sequence[str], neighbours: Sequence[Sequence[int]]) -> list[int]:
    """A number for each atom, shared by those that element and surroundings cannot tell apart."""
    kind: list[Any] = list(elements)
    while True:  # colour refinement: split each class by its neighbours' classes, until none splits
        keys = [(kind[i], *sorted(kind[n] for n in near)) for i, near in enumerate(neighbours)]
        number = {key: n for n, key in enumerate(sorted(set(keys)))}
        if len(number) == len(set(kind)):
            return [number[key] for key in keys]
        kind = [number[key] for key in keys]


def match(wanted: Graph, given: Graph, cost: Cost = lambda *_: 0.0) -> list[int] | None:
    """Where each wanted atom is among the given ones, or None if the graphs differ.

    A symmetric molecule has many matches, and this is the one of least cost. The heavy atoms are
    placed first. Then each one's hydrogens can be placed on their own.
    """
    count, near, given_near = len(wanted.elements), wanted.neighbours, given.neighbours
    both = near + [[n + count for n in others] for others in given_near]
    kinds = symmetry_classes([*wanted.elements, *given.elements], both)
    if Counter(kinds[:count]) != Counter(kinds[count:]):
        return None

    def options(atom: int, place: dict[int, int]) -> list[int]:
        anchors, taken = {place[n] for n in near[atom] if n in place}, set(place.values())
        return [
            other
            for other in (given_near[min(anchors)] if anchors else range(count))
            if kinds[count + other] == kinds[atom] and other not in taken
            if taken.intersection(given_near[other]) == anchors
        ]

    place = _cheapest(_outwards(wanted.heavy_atoms(), near, kinds), {}, options, cost)
    hydrogens = [n for n, element in enumerate(wanted.elements) if element == "H"]
    for atom in hydrogens:
        if place is not None and atom not in place:
            group = [n for n in hydrogens if n not in place and near[n] == near[atom]]
            place = _cheapest(group, place, options, cost)
    return None if place is None else [place[n] for n in range(count)]


def _outwards(atoms: list[int], near: list[list[int]], kinds: list[int]) -> list[int]:
    """The atoms from the rarest kind outwards, so that each has few places left to choose from."""
    copies, left, order = Counter(kinds), set(atoms), []
    while left:
        piece = [min(left, key=lambda n: (copies[kinds[n]], n))]
        left.remove(piece[0])
        for atom in piece:  # which grows as we go
            piece += (new := sorted(left.intersection(near[atom])))
            left.difference_update(new)
        order += piece
    return order


def _cheapest(
    atoms: list[int],
    start: dict[int, int],
    options: Callable[[int, dict[int, int]], list[int]],
    cost: Cost,
) -> dict[int, int] | None:
    """Branch and bound: place the atoms in order, the cheapest option first."""
    best, least, stack = None, math.inf, [(0.0, start)]
    for _ in range(MOST_TRIALS):
        if not stack:
            break
        spent, place = stack.pop()
        if spent >= least:
            continue
        if len(place) == len(start) + len(atoms):
            best, least = place, spent
            continue
        atom = atoms[len(place) - len(start)]
        tries = [{**place, atom: other} for other in options(atom, place)]
        priced = [(spent + cost(atom, each), each) for each in tries]
        stack += sorted(priced, key=lambda pair: (pair[0], pair[1][atom]), reverse=True)
    return best


def same_names(wanted: Sequence[str], given: Sequence[str]) -> Cost:
    return lambda atom, place: float(wanted[atom] != given[place[atom]])


def least_change(graph: Graph, reference: np.ndarray, xyz: np.ndarray) -> Cost:
    """Keep each atom's and allene's handedness, and then rotate the bonds as little as possible."""
    near, corners = graph.neighbours, graph.handed()
    chains = ((i, j, k, m) for j, k in graph.bonds for i in near[j] for m in near[k])
    rows = [*corners, *(chain for chain in chains if len(set(chain)) == 4)]
    if not rows:
        return lambda *_: 0.0
    with np.errstate(all="ignore"):
        before = Dihedrals(rows, len(xyz)).at(reference.reshape(1, -1)).value[0]
    involving = [[n for n, row in enumerate(rows) if atom in row] for atom in range(len(xyz))]
    alone = Dihedrals([range(4)], 4)

    @functools.cache
    def dihedral(*atoms: int) -> float:
        with np.errstate(all="ignore"):
            return float(alone.at(xyz[list(atoms)].reshape(1, -1)).value[0, 0])

    def cost(atom: int, place: dict[int, int]) -> float:
        total = 0.0
        for n in involving[atom]:
            if all(other in place for other in rows[n]):
                after = dihedral(*(place[other] for other in rows[n]))
                if n < len(corners):
                    total += MIRRORED * (before[n] * after < 0)
                elif math.isfinite(after - before[n]):  # a straight chain has no dihedral
                    total += 1 - math.cos(after - before[n])
        return total

    return cost
