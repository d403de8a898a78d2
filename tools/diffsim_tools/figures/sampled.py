"""Where replicas went, and the energies there. Every scale is measured from what is drawn."""

from pathlib import Path

import numpy as np

from bias import Bias
from diffsim_tools.analysis.bins import View
from diffsim_tools.figures import maps


def draw_density(view: View, samples: dict[str, np.ndarray], path: Path) -> None:
    """A panel for each title's rows of descriptors, all on one scale."""
    shares = []
    for xi in samples.values():
        counts = view.binned(xi, None, "count", 72)
        shares.append(np.log10(np.where(counts > 0, counts, np.nan) / len(xi)))
    figure, axes = maps.panels(len(samples))
    scale = {"vmin": np.nanmin(shares), "vmax": np.nanmax(shares)}
    for ax, title, share in zip(np.atleast_1d(axes), samples, shares, strict=True):
        maps.draw_map(ax, view, share, title, "log₁₀ of the share of frames", **scale)
    maps.save(figure, path)


def draw_bias(view: View, bias: Bias, xi: np.ndarray, B: np.ndarray, path: Path) -> None:
    """The bias, given its values B at frames whose descriptors are `xi`."""
    if not maps.can_slice(view.case):
        draw_mean(view, xi, B, "Mean bias, where sampled", path)
        return
    figure, (left, right) = maps.panels(2)
    U, B = maps.sliced(view, view.case.system.potential), maps.sliced(view, bias)
    low, high = maps.energy_range(view, U)
    # Where no replica goes, a bias is arbitrary. That must not set the scale.
    visited = view.binned(xi, None, "count", maps.POINTS) > 0
    matters = B[visited | (U < (low + high) / 2)]
    title = "Bias B" + _of_slice(view)
    maps.draw_map(left, view, B, title, "kcal/mol", vmin=matters.min(), vmax=matters.max())
    total = U + B - np.nanmin((U + B)[visited])
    title = "U₀ + B, above its minimum"
    maps.draw_map(right, view, total, title, "kcal/mol", vmin=0, vmax=high - low)
    if U.ndim == 1:  # in place of a map's contours
        right.plot(right.lines[0].get_xdata(), U - low, "--", color="0.4", label="U₀")
        maps.legend_below(right, 1)
    maps.save(figure, path)


def draw_potential(view: View, path: Path) -> None:
    """U₀, for a case that can be sliced."""
    figure, ax = maps.panels(1)
    U = maps.sliced(view, view.case.system.potential)
    low, high = maps.energy_range(view, U)
    maps.draw_map(ax, view, U, "U₀" + _of_slice(view), "kcal/mol", vmin=low, vmax=high)
    maps.save(figure, path)


def draw_mean(view: View, xi: np.ndarray, energy: np.ndarray, title: str, path: Path) -> None:
    """The mean of an energy over the frames in each bin."""
    figure, ax = maps.panels(1)
    maps.draw_map(ax, view, view.binned(xi, energy, "mean", 48), title, "kcal/mol")
    maps.save(figure, path)


def _of_slice(view: View) -> str:
    whole = len(view.case.system.dynamics.masses) == len(view.over)
    return "" if whole else ", on a slice through both wells"
