"""Bins over one or two descriptors, for figures and free-energy surfaces alike."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy.stats import binned_statistic_dd

from diffsim_tools.case import Case


@dataclass(frozen=True)
class View:
    """The descriptors of a case that a histogram or a figure is `over`, and their ranges."""

    case: Case
    over: list[int]
    limits: np.ndarray  # (descriptors, 2). A dihedral's are not used: it has the whole circle.

    @classmethod
    def of(cls, case: Case, xi: np.ndarray | None = None, over: Sequence[int] = ()) -> Self:
        """By default over the case's plane. It takes in both wells, and nearly all rows of `xi`."""
        means = np.array([well.mean for well in case.system.wells])
        margin = 0.4 * np.linalg.norm(means[0] - means[1])
        low, high = means.min(axis=0) - margin, means.max(axis=0) + margin
        if xi is not None:
            least, most = np.quantile(xi, [0.001, 0.999], axis=0)
            low, high = np.minimum(low, least), np.maximum(high, most)
        return cls(case, list(dict.fromkeys(over or case.plane)), np.stack([low, high], axis=1))

    def edges(self, bins: int) -> list[np.ndarray]:
        """Along each axis."""
        if self.case.descriptor.periodic:
            return [np.linspace(-math.pi, math.pi, bins + 1) for _ in self.over]
        return [np.linspace(low, high, bins + 1) for low, high in self.limits[self.over]]

    def axes(self, bins: int) -> list[np.ndarray]:
        """The centres of the bins along each axis."""
        return [centres(edges) for edges in self.edges(bins)]

    def points(self, bins: int) -> np.ndarray:
        """The centres of all the bins, as (bins or bins², axes)."""
        grid = np.meshgrid(*self.axes(bins), indexing="ij")
        return np.stack(grid, -1).reshape(-1, len(self.over))

    def well_bins(self, bins: int) -> np.ndarray:
        """The rows of `points` that are nearest to the two wells."""
        means = np.array([well.mean[self.over] for well in self.case.system.wells])
        return np.linalg.norm(self.points(bins) - means[:, None], axis=2).argmin(axis=1)

    def positions(self, bins: int) -> np.ndarray:
        """`points` as positions, for descriptors that are plain coordinates.

        The other coordinates change linearly from their mean in one well to their mean in the
        other, so that the slice goes through both.
        """
        xi, over, (reactant, product) = self.points(bins), self.over, self.case.system.wells
        gap = (product.mean - reactant.mean)[over]
        across = gap * np.diag(reactant.precision)[over]  # in well widths, whatever the scales
        progress = (xi - reactant.mean[over]) @ across / (gap @ across or 1)
        start, end = (well.frames.mean(axis=0) for well in (reactant, product))
        x = start + progress[:, None] * (end - start)
        coordinate = self.case.descriptor.at(np.arange(len(start), dtype=float)[None]).value[0]
        x[:, coordinate[over].astype(int)] = xi
        return x

    def binned(self, xi: np.ndarray, values: Any, statistic: str, bins: int) -> np.ndarray:
        rows = xi[:, self.over].astype(float)
        return binned_statistic_dd(rows, values, statistic, self.edges(bins)).statistic

    def headings(self) -> list[str]:
        """Of the axes' columns in a table."""
        return [f"{self.case.labels[n]} ({self.case.unit})" for n in self.over]


def centres(edges: np.ndarray) -> np.ndarray:
    return (edges[1:] + edges[:-1]) / 2


def in_pieces(f: Any, x: np.ndarray) -> np.ndarray:
    """f over many frames, with bounded temporaries."""
    return np.concatenate([f(x[start : start + 2000]) for start in range(0, len(x), 2000)])
