"""Free-energy surfaces."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from diffsim_tools.analysis.free_energy import FreeEnergy
from diffsim_tools.figures.maps import draw_map, panels, save
from diffsim_tools.workflows.metadynamics import Comparison


def draw_surface(found: FreeEnergy, temperature: float, path: Path) -> None:
    save(surface_figure(found, f"Free energy at {temperature:g} K"), path)


def surface_figure(found: FreeEnergy, title: str = "Free energy") -> Figure:
    figure, ax = panels(1)
    title += ":\nPOORLY SAMPLED" if found.warnings else ""
    # Up to half again the barrier: a few far higher bins would wash out the wells.
    top = min(np.nanmax(found.rough), 1.5 * max(found.details["barrier_forward"] or np.inf, 5))
    view, scale = found.view, {"vmin": 0, "vmax": top}
    if len(view.over) == 2:  # bins with too few frames are drawn faintly
        ax.pcolormesh(*view.edges(len(found.rough)), found.rough.T, alpha=0.3, **scale)
    else:
        ax.plot(*view.axes(len(found.rough)), found.rough, ".", color="0.7", markersize=3)
    draw_map(ax, view, found.surface, title, "F (kcal/mol)", **scale)
    return figure


def draw_comparison(found: Comparison, path: Path) -> None:
    """The paper's Figure 5, with our reweighted surface as a third panel."""
    figure, axes = panels(3)
    draw_map(axes[0], found.view, found.mean_bias, "Mean bias", "kcal/mol", cmap="viridis_r")
    ours = "Reweighted from the bias" + ("" if found.reliable else ":\nPOORLY SAMPLED")
    for ax, surface, title in (
        (axes[1], found.surface, "Metadynamics"),
        (axes[2], found.reweighted, ours),
    ):
        draw_map(ax, found.view, surface, title, "free energy (kcal/mol)", vmin=0, vmax=14)
    save(figure, path)
