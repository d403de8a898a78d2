"""Draw five frames of a peptide's transition, from a one-way run.

python tools/scripts/draw_folding.py runs/chignolin folding.png
"""

import argparse
from pathlib import Path

import numpy as np
from matplotlib import colormaps
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from openmm import app

from diffsim_tools.dynamics.rmsd import Rmsd
from diffsim_tools.molecules.bond_graph import BondGraph
from diffsim_tools.molecules.geometry import superposed
from diffsim_tools.runs.storage import load_case
from diffsim_tools.training.evaluation import ONE_WAY_FRAMES


def draw(run: Path, out: Path) -> None:
    case = load_case(run, one_way_too=True)
    assert case.molecule and case.target is not None
    atoms, pdb = case.molecule.atoms, app.PDBFile(str(run / "transition_forward_1.pdb"))
    picked = np.linspace(0, pdb.getNumFrames() - 1, 5).round().astype(int)
    interval = -(-case.steps // ONE_WAY_FRAMES) * case.system.dynamics.time_step / 1000  # ps
    rmsd = Rmsd.of_heavy_atoms([atom.element for atom in atoms], case.target)
    bonds = np.array([b for b in BondGraph(case.molecule).bonds if set(b) <= set(rmsd.atoms)])
    backbone = np.array([atom.name in ("N", "CA", "C") for atom in atoms])
    thick, colours = backbone[bonds].all(axis=1), colormaps["viridis"](bonds[:, 0] / len(atoms))

    # Seen along the normal of the folded backbone's plane, with its longest axis upright.
    target = case.target.reshape(-1, 3) - case.target.reshape(-1, 3)[backbone].mean(axis=0)
    plane = np.linalg.svd(target[backbone])[2][[1, 0]].T
    figure, left = Figure(figsize=(7.2, 2.1)), 0.0
    ax = figure.add_axes((0, 0.2, 1, 0.8))
    for n in picked:
        x = 10 * pdb.getPositions(asNumpy=True, frame=n)._value
        xy = superposed(x, target) @ plane
        xy[:, 0] += left - xy[rmsd.atoms, 0].min()
        ax.add_collection(LineCollection(list(xy[bonds[~thick]]), colors="0.7", linewidths=0.8))
        chain = list(xy[bonds[thick]])
        ax.add_collection(LineCollection(chain, colors=colours[thick], lw=3, capstyle="round"))
        text = f"{n * interval:.1f} ps\nRMSD {rmsd.at(x.reshape(1, -1)).value.item():.1f} Å"
        middle, left = (left + xy[rmsd.atoms, 0].max()) / 2, xy[rmsd.atoms, 0].max() + 5
        ax.text(middle, 0, text, ha="center", va="top", transform=ax.get_xaxis_transform())
    ax.autoscale()
    ax.set_aspect("equal", "datalim")
    ax.set_axis_off()
    figure.savefig(out, dpi=100)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("run", type=Path)
    parser.add_argument("out", type=Path)
    draw(**vars(parser.parse_args()))
