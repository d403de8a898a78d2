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
    top = min(
        float(np.nanmax(found.surface, initial=1)),
        1.5 * max(found.details["barrier_forward"] or np.inf, 5),
    )
    draw_map(ax, found.grid.view, found.surface, title, "F (kcal/mol)", vmin=0, vmax=top)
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
