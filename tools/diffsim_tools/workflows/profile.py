"""The reaction profile of a run's lowest path: its minima and transition states, in order."""

import logging
from pathlib import Path
from typing import NamedTuple

import numpy as np

from diffsim_tools.case import Case
from diffsim_tools.dynamics.time_step import hessian
from diffsim_tools.molecules.trajectories import pdb_text
from diffsim_tools.network.harmonic import thermal
from diffsim_tools.runs.files import write_json, write_text
from diffsim_tools.states import gap

MINIMUM, TRANSITION_STATE, UNKNOWN = "minimum", "transition state", "not converged"
COLUMNS = 4  # descriptors that are printed, at most

log = logging.getLogger(__name__)


class Point(NamedTuple):
    """Energies are in kcal/mol above the reactant. A scan's top is given none."""

    kind: str
    energy: float | None
    free_energy: float | None  # harmonic
    descriptors: list[float]  # in degrees or Å


def profile_of(case: Case) -> list[Point]:
    assert (molecule := case.molecule)
    path, temperature = case.search.paths[0], case.system.dynamics.temperature
    x, energies = path.frames[path.stationary], path.energies[path.stationary]
    tops = [TRANSITION_STATE if step.converged else UNKNOWN for step in path.steps]
    kinds = [MINIMUM, *(kind for top in tops for kind in (top, MINIMUM))]
    hessians = [hessian(molecule.potential, y) for y in x]
    G = energies + [
        thermal(y, H, molecule.masses, temperature, n % 2).free_energy
        if np.isfinite(H).all()
        else np.nan
        for n, (y, H) in enumerate(zip(x, hessians, strict=True))
    ]
    xi = case.descriptor.at(x).value
    xi = np.degrees(xi) if case.descriptor.periodic else xi
    return [
        Point(kind, None, None, at.tolist())
        if kind == UNKNOWN
        else Point(kind, float(U), float(free) if np.isfinite(free) else None, at.tolist())
        for kind, U, free, at in zip(kinds, energies, G - G[0], xi, strict=True)
    ]


def barriers(points: list[Point]) -> tuple[float, float] | None:
    """The harmonic ΔG‡ forward and backward over the highest transition state, if there is one that
    lies above both ends."""
    G = [point.free_energy for point in points]
    tops = [each for each in G[1::2] if each is not None]
    if not tops or G[-1] is None or max(tops) <= max(G[-1], 0):
        return None
    return max(tops), max(tops) - G[-1]


def write_profile(folder: Path, case: Case) -> list[Point]:
    """Log the profile, and write path.json and path.pdb."""
    assert case.molecule
    path, points = case.search.paths[0], profile_of(case)
    found = barriers(points) if path.highest.converged and path.barriers.min() > 0 else None
    _log_table(case, points)
    if found:
        log.info("The harmonic ΔG‡ is {:.1f} kcal/mol forward and {:.1f} backward".format(*found))
    content = {
        "units": {
            "energy": "kcal/mol",
            "descriptors": "degrees" if case.descriptor.periodic else "Å",
        },
        "labels": case.labels,
        "points": [point._asdict() for point in points],
        "barrier_forward": found and found[0],
        "barrier_backward": found and found[1],
    }
    write_json(folder / "path.json", content)
    write_text(folder / "path.pdb", pdb_text(case.molecule, path.frames[path.stationary]))
    log.info(f"Its structures are the models of {folder / 'path.pdb'}")
    return points


def _log_table(case: Case, points: list[Point]) -> None:
    """With the descriptors in which the wells differ most."""
    shown = np.sort(np.argsort(-gap(case.system.wells).round(1), kind="stable")[:COLUMNS])
    unit, digits = ("degrees", 0) if case.descriptor.periodic else ("Å", 2)
    rivals = len(case.search.paths) - 1
    others = f" ({rivals} more within 3 kT)" * bool(rivals)
    log.info(f"The lowest path{others}, in kcal/mol, with descriptors in {unit}:")
    log.info(f"{'energy':>29}{'harmonic G':>12}" + "".join(f"{n + 1:>7}" for n in shown))
    for n, point in enumerate(points, 1):
        U, G = ("" if value is None else f"{value:z.1f}" for value in point[1:3])
        values = "".join(f"{point.descriptors[c]:z7.{digits}f}" for c in shown)
        log.info(f"{n:>2}  {point.kind:<17}{U:>8}{G:>12}{values}")
