"""Find the long-lived states in weighted frames, in any number of descriptors.

Each frame steps to its neighbour of lowest free energy, until it rests at the bottom of a basin.
A basin whose way out is low is then merged into the deeper one beyond. This is persistence-based
clustering (Chazal, Guibas, Oudot and Skraba, 2013).
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from descriptors import difference, mean_of
from diffsim_tools.analysis.samples import Samples, effective_count
from diffsim_tools.case import Case
from diffsim_tools.states import PRODUCT, REACTANT, Core, States, typical_width, widths

POINTS, NEIGHBOURS = 12_000, 24
DEPTH = 3.0  # kT under its way out, at which a basin holds a molecule for some tens of swings
SAME_SIDE = 0.1  # a basin whose committor is this near a well's is part of that well's state


class Basins(NamedTuple):
    """The first holds the reactant's well, and the second the product's."""

    label: np.ndarray  # of each frame
    deep: np.ndarray  # whether that is around its basin's bottom, and in no shallow side part
    bottom: np.ndarray  # of each basin: the frame of its lowest free energy,
    centre: np.ndarray  # and the mean descriptors around that frame
    passes: np.ndarray  # between each two, in kT; infinite if they do not touch


def find_basins(case: Case, samples: Samples, over: np.ndarray) -> Basins:
    """As seen in the descriptors `over`."""
    rows = np.random.default_rng(0).permutation(len(samples.xi))[:POINTS]
    y, box = _in_widths(case, samples.xi, over)
    tree = KDTree(y[rows], boxsize=box)
    distance, near = tree.query(y[rows], min(NEIGHBOURS, len(rows)))
    level = _free_energies(distance[:, 1:] + 1e-9, samples.weights[rows][near])

    order = level.argsort().argsort()  # as ranks, with no ties
    bottom = np.take_along_axis(near, order[near].argmin(axis=1)[:, None], axis=1)[:, 0]
    while (bottom[bottom] != bottom).any():
        bottom = bottom[bottom]
    wells = tree.query(_in_widths(case, np.array([w.mean for w in case.system.wells]), over)[0])[1]
    bottom[wells] = wells if bottom[wells[0]] == bottom[wells[1]] else bottom[wells]
    points = near, level, samples.weights[rows], wells
    part = _merged(bottom, *points, DEPTH / 3)  # less is the noise of the levels
    bottom = _merged(part, *points, DEPTH)

    names = list(dict.fromkeys([*bottom[wells], *sorted(set(bottom), key=level.__getitem__)]))
    label = (bottom[:, None] == names).argmax(axis=1)
    passes = np.full((len(names),) * 2, np.inf)
    np.minimum.at(passes, (label[:, None], label[near]), np.maximum(level[:, None], level[near]))
    centre = [mean_of(case.descriptor, samples.xi[rows[near[n]]].astype(float)) for n in names]
    nearest, deep = tree.query(y)[1], part == bottom
    passes = np.fmin(passes, passes.T)
    return Basins(label[nearest], deep[nearest], rows[names], np.array(centre), passes)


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


def _merged(
    bottom: np.ndarray,
    near: np.ndarray,
    level: np.ndarray,
    weights: np.ndarray,
    wells: np.ndarray,
    depth: float,
) -> np.ndarray:
    """Visit the passes from the lowest up. Two wells are never merged, and a basin whose weight
    is that of very few points is noise, however deep it seems."""
    a, b = np.broadcast_arrays(np.arange(len(near))[:, None], near)
    a, b = a[across := bottom[a] != bottom[b]], b[across]
    height = np.maximum(level[a], level[b])
    order = height.argsort()
    first = np.unique((bottom[a] * len(near) + bottom[b])[order], return_index=True)[1]
    for n in order[np.sort(first)]:
        deep, shallow = sorted([bottom[a[n]], bottom[b[n]]], key=level.__getitem__)
        if deep != shallow and {deep, shallow} != set(bottom[wells]):
            members = bottom == shallow
            few = min(effective_count(weights[m]) for m in (members, bottom == deep)) < NEIGHBOURS
            if few or height[n] - level[shallow] < depth:
                bottom = np.where(members, deep, bottom)
    return bottom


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
    state of each frame. The heights of the passes say which basins belong with a well."""
    wells = States.of_case(case)
    basins = find_basins(case, samples, wells.over)
    q = committors(np.exp(-basins.passes))[0]
    state = np.select([q < SAME_SIDE, q > 1 - SAME_SIDE], [REACTANT, PRODUCT], -1)
    state[state < 0] = 2 + np.arange((state < 0).sum())
    cores, blur = list(wells.cores), np.diag(widths(case.system.wells) / 4) ** 2
    for n, centre in enumerate(basins.centre):
        own = (basins.label == n) & basins.deep  # a side part may lie halfway to another state
        xi, weights = samples.xi[own], samples.weights[own] + 1e-300
        mean = centre + np.average(difference(case.descriptor, xi, centre), 0, weights)
        d = difference(case.descriptor, xi, mean)
        covariance = d.T * (weights / weights.sum()) @ d + blur
        cores.append(Core.of(state[n], mean, covariance, wells.over, 0.5))  # well short of a pass
    return States(case.descriptor, cores), state[basins.label]
