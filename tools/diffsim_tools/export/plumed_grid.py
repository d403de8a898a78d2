"""A table as PLUMED's EXTERNAL reads it and interpolates it."""

import io
import math

import numpy as np
from scipy.interpolate import NdBSpline

from diffsim_tools.export.tables import Table


class Grid:
    def __init__(self, table: Table, periodic: bool) -> None:
        self.table, self.periodic = table, periodic
        # PLUMED's spline divides by the tabulated value, and is wild wherever that is near zero.
        self.lift = 1000 * math.ceil(1 + abs(table.energy).max())

    def text(self, arguments: list[str], label: str) -> str:
        table, size = self.table, len(arguments)
        count = table.cells if self.periodic else table.cells + 1  # π is the same point as −π
        slopes = [f"der_{name}" for name in arguments]
        header = [" ".join(["FIELDS", *arguments, f"{label}.bias", *slopes])]
        for name, ends in zip(arguments, table.ranges, strict=True):
            low, high = ("-pi", "pi") if self.periodic else ends
            header += [f"SET min_{name} {low}", f"SET max_{name} {high}"]
            header += [f"SET nbins_{name} {count}"]
            header += [f"SET periodic_{name} {str(self.periodic).lower()}"]
        columns = table.points, table.energy[..., None] + self.lift, table.gradient
        rows = np.concatenate(columns, axis=-1)[(slice(count),) * size]
        rows, text = (
            rows.reshape(count**size, -1, order="F"),
            io.StringIO(),
        )  # the first runs fastest
        np.savetxt(text, rows, "%.6f", header="\n".join(header), comments="#! ")
        return text.getvalue()

    def spline(self, xi: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The energy and gradient that PLUMED finds, so that we can measure their error.

        Its spline is cubic Hermite, and takes the mixed derivatives at a node from V Πₖ V′ₖ/V.
        As a B-spline that has each knot twice, and the coefficients V Πₖ (1 ± δₖ V′ₖ/3V) around a
        node, for cells of width δ.
        """
        table, V = self.table, self.table.energy + self.lift
        knots, axes = [], np.eye(V.ndim, dtype=int)
        nodes = np.ix_(*[np.arange(2 * len(V)) // 2] * V.ndim)
        sides, coefficients = np.ix_(*[np.tile([-1, 1], len(V))] * V.ndim), V[nodes]
        for k, (low, high) in enumerate(table.ranges):
            delta = (high - low) / table.cells
            knots.append(np.linspace(low - delta, high + delta, len(V) + 2).repeat(2))
            coefficients *= 1 + sides[k] * delta / 3 * (table.gradient[..., k] / V)[nodes]
        spline = NdBSpline(tuple(knots), coefficients, 3)
        return spline(xi) - self.lift, np.stack([spline(xi, nu=axis) for axis in axes], axis=1)
