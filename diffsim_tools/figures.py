"""The figures of a training run, and what the other figures share."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy.stats import binned_statistic_dd

from diffsim_tools.case import Case
from diffsim_tools.evaluation import Evaluation
from diffsim_tools.storage import atomic

if TYPE_CHECKING:
    from diffsim_tools.training import Run


def panels(count: int) -> tuple[Figure, Any]:
    figure = Figure(figsize=(4.8 * count, 4), layout="constrained")
    return figure, figure.subplots(1, count)


def save(figure: Figure, path: Path) -> None:
    with atomic(path) as file:
        figure.savefig(file, format="png", dpi=100)


def axis_label(case: Case, index: int) -> str:
    return f"{case.labels[index]} ({case.unit})".replace("$", r"\$")  # $ would start a formula


def bin_edges(case: Case, index: int, bins: int) -> np.ndarray:
    """The whole circle for an angle; otherwise both wells and a margin."""
    if case.descriptor.periodic:
        return np.linspace(-math.pi, math.pi, bins + 1)
    means = [well.mean[index] for well in case.system.wells]
    return np.linspace(round(min(means)) - 12, round(max(means)) + 12, bins + 1)


def draw_map(
    ax: Any,
    case: Case,
    values: np.ndarray,
    title: str,
    unit: str,
    over: Sequence[int] | None = None,
    **style: Any,
) -> None:
    """`values` on a grid of bins over two descriptors, blank where they are NaN."""
    over = over or case.plane
    edges = [bin_edges(case, index, bins) for index, bins in zip(over, values.shape, strict=True)]
    ax.figure.colorbar(ax.pcolormesh(*edges, values.T, **style), ax=ax, label=unit)
    if not case.descriptor.periodic and tuple(over) == case.plane:
        U = case.system.potential.energy(plane_points(case, 100)).reshape(100, 100)
        x, y = (centres(bin_edges(case, index, 100)) for index in over)
        ax.contour(x, y, U.T, np.arange(-12, 9, 2), colors="0.4", linewidths=0.5, linestyles="-")
    for well, letter in zip(case.system.wells, "RP", strict=True):
        box = {"boxstyle": "circle,pad=0.15", "facecolor": "white", "alpha": 0.8}
        ax.text(*well.mean[list(over)], letter, ha="center", va="center", bbox=box, fontsize=8)
    ax.set(xlabel=axis_label(case, over[0]), ylabel=axis_label(case, over[1]), title=title)


def centres(edges: np.ndarray) -> np.ndarray:
    return (edges[1:] + edges[:-1]) / 2


def plane_points(case: Case, bins: int) -> np.ndarray:
    """For a model potential, the bins' centres as positions whose other coordinates are zero."""
    axes = [centres(bin_edges(case, index, bins)) for index in case.plane]
    points = np.zeros((bins * bins, len(case.labels)))
    points[:, list(case.plane)] = np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, 2)
    return points


def binned(case: Case, xi: np.ndarray, values: Any, statistic: str, bins: int) -> np.ndarray:
    edges = [bin_edges(case, index, bins) for index in case.plane]
    return binned_statistic_dd(xi[:, list(case.plane)], values, statistic, edges).statistic


def sampled(sides: list[Evaluation]) -> np.ndarray:
    """The descriptors of all the kept frames."""
    return np.concatenate([side.xi.reshape(-1, side.xi.shape[2]) for side in sides]).astype(float)


def in_pieces(f: Any, x: np.ndarray) -> np.ndarray:
    """f over many frames, with bounded temporaries."""
    return np.concatenate([f(x[start : start + 2000]) for start in range(0, len(x), 2000)])


def draw_run(run: "Run") -> None:
    _draw_training(run)
    _draw_density(run)
    _draw_bias(run)


def _draw_training(run: "Run") -> None:
    figure, (left, right) = panels(2)
    epochs = [row["epoch"] for row in run.history]
    for name in "forward", "start":
        left.plot(epochs, [row[f"loss_{name}"] for row in run.history], ".-", label=f"{name} loss")
    for name, label in ("forward", "reactant → product"), ("backward", "product → reactant"):
        right.plot(epochs, [100 * row[f"success_{name}"] for row in run.history], ".-", label=label)
    settings = run.summary["settings"]
    left.set(ylabel=f"mean loss ({run.case.unit}{'²' * (settings['power'] - 1)})", ylim=(0, None))
    right.set(ylabel=f"success within {settings['steps'] / 1000:g} ps (%)", ylim=(-2, 102))
    for ax in left, right:
        ax.set_xlabel("epoch")
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
        ax.legend()
    save(figure, run.folder / "training.png")


def _draw_density(run: "Run") -> None:
    figure, axes = panels(2)
    for ax, sides, title in zip(axes, (run.before, run.after), ("Before", "After"), strict=True):
        xi = sampled(sides)
        counts = binned(run.case, xi, None, "count", 72)
        share = np.log10(np.where(counts > 0, counts, np.nan) / len(xi))
        unit = "log₁₀ of the share of frames"
        draw_map(ax, run.case, share, f"{title} training", unit, vmin=-5, vmax=-1.5)
    save(figure, run.folder / "density.png")


def _draw_bias(run: "Run") -> None:
    case = run.case
    if case.molecule:
        figure, ax = panels(1)
        xi = sampled(run.after)
        mean = binned(case, xi, in_pieces(run.bias.f.energy, xi), "mean", 48)
        draw_map(ax, case, mean, "Mean bias, where sampled", "kcal/mol")
    else:
        figure, axes = panels(2)
        points = plane_points(case, 100)
        B, U = (
            in_pieces(V.energy, points).reshape(100, 100) for V in (run.bias, case.system.potential)
        )
        draw_map(axes[0], case, B, "Bias B", "kcal/mol")
        low = (U + B).min()
        draw_map(axes[1], case, U + B - low, "U₀ + B, above its minimum", "kcal/mol", vmax=12)
    save(figure, run.folder / "bias.png")
