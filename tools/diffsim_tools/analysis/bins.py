"""Bins over a case's descriptors, for figures and surfaces alike."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.stats import binned_statistic_dd

from diffsim_tools.case import Case


def shown(case: Case) -> list[int]:
    """The descriptors of `case.plane`: two, or one if the case has no more."""
    return list(dict.fromkeys(case.plane))


def bin_edges(case: Case, index: int, bins: int) -> np.ndarray:
    """The whole circle for an angle; otherwise the case's limits, or both wells and a margin."""
    if case.descriptor.periodic:
        return np.linspace(-math.pi, math.pi, bins + 1)
    low, high = _limits(case)[index]
    return np.linspace(low, high, bins + 1)


def _limits(case: Case) -> np.ndarray:
    if case.limits is not None:
        return case.limits
    means = np.array([well.mean for well in case.system.wells])
    margin = 0.4 * np.linalg.norm(means[0] - means[1])
    return np.stack([means.min(axis=0) - margin, means.max(axis=0) + margin], axis=1)


def framed(case: Case, xi: np.ndarray) -> Case:
    """The same case, with limits that also take in nearly all of the rows `xi`."""
    (low, high), (least, most) = _limits(case).T, np.quantile(xi, [0.001, 0.999], axis=0)
    return replace(case, limits=np.stack([np.minimum(low, least), np.maximum(high, most)], axis=1))


def centres(edges: np.ndarray) -> np.ndarray:
    return (edges[1:] + edges[:-1]) / 2


def plane_points(case: Case, bins: int) -> np.ndarray:
    """The centres of the bins over `case.plane`, a line if its two are the same, as positions.

    The descriptors must be plain coordinates. The other coordinates change evenly from their mean
    in one well to their mean in the other, so that the slice passes through both.
    """
    over, (reactant, product) = shown(case), case.system.wells
    axes = [centres(bin_edges(case, index, bins)) for index in over]
    xi = np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, len(over))
    gap = (product.mean - reactant.mean)[over]
    across = gap * np.diag(reactant.precision)[over]  # in well widths, whatever each axis's scale
    progress = (xi - reactant.mean[over]) @ across / (gap @ across or 1)
    start, end = (well.frames.mean(axis=0) for well in (reactant, product))
    points = start + progress[:, None] * (end - start)
    coordinate = case.descriptor.at(np.arange(len(start), dtype=float)[None]).value[0].astype(int)
    points[:, coordinate[over]] = xi
    return points


def binned(case: Case, xi: np.ndarray, values: Any, statistic: str, bins: int) -> np.ndarray:
    edges = [bin_edges(case, index, bins) for index in shown(case)]
    return binned_statistic_dd(xi[:, shown(case)].astype(float), values, statistic, edges).statistic


def in_pieces(f: Any, x: np.ndarray) -> np.ndarray:
    """f over many frames, with bounded temporaries."""
    return np.concatenate([f(x[start : start + 2000]) for start in range(0, len(x), 2000)])
