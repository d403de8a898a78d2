"""The RMSD and the energy along one-way paths."""

from pathlib import Path

import numpy as np

from diffsim_tools.analysis.one_way import PathProfiles
from diffsim_tools.figures.maps import legend_below, panels, save


def draw_paths(profiles: PathProfiles, duration: float, path: Path) -> None:
    """The path of median highest energy, over the range of all. `duration` is in ps."""
    figure, axes = panels(2)
    time = np.linspace(0, duration, profiles.rmsd.shape[1])
    typical = np.argsort(profiles.highest_energy)[len(profiles.rmsd) // 2]
    cut = profiles.cut[typical]
    names = "RMSD from the product (Å)", "U₀ above the start (kcal/mol)"
    for ax, values, name in zip(axes, profiles, names, strict=True):
        band = np.quantile(values, [0.05, 0.95], axis=0)
        ax.fill_between(time, *band, color="0.85", label="90% of the paths")
        ax.plot(time, values[typical], linewidth=1, label="one path")
        ax.plot(time[cut], values[typical, cut], "o", label="its least RMSD")
        ax.set(xlabel="time (ps)", ylabel=name, xlim=(0, duration))
        legend_below(ax, 3)
    axes[0].set_ylim(0, None)
    save(figure, path)
