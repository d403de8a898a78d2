"""The motions of a network. A motion takes some torsions to another state, and its height is that
of the highest transition state on the lowest path there: the minimax path, however many steps."""

import heapq
import itertools
from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from diffsim_tools.network.database import Network, distance, leaders, windings
from diffsim_tools.network.torsions import Torsions

APART = 0.6  # rad in some torsion, past which two minima are different states of it
LEVEL = 1e-3  # kcal/mol within which two transition states are equally high


class Graph:
    """Every image of a network's edges. Minima that differ only in `free` rotors are one vertex,
    which is numbered as the lowest of those nodes."""

    def __init__(self, network: Network, free: Collection[int]) -> None:
        self.network, self.edges = network, list(network.edges.values())
        self.hindered = [c for c in range(len(network.torsions)) if c not in free]
        q, order = network.q[:, self.hindered], np.argsort(network.energy, kind="stable")
        self.vertex = leaders(q, APART * 2 / 3, order)  # of each node

        count, size = len(network.symmetry), len(network.torsions)
        ends = np.array([[edge.a, edge.b] for edge in self.edges], int).reshape(-1, 2)
        a, b = (self.vertex[network.images[end].ravel()] for end in ends.T)
        dq = np.array([network.symmetry.changes(edge.dq) for edge in self.edges]).reshape(
            len(a), size
        )
        energy = np.repeat([edge.energy for edge in self.edges], count)
        kept = np.argsort(energy, kind="stable")
        kept = kept[a[kept] != b[kept]]
        # Arcs are the images: each has ends, a change in q, and the edge and operation it is from.
        self.a, self.b, self.dq, self.energy = a[kept], b[kept], dq[kept], energy[kept]
        self.edge, self.operation = np.divmod(kept, count)
        turns = windings(q[self.a], self.dq[:, self.hindered], q[self.b])
        turns *= np.sign(self.b - self.a)[:, None]
        self.sense = np.column_stack(
            [np.minimum(self.a, self.b), np.maximum(self.a, self.b), turns]
        )

    def top(self, arc: int) -> tuple[np.ndarray, np.ndarray]:
        """The arc's highest structure, and the direction of its path there."""
        edge, image = self.edges[self.edge[arc]], self.network.symmetry.image
        return image(edge.x, self.operation[arc]), image(edge.along, self.operation[arc])

    def changes(self, torsions: list[int]) -> np.ndarray:
        """For each arc, the most by which it changes one of these."""
        return np.abs(self.dq[:, torsions]).max(axis=1)

    def components(self, arcs: np.ndarray) -> np.ndarray:
        """A label for each vertex, shared by those that these arcs join."""
        links = np.ones(len(self.a))[arcs], (self.a[arcs], self.b[arcs])
        return connected_components(coo_array(links, (len(self.vertex),) * 2), directed=False)[1]


class Flood:
    """The minimax paths from one vertex, by Prim's algorithm. `level` is the highest energy on the
    way to each, and ∞ if there is no way."""

    def __init__(self, graph: Graph, start: int, energy: np.ndarray | None = None) -> None:
        self.graph, self.start = graph, start
        self.energy = graph.energy if energy is None else energy
        self.level, self.arrival = np.full(len(graph.vertex), np.inf), dict[int, tuple[int, int]]()
        leaving: dict[int, list[tuple[float, int, int, int]]] = {}
        for arc, (a, b, height) in enumerate(
            zip(graph.a.tolist(), graph.b.tolist(), self.energy.tolist(), strict=True)
        ):
            leaving.setdefault(a, []).append((height, arc, a, b))
            leaving.setdefault(b, []).append((height, arc, b, a))
        self.level[start], front = -np.inf, sorted(leaving.get(start, []))
        while front:
            height, arc, a, b = heapq.heappop(front)
            if self.level[b] == np.inf and height < np.inf:
                self.level[b], self.arrival[b] = max(height, self.level[a]), (arc, a)
                for step in leaving[b]:
                    heapq.heappush(front, step)

    def path(self, vertex: int) -> list[int]:
        """The arcs from the start."""
        arcs = []
        while vertex != self.start:
            arc, vertex = self.arrival[vertex]
            arcs.append(arc)
        return arcs[::-1]


@dataclass
class Motion:
    torsions: list[int]  # that it takes to another state
    target: int  # the lowest vertex of that state
    arc: int  # the highest on the way
    height: float  # of that arc, above the start
    depth: float  # and above the target
    phase: bool = False  # two geared torsions each reach that state sooner, but not together


def units(torsions: Torsions) -> list[list[int]]:
    """What moves as one: each ring system, and each other torsion on its own."""
    in_rings = {c for system in torsions.rings for c in system}
    return [[c] for c in range(len(torsions)) if c not in in_rings] + torsions.rings


def motions_of(flood: Flood, deep: float) -> list[Motion]:
    """The motion to each unit's deepest other state, and to any more that are `deep`, the lowest
    first. Units that change over one transition state share a motion."""
    graph, torsions = flood.graph, flood.graph.network.torsions
    groups = [unit for unit in units(torsions) if unit[0] in graph.hindered]
    found = [motion for group in groups for motion in _of_group(flood, group, deep)]
    merged: list[Motion] = []
    for motion in sorted(found, key=lambda motion: -motion.depth):
        for other in merged:
            shared = graph.edge[other.arc] == graph.edge[motion.arc]
            if shared and graph.changes(motion.torsions)[other.arc] > APART:
                other.torsions = sorted({*other.torsions, *motion.torsions})
                break
        else:
            merged.append(motion)

    bonds = [unit[0] for unit in groups if len(unit) == 1 and len(torsions.all[unit[0]].atoms) == 2]
    for pair in itertools.combinations(bonds, 2):
        geared = [m for m in merged if {*pair} <= {*m.torsions} and not m.phase]
        for motion in _of_group(flood, list(pair), deep) if geared else []:
            if motion.height > geared[0].height + 1 and motion.depth > deep:
                merged.append(replace(motion, phase=True))
    return sorted(merged, key=lambda motion: motion.height)


def _of_group(flood: Flood, group: list[int], deep: float) -> list[Motion]:
    graph, network = flood.graph, flood.graph.network
    energy, changes = network.energy, graph.changes(group)
    reached = np.flatnonzero(flood.level < np.inf)
    order = reached[np.lexsort((energy[reached], flood.level[reached]))]
    state, found = leaders(network.q[:, group], APART, order), []
    for first in np.unique(state[reached]):
        if first == flood.start:
            continue
        # `first` is the lowest vertex of its state at the level where that state is first reached.
        level = flood.level[first]
        tops = [arc for arc in flood.path(first) if graph.energy[arc] > level - LEVEL]
        if changes[arc := max(tops, key=changes.__getitem__)] > APART / 2:
            found.append(
                Motion(group, first, arc, level - energy[flood.start], level - energy[first])
            )

    kept: list[Motion] = []
    for motion in sorted(found, key=lambda motion: (-round(motion.depth, 2), motion.height)):
        moved = _moved(flood, motion)
        if not kept or (motion.depth > deep and all(not moved & _moved(flood, m) for m in kept)):
            kept.append(motion)
    return kept


def _moved(flood: Flood, motion: Motion) -> set[int]:
    q = flood.graph.network.q
    return {
        c for c in motion.torsions if distance(q[flood.start, [c]], q[motion.target, [c]]) > APART
    }


def sides(flood: Flood, motion: Motion) -> tuple[np.ndarray, np.ndarray]:
    """Which nodes are joined to the start under the motion's top, and which to its target."""
    graph = flood.graph
    label = graph.components(graph.energy < graph.energy[motion.arc] - LEVEL)[graph.vertex]
    return label == label[flood.start], label == label[motion.target]
