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


def draw_race(groups: dict[str, list[dict[str, Any]]], path: Path) -> None:
    figure, axes = panels(2)
    for ax, molecule in zip(axes, ("ALA", "trialanine"), strict=True):
        ours = [our_curve(run) for run in groups.get(f"ours_pair_{molecule}", [])]
        teams = {"diffsim, told nothing": ours} if ours else {}
        for name, runs in groups.items():
            if name.startswith(prefix := f"metadynamics_{molecule}-"):
                label = "metadynamics on " + name.removeprefix(prefix).replace("-", " and ")
                teams[label] = [np.array(run["curve"]) for run in runs]
        ends = [curve[-1, 1] for curves in teams.values() for curve in curves]
        truth = ALANINE if molecule == "ALA" else float(np.median(ends or [0]))
        for n, (label, curves) in enumerate(teams.items()):
            times: list[float] = []
            for seconds, values in (curve.T for curve in curves):
                error = np.minimum(abs(values - truth), WORST)
                ax.plot(seconds, error, color=f"C{n}", lw=1.2, label=None if times else label)
                stays = np.maximum.accumulate(error[::-1])[::-1] < 0.1
                times.append(seconds[stays][0] if stays.any() else np.inf)
            print(f"{molecule}, {label}: within 0.1 of {truth:.2f} from {np.round(times)} s on")
        ax.axhline(0.1, color="0.4", linestyle=":")
        ax.set(xlabel="seconds on one core, training included", ylabel="error of ΔF (kcal/mol)")
        ax.set(yscale="log", ylim=(0.005, 8), title="alanine" if molecule == "ALA" else molecule)
        if teams:
            ax.legend(fontsize=8, loc="lower left")
    save(figure, path)
