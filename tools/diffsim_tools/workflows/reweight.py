"""Reweight the frames that OpenMM or PLUMED made under an exported bias."""

import logging
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from diffsim_tools.analysis.bins import in_pieces
from diffsim_tools.analysis.reweighting import Reweighted, reweighted
from diffsim_tools.engines.system_tables import KJ, NM
from diffsim_tools.errors import InputError, brief, require
from diffsim_tools.export.source import Source, load_source
from diffsim_tools.runs.storage import load_bias, load_case, load_flat_bias
from diffsim_tools.workflows.equilibrium import check_positive
from diffsim_tools.workflows.free_energy import basin_range
from langevin import KB

log = logging.getLogger(__name__)


def reweight(
    run_dir: str | os.PathLike[str],
    frames: Any,
    energies: Any,
    *,
    temperature: Any = None,
    basin: Sequence[Any] | None = None,
    atoms: Sequence[int] | None = None,
    topology: Any = None,
    box: Any = None,
) -> Reweighted:
    """Weights and ΔF from a trajectory under a run's exported bias, in the order of time.

    `frames` are positions as (frames, atoms, 3), or the run's descriptors as (frames, descriptors).
    `energies` are of the bias alone. All is in nm, radians and kJ/mol, or else in OpenMM's
    quantities. Positions that are wrapped need their `box`: three vectors, or three for each frame.

    `temperature` and `basin` are as in `find_free_energy`, and `atoms` and `topology` as in
    `openmm_force`.
    """
    temperature = _without_unit(temperature)
    check_positive(temperature=temperature)
    basin = basin and [_without_unit(item) for item in basin]
    folder = Path(run_dir)
    flat = load_flat_bias(folder)
    source = load_source(folder, "sampling" if flat else "crossing", atoms, topology)
    case, B = load_case(folder), _numbers(energies, "energies") / KJ
    xi, warnings = _descriptors(source, _numbers(frames, "frames"), box)
    if B.shape != (len(xi),):
        raise InputError(f"there are {len(xi)} frames; give `energies` one number for each")
    if len(B) < 2:
        raise InputError("there are too few frames for an error; give a whole trajectory")

    kT = KB * (temperature or case.system.dynamics.temperature)
    ours = (in_pieces(bias.f.energy, xi) for bias in (source.bias, load_bias(folder)))
    if not any(_agrees((B - energy) / kT, bool(source.restraint)) for energy in ours):
        warnings.append(
            "the `energies` are not the run's bias at these `frames`: give those of the bias "
            "alone, in kJ/mol, and check the order of the frames, `atoms` and `box`"
        )
    found = reweighted(case, xi, B, kT, basin_range(case, basin) if basin else None, warnings)
    for warning in found.warnings:
        log.warning(f"Warning: no ΔF is given; {warning}")
    return found


def _without_unit(value: Any) -> Any:
    """An OpenMM quantity in nm, radians, kJ/mol or K."""
    if not hasattr(value, "value_in_unit_system"):
        return value
    return value.value_in_unit_system(require("openmm.unit", "openmm").md_unit_system)


def _numbers(given: Any, name: str) -> np.ndarray:
    try:
        numbers = np.array([_without_unit(row) for row in _without_unit(given)], float)
    except (TypeError, ValueError) as error:
        raise InputError(f"cannot read `{name}` ({brief(error)}); give an array") from error
    if not np.isfinite(numbers).all():
        raise InputError(f"not all of `{name}` is finite; cut the trajectory before it blew up")
    return numbers


def _descriptors(source: Source, frames: np.ndarray, box: Any) -> tuple[np.ndarray, list[str]]:
    """ξ of each frame, in radians or Å, and any reason to distrust it."""
    if frames.ndim == 1 and source.size == 1:
        frames = frames[:, None]
    if frames.shape[1:] == (source.size,):
        return np.angle(np.exp(1j * frames)) if source.periodic else NM * frames, []
    if frames.shape[2:] != (3,) or frames.shape[1] <= max(source.place):
        raise InputError(
            f"`frames` has the shape {frames.shape}; give positions as (frames, at least "
            f"{max(source.place) + 1} atoms, 3), or descriptors as (frames, {source.size})"
        )
    x = frames[:, source.place]
    if box is not None:
        unwrap = source.unwrapper().unwrapped
        x = np.array([unwrap(*pair) for pair in zip(x, _boxes(box, len(x)), strict=True)])
    xi = in_pieces(lambda x: source.descriptor.at(x).value, NM * x.reshape(len(x), -1))
    wrong = (
        "the `frames` lack the molecule's bonds: check `atoms` or `topology`, `box` and the unit"
    )
    return xi, [] if source.has_bonds(x) else [wrong]


def _boxes(box: Any, count: int) -> np.ndarray:
    vectors = _numbers(box, "box")
    if vectors.shape in ((3, 3), (count, 3, 3)):
        widths = vectors.diagonal(axis1=-2, axis2=-1)
        if (widths > 0).all() and np.allclose(np.triu(vectors, 1), 0, atol=1e-5):
            return np.broadcast_to(vectors, (count, 3, 3))
    raise InputError(
        "that is no `box`; give three vectors as rows, the first along x and the second in the xy "
        "plane, or three for each frame"
    )


def _agrees(excess: np.ndarray, restrained: bool) -> bool:
    """Whether reported energies are ours, given their excess in kT. A constant is harmless, a
    table is a little off, and a reaction's restraints may add to some."""
    off = excess - np.median(excess)
    return bool(np.quantile(-off if restrained else abs(off), 0.995) < 0.25)
