"""Vectors between atoms in a periodic box, whether or not the atoms are wrapped into it.

The minimum image of a vector is the true one only if that is shorter than half the box. So a vector
that could be long is summed from short segments, along a chain of atoms. That is right in any box
over 1 nm wide, and it changes nothing where there is no box.
"""

import itertools
from collections.abc import Sequence

import numpy as np
from scipy.sparse.csgraph import minimum_spanning_tree, shortest_path
from scipy.spatial.distance import pdist, squareform

LONGEST_SEGMENT = 0.5  # nm along the molecule: about three bonds
BONDED = 0.19  # nm: atoms that are never further apart than this stay together


class Chains:
    def __init__(self, frames: np.ndarray) -> None:
        """From (frames, atoms, 3) in nm. The spanning tree adds long bonds, and joins fragments."""
        longest = squareform(np.max([pdist(frame) for frame in frames], axis=0))
        self.bonded = longest < BONDED
        links = np.maximum(minimum_spanning_tree(longest).toarray(), longest * self.bonded)
        self.length, self.before = shortest_path(links, directed=False, return_predecessors=True)

    def between(self, start: int, end: int) -> list[int]:
        """The atoms at the ends of the segments, from `start` to `end`."""
        chain = [start]
        while (here := chain[-1]) != end:
            stop = end
            while self.length[here, stop] > LONGEST_SEGMENT and self.before[here, stop] != here:
                stop = int(self.before[here, stop])
            chain.append(stop)
        return chain


class Unwrapper:
    """Moves atoms by box vectors until each segment is its own minimum image."""

    def __init__(self, chains: Sequence[Sequence[int]], count: int) -> None:
        i, j = np.array(sorted({pair for c in chains for pair in itertools.pairwise(c)})).T
        self.segments = np.eye(count)[j] - np.eye(count)[i]
        self.moves = np.linalg.pinv(self.segments)

    def is_split(self, positions: np.ndarray) -> bool:
        return abs(self.segments.dot(positions)).max() > LONGEST_SEGMENT

    def unwrapped(self, positions: np.ndarray, box: np.ndarray) -> np.ndarray:
        """The box is OpenMM's, a lower triangle: only c has a z, and only b and c have a y."""
        u, shift = self.segments @ positions, 0.0
        for k in 2, 1, 0:
            shift = shift - np.outer(np.round((u + shift)[:, k] / box[k, k]), box[k])
        return positions + self.moves @ shift
