"""The race of benchmarks/free_energies.py: the error of ΔF against time, on one core."""

from pathlib import Path
from typing import Any

import numpy as np
from tempering import counted

from diffsim_tools.figures.maps import panels, save

ALANINE = 2.64  # ΔF of 0 < φ < 2.3, from 20 ns of OpenMM
GOAL, WORST = 0.1, 5  # kcal/mol; the worst also stands for no estimate
OURS = "diffsim, told nothing"

Groups = dict[str, list[dict[str, Any]]]


def reference_of(values: list[float]) -> str:
    if len(values) < 2 or not np.isfinite(values).all():
        return "no value"
    return f"{np.mean(values):.2f} ± {np.std(values, ddof=1) / np.sqrt(len(values)):.2f}"


def teams(groups: Groups, molecule: str) -> dict[str, list[np.ndarray]]:
    """Each method's runs, as rows of seconds and ΔF."""
    found = {OURS: groups.get(f"race_{molecule}", [])}
    for name, runs in groups.items():
        if name.startswith(prefix := f"metadynamics_{molecule}-"):
            found["metadynamics on " + name.removeprefix(prefix).replace("-", " and ")] = runs
    return {
        label: [np.reshape(run["curve"], (-1, 2)) for run in runs]
        for label, runs in found.items()
        if runs
    }


def errors_at(times: np.ndarray, curve: np.ndarray, exact: float) -> np.ndarray:
    """Of the latest estimate. A run that has stopped keeps its last."""
    errors = np.append(WORST, np.fmin(abs(curve[:, 1] - exact), WORST))
    return errors[np.searchsorted(curve[:, 0], times, side="right")]


def stays_within_goal(times: np.ndarray, errors: np.ndarray) -> str:
    stays = np.maximum.accumulate(errors[::-1])[::-1] < GOAL
    return f"{times[stays][0]:.0f}" if stays.any() else "never"


def draw_race(groups: Groups, path: Path) -> None:
    """Lest either method be its own judge, trialanine's reference is from parallel tempering."""
    figure, axes = panels(2)
    for ax, molecule, title in zip(
        axes, ("ALA", "trialanine"), ("alanine", "trialanine"), strict=True
    ):
        found, judge = teams(groups, molecule), groups.get("tempering_trialanine", [])
        if not found or not (judge or molecule == "ALA"):
            continue
        ends = [[curve[-1, 1] for curve in curves if len(curve)] for curves in found.values()]
        exact = ALANINE if molecule == "ALA" else counted(judge)[0]
        last = max(curve[:, 0].max(initial=1) for curves in found.values() for curve in curves)
        times = np.linspace(0, last, 500)
        for n, (label, curves) in enumerate(found.items()):
            errors = np.array([errors_at(times, curve, exact) for curve in curves])
            rms = np.sqrt((errors**2).mean(axis=0))
            ax.plot(times, errors.T, color=f"C{n}", lw=0.6, alpha=0.35)
            ax.plot(times, rms, color=f"C{n}", lw=2.2, zorder=9 - n, label=label)
            each = ", ".join(stays_within_goal(times, run) for run in errors)
            first = f"{times[rms < GOAL][0]:.0f}" if rms.min() < GOAL else "never"
            print(
                f"{title}, {label}: within {GOAL} of {exact:.2f} from {each} s; their RMS first "
                f"at {first} s and for good at {stays_within_goal(times, rms)} s, and is "
                f"{rms[-1]:.2f} at the end, where they give {reference_of(ends[n])}"
            )
        ax.axhline(GOAL, color="0.4", linestyle=":")
        ax.set(title=title, xlabel="seconds on one core, training included", xlim=(0, last))
        ax.set(ylabel="error of ΔF (kcal/mol)", yscale="log", ylim=(0.01, 4))
        ax.legend(fontsize=8, loc="upper center", bbox_to_anchor=(0.5, -0.16), frameon=False)
    save(figure, path)
