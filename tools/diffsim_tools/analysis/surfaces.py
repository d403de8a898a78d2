"""Free-energy surfaces from weighted frames, and the barrier on them."""

import itertools

import numpy as np

from diffsim_tools.analysis.basins import Basins, watershed
from diffsim_tools.analysis.bins import View
from diffsim_tools.states import PRODUCT, REACTANT

BINS = 48  # along each descriptor
FEWEST = 10  # effective frames in a bin, below which it is left blank
BLANK = 1e9  # kT: the free energy that a blank bin is taken to have


def surface(view: View, xi: np.ndarray, weights: np.ndarray, kT: float) -> list[np.ndarray]:
    """F = −kT ln P, once with NaN in each bin of too few effective frames, and once in all bins
    that have a frame. Both are above the minimum of the first."""
    P, P2 = (
        np.histogramdd(xi[:, view.over], view.edges(BINS), weights=w)[0]
        for w in (weights, weights**2)
    )
    rough, known = -kT * np.log(np.where(P2 > 0, P, np.nan)), (P2 > 0) & (P**2 >= FEWEST * P2)
    rough -= rough[known].min() if known.any() else np.nanmin(rough)
    return [np.where(known, rough, np.nan), rough]


def basins_of(view: View, F: np.ndarray, kT: float) -> Basins | None:
    """The basins of the flattened bins of a surface. None if both wells are in one bin."""
    if np.ptp(wells := view.well_bins(len(F))) == 0:
        return None
    moves = np.array(list(itertools.product((0, -1, 1), repeat=F.ndim)))
    near = np.indices(F.shape).reshape(F.ndim, -1, 1) + moves.T[:, None]
    near = np.ravel_multi_index(
        tuple(near), F.shape, "wrap" if view.case.descriptor.periodic else "clip"
    )
    return watershed(np.nan_to_num(F.ravel() / kT, nan=BLANK), np.asarray(near), wells)


def barriers(view: View, F: np.ndarray, kT: float) -> tuple[float, float] | tuple[None, None]:
    """The highest saddle on the best path between the wells, above the lowest bin of the reactant's
    side and of the product's. None if the wells coincide, or blank bins separate them."""
    basins = basins_of(view, F, kT)
    if not basins or (top := basins.barriers()[REACTANT, PRODUCT]) >= BLANK:
        return None, None
    side = basins.sides()[basins.label]
    forward, backward = (kT * top - np.nanmin(F.ravel()[side == n]) for n in (REACTANT, PRODUCT))
    return float(forward), float(backward)
