"""A trained bias as an OpenMM Force. docs/export.md compares the three forms."""

import functools
import os
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from bias import PeriodicNetwork
from diffsim_tools.engines.system_tables import KJ, NM
from diffsim_tools.errors import InputError, require
from diffsim_tools.export.custom_forces import network_force, table_force
from diffsim_tools.export.one_frame import OneFrame
from diffsim_tools.export.periodic import Unwrapper
from diffsim_tools.export.source import Source, load_source, warn_if_crossing
from potentials import Potential, Sum

NAME = "diffsim"
OnPositions = Callable[[np.ndarray], tuple[float, np.ndarray]]  # nm to kJ/mol and kJ/mol/nm


def openmm_force(
    run_dir: str | os.PathLike[str],
    form: str = "python",
    *,
    bias: str = "crossing",
    atoms: Sequence[int] | None = None,
    topology: Any = None,
) -> Any:
    """The bias for "crossing" or for "sampling", and any restraints, as one Force.

    It acts on the System's first atoms, unless `atoms` gives the index of each of the run's, from
    0, or the molecule is to be found in a `topology`: OpenMM's, or a file.

    The form "python" calls diffsim on each step. "network" and "table" are made of OpenMM's own
    forces, so they serialise with no pickle and then run without diffsim.
    """
    if form not in FORMS:
        raise InputError(f"OpenMM has no {form} form; give `form` one of {', '.join(FORMS)}")
    require("openmm", "openmm")
    force = FORMS[form](load_source(run_dir, bias, atoms, topology, in_python=form == "python"))
    force.setName(NAME)
    warn_if_crossing(bias)
    return force


def python_force(source: Source) -> Any:
    import openmm

    if not hasattr(getattr(openmm, "PythonForce", None), "setParticles"):
        raise InputError('this needs OpenMM 8.6 or later; run: pip install --upgrade "openmm>=8.6"')
    compute: OnPositions
    if source.periodic and isinstance(source.bias.f, PeriodicNetwork) and not source.restraint:
        compute = OneFrame(source)
    else:
        potential = Sum(source.bias, source.restraint) if source.restraint else source.bias
        compute = functools.partial(_any_potential, potential)
    force = openmm.PythonForce(functools.partial(_on_state, compute, source.unwrapper()))
    # This also keeps the GPU platforms from unwrapping a subset, which some releases do wrongly.
    force.setUsesPeriodicBoundaryConditions(True)
    force.setParticles(source.place)
    return force


def _on_state(compute: OnPositions, unwrapper: Unwrapper, state: Any) -> tuple[float, np.ndarray]:
    # A State's lengths are in nm. Asking for that unit, or for the box, costs as much as the bias.
    positions = state.getPositions(asNumpy=True)._value
    if unwrapper.is_split(positions):
        positions = unwrapper.unwrapped(positions, state.getPeriodicBoxVectors(asNumpy=True)._value)
    return compute(positions)


def _any_potential(U: Potential, positions: np.ndarray) -> tuple[float, np.ndarray]:
    x = NM * positions.reshape(1, -1)
    return KJ * float(U.energy(x)[0]), -KJ * NM * U.gradient(x).reshape(-1, 3)


FORMS = {"python": python_force, "network": network_force, "table": table_force}
