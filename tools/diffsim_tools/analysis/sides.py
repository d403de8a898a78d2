"""The two sides of ΔF: which frames count as the product, and which as the reactant."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from descriptors import wrap
from diffsim_tools.analysis.basins import Clustering
from diffsim_tools.analysis.samples import effective_count
from diffsim_tools.case import Case
from diffsim_tools.states import PRODUCT, REACTANT, SIDES, States

VISITED = 50  # effective frames in a well, below which its state is not known


class Range(NamedTuple):
    """The product is low < descriptor < high."""

    descriptor: int
    low: float
    high: float


class Sides(NamedTuple):
    side: np.ndarray  # of each frame: REACTANT, PRODUCT or NEITHER
    of: Callable[[np.ndarray], np.ndarray]  # the same for other rows of ξ
    definition: str
    warnings: list[str]


def sides(case: Case, given: Range | None, xi: np.ndarray, weights: np.ndarray) -> Sides:
    """The `given` range and the rest, or else the states that hold the two wells."""
    if given:
        return _of_range(case, given, xi)
    wells = States.of_case(case)
    numbers = ", ".join(str(n + 1) for n in wells.over)
    definition = f"each is the state that holds its well, over the descriptors {numbers}"
    warnings = [
        f"the {name}'s well was hardly visited: sample for longer, or define the product by `basin`"
        for name, inside in zip(SIDES, wells.inside(xi), strict=False)
        if effective_count(weights[inside]) < VISITED
    ]

    def nearer(xi: np.ndarray) -> np.ndarray:
        return np.where(wells.progress(xi) > 0.5, PRODUCT, REACTANT)

    if warnings:  # that well has no state to find, and no ΔF is given
        return Sides(nearer(xi), nearer, definition, warnings)
    clustering = Clustering(case, xi, weights, wells.over)
    side = clustering.basins.sides()[clustering.basins.label]
    return Sides(side[clustering.point], lambda xi: side[clustering.nearest(xi)], definition, [])


def _of_range(case: Case, given: Range, xi: np.ndarray) -> Sides:
    index, low, high = given

    def in_range(xi: np.ndarray) -> np.ndarray:
        offset = xi[:, index] - (low + high) / 2
        inside = np.abs(wrap(offset) if case.descriptor.periodic else offset) < (high - low) / 2
        return np.where(inside, PRODUCT, REACTANT)

    definition = (
        f"the product is {low:g} < {case.labels[index]} < {high:g}; the reactant is the rest"
    )
    return Sides(in_range(xi), in_range, definition, [])


def delta_f(weights: np.ndarray, side: np.ndarray, kT: float) -> float:
    """F(product) − F(reactant), from each frame's `side`; infinite if either has no weight."""
    reactant, product = (weights @ (side == well) for well in (REACTANT, PRODUCT))
    with np.errstate(divide="ignore"):
        return float(kT * (np.log(reactant) - np.log(product)))
