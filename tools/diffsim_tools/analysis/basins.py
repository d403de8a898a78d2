"""Find the metastable states of a free-energy landscape, in any number of descriptors.

Watershed segmentation assigns each point to the local minimum that steepest descent over its
neighbours leads to. A basin behind a low barrier is then merged into the deeper one beyond. This is
persistence-based clustering (Chazal, Guibas, Oudot and Skraba, 2013). The points are weighted
frames, or the bins of a surface.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from descriptors import difference, mean_of
from diffsim_tools.analysis.samples import Samples, effective_count
from diffsim_tools.case import Case
from diffsim_tools.states import NEITHER, PRODUCT, REACTANT, Core, States, typical_width, widths

POINTS, NEIGHBOURS = 12_000, 24
RESOLUTION = 0.02  # of a well's width, within which frames are one point
DEPTH = 3.0  # kT under its lowest saddle, at which a basin holds a molecule for tens of periods
APART = 2.0  # kT under the barrier, that a side basin's own saddle must be to count for a well
# A basin whose committor is this near a well's is part of that well's state. That committor comes
# from the saddles' heights, which can be off by 2 or 3 kT. For any other basin, shots measure it.
SAME_SIDE = 0.01


class Basins(NamedTuple):
    """The first holds the reactant's well, and the second the product's. Energies are in kT."""

    label: np.ndarray  # the basin of each point
    deep: np.ndarray  # whether a point is around its basin's minimum, and in no shallow side part
    bottom: np.ndarray  # of each basin: the point of its lowest free energy
    saddles: np.ndarray  # the free energy between each two basins; infinite if they do not touch

    def barriers(self) -> np.ndarray:
        """For each two basins, the highest saddle on the best path between them (minimax)."""
        highest = self.saddles
        for n in range(len(highest)):
            highest = np.minimum(highest, np.maximum(highest[:, [n]], highest[n]))
        return highest

    def sides(self) -> np.ndarray:
        """For each basin REACTANT or PRODUCT, if it equilibrates with that well far sooner than the
        wells do with each other. Or else it is a third state, and counts for NEITHER."""
        barriers = self.barriers()
        joined = barriers[:2] < barriers[REACTANT, PRODUCT] - APART
        side = np.select(list(joined), [REACTANT, PRODUCT], NEITHER)
        side[:2] = REACTANT, PRODUCT
        return side


def watershed(
    level: np.ndarray,
    near: np.ndarray,
    wells: np.ndarray,
    noise: Callable[[np.ndarray], bool] = lambda members: False,
) -> Basins:
    """The basins of points with the free energies `level`. Each row of `near` has a point and its
    neighbours, and `wells` are two different points. A basin that is `noise` is merged however deep
    it seems, unless it holds a well."""
    order = level.argsort().argsort()  # as ranks, with no ties
    bottom = np.take_along_axis(near, order[near].argmin(axis=1)[:, None], axis=1)[:, 0]
    while (bottom[bottom] != bottom).any():
        bottom = bottom[bottom]
    bottom[wells] = wells if bottom[wells[0]] == bottom[wells[1]] else bottom[wells]

    def merged(bottom: np.ndarray, depth: float) -> np.ndarray:
        """Visit the saddles from the lowest up. The two wells are never merged."""
        a, b = np.broadcast_arrays(np.arange(len(near))[:, None], near)
        a, b = a[across := bottom[a] != bottom[b]], b[across]
        height = np.maximum(level[a], level[b])
        order = height.argsort()
        first = np.unique((bottom[a] * len(near) + bottom[b])[order], return_index=True)[1]
        for n in order[np.sort(first)]:
            deep, shallow = sorted([bottom[a[n]], bottom[b[n]]], key=level.__getitem__)
            if deep != shallow and {deep, shallow} != set(bottom[wells]):
                others = {deep, shallow} - set(bottom[wells])
                if height[n] - level[shallow] < depth or any(noise(bottom == m) for m in others):
                    bottom = np.where(bottom == shallow, deep, bottom)
        return bottom

    part = merged(bottom, DEPTH / 3)  # less is the noise of the levels
    bottom = merged(part, DEPTH)
    names = list(dict.fromkeys([*bottom[wells], *sorted(set(bottom), key=level.__getitem__)]))
    label = (bottom[:, None] == names).argmax(axis=1)
    saddles = np.full((len(names),) * 2, np.inf)
    np.minimum.at(saddles, (label[:, None], label[near]), np.maximum(level[:, None], level[near]))
    return Basins(label, part == bottom, np.array(names), np.fmin(saddles, saddles.T))


class Clustering:
    """The `basins` of the weighted frames ξ, as seen in the descriptors `over`. Some of the frames
    are its points, and each `point` takes the weight of all the frames that are nearest to it."""

    def __init__(self, case: Case, xi: np.ndarray, weights: np.ndarray, over: np.ndarray) -> None:
        self.case, self.over = case, over
        rows = np.random.default_rng(0).permutation(len(xi))[:POINTS]
        y, box = _in_widths(case, xi[rows], over)
        apart = np.unique(np.floor(y / RESOLUTION), axis=0, return_index=True)[1]
        rows, y = rows[apart], y[apart]
        self._tree = KDTree(y, boxsize=box)
        self.point = self.nearest(xi)
        w = np.bincount(self.point, weights, len(rows))
        distance, near = self._tree.query(y, min(NEIGHBOURS, len(rows)))
        level = _free_energies(distance[:, 1:] + 1e-9, w[near])

        def noise(members: np.ndarray) -> bool:
            """Whether these points are few, or their weight is that of few frames. Weights are
            truncated (Ionides, 2008), so that one heavy frame cannot hide a well-sampled basin."""
            own = weights[members[self.point]]
            own = own.clip(max=own.sum() / math.sqrt(len(own) or 1))
            return min(members.sum(), effective_count(own)) < NEIGHBOURS

        means = _in_widths(case, np.array([well.mean for well in case.system.wells]), over)[0]
        (reactant, _), nearest = self._tree.query(means, 2)[1]
        wells = np.array([reactant, nearest[nearest != reactant][0]])
        self.basins = watershed(level, near, wells, noise)
        self.frames = rows[self.basins.bottom]  # the frame at each basin's minimum,
        around = (xi[rows[near[n]]].astype(float) for n in self.basins.bottom)
        self.centres = np.array([mean_of(case.descriptor, each) for each in around])  # and ξ there

    def nearest(self, xi: np.ndarray) -> np.ndarray:
        """The point of `basins` that stands for each row of ξ."""
        return self._tree.query(_in_widths(self.case, xi, self.over)[0])[1]


def _in_widths(
    case: Case, xi: np.ndarray, over: np.ndarray
) -> tuple[np.ndarray, np.ndarray | None]:
    """Descriptors in units of a well's width, and the box in which angles repeat."""
    wells, symmetry = case.system.wells, getattr(case.descriptor, "symmetry", None)
    unit = np.maximum(widths(wells), typical_width(wells))
    y = (xi / unit)[:, over]
    if not case.descriptor.periodic:
        return y, None
    box = (2 * math.pi / unit / (1 if symmetry is None else symmetry))[over]
    return y % box % box, box  # the first leaves a tiny negative angle at the box's very edge


def _free_energies(distance: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """In kT, from each point's neighbours: their weight, over the volume that they fill.

    Frames lie near a surface of fewer dimensions than there are descriptors. How many is measured
    from how the distances grow (Levina and Bickel, 2004).
    """
    dimension = 1 / np.log(distance[:, -1:] / distance[:, :-1]).mean()
    level = dimension * np.log(distance[:, -1]) - np.log(weights.sum(axis=1) + 1e-300)
    return level - level.min()


def committors(flux: np.ndarray) -> tuple[np.ndarray, float]:
    """Each state's chance of reaching the product before the reactant, and the flux from one to
    the other by all pathways. `flux` is symmetric: the transitions from one state to another.

    Like currents through resistors, by the star–mesh transform: take out the last state, and join
    each two of its neighbours. Nothing is subtracted, so tiny fluxes keep their precision.
    """
    flux, exits = flux.astype(float), []
    for n in range(len(flux) - 1, 1, -1):
        out = flux[n, :n]
        exits.append(out / out.sum() if out.any() else (np.arange(n) < 2) / 2)
        flux[:n, :n] += np.outer(out, exits[-1])
    q = [0.0, 1.0]
    for shares in reversed(exits):
        q.append(shares @ q)
    return np.array(q), float(flux[REACTANT, PRODUCT])


def find_states(case: Case, samples: Samples) -> tuple[States, np.ndarray]:
    """States with a core in every basin, so that a shot ends wherever it comes to rest, and the
    state of each frame. The heights of the saddles say which basins belong with a well."""
    wells = States.of_case(case)
    clustering = Clustering(case, samples.xi, samples.weights, wells.over)
    basins, point = clustering.basins, clustering.point
    label, q = basins.label[point], committors(np.exp(-basins.saddles))[0]
    state = np.select([q < SAME_SIDE, q > 1 - SAME_SIDE], [REACTANT, PRODUCT], -1)
    state[state < 0] = 2 + np.arange((state < 0).sum())
    cores, blur = list(wells.cores), np.diag(widths(case.system.wells) / 4) ** 2
    for n, centre in enumerate(clustering.centres):
        own = (label == n) & basins.deep[point]  # a side part may lie halfway to another state
        xi, weights = samples.xi[own], samples.weights[own] + 1e-300
        mean = centre + np.average(difference(case.descriptor, xi, centre), 0, weights)
        d = difference(case.descriptor, xi, mean)
        covariance = d.T * (weights / weights.sum()) @ d + blur
        cores.append(Core.of(state[n], mean, covariance, wells.over, 0.5))  # short of any saddle
    return States(case.descriptor, cores), state[label]
