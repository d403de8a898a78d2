"""`diffsim free-energy` beside independent references: python tools/benchmarks/free_energies.py"""

import math
import statistics
from pathlib import Path

import numpy as np
from jobs import Found, run_cases, table, with_error
from models import Model, with_barrier
from openmm_metadynamics import Rival, estimates
from recipe import inputs, train

from diffsim_tools import estimate_free_energy, find_bias, find_free_energy
from langevin import KB

KT = KB * 300
BASINS = {"alanine": (1, 0, 2.3), "trialanine": (5, 0, 2.3)}  # the last φ is positive
MIRROR_IMAGES = "tetrahydropyran", "difluorobiphenyl"
RIVALS = {
    "alanine": Rival([0, 1], factor=10, seconds=100),
    "methylcyclohexane": Rival(["ring"], factor=12, seconds=200),
    "proline": Rival([(1, 5, 7, 16), (6, 16, 18, 20)], factor=20, seconds=300),
}
REFERENCE_RUNS = 3
CASES = ["three-hole", *MIRROR_IMAGES, *RIVALS]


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


def exact_delta_f(three_hole: Model) -> float:
    """By quadrature, between x < 0 and x > 0."""
    x = np.stack(np.meshgrid(*[np.linspace(-3, 3, 700)] * 2), -1).reshape(-1, 2)
    reactant, product = np.bincount(x[:, 0] > 0, np.exp(-three_hole.energy(x) / KT))
    return KT * math.log(reactant / product)


def model(name: str) -> Found:
    U = with_barrier(name, 12)
    trained = find_bias(U, U.minima())
    found = estimate_free_energy(trained.system, trained.bias)
    ours, cost = with_error(found.delta_f, found.delta_f_error, 3), found.force_evaluations / 1e6
    return {"row": [name, ours, f"{exact_delta_f(U):.3f}", "Quadrature", f"{cost:.1f}"]}


def run(name: str, out: Path) -> Found:
    return model(name) if name == "three-hole" else molecule(name, out)


def report(ended: dict[str, Found]) -> None:
    heading = "Case", "ΔF", "Reference", "From", "Evaluations, 10⁶"
    table(heading, [found["row"] for found in ended.values()])


if __name__ == "__main__":
    run_cases(__doc__, CASES, run, report, quick=["three-hole", *MIRROR_IMAGES])
