"""The mechanism in one figure: where the barrier is crossed, and what decides the outcome."""

import math
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from descriptors import difference, mean_of
from diffsim_tools.analysis.mechanism import Mechanism
from diffsim_tools.figures import maps
from diffsim_tools.figures.labels import fitted, short_names
from diffsim_tools.states import NEITHER, PRODUCT, SIDES

SCALE: dict[str, Any] = {"cmap": "coolwarm", "vmin": 0, "vmax": 1}
COLOURS = "#3b4cc0", "#b40426", "#2a9d5c"  # of the reactant, the product and neither
DRAWN = 3  # paths of each channel
RANKED = 8  # descriptors, at most


def draw_mechanism(m: Mechanism, path: Path) -> None:
    maps.save(mechanism_figure(m), path)


def mechanism_figure(m: Mechanism) -> Figure:
    figure, axes = maps.panels(3 if len(m.shown) == 2 else 2)
    figure.set_figheight(4.8)  # for the legends
    if len(m.shown) == 2:
        _draw_plane(axes[0], m)
    _draw_curve(axes[-2], m)
    _draw_ranking(axes[-1], m)
    bath = m.dynamics
    figure.suptitle(f"Unbiased shots at {bath.temperature:g} K, friction {bath.friction:g}/ps")
    return figure


def _folded(m: Mechanism, xi: np.ndarray) -> np.ndarray:
    """Angles within one period, which for a symmetric group is a part of the circle.

    The circle is cut at ±π, unless the frames keep to half of it: then it is cut opposite them.
    """
    descriptor = m.case.descriptor
    middle = mean_of(descriptor, m.xi)
    compact = np.abs(difference(descriptor, m.xi, middle)).max(axis=0) < math.pi / 2
    middle = np.where(compact, middle, 0)
    return middle + difference(descriptor, xi, middle)


def _wells(m: Mechanism) -> np.ndarray:
    return _folded(m, np.array([well.mean for well in m.case.system.wells]))


def _draw_plane(ax: Any, m: Mechanism) -> None:
    case, over = m.case, m.shown
    if m.plane is not None:
        arrived = m.plane[..., :NEITHER].sum(axis=2)
        q = m.plane[..., PRODUCT] / np.where(arrived > 3 * m.plane[..., NEITHER], arrived, np.nan)
        title = "Committor" + (", on a slice through both wells" if len(case.labels) > 2 else "")
        maps.draw_map(ax, m.view, q, title, "chance of reaching P first", **SCALE)
    else:
        points, stuck = _folded(m, m.xi)[:, over], m.counts[:, NEITHER] > 0
        for rows, colour, name in (
            (m.counts[:, 0] == 2, COLOURS[0], "both to R"),
            (m.counts[:, 1] == 2, COLOURS[1], "both to P"),
            (m.counts[:, :2].all(axis=1), "0.5", "one to each"),
            (stuck, COLOURS[2], "undecided"),
        ):
            if rows.any():
                ax.scatter(*points[rows].T, s=7, color=colour, alpha=0.6, linewidths=0, label=name)
        maps.mark_wells(ax, case, over, _wells(m))
        ax.set_title("Two shots from each frame")
    limits = {"xlim": ax.get_xlim(), "ylim": ax.get_ylim()}

    for channel in m.channels:
        for xi in channel.paths.xi[:DRAWN]:
            line = _folded(m, xi)
            step = np.diff(line, axis=0)
            wraps = np.flatnonzero(
                (np.abs(step - difference(case.descriptor, step, 0))[:, over] > 1e-3).any(axis=1)
            )
            for piece in np.split(line[:, over], wraps + 1):
                ax.plot(*piece.T, color="0.15", linewidth=0.5, alpha=0.7)
    ax.plot([], [], color="0.15", linewidth=0.5, label="transition paths")
    if m.transition_states:
        x = np.array([state.x for state in m.transition_states])
        tops = _folded(m, case.descriptor.at(x).value)[:, over]
        style = {"color": "gold", "edgecolors": "k", "linewidths": 0.4, "zorder": 4}
        ax.scatter(*tops.T, s=45, marker="*", label="transition states", **style)
    if m.plane is not None:
        ax.set(**limits)
    box = {"boxstyle": "round,pad=0.2", "facecolor": "white", "linewidth": 0.5}
    for n, channel in enumerate(m.channels if len(m.channels) > 1 else [], 1):
        text = f"{n}" if channel.share is None else f"{n}: {channel.share:.0%}"
        top = _folded(m, channel.top)[over]
        ax.annotate(text, top, (12, 12), textcoords="offset points", bbox=box, zorder=5)
    maps.legend_below(ax, 3)


def _draw_curve(ax: Any, m: Mechanism) -> None:
    """The outcomes along the first descriptor, with binomial errors that count a pair as one."""
    first = m.ranking[0].descriptor
    value = _folded(m, m.xi)[:, first]
    edges = np.histogram_bin_edges(value, int(np.clip(math.sqrt(len(value)), 6, 30)))
    counts = np.array([np.histogram(value, edges, weights=column)[0] for column in m.counts.T])
    shots = np.where(counts.sum(axis=0) >= 6, counts.sum(axis=0), np.nan)
    for outcome in (PRODUCT,) if m.resting is None else range(3):
        p = counts[outcome] / shots
        style = {"marker": "o", "markersize": 3, "color": COLOURS[outcome], "linewidth": 1}
        error = np.sqrt(2 * p * (1 - p) / shots)
        ax.errorbar((edges[1:] + edges[:-1]) / 2, p, error, label=SIDES[outcome], **style)
    ax.axhline(0.5, color="0.7", linewidth=0.5)
    maps.mark_wells(ax, m.case, [first], _wells(m))
    ax.set(
        ylim=(-0.04, 1.16),
        yticks=np.linspace(0, 1, 5),
        title="Along the most informative descriptor",
    )
    if m.resting is None:
        ax.set_ylabel("share of shots that reach P")
    else:
        ax.set_ylabel("share of shots that end in each")
        maps.legend_below(ax, 3)


def _draw_ranking(ax: Any, m: Mechanism) -> None:
    index = [rank.descriptor for rank in m.ranking[:RANKED]]
    alone, error, _ = np.array([rank.information for rank in m.ranking[:RANKED]]).T
    added, added_error, _ = np.array([rank.added for rank in m.ranking[:RANKED]]).T
    rows = np.arange(len(index))
    shift = 0.15 * (rows > 0)  # the first has one bar
    ax.barh(rows - shift, 100 * alone, 0.45, xerr=100 * error, color="#4878a8", label="alone")
    names = short_names(m.case)
    ax.set_yticks(rows, [fitted(names[n], 22) for n in index], fontsize=9)
    ax.set(xlim=(0, 100), ylim=(max(len(rows), 2) - 0.4, -0.8))
    ax.set(xlabel="uncertainty of the outcome removed (%)", title="Most informative descriptors")
    if len(rows) > 1:
        style = {"color": "#e8a33d", "label": "added to the first"}
        ax.barh(rows[1:] + 0.22, 100 * added[1:], 0.28, xerr=100 * added_error[1:], **style)
        maps.legend_below(ax, 2)
