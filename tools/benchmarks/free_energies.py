"""`diffsim free-energy` beside independent references: python tools/benchmarks/free_energies.py"""

import math
import statistics
from dataclasses import replace
from pathlib import Path

import numpy as np
from jobs import Found, run_cases, table, with_error
from models import MODELS
from openmm_metadynamics import Rival, estimates
from recipe import inputs, train

from diffsim_tools import estimate_free_energy, find_bias, find_free_energy
from langevin import KB

KT = KB * 300
BASINS = {"alanine": (1, 0, 2.3)}
MIRROR_IMAGES = "tetrahydropyran", "difluorobiphenyl"
RIVALS = {
    "alanine": Rival([0, 1], factor=10, seconds=100),
    "methylcyclohexane": Rival(["ring"], factor=12, seconds=200),
    "proline": Rival([(1, 5, 7, 16), (6, 16, 18, 20)], factor=20, seconds=300),
}
REFERENCE_RUNS, SEEDS = 3, 100
CASES = ["three-hole", "coverage", *MIRROR_IMAGES, *RIVALS]


def molecule(name: str, out: Path) -> Found:
    words, basin = inputs(name, out), BASINS.get(name)
    found = find_free_energy(folder := train(words, out, "--levelling-only"), basin=basin)
    reference, source = "0", "Mirror images"
    if rival := RIVALS.get(name):
        ends = [estimates(folder, words, rival, basin, n)[-1][1] for n in range(REFERENCE_RUNS)]
        reference = with_error(statistics.mean(ends), statistics.stdev(ends) / math.sqrt(len(ends)))
        source = f"{len(ends)} runs of metadynamics"
    ours = with_error(found.delta_f, found.delta_f_error)
    return {"row": [name, ours, reference, source, f"{found.force_evaluations / 1e6:.1f}"]}


def three_hole(seeds: int) -> Found:
    """With a barrier of 12 kT, against quadrature."""
    U = replace(MODELS["three-hole"], height=12 * KT / MODELS["three-hole"].barrier)
    x = np.stack(np.meshgrid(*[np.linspace(-3, 3, 700)] * 2), -1).reshape(-1, 2)
    reactant, product = np.bincount(x[:, 0] > 0, np.exp(-U.energy(x) / KT))
    exact, trained = KT * math.log(reactant / product), find_bias(U, U.minima())
    each = [estimate_free_energy(trained.system, trained.bias, seed=seed) for seed in range(seeds)]
    name, ours = "three-hole", with_error(each[0].delta_f, each[0].delta_f_error, 3)
    if seeds > 1:
        held = sum(low < exact < high for low, high in (f.delta_f_interval or (0, 0) for f in each))
        name, ours = f"three-hole, {seeds} seeds", f"{held} of the 95% intervals hold it"
    cost = np.mean([found.force_evaluations for found in each]) / 1e6
    return {"row": [name, ours, f"{exact:.3f}", "Quadrature", f"{cost:.1f}"]}


def run(name: str, out: Path) -> Found:
    if name in ("three-hole", "coverage"):
        return three_hole(SEEDS if name == "coverage" else 1)
    return molecule(name, out)


def report(ended: dict[str, Found]) -> None:
    heading = "Case", "ΔF", "Reference", "From", "Evaluations, 10⁶"
    table(heading, [found["row"] for found in ended.values()])


if __name__ == "__main__":
    run_cases(__doc__, CASES, run, report, quick=["three-hole", *MIRROR_IMAGES])
