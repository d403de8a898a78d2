"""The lowest path of a reaction. As between conformers, a network grows from both ends. But it is
distances that are driven, and a minimum is known by its bonds."""

import itertools
import math
from collections.abc import Sequence

import networkx as nx
import numpy as np

from descriptors import Distances
from diffsim_tools.molecules.geometry import Bond, neighbours_of, perceive_bonds
from diffsim_tools.network.counted import CountedSurface
from diffsim_tools.network.paths import ReactionPath, Step, guesses_near, steps_near
from diffsim_tools.network.scans import minimise
from diffsim_tools.network.surface import BOND, Internals
from diffsim_tools.network.torsions import Torsions
from potentials import Composed, Potential

CHANGING, ACROSS, SIDEWAYS = 200.0, 50.0, 10.0  # kcal/mol/Å², in the model Hessian
STEP, SPRING = 0.15, 1000.0  # Å between the points of a scan, and kcal/mol/Å² of its restraint
GENERATIONS = 3
SAME_ENERGY = 0.2  # kcal/mol, within which two minima with the same bonds are one conformer

Bonds = frozenset[Bond]


class Springs(Internals):
    """A model Hessian of distances alone, since angles straighten as atoms migrate. Each bond
    also resists a little sideways, or a flat molecule would fold freely."""

    def __init__(self, count: int, a: Bonds, b: Bonds) -> None:
        near, bonds = neighbours_of(count, sorted(a | b)), sorted(a | b)
        across = {pair for atoms in near for pair in itertools.combinations(sorted(atoms), 2)}
        kinds = (a & b, BOND), (a ^ b, CHANGING), (across - a - b, ACROSS)
        self.kinds = [(Distances(sorted(rows), count), math.sqrt(k)) for rows, k in kinds if rows]
        ends = np.eye(count)[np.array(bonds)]
        self.bends = math.sqrt(SIDEWAYS) * np.kron(ends[:, 0] - ends[:, 1], np.eye(3))


class Along:
    """The restraint ½ SPRING (w·r − s)² on a combination of distances r."""

    def __init__(self, w: np.ndarray, s: float) -> None:
        self.w, self.s = w, s

    def energy(self, r: np.ndarray) -> np.ndarray:
        return SPRING / 2 * (r @ self.w - self.s) ** 2

    def gradient(self, r: np.ndarray) -> np.ndarray:
        return SPRING * (r @ self.w - self.s)[:, None] * self.w

    def hvp(self, r: np.ndarray, v: np.ndarray) -> np.ndarray:
        return SPRING * (v @ self.w)[:, None] * self.w


class ReactionConnection:
    """The search between the two `ends`, (2, dof), whose bonds differ."""

    def __init__(self, potential: Potential, elements: Sequence[str], ends: np.ndarray) -> None:
        self.elements, self.ends = elements, ends
        self.start, self.goal = map(self._bonds, ends)
        self.surface = CountedSurface(potential, Torsions(elements, sorted(self.start), ends[0]))
        self.surface.internals = Springs(len(elements), self.start, self.goal)
        self.network = nx.Graph()
        self.network.add_nodes_from([(self.start, {"x": ends[0]}), (self.goal, {"x": ends[1]})])

    def paths(self) -> list[ReactionPath]:
        """The lowest, or none if the ends are not joined."""
        driven = set[tuple[Bonds, Bonds]]()
        for _ in range(GENERATIONS):
            for own, other in (self.start, self.goal), (self.goal, self.start):
                side = nx.node_connected_component(self.network, own)
                fresh = [n for n in side if (n, other) not in driven and n != other]
                if fresh:
                    node = min(fresh, key=lambda n: (len(n ^ other), sorted(n)))
                    driven.add((node, other))
                    self._climb(*self._scan(node, other))
            if nx.has_path(self.network, self.start, self.goal):
                return [self._path()]
        return []

    def _bonds(self, x: np.ndarray) -> Bonds:
        return frozenset(perceive_bonds(self.elements, x.reshape(-1, 3)))

    def _scan(self, start: Bonds, goal: Bonds) -> tuple[list[np.ndarray], list[float]]:
        """Frames and energies, as the bonds that differ go from their lengths at one node to
        those at the other."""
        frames, r = (
            [self.network.nodes[start]["x"]],
            Distances(sorted(start ^ goal), len(self.elements)),
        )
        a, b = r.at(np.array([frames[0], self.network.nodes[goal]["x"]])).value
        size, energies = np.abs(b - a).max(), [float(self.surface(frames[0][None])[0][0])]
        w, points = (b - a) * size / ((b - a) @ (b - a)), max(math.ceil(size / STEP), 6)
        for s in np.linspace(a @ w, b @ w, points + 1)[1:]:
            with self.surface.restrained(W := Composed(Along(w, s), r)):
                (x,), (energy,) = minimise(self.surface, frames[-1][None])
            if math.isfinite(energy):
                frames.append(x)
                energies.append(float(energy - W.energy(x[None])[0]))
        return frames, energies

    def _climb(self, frames: list[np.ndarray], U: list[float]) -> None:
        """Add the step over each peak of a scan that changes a bond."""
        for top in (n for n in range(1, len(U) - 1) if U[n - 1] < U[n] > U[n + 1]):
            steps = (steps_near(self.surface, [guess]) for guess in guesses_near(frames, top))
            for top_found, step in itertools.chain.from_iterable(steps):
                a, b = map(self._bonds, step.frames[[0, -1]])
                if a == b:
                    continue
                for node, x in (a, step.frames[0]), (b, step.frames[-1]):
                    self.network.add_node(node, **{"x": x} | self.network.nodes.get(node, {}))
                if top_found.energy < self.network.get_edge_data(a, b, {}).get("weight", math.inf):
                    self.network.add_edge(a, b, weight=top_found.energy, step=step, first=a)
                break

    def _path(self) -> ReactionPath:
        """The minimax path, which lies in the minimum spanning tree. Where a step ends in another
        conformer than the next begins in, an unconverged step joins them."""
        nodes = nx.shortest_path(nx.minimum_spanning_tree(self.network), self.start, self.goal)
        edges = [(a, self.network.edges[a, b]) for a, b in itertools.pairwise(nodes)]
        found = [e["step"] if e["first"] == a else e["step"].reversed() for a, e in edges]
        U = self.surface(self.ends)[0]
        start, goal = (Step(self.ends[[n]], U[[n]]) for n in (0, 1))
        steps = []
        for before, after in itertools.pairwise([start, *found, goal]):
            if abs(before.energies[-1] - after.energies[0]) > SAME_ENERGY:
                x = np.array([before.frames[-1], after.frames[0]])
                steps.append(Step(x, np.array([before.energies[-1], after.energies[0]]), False))
            steps.append(after)
        return ReactionPath(tuple(s._replace(energies=s.energies - U[0]) for s in steps[:-1]))
