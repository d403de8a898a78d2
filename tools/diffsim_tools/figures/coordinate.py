"""The VAE coordinate over the plane, and the potential along it (Figures 2 and 7)."""

import numpy as np
from scipy.stats import binned_statistic

from diffsim_tools.analysis.bins import binned, centres, in_pieces
from diffsim_tools.analysis.coordinate import Coordinate
from diffsim_tools.figures.maps import draw_map, legend_below, panels, save
from diffsim_tools.workflows.run import Run


def draw_coordinate(run: Run, found: Coordinate) -> None:
    case, frames, z = run.case, found.frames, found.z
    figure, (left, right) = panels(2)
    mean = binned(case, frames, z, "mean", 72)
    draw_map(left, case, mean, "VAE coordinate", "latent z", cmap="coolwarm")
    U, B = (in_pieces(V.energy, frames) for V in (case.system.potential, run.bias))
    for energy, label in (U, "U₀"), (U + B, "U₀ + B"):
        mean, edges, _ = binned_statistic(z, energy, bins=40, range=np.quantile(z, [0.002, 0.998]))
        right.plot(centres(edges), mean - np.nanmin(mean), label=label)
    right.set(xlabel="latent z", ylabel="mean above its minimum (kcal/mol)")
    legend_below(right, 2)
    save(figure, run.folder / "coordinate.png")
