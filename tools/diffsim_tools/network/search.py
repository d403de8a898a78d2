"""Grow a network. Each generation drives every torsion from the lowest minima in which its
surroundings are new, and then converges the transition states that decide a motion's height."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from descriptors import wrap
from diffsim_tools.engines.adapter import Failed
from diffsim_tools.network.bottlenecks import (
    APART,
    Graph,
    MinimaxTree,
    Motion,
    gears,
    motions_of,
    units,
)
from diffsim_tools.network.database import Edge, Known, Network, distance
from diffsim_tools.network.scans import Drive, Scan, minimise, scan
from diffsim_tools.network.stationary import beside, transition_state
from diffsim_tools.network.surface import Surface
from diffsim_tools.network.torsions import dihedrals

FREE = 6.0  # kcal/mol. A rotor that goes right round under this is always in equilibrium.
LOW = 5.0  # kcal/mol above the start, within which every minimum must be reached
CEILING = 100.0  # kcal/mol above its start, at which a scan gives up
GENERATIONS = 12
# A bond is driven from this many minima if it is free, or else if it is fast, or else.
STARTS = 3, 5, 16
RING_SCANS = 700  # for each ring system


class Search:
    """Of the network on a `surface`. Motions are those of the lowest minimum that is `allowed`, and
    only the units with one of the `wanted` torsions are searched in depth."""

    def __init__(
        self,
        surface: Surface,
        network: Network,
        wanted: Sequence[int] | None = None,
        allowed: Callable[[np.ndarray], bool] = lambda x: True,
    ) -> None:
        self.surface, self.network, self.allowed = surface, network, allowed
        self.torsions, self.units = network.torsions, units(network.torsions)
        self.wanted = [wanted is None or bool({*unit} & {*wanted}) for unit in self.units]
        self.generation = 0
        self.driven: list[list[int]] = [[] for _ in self.units]  # nodes, with their images
        self.starts = [0 for _ in self.units]
        self.free: dict[int, float] = {}  # the free rotors, with the heights of their scans

    def state(self) -> dict[str, Any]:
        names = "generation", "driven", "starts"
        return {name: getattr(self, name) for name in names} | {"free": list(self.free.items())}

    def restore(self, state: dict[str, Any]) -> None:
        vars(self).update({name: state[name] for name in self.state()}, free=dict(state["free"]))

    def add(self, x: np.ndarray) -> list[int | None]:
        """The node under each structure, or None if it is another isomer or none was reached."""
        x, energy = minimise(self.surface, x)
        sound = np.isfinite(energy) & self.torsions.same_isomer(x)
        return [
            self.network.add_minimum(*found) if ok else None
            for ok, *found in zip(sound, x, energy, strict=True)
        ]

    def tree(self) -> MinimaxTree:
        graph, order = (
            Graph(self.network, self.free),
            np.argsort(self.network.energy, kind="stable"),
        )
        start = next(n for n in order if self.allowed(self.network.x(n)))
        return MinimaxTree(graph, int(graph.vertex[start]))

    def step(self) -> bool:
        """One generation, unless there is nothing left to drive."""
        if self.generation == GENERATIONS:  # before any node is marked as driven
            return False
        tree = self.tree()
        motions = motions_of(tree, FREE)
        jobs = [(u, n) for u in range(len(self.units)) for n in self._choose(u, tree, motions)]
        if not jobs:
            return False
        drives = [(u, node, drive) for u, node in jobs for drive in self.drives(u, node)]
        slow = {c for motion in motions if motion.height > FREE for c in motion.torsions}
        if self.generation:  # geared bonds turn fast, and yet may never slip past each other
            slow.update(*self.unjoined(tree))
        for a, b in gears(self.torsions, tree.graph.hindered):
            ours = [(u, node) for u, node in jobs if self.units[u] == [a] and {a, b} & slow]
            drives += [(-1, node, d) for _, node in ours[:2] for d in self._together(a, b, node)]
        scans = scan(self.surface, [drive for *_, drive in drives])
        self.record([node for _, node, _ in drives], scans)
        for u in {u for u, _ in jobs if self.starts[u] == 1}:
            self._classify(u, [s for (v, *_), s in zip(drives, scans, strict=True) if v == u])
        self.generation += 1
        self.converge()
        return True

    def drives(self, u: int, node: int) -> list[Drive]:
        """Each bond of a unit by half a turn in both senses, and each atom through its plane."""
        x, drives, unit = self.network.x(node), [], np.eye(len(self.torsions))
        for c in self.units[u]:
            atoms, rows = self.torsions.all[c]
            if len(atoms) == 2:
                drives += [Drive(x, sense * unit[c], math.pi, CEILING) for sense in (1, -1)]
            else:
                bend = wrap(dihedrals(x[None], rows) - math.pi).mean()
                drives.append(Drive(x, -np.sign(bend) * unit[c], 2 * abs(bend) + 0.3, CEILING))
        return drives

    def _together(self, a: int, b: int, node: int) -> list[Drive]:
        """Two neighbouring bonds at once, like gears and against them."""
        x, unit = self.network.x(node), np.eye(len(self.torsions))
        senses = itertools.product((0.5, -0.5), repeat=2)
        return [Drive(x, s * unit[a] + t * unit[b], 0.75 * math.pi, CEILING) for s, t in senses]

    def record(self, nodes: Sequence[int], scans: Sequence[Scan]) -> None:
        """Each valley of a scan from a node is relaxed to a minimum, and each peak is an edge."""
        valleys = [_valleys(np.array(each.energies)) for each in scans]
        frames = [each.frames[n] for each, ns in zip(scans, valleys, strict=True) for n in ns]
        found = iter(self.add(np.array(frames)) if frames else [])
        for node, each, ns in zip(nodes, scans, valleys, strict=True):
            x, q = np.array(each.frames), np.unwrap(self.torsions(np.array(each.frames)), axis=0)
            last, at = 0, q[0]
            for n in ns:
                if (other := next(found)) is None:
                    continue
                there, top = (
                    q[n] + wrap(self.network.q[other] - q[n]),
                    last + int(np.argmax(each.energies[last:n])),
                )
                along = x[top + 1] - x[max(top - 1, 0)]
                edge = Edge(node, other, there - at, x[top], each.energies[top], along, Known.PEAK)
                self.network.add_edge(edge)
                node, last, at = other, n, there

    def converge(self) -> None:
        """Until each motion that is not plainly fast has a transition state at its top."""
        for _ in range(2 if self.surface.expensive else 25):
            tree = self.tree()
            graph, edges = tree.graph, set[int]()
            for motion in motions_of(tree, FREE):
                if self.is_wanted(motion) and motion.height > FREE * 2 / 3:
                    path, top = tree.path(motion.target), graph.energy[motion.arc]
                    edges |= {graph.edge[arc] for arc in path if graph.energy[arc] > top - 2}
            if not (
                peaks := [
                    graph.edges[n] for n in sorted(edges) if graph.edges[n].known == Known.PEAK
                ]
            ):
                return
            self.climb(peaks)

    def climb(self, peaks: Sequence[Edge]) -> None:
        """The transition state near each peak, which is then followed down to its two minima."""
        tops = []
        for peak in peaks:
            peak.known = Known.UNCONVERGED
            try:
                tops.append((peak, transition_state(self.surface, peak.x, peak.along)))
            except Failed:
                continue
        if not tops:
            return
        ends = iter(self.add(np.concatenate([beside(self.surface, top) for _, top in tops])))
        for peak, top in tops:
            a, b = next(ends), next(ends)
            if a is None or b is None:
                continue
            q = self.torsions(top.x[None])[0]
            dq = wrap(self.network.q[b] - q) - wrap(self.network.q[a] - q)
            if (
                abs(dq @ peak.dq) > peak.dq @ peak.dq / 2
            ):  # the same step, whose top the scan missed
                peak.energy = max(peak.energy, top.energy + 0.01)
            self.network.add_edge(Edge(a, b, dq, top.x, top.energy, top.mode, Known.CONVERGED))

    def is_wanted(self, motion: Motion) -> bool:
        return any(
            self.wanted[u] and unit[0] in motion.torsions for u, unit in enumerate(self.units)
        )

    def unjoined(self, tree: MinimaxTree) -> list[list[int]]:
        """The units and pairs of bonds with a low state that no path reaches, even with equivalent
        atoms exchanged. A mirror image is such a state."""
        network, reached = self.network, tree.level[tree.graph.vertex] < np.inf
        reached = reached[network.images[:, ~network.symmetry.reflects]].any(axis=1)
        low = network.energy < network.energy[tree.start] + LOW
        wanted = {c for u, unit in enumerate(self.units) if self.wanted[u] for c in unit}
        hindered = sorted(wanted - {*self.free})
        return [
            group
            for group in [u for u in self.units if u[0] in hindered]
            + gears(self.torsions, hindered)
            for known in [network.q[reached][:, group]]
            if any(distance(known, q).min() > APART for q in network.q[low & ~reached][:, group])
        ]

    def unexhausted(self, tree: MinimaxTree) -> list[list[int]]:
        """The ring systems that have low conformers from which they were never driven."""
        rings = [u for u, unit in enumerate(self.units) if unit in self.torsions.rings]
        left = [u for u in rings if self.wanted[u] and self._new(u, tree, LOW, self.units[u])]
        return [self.units[u] for u in left]

    def _choose(self, u: int, tree: MinimaxTree, motions: list[Motion]) -> list[int]:
        unit, chosen = self.units[u], list[int]()
        ours = [motion for motion in motions if unit[0] in motion.torsions]
        height = max((motion.height for motion in ours), default=np.inf)
        if ring := unit in self.torsions.rings:
            most = RING_SCANS // (2 * len(unit))
        else:
            most = STARTS[0 if unit[0] in self.free else 1 + (height > FREE + 1)]
        most = min(
            most if self.wanted[u] else STARTS[0], self.starts[u] + 6 if self.starts[u] else 1
        )
        # A ring's own conformers come first. Its substituents matter only once it is slow.
        around = self.torsions.around(unit, 2)
        for seen in (
            [unit] + [around] * bool(height > 2 * FREE and self.starts[u] < STARTS[2])
            if ring
            else [around]
        ):
            window = min(height, 2 * LOW + 2) if seen is unit else LOW + 1
            while self.starts[u] < most and (new := self._new(u, tree, max(window, LOW), seen)):
                chosen.append(new[0])
                self._mark(u, new[0])
        return chosen

    def _new(self, u: int, tree: MinimaxTree, window: float, seen: list[int]) -> list[int]:
        """Low nodes, lowest first, that differ in `seen` from all the unit was driven from."""
        energy, q = self.network.energy, self.network.q[:, seen]
        nodes = np.flatnonzero(energy < energy[tree.start] + window)
        nodes = nodes[np.lexsort((nodes != tree.start, energy[nodes]))]
        for node in self.driven[u]:
            nodes = nodes[distance(q[nodes], q[node]) > APART]
        return nodes.tolist()

    def _mark(self, u: int, node: int) -> None:
        """To drive a unit from a node is to drive each image of the unit from that of the node."""
        self.starts[u] += 1
        for source, image in zip(
            self.network.symmetry.source, self.network.images[node].tolist(), strict=True
        ):
            v = next(v for v, unit in enumerate(self.units) if source[unit[0]] in self.units[u])
            self.driven[v] += [image] * (image not in self.driven[v])

    def _classify(self, u: int, scans: list[Scan]) -> None:
        if self.units[u] in self.torsions.rings:
            return
        (c,), heights = self.units[u], [max(each.energies) - each.energies[0] for each in scans]
        twins = np.flatnonzero((self.network.symmetry.source == c).any(axis=0)).tolist()
        paths = [np.unwrap(self.torsions(np.array(each.frames)), axis=0) for each in scans]
        turned = np.abs([q[-1] - q[0] for q in paths])
        through = len(self.torsions.all[c].atoms) == 1 or turned[:, c].min() > 0.9 * math.pi
        geared = np.delete(turned, c, axis=1).max(initial=0) > 0.8 * math.pi
        if max(heights) < FREE and through and not geared:
            self.free |= dict.fromkeys(twins, float(max(heights)))


def _valleys(energies: np.ndarray) -> list[int]:
    after = np.append(energies[2:], np.inf)
    return (1 + np.flatnonzero((energies[1:] < energies[:-1]) & (energies[1:] < after))).tolist()
