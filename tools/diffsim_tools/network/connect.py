"""The lowest paths between two conformers, by a double-ended search (Carr, Trygubenko and Wales,
2005). A network grows from both ends until they are joined and no lower path appears."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import dijkstra

from descriptors import Dihedrals, wrap
from diffsim_tools.dynamics.restraints import FlatBottomDihedrals
from diffsim_tools.molecules.matching import Graph as Bonds
from diffsim_tools.network.bottlenecks import APART, LEVEL, Graph, MinimaxTree
from diffsim_tools.network.counted import CountedSurface
from diffsim_tools.network.database import Edge, Known, Network
from diffsim_tools.network.paths import (
    NEGLIGIBLE_BARRIER_KT,
    RARE_BARRIER_KT,
    ReactionPath,
    Step,
    guesses_near,
    order_like,
    steps_near,
)
from diffsim_tools.network.scans import Drive, scan
from diffsim_tools.network.search import CEILING, Search
from diffsim_tools.network.symmetry import Symmetry
from diffsim_tools.network.torsions import dihedrals
from potentials import Composed

RIVAL_KT = 3.0  # above the lowest path, past which another carries too little flux to matter
MOST_PATHS = 6
LENGTH = 0.05  # what a radian of path costs, where the highest transition state costs 1
OVERSHOOT = 15.0  # kcal/mol by which a scan may pass over the transition state that it misses
NODES = 3  # that a generation drives from, on each side
SPARE = 4  # peaks above the lowest path that it climbs
PATIENCE = 2  # generations that find no lower path, at most
GENERATIONS = 12


class Walk(NamedTuple):
    """A path through a graph: its arcs, and the nodes before, between and after them."""

    arcs: list[int]
    nodes: list[int]


class Connection:
    """The search between the two `ends`, (2, dof). The second is reached when each torsion has its
    value there, modulo 2π over that torsion's order of symmetry in `orders`."""

    def __init__(
        self, surface: CountedSurface, ends: np.ndarray, orders: np.ndarray, kT: float
    ) -> None:
        self.surface, self.torsions, self.orders, self.kT = surface, surface.torsions, orders, kT
        self.network, self.ends = Network(Symmetry(surface.torsions)), ends
        self.search = Search(surface, self.network)
        self.energies = surface(ends)[0]
        self.start, self.goal = map(self.network.add_minimum, ends, self.energies)
        self.steps: dict[bytes, Step] = {}  # of each converged edge, by its top
        self.driven: set[tuple[int, bytes]] = set()  # nodes and directions, with their images
        self.scanned: dict[bytes, tuple[list[np.ndarray], int]] = {}  # each frame's scan and place

    def paths(self, budget: float) -> list[ReactionPath]:
        """The lowest first. There are none if the ends are not joined within about that many force
        evaluations."""
        level, idle = math.inf, 0
        for generation in range(GENERATIONS if self.start not in self._goals() else 0):
            if not (jobs := self._drives(generation)):
                if level < math.inf:
                    break
                continue  # a later generation drives more
            with self.surface.restrained(self._double_bonds()):
                scans = scan(self.surface, [drive for _, drive in jobs])
            for frames in (each.frames for each in scans):
                self.scanned |= {x.tobytes(): (frames, n) for n, x in enumerate(frames)}
            self.search.record([node for node, _ in jobs], scans)
            before, level = level, self._converge(paths=1, spare=SPARE)
            idle = idle + 1 if level > before - self.kT / 2 and level < math.inf else 0
            # The higher the barrier, the more it matters that there is no lower one.
            patience = min((level - self.energies.max()) / (RARE_BARRIER_KT * self.kT), PATIENCE)
            if idle >= int(patience) and level < math.inf or self.surface.evaluations > budget:
                break
        self._converge(MOST_PATHS, spare=0)
        graph, energy = self._graph()
        return [self._path(graph, walk) for walk in self._walks(graph, energy)]

    def _double_bonds(self) -> Composed | None:
        """A restraint on the rigid bonds. A strained ring would sooner twist one than flip."""
        if not (rows := self.torsions.rigid):
            return None
        planar = math.pi * (np.cos(dihedrals(self.ends[:1], rows)[0]) < 0)
        return Composed(FlatBottomDihedrals(planar), Dihedrals(rows, self.torsions.count))

    def _apart(self, a: np.ndarray | int, b: np.ndarray | int) -> np.ndarray:
        """q of b less that of a, the short way round."""
        return wrap(self.orders * (self.network.q[b] - self.network.q[a])) / self.orders

    def _goals(self) -> np.ndarray:
        images = np.unique(self.network.images[self.goal, ~self.network.symmetry.reflects])
        return images[np.abs(self._apart(images, self.goal)).max(axis=1) < APART]

    def _graph(self) -> tuple[Graph, np.ndarray]:
        """With the energy of each arc, which is ∞ for a high peak that has no transition state."""
        graph = Graph(self.network, ())
        barred = [edge.known == Known.UNCONVERGED and self._is_high(edge) for edge in graph.edges]
        return graph, np.where(np.array(barred, bool)[graph.edge], np.inf, graph.energy)

    def _levels(self, graph: Graph, energy: np.ndarray) -> tuple[np.ndarray, float]:
        """The highest energy on the way to each node from each end, and from end to end."""
        goals = np.unique(graph.vertex[self._goals()])
        a, *b = (
            MinimaxTree(graph, int(n), energy).level for n in [graph.vertex[self.start], *goals]
        )
        return np.array([a, np.min(b, axis=0)])[:, graph.vertex], float(a[goals].min())

    def _walks(self, graph: Graph, energy: np.ndarray) -> list[Walk]:
        """The paths of least resistance, where an arc's is exp(E/kT) (Berkowitz et al., 1983).
        After the first, each is the best over some high arc that no earlier one has."""
        if not math.isfinite(level := self._levels(graph, energy)[1]):
            return []
        above = (energy - level) / self.kT
        cost = np.exp(above.clip(max=RIVAL_KT)) + LENGTH * np.linalg.norm(graph.dq, axis=1)
        arcs = graph.lowest_of_each_kind()
        arcs = arcs[above[arcs] < RIVAL_KT]
        best = {}  # of the arcs between two nodes
        for arc in arcs[np.argsort(-cost[arcs])].tolist():
            best[graph.a[arc], graph.b[arc]] = best[graph.b[arc], graph.a[arc]] = arc
        links = coo_array((cost[[*best.values()]], np.array([*best]).T), (len(graph.vertex),) * 2)
        (from_a, before, _), (from_b, after, _) = (
            dijkstra(
                links.tocsr(), indices=graph.vertex[n], return_predecessors=True, min_only=True
            )
            for n in ([self.start], self._goals())
        )

        def chain(node: int, then: np.ndarray) -> list[int]:
            return [node] + (chain(int(then[node]), then) if then[node] >= 0 else [])

        over = [
            (from_a[a] + cost[arc] + from_b[b], arc, int(a), int(b))
            for arc in arcs[above[arcs] > -RIVAL_KT].tolist()
            for a, b in itertools.permutations([graph.a[arc], graph.b[arc]])
        ]
        walks = list[Walk]()
        for total, arc, a, b in sorted(over):
            if total == np.inf or len(walks) == MOST_PATHS:
                break
            back, on = chain(a, before)[::-1], chain(b, after)
            new = not any(arc in walk.arcs for walk in walks)
            if new and not {*back} & {*on} and not {*back} & {*graph.vertex[self._goals()]}:
                first, last = ([best[ab] for ab in itertools.pairwise(c)] for c in (back, on))
                walks.append(Walk([*first, arc, *last], back + on))
        return walks

    def _converge(self, paths: int, spare: int) -> float:
        """Climb the peaks on that many of the lowest paths until there are none, and return the
        lowest one's top. A scan can pass far over its transition state, so a `spare` few of the
        higher peaks that join the two sides are climbed too."""
        while True:
            graph, energy = self._graph()
            arcs = [arc for walk in self._walks(graph, energy)[:paths] for arc in walk.arcs]
            levels, level = self._levels(graph, energy)
            if not (peaks := _peaks(graph, arcs)):
                first, second = levels < level - LEVEL
                joins = first[graph.a] & second[graph.b] | second[graph.a] & first[graph.b]
                peaks = _peaks(graph, np.flatnonzero(joins).tolist())[:spare]
                spare -= len(peaks)
            if not peaks:
                return level
            self._climb(peaks)

    def _climb(self, peaks: Sequence[Edge]) -> None:
        """Add the steps near each peak, until one of them joins the same minima and replaces it."""
        for peak in peaks:
            peak.known = Known.UNCONVERGED
        left = [(peak, guesses_near(*self.scanned[peak.x.tobytes()])) for peak in peaks]
        while guesses := [guess for _, more in left if (guess := next(more, None))]:
            for top, step in steps_near(self.surface, guesses):
                if self.torsions.same_isomer(ends := step.frames[[0, -1]]).all():
                    a, b = map(self.network.add_minimum, ends, step.energies[[0, -1]])
                    dq = wrap(np.diff(self.torsions(step.frames), axis=0)).sum(axis=0)
                    edge = Edge(a, b, dq, top.x, top.energy, top.mode, Known.CONVERGED)
                    self.network.add_edge(edge)
                    self.steps[top.x.tobytes()] = step
            stored = {*map(id, self.network.edges.values())}
            left = [each for each in left if id(each[0]) in stored and self._is_high(each[0])]

    def _is_high(self, edge: Edge) -> bool:
        return (
            edge.energy
            > self.network.energy[[edge.a, edge.b]].max() + NEGLIGIBLE_BARRIER_KT * self.kT
        )

    def _drives(self, generation: int) -> list[tuple[int, Drive]]:
        """New scans from the nodes that each end reaches under the lowest path's top: those that
        are lowest and nearest to the other side, and those on the path."""
        graph, energy = self._graph()
        (levels, level), U = self._levels(graph, energy), self.network.energy
        sides = [np.flatnonzero(each < level - LEVEL) for each in levels]
        walk = next(iter(self._walks(graph, energy)), Walk([], []))
        moving = np.abs([self._apart(self.start, self.goal), *graph.dq[walk.arcs]]) > APART
        torsions = np.flatnonzero(moving.any(axis=0)).tolist()
        torsions = self.torsions.around(torsions, min(generation, 2)) if generation else torsions
        jobs: list[tuple[int, Drive]] = []

        def add(node: int, towards: int) -> bool:
            new = list(self._new(node, towards, torsions, level, generation > 1))
            jobs.extend((node, drive) for drive in new)
            return bool(new)

        for own, other in sides, sides[::-1]:
            far = (
                np.linalg.norm(self._apart(own[:, None], other), axis=2) + (U[other] - U.min()) / 4
            )
            order = np.argsort(far.min(axis=1) + U[own] / 4, kind="stable")
            tried = (add(own[n], other[far[n].argmin()]) for n in order)
            list(itertools.islice(filter(None, tried), NODES))
        for node in walk.nodes[1:-1]:
            add(node, self.goal if node in sides[0] else self.start)
        return jobs

    def _new(
        self, node: int, towards: int, torsions: list[int], level: float, late: bool
    ) -> Iterator[Drive]:
        """The scans from a node that have not been made: of each torsion, and of all together. If
        it is `late` and the ends are apart, also of neighbours in pairs."""
        x, dq, unit = self.network.x(node), self._apart(node, towards), np.eye(len(self.torsions))
        ceiling = min(level + OVERSHOOT - self.network.energy[node], CEILING)
        ways = [(sense * unit[c], math.pi) for c in torsions for sense in (1, -1)]
        if (differ := np.abs(dq) > APART).sum() > 1:
            ways.append((np.sign(dq) * differ / differ.sum(), np.abs(dq[differ]).mean()))
        for c, d in self._pairs(dq) if late and level == math.inf else ():
            senses = itertools.product((0.5, -0.5), repeat=2)
            ways += [(u * unit[c] + v * unit[d], math.pi) for u, v in senses]
        for direction, length in ways:
            if (node, np.sign(direction).astype(int).tobytes()) not in self.driven:
                images = np.sign(self.network.symmetry.changes(direction)).astype(int)
                self.driven |= {
                    *zip(self.network.images[node].tolist(), map(bytes, images), strict=True)
                }
                yield Drive(x, direction, length, ceiling)

    def _pairs(self, dq: np.ndarray) -> list[tuple[int, int]]:
        """Neighbouring torsions that must both rotate, as in a crankshaft. Or else one that must
        and any neighbour: if two are geared, each follows the other's scan, and the gear slips only
        when both are driven."""
        far = np.flatnonzero(np.abs(dq) > math.pi / 2).tolist()
        pairs = [(c, d) for c in far for d in self.torsions.around([c], 1) if d != c]
        return sorted((c, d) for c, d in pairs if c < d and d in far) or pairs

    def _path(self, graph: Graph, walk: Walk) -> ReactionPath:
        """The frames of a walk, with the atoms of each step numbered as the last one left them."""
        torsions, image = self.torsions, self.network.symmetry.image
        bonds = Bonds(torsions.elements, torsions.bonds)
        # Only threefold tops are renumbered, so each atom of a torsion gets a name of its own. At a
        # symmetric minimum, another exchange could turn the next step back along the one before.
        names = [f"{n}" if n in torsions.rows else e for n, e in enumerate(torsions.elements)]
        tops = bonds._replace(elements=names)
        minima = [(self.network.x(n), self.network.energy[n]) for n in walk.nodes]
        minima[0], minima[-1] = zip(self.ends, self.energies, strict=True)
        steps, last = [], self.ends[0]
        for n, arc in enumerate(walk.arcs):
            edge = graph.edges[graph.edge[arc]]
            step = self.steps.get(edge.x.tobytes()) or self._over(edge)
            x = np.array([image(y, graph.operation[arc]) for y in step.frames])
            step = step._replace(frames=x)
            step = step if graph.a[arc] == walk.nodes[n] else step.reversed()
            step = step.renumbered(order_like(tops, last, step.frames[0]))
            # A descent may end with a crowded methyl in a slightly higher position than the node's.
            (_, first), (end, second) = minima[n : n + 2]
            end = end.reshape(-1, 3)[order_like(bonds, step.frames[-1], end)].ravel()
            U = np.array([first, *step.energies, second]) - self.energies[0]
            steps.append(Step(np.array([last, *step.frames, end]), U, step.converged))
            last = end
        return ReactionPath(tuple(steps))

    def _over(self, edge: Edge) -> Step:
        """A step that is known only by its ends and a scan's peak."""
        x, U = (
            np.array([self.network.x(edge.a), edge.x, self.network.x(edge.b)]),
            self.network.energy,
        )
        return Step(x, np.array([U[edge.a], edge.energy, U[edge.b]]), converged=False)


def _peaks(graph: Graph, arcs: list[int]) -> list[Edge]:
    """The edges of these arcs that have yet to be climbed, the lowest first."""
    edges = (graph.edges[n] for n in dict.fromkeys(graph.edge[sorted(arcs)].tolist()))
    return [edge for edge in edges if edge.known == Known.PEAK]
