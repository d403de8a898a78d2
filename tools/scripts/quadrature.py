"""Compare the free energies of a Müller–Brown run with quadrature.

python tools/scripts/quadrature.py RUN [--seeds N]

RUN has had `diffsim free-energy RUN --temperature 300`. With --seeds, that is repeated on a copy
for each seed, to count how often the 95% interval holds the exact ΔF.
"""

import argparse
import json
import shutil
import tempfile
from pathlib import Path

import numpy as np

from diffsim_tools.cli import free_energy
from langevin import KB
from potentials import MuellerBrown

KT = KB * 300


def exact_delta_f() -> float:
    """The basins part along the line through the main saddle, across its unstable direction."""
    U, saddle = MuellerBrown(), np.array([18.827, 17.988])
    x = np.stack(np.meshgrid(*[np.arange(-10, 65, 0.1)] * 2), -1).reshape(-1, 2)
    unstable = np.linalg.eigh(U.hvp(np.array([saddle, saddle]), np.eye(2)))[1][:, 0]
    side = (x - saddle) @ unstable * np.sign(unstable @ [1, -1]) > 0
    weight = np.exp(-U.energy(x) / KT)
    return float(KT * np.log(weight[~side].sum() / weight[side].sum()))


def surface_error(run: Path) -> tuple[float, float]:
    """The RMS error of surface.csv up to 8 kcal/mol, and the share of those bins that it fills."""
    table = np.genfromtxt(run / "surface.csv", delimiter=",", skip_header=1, encoding="utf-8")
    centres, F = table[:, :2], table[:, 2]
    width = [np.diff(np.unique(axis))[0] for axis in centres.T]
    inside = np.stack(np.meshgrid(*[np.linspace(-0.45, 0.45, 10)] * 2), -1).reshape(-1, 2) * width
    P = np.sum([np.exp(-MuellerBrown().energy(centres + d) / KT) for d in inside], axis=0)
    low = P > P.max() * np.exp(-8 / KT)
    error = F[low] + KT * np.log(P[low] / P.max())
    return float(np.sqrt(np.nanmean(error**2))), float(np.isfinite(error).mean())


def report(run: Path) -> bool:
    found, exact = json.loads((run / "free_energy.json").read_text("utf-8")), exact_delta_f()
    rms, share = surface_error(run)
    print(f"ΔF {found['delta_f']} ± {found['delta_f_error']}, exact {exact:.4f}; ", end="")
    print(f"surface {rms:.3f} RMS over {share:.0%} of the bins up to 8 kcal/mol")
    return found["reliable"] and found["delta_f_interval"][0] < exact < found["delta_f_interval"][1]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("run", type=Path)
    parser.add_argument("--seeds", type=int, default=0)
    args, rest = parser.parse_known_args()
    held = 0
    for seed in range(args.seeds):
        with tempfile.TemporaryDirectory() as folder:
            shutil.copytree(args.run, folder, dirs_exist_ok=True)
            free_energy.main([folder, "--temperature", "300", "--seed", str(seed), *rest])
            held += report(Path(folder))
    if args.seeds:
        print(f"The 95% interval held the exact ΔF {held} times in {args.seeds}")
    else:
        report(args.run)
