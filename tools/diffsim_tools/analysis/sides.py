"""The two sides of ΔF: which frames count as the product, and which as the reactant."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from descriptors import wrap
from diffsim_tools.analysis.bins import View
from diffsim_tools.analysis.surfaces import Grid
from diffsim_tools.case import Case
from diffsim_tools.states import differing, progress


class Range(NamedTuple):
    """The product is low < descriptor < high."""

    descriptor: int
    low: float
    high: float


def telling(case: Case) -> list[int]:
    """The descriptors of the case's figures; of a molecule's, only those that really differ."""
    plane, differ = sorted(set(case.plane)), differing(case.system.wells)
    return [n for n in plane if differ[n] or not case.molecule] or plane


def left_out(case: Case, over: list[int]) -> list[int]:
    """The descriptors in which the wells differ, and that a surface `over` others does not show."""
    return [int(n) for n in np.flatnonzero(differing(case.system.wells)) if n not in over]


def sides(
    case: Case, given: Range | None, xi: np.ndarray, weights: np.ndarray, kT: float
) -> tuple[Callable[[np.ndarray], np.ndarray], str]:
    """The side of each row of ξ, and that definition in words.

    A side is REACTANT (0 or False), PRODUCT (1 or True), or NEITHER in a third basin.
    """
    differ = np.flatnonzero(differing(case.system.wells))
    if given:
        index, low, high = given

        def in_range(xi: np.ndarray) -> np.ndarray:
            offset = xi[:, index] - (low + high) / 2
            return np.abs(wrap(offset) if case.descriptor.periodic else offset) < (high - low) / 2

        return (
            in_range,
            f"the product is {low:g} < {case.labels[index]} < {high:g}; the reactant is the rest",
        )

    symmetry = getattr(case.descriptor, "symmetry", None)
    if not left_out(case, telling(case)) and (symmetry is None or (symmetry[differ] == 1).all()):
        grid = Grid(View.of(case, xi, telling(case)))
        owner, _ = grid.flood(grid.surface(xi, weights, kT, fewest=0), kT)
        names = " and ".join(case.labels[index] for index in grid.over)
        words = f"each is what floods first from its well, on the surface over {names}"
        return lambda xi: owner[grid.locate(xi)], words

    # No surface shows all that differs.
    means, numbers = [w.mean for w in case.system.wells], ", ".join(str(n + 1) for n in differ)
    words = f"each is what lies nearer to its well, in the descriptors {numbers}"
    return lambda xi: progress(case.descriptor, xi, means, differ) > 0.5, words
