"""What all figures share: panels, and maps over one or two descriptors."""

from collections.abc import Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from descriptors import Coordinates, Selection, difference, wrap
from diffsim import Well
from diffsim_tools.analysis.bins import View, in_pieces
from diffsim_tools.analysis.surfaces import barriers
from diffsim_tools.case import Case
from diffsim_tools.figures.labels import name_axis
from diffsim_tools.runs.files import atomic
from langevin import KB
from potentials import Potential

POINTS = 100  # along each axis of a slice through a potential


def panels(count: int) -> tuple[Figure, Any]:
    figure = Figure(figsize=(4.8 * count, 4), layout="constrained")
    return figure, figure.subplots(1, count, gridspec_kw={"wspace": 0.06})


def write_png(figure: Figure, file: IO[bytes]) -> None:
    figure.savefig(file, format="png", dpi=200)


def save(figure: Figure, path: Path) -> None:
    with atomic(path) as file:
        write_png(figure, file)


def legend_below(ax: Any, columns: int, **style: Any) -> None:
    """Under the axis's name, where it hides nothing."""
    lines = ax.get_xlabel().count("\n")
    place = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "borderaxespad": 4.7 + 1.5 * lines}
    ax.legend(ncols=columns, fontsize=8, frameon=False, columnspacing=1, **place, **style)


def can_slice(case: Case) -> bool:
    """Whether a point of the figure is a position, at which a potential has a value."""
    return not case.molecule and isinstance(case.descriptor, Coordinates | Selection)


def sliced(view: View, potential: Potential) -> np.ndarray:
    """The energy over the figure's plane or line, which passes through both wells."""
    with np.errstate(all="ignore"):  # the margins may reach where a potential is not defined
        energy = in_pieces(potential.energy, view.positions(POINTS))
    return np.where(np.isfinite(energy), energy, np.nan).reshape([POINTS] * len(view.over))


def energy_range(view: View, U: np.ndarray) -> tuple[float, float]:
    """The part of a slice worth showing: from the lower well up to twice the barrier."""
    low = float(np.nanmin(U.ravel()[view.well_bins(POINTS)]))
    kT = KB * view.case.system.dynamics.temperature
    barrier = max(height or 0 for height in barriers(view, U, kT))
    return low, low + max(2 * barrier, 5 * kT)


def draw_contours(ax: Any, view: View) -> None:
    """U₀ as thin lines, if the view is of the case's plane and that can be sliced."""
    if can_slice(view.case) and tuple(view.over) == view.case.plane:
        U = sliced(view, view.case.system.potential)
        levels = MaxNLocator(10).tick_values(*energy_range(view, U))
        ax.contour(*view.axes(POINTS), U.T, levels, colors="0.4", linewidths=0.5, linestyles="-")


def _place_of(well: Well) -> np.ndarray:
    """Its mean. A symmetric group has several equal means, so take the one where its frames are."""
    if not well.descriptor.periodic:
        return well.mean
    xi = well.descriptor.at(well.frames).value
    return wrap(
        np.quantile(xi - difference(well.descriptor, xi, well.mean), 0.5, 0, method="lower")
    )


def mark_wells(ax: Any, case: Case, over: Sequence[int], places: Any = None) -> None:
    """R at the reactant and P at the product, or at two other `places`, and the axes' names."""
    places = np.array([*map(_place_of, case.system.wells)] if places is None else places)[:, over]
    for axis, index in zip((ax.xaxis, ax.yaxis), over, strict=False):
        name_axis(axis, case, index)
    if len(over) == 1:
        for x in places[:, 0]:
            ax.axvline(x, color="0.7", linewidth=0.5)
    ax.update_datalim(places[:, [0, -1]], updatey=len(over) == 2)
    ax.autoscale_view()

    spans = np.abs(np.diff([ax.get_xlim(), ax.get_ylim()])[: len(over), 0])
    apart = np.linalg.norm((places[1] - places[0]) / spans) > 0.06  # or the marks would overlap
    box = {"boxstyle": "circle,pad=0.15", "facecolor": "white", "alpha": 0.8}
    style = {"ha": "center", "va": "center", "bbox": box, "fontsize": 8, "zorder": 6}
    for place, text in zip(places, "RP", strict=True) if apart else [(places.mean(axis=0), "R, P")]:
        if len(over) == 2:
            ax.text(*place, text, **style)
        else:
            ax.text(*place, 0.95, text, transform=ax.get_xaxis_transform(), **style)


def draw_map(ax: Any, view: View, values: np.ndarray, title: str, unit: str, **style: Any) -> None:
    """`values` on a grid of bins, blank where they are NaN: in colour over two descriptors, and
    as a curve over one. `vmin` and `vmax` in `style` bound the colours or the curve's axis."""
    edges = view.edges(len(values))
    if len(view.over) == 1:
        ax.plot(view.axes(len(values))[0], values, ".-", markersize=3)
        ax.set(xlim=edges[0][[0, -1]], ylabel=unit)
        low, high = style.get("vmin"), style.get("vmax")
        if low is not None and high is not None and high > low:
            ax.set_ylim(low - 0.05 * (high - low), high + 0.12 * (high - low))  # room for R and P
    else:
        ax.figure.colorbar(ax.pcolormesh(*edges, values.T, **style), ax=ax, label=unit)
        draw_contours(ax, view)
    mark_wells(ax, view.case, view.over)
    ax.set_title(title, pad=9)  # clear of a mark on the edge
