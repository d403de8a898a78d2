"""The reaction profile of a run's lowest path."""

from pathlib import Path

import numpy as np

from diffsim_tools.figures.maps import panels, save
from diffsim_tools.workflows.profile import Point


def draw_profile(points: list[Point], file: Path) -> None:
    """A level for each stationary point, numbered as in path.pdb."""
    figure, ax = panels(1)
    n, U = np.array([(n, p.energy) for n, p in enumerate(points, 1) if p.energy is not None]).T
    ax.plot(np.column_stack([n - 0.3, n + 0.3]).ravel(), U.repeat(2), ":", color="grey")
    ax.hlines(U, n - 0.3, n + 0.3, linewidth=3)
    for at in zip(n, U, strict=True):
        ax.annotate(f"{at[1]:z.1f}", at, (0, 4), textcoords="offset points", ha="center")
    ax.set(xticks=n, xlabel="model in path.pdb", ylabel="energy (kcal/mol)")
    ax.margins(y=0.1)
    save(figure, file)
