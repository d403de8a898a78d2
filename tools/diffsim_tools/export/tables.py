"""The bias on a grid, for a program to interpolate with cubic splines."""

import logging
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from diffsim_tools.engines.system_tables import KJ
from diffsim_tools.errors import InputError
from diffsim_tools.export.source import Source

# By the number of descriptors. The cells are those tried along each: OpenMM keeps 64 numbers for
# a cell in three dimensions, so 160³ take 2 GB.
TOLERANCE = {1: 0.001, 2: 0.001, 3: 0.03}  # kcal/mol
CELLS = {1: [1024, 4096], 2: [256, 512, 1024], 3: [64, 96, 128, 160]}
TEST_POINTS = 20_000
MARGIN = 1.5  # for the worst point, which random ones miss

log = logging.getLogger(__name__)


class Table(NamedTuple):
    """Both ends of each range are on the grid. Arrays have an axis for each descriptor."""

    ranges: np.ndarray  # (descriptors, 2)
    periodic: bool
    cells: int
    points: np.ndarray  # (..., descriptors)
    energy: np.ndarray
    gradient: np.ndarray  # (..., descriptors)

    @property
    def spacing(self) -> np.ndarray:
        return np.ptp(self.ranges, axis=1) / self.cells

    def in_cells(self, xi: np.ndarray) -> np.ndarray:
        return (xi - self.ranges[:, 0]) / self.spacing


def tabulate(source: Source, spline: Callable[[Table, np.ndarray], np.ndarray]) -> Table:
    """The coarsest table that is within the tolerance. `spline` is the program's interpolation."""
    if source.size not in CELLS:
        raise InputError(
            f"a table holds at most {max(CELLS)} descriptors, and this bias has {source.size}; "
            "leave out `form`"
        )
    rng, (low, high) = np.random.default_rng(0), source.ranges().T
    xi = rng.uniform(low, high, (TEST_POINTS, source.size))
    # Forces are compared by differences over a short step in a random direction.
    xi = np.concatenate([xi, xi + rng.normal(0, 1e-6, xi.shape)]).clip(low, high)
    exact = source.energy(xi)
    for cells in CELLS[source.size]:
        error = spline(table := _on_grid(source, cells), xi) - exact
        if MARGIN * (worst := abs(error).max() / KJ) < TOLERANCE[source.size]:
            off, size = (np.linalg.norm(np.subtract(*np.split(y, 2))) for y in (error, exact))
            log.info(
                f"The table has {cells} cells along each descriptor. At {TEST_POINTS} random "
                f"points its energy is within {worst:.2g} kcal/mol of the bias, and its force "
                f"within {100 * off / (size or 1):.2g}% (root mean square)"
            )
            return table
    raise InputError(
        f"the bias is too rough for a table, which is off by {worst:.2g} kcal/mol even with "
        f"{cells} cells along each descriptor; leave out `form`"
    )


def _on_grid(source: Source, cells: int) -> Table:
    ranges = source.ranges()
    axes = [np.linspace(low, high, cells + 1) for low, high in ranges]
    points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
    # In parts, so that a wide network's layers stay small.
    parts = np.array_split(points.reshape(-1, source.size), cells)
    energy = np.concatenate([source.energy(xi) for xi in parts]).reshape(points.shape[:-1])
    gradient = np.concatenate([source.gradient(xi) for xi in parts]).reshape(points.shape)
    return Table(ranges, source.periodic, cells, points, energy, gradient)
