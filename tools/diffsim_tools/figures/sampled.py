"""Where replicas went, and the energies there. Every scale is measured from what is drawn."""

from pathlib import Path

import numpy as np

from bias import Bias
from diffsim_tools.analysis.bins import binned, shown
from diffsim_tools.case import Case
from diffsim_tools.figures import maps


def draw_density(case: Case, samples: dict[str, np.ndarray], path: Path) -> None:
    """A panel for each title's rows of descriptors, all on one scale."""
    shares = []
    for xi in samples.values():
        counts = binned(case, xi, None, "count", 72)
        shares.append(np.log10(np.where(counts > 0, counts, np.nan) / len(xi)))
    figure, axes = maps.panels(len(samples))
    scale = {"vmin": np.nanmin(shares), "vmax": np.nanmax(shares)}
    for ax, title, share in zip(np.atleast_1d(axes), samples, shares, strict=True):
        maps.draw_map(ax, case, share, title, "log₁₀ of the share of frames", None, **scale)
    maps.save(figure, path)


def draw_bias(case: Case, bias: Bias, xi: np.ndarray, B: np.ndarray, path: Path) -> None:
    """The bias, given its values B at frames whose descriptors are `xi`."""
    if not maps.can_slice(case):
        draw_mean(case, xi, B, "Mean bias, where sampled", path)
        return
    figure, (left, right) = maps.panels(2)
    U, B = maps.sliced(case, case.system.potential), maps.sliced(case, bias)
    low, high = maps.energy_range(case, U)
    # Where no replica goes, a bias is arbitrary. That must not set the scale.
    visited = binned(case, xi, None, "count", maps.POINTS) > 0
    matters = B[visited | (U < (low + high) / 2)]
    title = "Bias B" + _of_slice(case)
    maps.draw_map(left, case, B, title, "kcal/mol", vmin=matters.min(), vmax=matters.max())
    total = U + B - np.nanmin((U + B)[visited])
    title = "U₀ + B, above its minimum"
    maps.draw_map(right, case, total, title, "kcal/mol", vmin=0, vmax=high - low)
    if U.ndim == 1:  # in place of a map's contours
        right.plot(right.lines[0].get_xdata(), U - low, "--", color="0.4", label="U₀")
        maps.legend_below(right, 1)
    maps.save(figure, path)


def draw_potential(case: Case, path: Path) -> None:
    """U₀, for a case that can be sliced."""
    figure, ax = maps.panels(1)
    U = maps.sliced(case, case.system.potential)
    low, high = maps.energy_range(case, U)
    maps.draw_map(ax, case, U, "U₀" + _of_slice(case), "kcal/mol", vmin=low, vmax=high)
    maps.save(figure, path)


def draw_mean(case: Case, xi: np.ndarray, energy: np.ndarray, title: str, path: Path) -> None:
    """The mean of an energy over the frames in each bin."""
    figure, ax = maps.panels(1)
    maps.draw_map(ax, case, binned(case, xi, energy, "mean", 48), title, "kcal/mol")
    maps.save(figure, path)


def _of_slice(case: Case) -> str:
    whole = len(case.system.dynamics.masses) == len(shown(case))
    return "" if whole else ", on a slice through both wells"
