"""One table of all the long-lived states: what sets each apart, and its population."""

from typing import Any

import numpy as np

from descriptors import difference
from diffsim_tools.analysis.basins import Clustering
from diffsim_tools.analysis.free_energy import FreeEnergy
from diffsim_tools.case import Case
from diffsim_tools.states import SIDES, widths


def state_table(
    case: Case, found: FreeEnergy, kT: float
) -> tuple[list[dict[str, Any]], np.ndarray]:
    """A row and a frame for each state, the most populated first. Free energies are in kcal/mol
    above that of the state with the reactant's well."""
    samples = found.samples
    if found.warnings:
        return [], samples.x[:0]
    clustering = Clustering(case, samples.xi, samples.weights, np.arange(len(case.labels)))
    label, centres = clustering.basins.label[clustering.point], clustering.centres

    def populations(weights: np.ndarray) -> np.ndarray:
        return np.bincount(label, weights, len(centres))

    free = samples.estimate(lambda w: kT * np.log(populations(w)[0] / populations(w)))
    held, rows = populations(samples.weights), []
    apart = np.abs(difference(case.descriptor, centres, centres[0]))
    differs = apart > 2 * widths(case.system.wells)
    order = np.argsort(-held)
    for number, n in enumerate(order, 1):
        inside = label == n
        on_sides = np.bincount(found.side[inside].astype(int), samples.weights[inside], 3)
        known = bool(free.error[n] < kT)  # or else its frames are of one or two walkers
        row = {
            "state": number,
            "well": SIDES[n] if n < 2 else None,
            "side": SIDES[on_sides.argmax()] if on_sides.max() > 0.75 * held[n] else "split",
            "population": float(held[n]) if known else None,
            "free_energy": float(free.value[n]) if known else None,
            "free_energy_error": float(free.error[n]) if known else None,
            "descriptors": centres[n].tolist(),
            "differs_from_reactant_in": np.flatnonzero(differs[n]).tolist(),
        }
        rows.append(row)
    return rows, samples.x[clustering.frames[order]]
