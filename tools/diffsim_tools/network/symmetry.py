"""A molecule's permutation-inversion group (Longuet-Higgins, 1963): the permutations of equivalent
atoms, with a reflection or without, that keep its configuration. Each image of a minimum or of a
transition state is another, which costs no search and counts an equivalent path."""

import itertools
from collections.abc import Iterator

import networkx as nx
import numpy as np

from descriptors import wrap
from diffsim_tools.network.torsions import Torsions

LARGEST_GROUP = 96  # past this order, a subgroup is used


class Symmetry:
    """Operation g puts at atom n what was at `orders[g, n]`, and reflects it if `reflects[g]`.
    The first is the identity. Rotations of a threefold top are left out, as they are from q."""

    def __init__(self, torsions: Torsions) -> None:
        self.torsions, x = torsions, torsions.x
        operations = sorted(self._operations(), key=lambda g: (g[1], g[0]))
        self.orders = np.array([order for order, _ in operations])
        self.reflects = np.array([reflects for _, reflects in operations])

        # An image's q is ±q of the torsion that it came from, plus a constant.
        index = {frozenset(t.atoms): c for c, t in enumerate(torsions.all)}
        self.source = np.array(
            [
                [index.get(frozenset(order[[*t.atoms]]), c) for c, t in enumerate(torsions.all)]
                for order in self.orders
            ],
            int,
        )
        nudged = x + np.random.default_rng(0).normal(0, 0.01, len(x))
        self.offset, moved = (
            torsions(np.array([self.image(y, g) for g in range(len(self))])) for y in (x, nudged)
        )
        self.sign = np.sign(wrap(moved - self.offset) * moved[0][self.source])

    def __len__(self) -> int:
        return len(self.orders)

    def image(self, x: np.ndarray, g: int) -> np.ndarray:
        return x.reshape(-1, 3)[self.orders[g]].ravel() * (-1 if self.reflects[g] else 1)

    def images(self, q: np.ndarray) -> np.ndarray:
        """q of every image, as (operations, torsions)."""
        return wrap(self.changes(q) + self.offset)

    def changes(self, dq: np.ndarray) -> np.ndarray:
        return self.sign * dq[self.source]

    def _operations(self) -> Iterator[tuple[list[int], bool]]:
        t = self.torsions
        # What hangs from a tetrahedral atom can be placed in only one way, and is placed last.
        hanging = {
            n
            for n, near in enumerate(t.near)
            if (len(near) == 1 and len(t.near[near[0]]) == 4)
            or (n in t.tops and any(self._is_arm(n, m) for m in near))
        }
        skeleton = t.graph.subgraph({*range(t.count)} - hanging).copy()
        nx.set_node_attributes(skeleton, dict(enumerate(t.classes)), "class")
        outermost = sorted(skeleton, key=nx.eccentricity(skeleton).get, reverse=True)
        for atom in outermost:
            found = nx.vf2pp_all_isomorphisms(skeleton, skeleton, node_label="class")
            if len(maps := list(itertools.islice(found, LARGEST_GROUP + 1))) <= LARGEST_GROUP:
                break
            skeleton.nodes[atom]["class"] = -1 - atom
        for placed, reflects in itertools.product(maps, (False, True)):
            order = self._completed(dict(placed), reflects)
            y = t.x.reshape(-1, 3)[order].reshape(1, -1) * (-1 if reflects else 1)
            if t.same_isomer(y)[0]:
                yield order, reflects

    def _is_arm(self, n: int, of: int) -> bool:
        """Whether n is one of the three equivalent groups on a top, as a methyl of t-Bu is."""
        t = self.torsions
        return of in t.tops and [t.classes[m] for m in t.near[of]].count(t.classes[n]) >= 3

    def _completed(self, placed: dict[int, int], reflects: bool) -> list[int]:
        t, queue = self.torsions, list(placed)
        for n in queue:
            ours = sorted((m for m in t.near[n] if m not in placed), key=t.classes.__getitem__)
            taken = {*placed.values()}
            theirs = sorted(
                (m for m in t.near[placed[n]] if m not in taken), key=t.classes.__getitem__
            )
            placed |= dict(zip(ours, theirs, strict=True))
            queue += ours
            twins = [(a, b) for a, b in itertools.pairwise(ours) if t.classes[a] == t.classes[b]]
            if twins:
                three, (a, b) = t.near[n][:3], twins[0]
                after = t.handedness(t.x[None], placed[n], [placed[m] for m in three])
                if after ^ reflects != t.handedness(t.x[None], n, three):
                    placed[a], placed[b] = placed[b], placed[a]
        return [placed[n] for n in range(t.count)]
