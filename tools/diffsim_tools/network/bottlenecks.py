"""The motions of a network. A motion takes some torsions to another state, and its height is that
of the highest transition state on the lowest path there: the minimax path, however many steps."""

import heapq
import itertools
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from diffsim_tools.network.database import Known, Network, distance, leaders, windings
from diffsim_tools.network.torsions import Torsions

APART = 0.6  # rad in some torsion, past which two minima are different states of it
SLOW = 10.0  # kcal/mol of barrier: at room temperature, a conformer then lasts microseconds
RIVAL = 3.0  # kcal/mol from the highest transition state, past which one adds nothing to the rate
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

    def moves(self, torsions: list[int]) -> np.ndarray:
        """Which arcs are steps of these torsions, and not of others that push them aside."""
        largest = np.abs(self.dq[:, self.hindered]).max(axis=1, initial=0)
        return self.changes(torsions) > np.clip(largest / 2, APART / 2, 2 * APART)

    def lowest_of_each_kind(self) -> np.ndarray:
        """Of the arcs that join the same two minima in the same sense, the lowest, with those of
        its images that pass elsewhere. So a chiral transition state keeps its mirror image."""
        _, first, kind = np.unique(self.sense, axis=0, return_index=True, return_inverse=True)
        if not len(first):
            return first
        q = self.network.torsions(np.array([edge.x for edge in self.edges]))
        tops = np.array([self.network.symmetry.images(each) for each in q])[..., self.hindered]
        kept = []
        for n, arc in enumerate(first):
            images = np.flatnonzero((kind == n) & (self.edge == self.edge[arc]))
            at = tops[self.edge[arc], self.operation[images]]
            kept.append(images[np.unique(leaders(at, APART))])
        return np.concatenate(kept)

    def components(self, arcs: np.ndarray) -> np.ndarray:
        """A label for each vertex, shared by those that these arcs join."""
        links = np.ones(len(self.a))[arcs], (self.a[arcs], self.b[arcs])
        return connected_components(coo_array(links, (len(self.vertex),) * 2), directed=False)[1]


class MinimaxTree:
    """The minimax paths from one vertex, by Prim's algorithm. `level` is the highest energy on the
    path to each, and ∞ if there is none. `tops` counts the arcs of that path that are so high."""

    def __init__(self, graph: Graph, start: int, energy: np.ndarray | None = None) -> None:
        self.graph, self.start = graph, start
        self.energy = graph.energy if energy is None else energy
        self.level, self.arrival = np.full(len(graph.vertex), np.inf), dict[int, tuple[int, int]]()
        self.tops, leaving = np.zeros(len(graph.vertex), int), dict[int, list[tuple]]()
        for arc, (a, b, height) in enumerate(
            zip(graph.a.tolist(), graph.b.tolist(), self.energy.tolist(), strict=True)
        ):
            leaving.setdefault(a, []).append((height, arc, a, b))
            leaving.setdefault(b, []).append((height, arc, b, a))
        self.level[start] = -np.inf
        front = sorted((height, 0, *step) for height, *step in leaving.get(start, []))
        while front:
            height, tops, arc, a, b = heapq.heappop(front)
            if self.level[b] == np.inf and height < np.inf:
                self.level[b], self.arrival[b] = max(height, self.level[a]), (arc, a)
                self.tops[b] = tops + (height > self.level[a] - LEVEL)
                for height, *step in leaving[b]:
                    tops = self.tops[b] * (height < self.level[b] + LEVEL)
                    heapq.heappush(front, (height, tops, *step))

    def path(self, vertex: int) -> list[int]:
        """The arcs from the start."""
        arcs = []
        while vertex != self.start:
            arc, vertex = self.arrival[vertex]
            arcs.append(arc)
        return arcs[::-1]

    def is_converged(self, motion: "Motion") -> bool:
        """Whether its top is a transition state, and not only the peak of a scan."""
        return self.graph.edges[self.graph.edge[motion.arc]].known == Known.CONVERGED


@dataclass
class Motion:
    torsions: list[int]  # that it takes to another state
    target: int  # the lowest vertex of that state
    arc: int  # the highest on the way
    height: float  # of that arc, above the start
    depth: float  # and above the target


def units(torsions: Torsions) -> list[list[int]]:
    """What moves as one: each ring system, and each other torsion on its own."""
    in_rings = {c for system in torsions.rings for c in system}
    return [[c] for c in range(len(torsions)) if c not in in_rings] + torsions.rings


def gears(torsions: Torsions, among: Collection[int]) -> list[list[int]]:
    """The pairs of bonds that meet at an atom, outside rings. One may turn the other."""
    bonds = [c for c in among if not torsions.cyclic[c] and len(torsions.all[c].atoms) == 2]
    pairs = itertools.combinations(bonds, 2)
    return [[a, b] for a, b in pairs if {*torsions.all[a].atoms} & {*torsions.all[b].atoms}]


def motions_of(tree: MinimaxTree, deep: float) -> list[Motion]:
    """The motion to each unit's deepest other state, and to any more that are `deep`, the lowest
    first. Units that change over one transition state share a motion."""
    graph, torsions = tree.graph, tree.graph.network.torsions
    groups = [unit for unit in units(torsions) if unit[0] in graph.hindered]
    found = [motion for group in groups for motion in _of_group(tree, group, deep)]
    merged: list[Motion] = []
    for motion in sorted(found, key=lambda motion: -motion.depth):
        for other in merged:
            shared = graph.edge[other.arc] == graph.edge[motion.arc]
            if shared and graph.moves(motion.torsions)[other.arc]:
                other.torsions = sorted({*other.torsions, *motion.torsions})
                break
        else:
            merged.append(motion)

    for pair in gears(torsions, graph.hindered):
        for motion in _of_group(tree, pair, deep):
            known = [m.height for m in merged if {*pair} & {*m.torsions}]
            new = all(graph.edge[m.arc] != graph.edge[motion.arc] for m in merged)
            if new and motion.height > max(known, default=0) + 1 and motion.depth > deep:
                merged.append(motion)  # each of the two reaches that state sooner, but not both
    for n, motion in enumerate(merged):
        merged[n] = _deepened(tree, motion, merged) if motion.height > SLOW else motion
    return sorted(merged, key=lambda motion: motion.height)


def _deepened(tree: MinimaxTree, motion: Motion, others: list[Motion]) -> Motion:
    """The first minimum of the other state may be an intermediate, with a far lower one behind a
    transition state that is little higher. The motion then ends there, since that is what lasts."""
    graph, energy, q = tree.graph, tree.graph.network.energy, tree.graph.network.q
    alike = distance(q[:, motion.torsions], q[motion.target, motion.torsions]) < APART
    near = np.flatnonzero(alike & (tree.level < tree.level[motion.target] + RIVAL))
    target = int(near[energy[near].argmin()])
    height, depth = tree.level[target] - energy[[tree.start, target]]
    known = any(abs(other.height - height) < LEVEL for other in others)
    if known or energy[target] > energy[motion.target] - RIVAL:
        return motion
    arc = max(tree.path(target), key=graph.energy.__getitem__)
    main = graph.hindered[np.abs(graph.dq[arc, graph.hindered]).argmax()]
    torsions = motion.torsions + [main] * (not graph.moves(motion.torsions)[arc])
    return Motion(torsions, target, arc, height, depth)


def _of_group(tree: MinimaxTree, group: list[int], deep: float) -> list[Motion]:
    graph, network = tree.graph, tree.graph.network
    energy, changes, moves = network.energy, graph.changes(group), graph.moves(group)
    reached = np.flatnonzero(tree.level < np.inf)
    order = reached[np.lexsort((energy[reached], tree.tops[reached], tree.level[reached]))]
    state, found = leaders(network.q[:, group], APART, order), []
    for first in np.unique(state[reached]):
        if first == tree.start:
            continue
        # `first` is the lowest vertex of its state at the level where that state is first reached.
        level = tree.level[first]
        tops = [arc for arc in tree.path(first) if graph.energy[arc] > level - LEVEL]
        if moves[arc := max(tops, key=changes.__getitem__)]:
            found.append(
                Motion(group, first, arc, level - energy[tree.start], level - energy[first])
            )

    kept: list[Motion] = []
    for motion in sorted(found, key=lambda motion: (-round(motion.depth, 2), motion.height)):
        moved = _moved(tree, motion)
        if not kept or (motion.depth > deep and all(not moved & _moved(tree, m) for m in kept)):
            kept.append(motion)
    return kept


def _moved(tree: MinimaxTree, motion: Motion) -> set[int]:
    q = tree.graph.network.q
    return {
        c for c in motion.torsions if distance(q[tree.start, [c]], q[motion.target, [c]]) > APART
    }


def sides(tree: MinimaxTree, motion: Motion) -> tuple[np.ndarray, np.ndarray]:
    """Which nodes are joined to the start under the motion's top, and which to its target. Fast
    steps of other torsions join too, since a better energy may put the top far above them."""
    graph = tree.graph
    under = graph.energy < graph.energy[motion.arc] - LEVEL
    fast = graph.energy < graph.network.energy[tree.start] + SLOW
    for arcs in under | fast & (graph.changes(motion.torsions) < APART), under:
        label = graph.components(arcs)[graph.vertex]
        if label[tree.start] != label[motion.target]:
            break
    return label == label[tree.start], label == label[motion.target]


def arrived(tree: MinimaxTree, motion: Motion) -> np.ndarray:
    """Which nodes are vertices on the far side, with the motion's torsions as in its target."""
    q, vertex = tree.graph.network.q[:, motion.torsions], tree.graph.vertex
    alike = (distance(q, q[motion.target]) < APART) & (vertex == np.arange(len(vertex)))
    return alike & sides(tree, motion)[1]
