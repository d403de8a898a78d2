"""Free-energy surfaces from weighted frames, and the basins and barrier on them."""

import heapq
import itertools

import numpy as np

from diffsim_tools.analysis.bins import View
from diffsim_tools.states import NEITHER, PRODUCT, REACTANT

BINS = 48  # along each descriptor
FEWEST = 10  # effective frames in a bin, below which it is left blank
APART = 2.0  # kT. A side basin's own pass must be this far under the barrier, to count for a well.


class Grid:
    """Bins over one or two of a case's descriptors."""

    def __init__(self, view: View) -> None:
        self.view, self.over, self.periodic = view, view.over, view.case.descriptor.periodic
        self.edges, self.shape = view.edges(BINS), (BINS,) * len(view.over)
        self.wells = [int(self.locate(well.mean[None])[0]) for well in view.case.system.wells]

    def locate(self, xi: np.ndarray) -> np.ndarray:
        """Each frame's bin as a flat index: the nearest, if it is off the grid."""
        cells = [
            np.searchsorted(e, xi[:, i]) - 1 for e, i in zip(self.edges, self.over, strict=True)
        ]
        return np.ravel_multi_index(cells, self.shape, mode="clip")

    def surface(
        self, xi: np.ndarray, weights: np.ndarray, kT: float, fewest: int = FEWEST
    ) -> np.ndarray:
        """F = −kT ln P above its minimum, and NaN in a bin with under `fewest` effective frames."""
        P, P2 = (
            np.histogramdd(xi[:, self.over], self.edges, weights=w)[0]
            for w in (weights, weights**2)
        )
        F = -kT * np.log(np.where((P2 > 0) & (P**2 >= fewest * P2), P, np.nan))
        return F - np.nanmin(F) if np.isfinite(F).any() else F

    def flood(self, F: np.ndarray, kT: float) -> tuple[np.ndarray, float]:
        """Let water rise from both wells. Returns which well's water takes each bin (flat), and
        the level at which the two meet, or NaN if blank bins part them.

        A basin that fills only when the waters are about to meet, or later, is no easier to reach
        than the other well is. It is a third state, and its bins are NEITHER's.
        """
        height, owner = np.nan_to_num(F, nan=np.inf).ravel(), np.full(F.size, -1)
        ticket = itertools.count()  # on level ground the nearer well comes first
        front = [(-np.inf, next(ticket), cell, well) for well, cell in enumerate(self.wells)]
        level, meeting = np.zeros(F.size), np.inf
        while front:
            water, _, cell, well = heapq.heappop(front)
            if owner[cell] < 0:
                owner[cell], level[cell] = well, water
                for near in self._neighbours(cell):
                    heapq.heappush(front, (max(water, height[near]), next(ticket), near, well))
            elif owner[cell] != well:
                meeting = min(meeting, max(water, level[cell]))
        late = (meeting - APART * kT <= level) & (level < np.inf)  # a gap in the frames is no pass
        owner[late & (height < level - kT)] = NEITHER
        return owner, float(meeting) if np.isfinite(meeting) else np.nan

    def barriers(self, F: np.ndarray, kT: float) -> dict[str, float | None]:
        """The lowest pass between the basins, above the lowest bin of each. None if unsampled."""
        owner, top = self.flood(F, kT)
        return {
            name: top - float(np.nanmin(F.ravel()[owner == well])) if np.isfinite(top) else None
            for name, well in (("barrier_forward", REACTANT), ("barrier_backward", PRODUCT))
        }

    def _neighbours(self, cell: int) -> list[int]:
        moves = np.array(list(itertools.product((-1, 0, 1), repeat=len(self.shape))))
        near = (np.array(np.unravel_index(cell, self.shape)) + moves).T
        return list(
            np.ravel_multi_index(tuple(near), self.shape, "wrap" if self.periodic else "clip")
        )


def delta_f(weights: np.ndarray, side: np.ndarray, kT: float) -> float:
    """F(product) − F(reactant), from each frame's `side`; infinite if either has no weight."""
    reactant, product = (weights[side == well].sum() for well in (REACTANT, PRODUCT))
    with np.errstate(divide="ignore"):
        return float(kT * (np.log(reactant) - np.log(product)))
