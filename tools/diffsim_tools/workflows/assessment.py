"""From a compound's network to its motions, each with ΔG‡ under the best energy at hand."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import networkx as nx
import numpy as np

from diffsim_tools.engines.adapter import Failed
from diffsim_tools.network.bottlenecks import (
    APART,
    LEVEL,
    RIVAL,
    SLOW,
    MinimaxTree,
    Motion,
    motions_of,
    sides,
)
from diffsim_tools.network.compound import Names
from diffsim_tools.network.database import distance
from diffsim_tools.network.harmonic import (
    Thermal,
    conformational_free_energy,
    multiplicity,
    population,
    thermal,
)
from diffsim_tools.network.refine import SUSPECT, Crossing, Merged, Refinement
from diffsim_tools.network.search import FREE, Search
from diffsim_tools.network.stationary import Stationary
from diffsim_tools.network.torsions import dihedrals
from langevin import KB


@dataclass
class Finding:
    row: dict[str, Any]  # as in barriers.json
    torsions: list[int]
    crossing: Crossing | None = None  # if it was studied

    @property
    def slow(self) -> bool:
        """A form that falls back at once is no other state, however high the barrier to it."""
        barrier = self.row.get("refined_barrier") or self.row.get("barrier") or 0
        return barrier > SLOW and self.row["reverse_barrier"] > FREE


@dataclass
class Assessment:
    """`left_out` says, after `findings`, why no all-clear can be given."""

    search: Search
    names: Names
    temperature: float
    refinement: Refinement | None
    single_point: Callable[[Stationary], float] | None
    progress: Callable[[str], object]
    found: Callable[[Finding], object]
    left_out: list[str] = field(default_factory=list)

    def findings(self) -> list[Finding]:
        search, names, tree = self.search, self.names, self.search.tree()
        motions = [m for m in motions_of(tree, FREE) if search.is_wanted(m)]
        findings, failed = list[Finding](), dict[int, str]()
        for motion in sorted(motions, key=lambda motion: -min(motion.height, motion.depth)):
            if leading := names.leading(tree, motion):
                self.progress(names.label(leading[0]))
                try:
                    findings.append(self._studied(tree, motion, first=not findings))
                except Merged:
                    continue
                except Failed as error:
                    failed[leading[0]] = str(error)
                    findings.append(self._finding(tree, motion, None))
        for c, height in search.free.items():
            if c not in names.hydroxyls and search.wanted[search.units.index([c])]:
                findings.append(Finding(self._named([c]) | {"height": height}, [c]))
        if self.refinement:
            findings = self._rescanned(tree, findings, failed)
        self.left_out += [
            f"the {names.label(c)} could not be refined ({why})" for c, why in failed.items()
        ]
        for group in search.unjoined(tree):
            self.left_out.append(
                f"no path was found between the forms of the {names.label(group[0])}"
            )
        for group in search.unexhausted(tree):
            self.left_out.append(f"the {names.label(group[0])} has too many conformers to search")
        return findings

    def _studied(self, tree: MinimaxTree, motion: Motion, first: bool) -> Finding:
        """The first is refined whatever its height, so that the highest barrier is known."""
        height, depth, crossing = motion.height, motion.depth, None
        if self.refinement:
            rough = self.refinement.rough(tree, motion)
            height, depth = np.fmax((height, depth), rough)
        if not (height > SUSPECT and depth > FREE * 2 / 3 or first and depth > FREE / 2):
            row = self._named(self.names.leading(tree, motion))
            return Finding(row | {"height": min(motion.height, motion.depth)}, motion.torsions)
        if self.refinement:
            crossing = self.refinement.crossing(tree, motion, 3 if height > SLOW + 2 else 1)
        finding = crossing and self._uncoupled(tree, motion, crossing)
        self.found(finding := finding or self._finding(tree, motion, crossing))
        return finding

    def _uncoupled(self, tree: MinimaxTree, motion: Motion, crossing: Crossing) -> Finding | None:
        """A force field may prefer to turn two bonds together, and then never turns one alone.
        Where the better energy finds that path far higher, it scans for a lower one itself."""
        assert self.refinement
        (c, *others), search = self.names.leading(tree, motion), self.search
        height = crossing.top.energy - crossing.reactant.energy
        if not others or [c] not in search.units or height < motion.height + RIVAL:
            return None
        try:
            u, x = search.units.index([c]), search.network.x(tree.start)
            own = self.refinement.search(search.network, u, x, {*others})
        except Failed:
            return None
        for alone in motions_of(own, FREE):
            below = own.graph.energy[alone.arc] < crossing.top.energy
            if c in alone.torsions and own.is_converged(alone) and below:
                lower = _crossing(own, alone)._replace(reactant=crossing.reactant)
                images = _images(tree, motion)  # which one scan cannot tell
                return self._finding(own, alone, lower, own=True, images=images)
        return None

    def _rescanned(
        self, tree: MinimaxTree, findings: list[Finding], failed: dict[int, str]
    ) -> list[Finding]:
        """A force field may lack the conjugation that makes a bond slow. Where single points show
        that, or a refinement failed, the better energy scans the bond itself."""
        assert self.refinement
        search, t, names = self.search, self.search.torsions, self.names
        slow = {c for finding in findings if finding.slow for c in finding.torsions}
        settled = {c for f in findings if f.row.get("refined_barrier") for c in f.torsions}
        for u, (c, *more) in enumerate(search.units):
            if more or t.cyclic[c] or c in settled | names.hydroxyls or not search.wanted[u]:
                continue
            self.progress(names.label(c))
            if c in failed or self._conjugated(c) and self.refinement.misfit(search, u, tree.start):
                x = search.network.x(tree.start)
                try:
                    own = self.refinement.search(search.network, u, x, slow - {c})
                    ours = [m for m in motions_of(own, FREE) if c in m.torsions]
                    if not ours and (c in failed or not own.graph.edges):
                        raise Failed("a scan found no transition state")
                    new = [self._own(own, motion, c) for motion in ours[:1]]
                except Failed as error:
                    failed.setdefault(c, str(error))
                    continue
                failed.pop(c, None)
                for finding in new:
                    findings = [f for f in findings if not self._over(f, c, own)] + [finding]
                    self.found(finding)
        return findings

    def _conjugated(self, c: int) -> bool:
        t = self.search.torsions
        return all(len(t.near[n]) < 4 for n in t.all[c].atoms)

    def _own(self, own: MinimaxTree, motion: Motion, c: int) -> Finding:
        if (height := min(motion.height, motion.depth)) > FREE and motion.height > SUSPECT:
            # If another conjugated bond slipped on the way, a peak can be far above the barrier.
            slipped = {*np.flatnonzero(np.abs(own.graph.dq[motion.arc]) > math.pi / 2)} - {c}
            if any(map(self._conjugated, slipped)) and not own.is_converged(motion):
                raise Failed("a scan found no transition state")
            return self._finding(own, motion, _crossing(own, motion), own=True)
        return Finding(self._named([c]) | {"height": height}, [c])

    def _over(self, finding: Finding, c: int, own: MinimaxTree) -> bool:
        """Whether a motion of the force field went over this bond's barrier, unawares."""
        if c in finding.torsions or not finding.crossing:
            return c in finding.torsions
        q = self.search.torsions(finding.crossing.top.x[None])
        return bool(distance(own.graph.network.q[:, [c]], q[:, [c]]).min() > 1)

    def _named(self, torsions: list[int]) -> dict[str, Any]:
        kind, atoms = self.names.of_torsion(torsions[0])
        return {
            "kind": kind,
            "atoms": [self.names.compound.original[n] for n in atoms],
            "label": " with ".join(map(self.names.label, torsions[:2])),
        }

    def _finding(
        self,
        tree: MinimaxTree,
        motion: Motion,
        refined: Crossing | None,
        own: bool = False,
        images: tuple[bool, bool] | None = None,
    ) -> Finding:
        """ΔG‡ = ΔE‡ + the harmonic terms − kT ln(the network's rate ÷ that of one path).

        The network is the force field's, or else the better energy's `own`."""
        network, T, leading = (
            tree.graph.network,
            self.temperature,
            self.names.leading(tree, motion),
        )
        near, far = sides(tree, motion)
        exchange, mirror = images or _images(tree, motion)
        rough, warnings = _crossing(tree, motion), []
        converged = tree.is_converged(motion)
        if refined and self.refinement and (own or not converged):
            settings = self.names.compound.masses, T
            terms = [self.refinement.thermal(s.x, *settings, n == 1) for n, s in enumerate(refined)]
            warnings += [
                "MMFF94s could not describe this bond, so the barrier rests on one energy, whose "
                "error was measured for hindered axes and may be larger here"
            ] * (own and not self.single_point)
        else:
            terms = [self._thermal(s.x, n == 1) for n, s in enumerate(rough)]
            warnings += ["MMFF94s reached no transition state, and this is the top of a scan"] * (
                not converged
            )
        H, G = np.array(terms).T
        G[[0, 2]] += [conformational_free_energy(network.energy[side], T) for side in (near, far)]
        G[1] += G[0] - terms[0].free_energy - KB * T * math.log(multiplicity(tree, motion, T))

        def levels(energies: list[float]) -> np.ndarray:
            """E, H and G of the three structures. The two sides are equal if they are images."""
            table = np.array(energies) + [0 * G, H, G]
            return table[:, [0, 1, 0]] if exchange or mirror else table

        best = coarse = levels([s.energy for s in rough])
        if refined:
            best = levels([s.energy for s in refined])
            if self.single_point and best[2, 1] - best[2, [0, 2]].max() > FREE:
                self.progress(f"{self.names.label(leading[0])}: single points")
                ends = refined.reactant if exchange or mirror else refined.product
                best = levels([self.single_point(s) for s in (*refined[:2], ends)])
        crossing, profile = refined or rough, _profile(tree, motion, leading[0], self.names)
        if best[2, 2] < best[2, 0] and not self.names.compound.drawn_axes():
            best, coarse, crossing = best[:, ::-1], coarse[:, ::-1], Crossing(*crossing[::-1])
            profile |= {name: profile[name][::-1] for name in ("degrees", "energy")}
        best, coarse = best - best[:, :1], coarse - coarse[:, :1]
        (height, enthalpy, barrier), gap = best[:, 1].tolist(), float(best[2, 2])
        row = self._named(leading) | {
            "barrier": None if own else float(coarse[2, 1]),
            "height": None if own else float(coarse[0, 1]),
            "refined_barrier": barrier if refined else None,
            "refined_height": height if refined else None,
            "reverse_barrier": barrier - gap,
            "enthalpy": enthalpy,
            "entropy": 1000 * (enthalpy - barrier) / T,
            "product_energy": float(best[0, 2]),
            "populations": [population(gap, T), population(-gap, T)],
            "exchange": exchange,
            "half_life_of": "racemisation" if mirror and not exchange else "turn",
            "profile": profile,
            "warnings": warnings,
        }
        return Finding(row, motion.torsions, crossing)

    def _thermal(self, x: np.ndarray, unstable: bool) -> Thermal:
        H = self.search.surface.hessian(x)
        return thermal(x, H, self.names.compound.masses, self.temperature, unstable)


def _images(tree: MinimaxTree, motion: Motion) -> tuple[bool, bool]:
    """Whether the far side holds the start with equivalent atoms exchanged, and reflected."""
    network, far = tree.graph.network, sides(tree, motion)[1]
    images, reflects = network.images[tree.start], network.symmetry.reflects
    # The search may not have joined every conformer of the side chains to its image.
    slow = [
        c
        for m in [motion, *motions_of(tree, SLOW)]
        if m is motion or m.depth > SLOW
        for c in m.torsions
    ]
    alike = distance(network.q[images][:, slow], network.q[motion.target, slow]) < APART
    there = far[images] | alike & (tree.level[tree.graph.vertex[images]] == np.inf)
    return bool(there[~reflects].any()), bool(there[reflects].any())


def _crossing(tree: MinimaxTree, motion: Motion) -> Crossing:
    graph, network = tree.graph, tree.graph.network
    a, b = (
        Stationary(network.x(n), network.energy[n], np.zeros(0))
        for n in (tree.start, motion.target)
    )
    x, along = graph.top(motion.arc)
    return Crossing(a, Stationary(x, graph.energy[motion.arc], along), b)


def _profile(tree: MinimaxTree, motion: Motion, c: int, names: Names) -> dict[str, Any]:
    """The minima and transition states, in turn, of the shortest of the lowest paths."""
    graph, network, links = tree.graph, tree.graph.network, nx.Graph()
    for arc in np.flatnonzero(graph.energy < graph.energy[motion.arc] + LEVEL)[::-1]:
        links.add_edge(graph.a[arc], graph.b[arc], arc=arc)
    path = nx.shortest_path(links, tree.start, motion.target)
    points = [(network.x(tree.start), network.energy[tree.start])]
    for a, b in nx.utils.pairwise(path):
        arc = links.edges[a, b]["arc"]
        points += [(graph.top(arc)[0], graph.energy[arc]), (network.x(b), network.energy[b])]
    row = network.torsions.all[c].rows[0]
    return {
        "dihedral": [names.compound.original[n] for n in row],
        "degrees": np.degrees(dihedrals(np.array([x for x, _ in points]), [row])[:, 0]).tolist(),
        "energy": [float(energy - points[0][1]) for _, energy in points],
    }
