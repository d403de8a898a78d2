"""What the examples share: flags, a line an epoch, the final evaluation and the figures."""

import argparse
import sys
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from scipy.stats import binned_statistic, binned_statistic_2d

if (TOP := str(Path(__file__).resolve().parents[1])) not in sys.path:
    sys.path.insert(0, TOP)  # so that a clone needs no install

from array_module import get_module, to_host
from bias import Bias
from bookkeeping import generators
from coordinate import Coordinate
from descriptors import describe
from diffsim import Settings, System
from langevin import simulate
from potentials import MuellerBrown
from wells import Visits


def whole(text: str) -> int:
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of 0 or more")
    return int(text)


FLAGS: dict[str, dict[str, Any]] = {
    "--seed": {"type": whole, "default": 0, "help": "of all the randomness"},
    "--epochs": {"type": whole, "help": "to train for"},
    "--paper": {"action": "store_true", "help": "the paper's loss, sizes and epochs"},
    "--backend": {"choices": ["numpy", "cupy"], "default": "numpy", "help": "cupy for a GPU"},
}


def parse_flags(name: str, doc: str | None, *flags: str) -> argparse.Namespace:
    """The values of `flags`, and of --out, which is made ready for the figures."""
    parser = argparse.ArgumentParser(description=doc, allow_abbrev=False)
    default = Path("results", name)
    parser.add_argument("--out", type=Path, default=default, help=f"a folder (default: {default})")
    for flag in flags:
        parser.add_argument(flag, **FLAGS[flag])
    options, unknown = parser.parse_known_args()
    if unknown:
        sys.exit(f"error: unknown {unknown[0]}; see --help, or `diffsim example {name} --help`")
    if (options.out / "summary.json").exists() or (options.out / "checkpoint.npz").exists():
        sys.exit(f"error: {options.out} holds a run of `diffsim`; give --out another folder")
    try:
        get_module(vars(options).get("backend", "numpy")).zeros(1)
    except (ImportError, RuntimeError) as error:
        sys.exit(f"error: CuPy does not run here ({error}); use --backend numpy")
    try:
        options.out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        sys.exit(f"error: {error}; give --out a folder that you can write to")
    return options


def with_flags(settings: Settings, options: argparse.Namespace) -> Settings:
    epochs = settings.epochs if options.epochs is None else options.epochs
    return replace(settings, epochs=epochs, seed=options.seed, backend=options.backend)


def print_epoch(epoch: dict[str, float]) -> None:
    line = "epoch {epoch:3}: loss {loss_forward:7.3f}, "
    line += "success {success_forward:4.0%} forward, {success_backward:4.0%} backward"
    print(line.format(**epoch), flush=True)


def evaluate(
    system: System, bias: Bias | None, settings: Settings, steps: int, replicas: int = 600
) -> np.ndarray:
    """ξ along fresh trajectories, as (replicas, frames, descriptors). Prints their success."""
    ready, success, paths = system.under(bias, settings.backend), [], []
    for start, (home, away) in enumerate([ready.wells, ready.wells[::-1]]):
        rng, noise = generators((settings.seed, 0, start), settings.backend)  # epochs start at 1
        x = home.draw(rng, replicas // 2)
        visits, kept = Visits(home, away, len(x)), []
        for frames in simulate(ready.potential, ready.dynamics, x, steps, noise):
            visits.watch(xi := describe(home.descriptor, frames))
            kept.append(to_host(xi[::50]).astype(float))
        success.append(float(visits.arrived.mean()))
        paths.append(np.concatenate(kept).swapaxes(0, 1))
    print(f"{'With' if bias else 'Without'} the bias, in {steps:,} steps: ", end="")
    print("success {:.1%} forward, {:.1%} backward".format(*success), flush=True)
    return np.concatenate(paths)


class Plane(NamedTuple):
    """The two descriptors that a map shows."""

    columns: tuple[int, int]
    labels: tuple[str, str]
    limits: tuple[tuple[float, float], tuple[float, float]] = (5, 58), (-3, 47)
    contours: bool = True  # of the Müller–Brown potential

    def grid(self) -> np.ndarray:
        """Points all over the plane, as (100, 100, 2)."""
        return np.stack(np.meshgrid(*(np.linspace(*ends, 100) for ends in self.limits)), axis=-1)

    def frame(self, ax: Any, system: System, title: str) -> None:
        """Name the axes, and mark the reactant's well with R and the product's with P."""
        if self.contours:
            U = MuellerBrown().energy(self.grid().reshape(-1, 2)).reshape(100, 100)
            style = {"colors": "0.4", "linewidths": 0.5, "linestyles": "-"}
            ax.contour(*self.grid().T, U.T, np.arange(-12, 8, 2), **style)
        box = {"boxstyle": "circle,pad=0.15", "facecolor": "white", "alpha": 0.8}
        for well, name in zip(system.wells, "RP", strict=True):
            x, y = well.mean[[*self.columns]]
            ax.text(x, y, name, ha="center", va="center", bbox=box, size=8, clip_on=True)
        ax.set(xlabel=self.labels[0], ylabel=self.labels[1], title=title)
        ax.set(xlim=self.limits[0], ylim=self.limits[1])

    def paint(self, ax: Any, xi: np.ndarray, values: Any, unit: str, **style: Any) -> None:
        """The mean of `values` over the rows of ξ in each bin, or with None their density."""
        statistic = "count" if values is None else "mean"
        z, x, y, _ = binned_statistic_2d(*xi.T[[*self.columns]], values, statistic, 64, self.limits)
        if values is None:
            z = np.log10(np.where(z > 0, z, np.nan) / len(xi))
        ax.figure.colorbar(ax.pcolormesh(x, y, z.T, **style), label=unit)


def panels(count: int) -> tuple[Figure, Any]:
    figure = Figure(figsize=(4.8 * count, 4), dpi=150, layout="constrained")
    return figure, figure.subplots(1, count, gridspec_kw={"wspace": 0.06})


def save(figure: Figure, path: Path) -> None:
    figure.savefig(path)
    print(f"Drew {path}")


def draw_training(history: list[dict[str, float]], unit: str, power: int) -> Figure:
    figure, (left, right) = panels(2)
    epochs = range(1, len(history) + 1)
    for name in "forward", "start":
        if any(loss := [row[f"loss_{name}"] for row in history]):  # else it was never measured
            left.plot(epochs, loss, ".-", label=f"{name} loss")
    for name, label in ("forward", "reactant → product"), ("backward", "product → reactant"):
        right.plot(epochs, [100 * row[f"success_{name}"] for row in history], ".-", label=label)
    left.set(xlabel="epoch", ylabel=f"mean loss ({unit}{'²' * (power - 1)})", ylim=(0, None))
    right.set(xlabel="epoch", ylabel="success in training (%)", ylim=(-2, 102))
    left.legend()
    right.legend()
    return figure


def _rows(paths: np.ndarray) -> np.ndarray:
    return paths.reshape(-1, paths.shape[2])


def draw_density(system: System, plane: Plane, before: np.ndarray, after: np.ndarray) -> Figure:
    figure, axes = panels(2)
    for ax, paths, title in zip(axes, (before, after), ("Before", "After"), strict=True):
        plane.paint(ax, _rows(paths), None, "log₁₀ of the share of frames", vmin=-5, vmax=-1)
        plane.frame(ax, system, f"{title} training")
    return figure


def draw_bias(system: System, plane: Plane, bias: Bias, paths: np.ndarray) -> Figure:
    figure, ax = panels(1)
    plane.paint(ax, _rows(paths), np.hstack([bias.f.energy(xi) for xi in paths]), "kcal/mol")
    plane.frame(ax, system, "Mean bias, where sampled")
    return figure


def draw_coordinate(system: System, plane: Plane, bias: Bias, found: Coordinate) -> Figure:
    figure, (left, right) = panels(2)
    plane.paint(left, found.frames, found.z, "latent z", cmap="coolwarm")
    plane.frame(left, system, "VAE coordinate")
    U, B = system.potential.energy(found.frames), bias.energy(found.frames)
    span = np.quantile(found.z, [0.002, 0.998])
    for energy, label in (U, "U₀"), (U + B, "U₀ + B"):
        mean, edges, _ = binned_statistic(found.z, energy, bins=40, range=span)
        right.plot((edges[1:] + edges[:-1]) / 2, mean - np.nanmin(mean), label=label)
    right.set(xlabel="latent z", ylabel="mean above its minimum (kcal/mol)")
    right.legend()
    return figure
