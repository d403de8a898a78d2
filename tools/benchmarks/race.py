"""The race with metadynamics, for ΔF on one core: python tools/benchmarks/race.py

Our clock runs through `diffsim train` and `diffsim free-energy`, with no flag but the seed and
the basin. Metadynamics is given its coordinates. Neither method is its own judge.
"""

import time
from pathlib import Path

import numpy as np
from free_energies import BASINS
from jobs import Found, run_cases, table
from openmm_metadynamics import Rival, estimates, sides_in
from recipe import inputs, train
from tempering import delta_f_by_tempering

from diffsim_tools import find_free_energy
from diffsim_tools.runs.storage import load_case

ALANINE = 2.64  # ΔF of 0 < φ < 2.3, from 20 ns of OpenMM
RIVALS = {
    "alanine": {
        "φ and ψ": Rival([0, 1], factor=10, seconds=60),
        "ψ and an amide": Rival([1, (1, 4, 6, 8)], factor=8, seconds=60),  # a poor guess
    },
    # The φ that defines ΔF, and its neighbour. Each ψ rotates freely.
    "trialanine": {"the last two φ": Rival([2, 4], factor=10, seconds=400)},
}
CASES = ["trialanine-0", "tempering", *(f"alanine-{seed}" for seed in range(3))]


def run(case: str, out: Path) -> Found:
    if case == "tempering":
        folder = train(inputs("trialanine", out), out, "--levelling-only")
        side_of = sides_in(folder, BASINS["trialanine"])
        return {"value": delta_f_by_tempering(load_case(folder), side_of)}
    name, seed = case.split("-")
    words, basin, started = inputs(name, out), BASINS[name], time.process_time()
    folder = train(words, out, "--seed", seed)
    ours = find_free_energy(folder, seed=int(seed), basin=basin).delta_f
    curves = {"diffsim": [(time.process_time() - started, np.nan if ours is None else ours)]}
    for label, rival in RIVALS[name].items():
        curve = estimates(folder, words, rival, basin, int(seed))
        curves[f"Metadynamics on {label}"] = [curve[len(curve) // 4], curve[-1]]
    return {"curves": curves}


def report(ended: dict[str, Found]) -> None:
    rows, tempered = [], ended.get("tempering", {}).get("value")
    for name, exact in ("alanine", ALANINE), ("trialanine", tempered):
        runs = [found["curves"] for case, found in ended.items() if case.startswith(name)]
        for method in runs[0] if runs and exact is not None else ():
            for seconds, values in np.array([run[method] for run in runs]).transpose(1, 2, 0):
                errors = ", ".join("none" if np.isnan(v) else f"{v - exact:+.2f}" for v in values)
                rows.append([name, method, f"{seconds.mean():.0f}", errors])
    table(("Molecule", "Method", "CPU seconds", "Error of ΔF, by seed"), rows)


if __name__ == "__main__":
    run_cases(__doc__, CASES, run, report, quick=["alanine-0"])
