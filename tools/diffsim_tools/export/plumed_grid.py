"""A table as PLUMED's EXTERNAL reads it and interpolates it."""

import io
import itertools
import math

import numpy as np

from diffsim_tools.export.tables import Table


def offset(table: Table) -> int:
    """A constant to add to the table: PLUMED's spline divides by the tabulated value."""
    return 1000 * math.ceil(1 + abs(table.energy).max())


def grid_text(table: Table, arguments: list[str], label: str) -> str:
    count = table.cells if table.periodic else table.cells + 1  # π is the same point as −π
    slopes = [f"der_{name}" for name in arguments]
    header = [" ".join(["FIELDS", *arguments, f"{label}.bias", *slopes])]
    for name, ends in zip(arguments, table.ranges, strict=True):
        low, high = ("-pi", "pi") if table.periodic else ends
        header += [f"SET min_{name} {low}", f"SET max_{name} {high}"]
        header += [f"SET nbins_{name} {count}"]
        header += [f"SET periodic_{name} {str(table.periodic).lower()}"]
    columns = table.points, table.energy[..., None] + offset(table), table.gradient
    rows = np.concatenate(columns, axis=-1)[(slice(count),) * len(arguments)]
    rows = rows.reshape(-1, rows.shape[-1], order="F")  # the first argument runs fastest
    np.savetxt(text := io.StringIO(), rows, "%.6f", header="\n".join(header), comments="#! ")
    return text.getvalue()


def plumed_spline(table: Table, xi: np.ndarray) -> np.ndarray:
    """Cubic Hermite interpolation with no mixed derivatives, which the offset makes PLUMED's."""
    u, energy = table.in_cells(xi), np.zeros(len(xi))
    for corner in itertools.product((0, 1), repeat=xi.shape[1]):
        node = np.minimum(u.astype(int), table.cells - 1) + corner
        t, at = abs(u - node), tuple(node.T)
        rise = table.gradient[at] * table.spacing * (u - node) / (1 + 2 * t)
        energy += ((1 - t) ** 2 * (1 + 2 * t)).prod(axis=1) * (table.energy[at] + rise.sum(axis=1))
    return energy
