"""The minima and transition states that have been found, each stored once for all its images."""

import math
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import numpy as np

from descriptors import wrap
from diffsim_tools.network.symmetry import Symmetry

SAME = 0.3  # rad in every torsion, within which two minima are one


class Known(IntEnum):
    """How well an edge's top is known."""

    PEAK = 0  # of a scan
    UNCONVERGED = 1  # a peak near which no transition state joins the same minima
    CONVERGED = 2


@dataclass
class Edge:
    """The path from node `a` to node `b`, over which q changes by `dq`, with its top."""

    a: int
    b: int
    dq: np.ndarray
    x: np.ndarray
    energy: float
    along: np.ndarray  # the path's direction at x
    known: Known


class Network:
    """A node is one image of a minimum. `images[node, g]` is the node that operation g makes it."""

    def __init__(self, symmetry: Symmetry) -> None:
        self.symmetry, self.torsions = symmetry, symmetry.torsions
        self.minima: list[np.ndarray] = []
        self.edges: dict[tuple[Any, ...], Edge] = {}
        self.q, self.energy = np.zeros((0, len(self.torsions))), np.zeros(0)
        self.images = np.zeros((0, len(symmetry)), int)
        self.origin = np.zeros((0, 2), int)  # of each node, its minimum and the operation on it

    def x(self, node: int) -> np.ndarray:
        minimum, g = self.origin[node]
        return self.symmetry.image(self.minima[minimum], g)

    def add_minimum(self, x: np.ndarray, energy: float) -> int:
        """Its node. Of two structures with the same q, the lower is kept."""
        q = self.torsions(x[None])[0]
        apart = distance(self.q, q)
        if len(apart) and apart[node := int(apart.argmin())] < SAME:
            if energy < self.energy[node] - 0.02:
                self.minima[self.origin[node, 0]], orbit = x, self.images[node]
                self.energy[orbit], self.origin[orbit[::-1], 1] = (
                    energy,
                    np.arange(len(orbit))[::-1],
                )
            return node
        first, images = len(self.q), self.symmetry.images(q)
        operations = np.unique(leaders(images, SAME))
        new = images[operations]
        moved = [distance(new, self.symmetry.images(each)[:, None]).argmin(axis=1) for each in new]
        self.q, self.images = (
            np.vstack([self.q, new]),
            np.vstack([self.images, first + np.array(moved)]),
        )
        self.energy = np.append(self.energy, [energy] * len(new))
        self.origin = np.vstack([self.origin, [[len(self.minima), g] for g in operations]])
        self.minima.append(x)
        return first

    def add_edge(self, edge: Edge) -> None:
        """Of edges that join the same minima in the same sense, the best known and lowest stays."""
        if np.abs(edge.dq).max() < SAME:
            return
        old = self.edges.setdefault(key := self.key(edge), edge)
        if edge.known == Known.CONVERGED:
            better = old.known != Known.CONVERGED or edge.energy < old.energy
        else:
            better = old.known != Known.CONVERGED and edge.energy < old.energy - 0.3
        self.edges[key] = edge if better else old

    def key(self, edge: Edge) -> tuple[Any, ...]:
        """Its ends and how often it winds round each torsion, alike for all its images."""
        a, b = self.images[edge.a], self.images[edge.b]
        turns = windings(self.q[a], self.symmetry.changes(edge.dq), self.q[b])
        both = np.vstack([np.column_stack([a, b, turns]), np.column_stack([b, a, -turns])])
        return min(map(tuple, both.tolist()))

    def arrays(self) -> dict[str, np.ndarray]:
        edges = [vars(edge) for edge in self.edges.values()]
        columns = {
            f"edge_{name}": np.array([e[name] for e in edges]) for name in Edge.__annotations__
        }
        nodes = {name: getattr(self, name) for name in ("q", "energy", "images", "origin")}
        return {"minima": np.array(self.minima), **nodes, **columns}

    def restore(self, arrays: dict[str, np.ndarray]) -> None:
        self.minima, self.q, self.energy = list(arrays["minima"]), arrays["q"], arrays["energy"]
        self.images, self.origin = arrays["images"], arrays["origin"]
        for row in zip(*(arrays[f"edge_{name}"] for name in Edge.__annotations__), strict=True):
            edge = Edge(*row)
            self.edges[self.key(edge)] = edge


def distance(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The largest difference in any torsion."""
    return np.abs(wrap(a - b)).max(axis=-1, initial=0)


def windings(start: np.ndarray, dq: np.ndarray, end: np.ndarray) -> np.ndarray:
    return np.rint((start + dq - end) / (2 * math.pi)).astype(int)


def leaders(q: np.ndarray, radius: float, order: np.ndarray | None = None) -> np.ndarray:
    """Leader clustering: for each row, the first in `order` that is within the radius of it."""
    leader, left = np.full(len(q), -1), np.arange(len(q)) if order is None else order
    while len(left):
        near = distance(q[left], q[left[0]]) < radius
        leader[left[near]], left = left[0], left[~near]
    return leader
