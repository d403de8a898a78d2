"""The bias on a grid, for a program to interpolate with cubic splines, and the error of that."""

import logging
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from diffsim_tools.engines.system_tables import KJ
from diffsim_tools.errors import InputError
from diffsim_tools.export.source import Source

CELLS = {1: 1024, 2: 256, 3: 64}  # along each descriptor, by how many there are
PROBES = 2000  # random points at which the error is measured

log = logging.getLogger(__name__)


class Table(NamedTuple):
    """Both ends of each range are on the grid. Arrays have an axis for each descriptor."""

    ranges: np.ndarray  # (descriptors, 2)
    cells: int
    points: np.ndarray  # (..., descriptors)
    energy: np.ndarray
    gradient: np.ndarray  # (..., descriptors)


def tabulate(source: Source) -> Table:
    if source.size not in CELLS:
        raise InputError(
            f"a table holds at most {max(CELLS)} descriptors, and this bias has {source.size}; "
            "leave out `form`"
        )
    ranges, cells = source.ranges(), CELLS[source.size]
    axes = [np.linspace(low, high, cells + 1) for low, high in ranges]
    points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
    # In parts, so that a wide network's layers stay small.
    parts = np.array_split(points.reshape(-1, source.size), cells)
    energy = np.concatenate([source.energy(xi) for xi in parts]).reshape(points.shape[:-1])
    gradient = np.concatenate([source.gradient(xi) for xi in parts]).reshape(points.shape)
    return Table(ranges, cells, points, energy, gradient)


class TableError(NamedTuple):
    energy: float  # the largest, in kcal/mol
    force: float  # root mean square, as a share of the bias's own

    def report(self) -> None:
        log.info(
            f"At {PROBES} random points, the table's energy is within {self.energy:.2g} kcal/mol "
            f"of the bias, and its force within {100 * self.force:.2g}% (root mean square)"
        )


def table_error(
    source: Source, spline: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
) -> TableError:
    """`spline` gives the interpolated energy and gradient at (points, descriptors)."""
    low, high = source.ranges().T
    xi = np.random.default_rng(0).uniform(low, high, (PROBES, source.size))
    (energy, gradient), exact = spline(xi), source.gradient(xi)
    force = np.linalg.norm(gradient - exact) / np.linalg.norm(exact) if exact.any() else 0.0
    return TableError(float(abs(energy - source.energy(xi)).max() / KJ), float(force))
