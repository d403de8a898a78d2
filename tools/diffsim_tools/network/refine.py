"""A motion of a force field's network, found again under a better and dearer energy."""

import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from descriptors import wrap
from diffsim_tools.engines.adapter import Failed
from diffsim_tools.network.bottlenecks import MinimaxTree, Motion, arrived, sides
from diffsim_tools.network.database import Edge, Network, distance
from diffsim_tools.network.harmonic import Thermal, thermal
from diffsim_tools.network.scans import Drive, scan
from diffsim_tools.network.search import CEILING, Search
from diffsim_tools.network.stationary import Stationary, downhill, minimum, transition_state
from diffsim_tools.network.surface import Surface

BELOW, ABOVE = 6.0, 10.0  # kcal/mol from a motion's top, between which another may take its place
CANDIDATES = 10  # minima or transition states that get a single point, to choose which to optimise
SUSPECT = 7.5  # kcal/mol, past which either energy's rough height has a motion refined
MISFIT = 5.0  # kcal/mol by which the two energies may part along a scan that is trusted
# remember(what, x, compute) is compute(), or what that gave before. It is made of plain lists.
Remember = Callable[[str, np.ndarray, Callable[[], Any]], Any]


class Crossing(NamedTuple):
    """The three structures of a motion, with their energies."""

    reactant: Stationary
    top: Stationary
    product: Stationary


class Merged(Exception):
    """Under the better energy, the two sides of a motion are one."""


class Refinement:
    """All work is done on the stored image of a structure, so equivalent motions share it."""

    def __init__(self, surface: Surface, remember: Remember) -> None:
        self.surface, self.torsions, self.remember = surface, surface.torsions, remember

    def energies(self, x: np.ndarray) -> np.ndarray:
        return np.array(self.remember("energies", x, lambda: self.surface(x)[0].tolist()))

    def rough(self, tree: MinimaxTree, motion: Motion) -> tuple[float, float]:
        """A motion's height and depth, by single points at the force field's structures."""
        graph, network = tree.graph, tree.graph.network
        ends = [network.minima[network.origin[n, 0]] for n in (tree.start, motion.target)]
        top = graph.edges[graph.edge[motion.arc]].x
        start, target, height = (self.energies(x[None])[0] for x in (*ends, top))
        return height - start, height - target

    def crossing(self, tree: MinimaxTree, motion: Motion, most: int) -> Crossing:
        """With at most `most` transition states optimised, and one more for each that fails."""
        near, far = sides(tree, motion)
        reactant = self._lowest(tree, motion, near, tree.start, motion.target)
        product = self._lowest(tree, motion, far, motion.target, tree.start)
        return Crossing(reactant, self._bottleneck(tree, motion, most), product)

    def thermal(self, x: np.ndarray, *settings: Any) -> Thermal:
        def compute() -> Thermal:
            if not np.isfinite(H := self.surface.hessian(x)).all():
                raise Failed("the Hessian could not be computed")
            return thermal(x, H, *settings)

        return Thermal(*self.remember(f"thermal {settings[1:]}", x, compute))

    def misfit(self, search: Search, u: int, node: int) -> bool:
        """Whether single points along a unit's scans from a node rise high in both senses, and
        part from the force field while they do."""
        for each in scan(search.surface, search.drives(u, node)):
            x, rough = np.array(each.frames[::3]), np.array(each.energies[::3])
            better = np.array([self.energies(frame[None])[0] for frame in x])
            low = rough < rough[0] + 2 * MISFIT  # a high frame has the force field's own strain
            if np.ptp(better) < SUSPECT or np.ptp((better - rough)[low]) < MISFIT:
                return False
        return True

    def search(self, network: Network, u: int, x: np.ndarray, slow: set[int]) -> MinimaxTree:
        """The better energy's own network, of one unit's scans from the minimum near x. All but
        that unit and the `slow` torsions are taken to be free."""
        own = Search(self.surface, Network(network.symmetry))
        own.wanted = [v == u for v in range(len(own.units))]
        own.free = dict.fromkeys({*range(len(self.torsions))} - {*own.units[u], *slow}, 0.0)

        def compute() -> dict[str, Any]:
            start = self._minimum(x)
            node = own.network.add_minimum(start.x, start.energy)
            scans = scan(self.surface, own.drives(u, node))
            own.record([node] * len(scans), scans)
            own.converge()
            return {name: array.tolist() for name, array in own.network.arrays().items()}

        arrays = self.remember(f"search {u}", x, compute)
        own.network = Network(network.symmetry)
        own.network.restore({name: np.array(array) for name, array in arrays.items()})
        return own.tree()

    def _lowest(
        self, tree: MinimaxTree, motion: Motion, side: np.ndarray, end: int, other: int
    ) -> Stationary:
        network, nodes = tree.graph.network, np.flatnonzero(side)
        nodes = nodes[np.unique(network.origin[nodes, 0], return_index=True)[1]]
        nodes = nodes[np.argsort(network.energy[nodes], kind="stable")][:CANDIDATES]
        stored = [network.minima[n] for n in network.origin[nodes, 0]]
        order = np.argsort([self.energies(x[None])[0] for x in stored])
        found = []
        for n in dict.fromkeys([order[0], 0, *order[1:2]]):
            best = self._minimum(stored[n])
            x = network.symmetry.image(best.x, network.origin[nodes[n], 1])
            q, ends = self.torsions(x[None]), network.q[[nodes[n], other]]
            stayed, left = np.linalg.norm(wrap(q - ends)[:, motion.torsions], axis=1)
            found += [best._replace(x=x)] * bool(stayed < left or stayed < 0.5)
            if len(found) == 2:
                break
        if not found:
            raise Merged
        return min(found, key=lambda each: each.energy)

    def _bottleneck(self, tree: MinimaxTree, motion: Motion, most: int) -> Stationary:
        """The minimax path is found again after each optimisation, with single points for the edges
        that have had none, until the highest on it is an optimised one."""
        graph, level = tree.graph, tree.graph.energy[motion.arc]
        heights = np.array([edge.energy for edge in graph.edges]) - level
        crosses = graph.moves(motion.torsions) & (graph.energy > level - BELOW)
        rivals = np.unique(graph.edge[crosses & (graph.energy < level + ABOVE)])
        on_path = np.isin(rivals, graph.edge[tree.path(motion.target)])
        rivals = rivals[np.lexsort((np.abs(heights[rivals]), ~on_path))]
        rivals = rivals[: max(CANDIDATES * most // 2, on_path.sum())]
        rough = {n: self.energies(graph.edges[n].x[None])[0] for n in rivals.tolist()}
        goal, tops = np.flatnonzero(arrived(tree, motion)), dict[int, Stationary]()
        reason = "the energy could not be computed"
        for _ in range(2 * most + 2):
            # A single point is too high by what relaxing it would gain, as seen in the others.
            gain = max((rough[n] - top.energy for n, top in tops.items()), default=0)
            energy = np.where((graph.energy > level) | crosses, np.inf, -1e9)
            for n, guess in rough.items():
                best = tops[n].energy if n in tops else guess - gain
                energy[crosses & (graph.edge == n)] = best if np.isfinite(best) else np.inf
            again = MinimaxTree(graph, tree.start, energy)
            if again.level[end := goal[again.level[goal].argmin()]] == np.inf:
                break
            arc = max(again.path(end), key=energy.__getitem__)
            if (n := int(graph.edge[arc])) in tops:
                return tops[n]._replace(
                    x=graph.network.symmetry.image(tops[n].x, graph.operation[arc])
                )
            try:
                tops[n] = self._top(graph.network, graph.edges[n])
            except Failed as error:
                rough[n], reason = np.inf, str(error)
            if len(tops) >= most and n in tops:  # no other path is tried, but this one is finished
                path = {*graph.edge[again.path(end)].tolist(), *tops}
                rough = {n: guess for n, guess in rough.items() if n in path}
        raise Failed(reason)

    def _minimum(self, x: np.ndarray) -> Stationary:
        return self._stationary("minimum", x, lambda: self._sound(minimum(self.surface, x), x))

    def _top(self, network: Network, edge: Edge) -> Stationary:
        """From the force field's top, or else from the better energy's own scan of that edge."""

        def compute() -> Stationary:
            with contextlib.suppress(Failed):
                return self._climbed(edge, edge.x, edge.along)
            c, start = np.abs(edge.dq).argmax(), self._minimum(network.x(edge.a)).x
            direction = np.sign(edge.dq) * (np.arange(len(edge.dq)) == c)
            (own,) = scan(self.surface, [Drive(start, direction, abs(edge.dq[c]), CEILING)])
            if not 0 < (n := int(np.argmax(own.energies))) < len(own.frames) - 1:
                raise Failed("a scan found no transition state")
            return self._climbed(edge, own.frames[n], own.frames[n + 1] - own.frames[n - 1])

        return self._stationary("transition state", edge.x, compute)

    def _climbed(self, edge: Edge, x: np.ndarray, along: np.ndarray) -> Stationary:
        """An optimiser can slide to the top of an easier motion, so the result is followed down."""
        top = self._sound(transition_state(self.surface, x, along), x)
        main = np.abs(edge.dq) > np.abs(edge.dq).max() / 2
        guess, q, *ends = self.torsions(np.array([x, top.x, *downhill(self.surface, top, 8)]))
        before, after = sorted(wrap(ends - q)[:, main] @ edge.dq[main] / np.abs(edge.dq).max())
        if distance(q[main], guess[main]) > 1 or before > -0.1 or after < 0.1:
            raise Failed("the transition state that was reached is another motion's")
        return top

    def _sound(self, found: Stationary, start: np.ndarray) -> Stationary:
        i, j = np.array(self.torsions.bonds).T
        xyz = np.array([found.x, start]).reshape(2, -1, 3)
        after, before = np.linalg.norm(xyz[:, i] - xyz[:, j], axis=2)
        if (after > 1.25 * before).any() or not self.torsions.same_isomer(found.x[None])[0]:
            raise Failed("a bond broke or a centre inverted")
        return found

    def _stationary(self, what: str, x: np.ndarray, find: Callable[[], Stationary]) -> Stationary:
        def compute() -> list[Any]:
            return [np.asarray(part).tolist() for part in find()]

        y, energy, mode = self.remember(what, x, compute)
        return Stationary(np.array(y), energy, np.array(mode))
