"""The race of benchmarks/free_energies.py: the error of ΔF against time, on one core."""

from pathlib import Path
from typing import Any

import numpy as np

from diffsim_tools.figures.maps import panels, save

ALANINE = 2.64  # ΔF of 0 < φ < 2.3, from 20 ns of OpenMM
WORST = 5  # kcal/mol; it also stands for no estimate


def reference_of(values: list[float]) -> str:
    if len(values) < 2 or not np.isfinite(values).all():
        return "no value"
    return f"{np.mean(values):.2f} ± {np.std(values, ddof=1) / np.sqrt(len(values)):.2f}"


def our_curve(run: dict[str, Any]) -> np.ndarray:
    """It begins after the whole of `diffsim train`, the fitting of wells and the evaluation too."""
    rows = run["convergence"] or [{"force_evaluations": 1, "delta_f": np.inf}]
    costs, values = np.array([[r["force_evaluations"], r["delta_f"]] for r in rows]).T
    return np.column_stack([run["trained"]["seconds"] + run["seconds"] * costs / costs[-1], values])


def teams(groups: dict[str, list[dict[str, Any]]], molecule: str) -> dict[str, list[np.ndarray]]:
    """Each method's runs, as rows of seconds and ΔF."""
    found = {"diffsim, told nothing": list(map(our_curve, groups.get(f"ours_pair_{molecule}", [])))}
    for name, runs in groups.items():
        if name.startswith(prefix := f"metadynamics_{molecule}-"):
            label = "metadynamics on " + name.removeprefix(prefix).replace("-", " and ")
            found[label] = [np.array(run["curve"]) for run in runs]
    return found


def draw_race(groups: dict[str, list[dict[str, Any]]], path: Path) -> None:
    """Trialanine has no exact value, so its panel shows ΔF itself."""
    figure, (left, right) = panels(2)
    for n, (label, curves) in enumerate(teams(groups, "ALA").items()):
        times: list[float] = []
        for seconds, values in (curve.T for curve in curves):
            error = np.clip(abs(values - ALANINE), 0.004, WORST)
            left.plot(
                seconds, error, color=f"C{n}", lw=1.2, zorder=9 - n, label=None if times else label
            )
            stays = np.maximum.accumulate(error[::-1])[::-1] < 0.1
            times.append(seconds[stays][0] if stays.any() else np.inf)
        print(f"Alanine, {label}: within 0.1 from {np.round(times)} s on")
    for n, (label, curves) in enumerate(teams(groups, "trialanine").items()):
        for k, curve in enumerate(curves):
            right.plot(*curve.T, color=f"C{n}", lw=1.2, label=None if k else label)
    left.axhline(0.1, color="0.4", linestyle=":")
    left.set(title="alanine", ylabel="error of ΔF (kcal/mol)", yscale="log", ylim=(0.0005, 8))
    right.set(title="trialanine", ylabel="ΔF (kcal/mol)", ylim=(-2, 2))
    for ax in left, right:
        ax.set_xlabel("seconds on one core, training included")
        if ax.get_legend_handles_labels()[0]:
            ax.legend(fontsize=8, loc="lower left")
    save(figure, path)
