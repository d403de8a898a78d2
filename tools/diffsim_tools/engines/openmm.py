"""The forces of an OpenMM System that the paper's force field alone cannot give.

If all that it adds is an OBC2 solvent they are still ours, and otherwise they are OpenMM's.
"""

import functools
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from diffsim_tools.engines import obc
from diffsim_tools.engines.adapter import Call, Failed, Memory, started
from diffsim_tools.engines.native import check_against, force_field_cost
from diffsim_tools.engines.system_tables import KJ, NM, Lacking, force_field_of
from diffsim_tools.engines.system_xml import checked, read_system
from diffsim_tools.errors import InputError, brief, require
from forcefield import ForceField

# Microseconds for each pair of atoms. Custom forces interpret their formulas, and are far slower.
PAIR_COSTS = {
    "NonbondedForce": 0.03,
    "GBSAOBCForce": 0.17,
    "CustomNonbondedForce": 0.6,
    "CustomGBForce": 9.0,
    "AmoebaMultipoleForce": 5.0,
    "HippoNonbondedForce": 5.0,
}


@dataclass(frozen=True, slots=True)
class OpenMM:
    """A serialised System, on the Reference platform: it is repeatable, and in double precision."""

    system: str = field(repr=False)
    atoms: int
    own_cost: float  # of OpenMM's calls
    fallible = False

    @classmethod
    def of(cls, system: str) -> "OpenMM":
        root = checked(system, "the stored System")
        atoms = len(root.findall("Particles/Particle"))
        kinds = [element.get("type", "") for element in root.iter("Force")]
        per_pair = sum(PAIR_COSTS.get(kind, 0.0) for kind in kinds)
        tables = len(root.findall(".//Maps/Map"))
        return cls(system, atoms, 10 + atoms + 25 * tables + per_pair * atoms * (atoms - 1) / 2)

    @property
    def lacking(self) -> str | None:
        """The term that leaves the forces to OpenMM, or None if they are ours."""
        return found if isinstance(found := _ours(self), str) else None

    @property
    def name(self) -> str:
        return "OpenMM" if self.lacking else "Amber with OBC2"

    @property
    def cost(self) -> float:
        ours = force_field_cost(self.atoms) + obc.solvent_cost(self.atoms)
        return self.own_cost if self.lacking else ours

    def native(self, positions: np.ndarray) -> ForceField | None:
        """Our own force field, if there is one, once it has agreed with OpenMM near `positions`."""
        if isinstance(ours := _ours(self), str):
            return None
        check_against(self, ours, positions, "OpenMM")
        return ours

    def to_json(self) -> dict[str, Any]:
        return {"kind": "openmm", "system": self.system}

    def start(self) -> Call:
        openmm, system = require("openmm", "openmm"), read_system(self.system, "the stored System")
        platform = openmm.Platform.getPlatformByName("Reference")
        try:
            context = openmm.Context(system, openmm.VerletIntegrator(1.0), platform)
        except openmm.OpenMMException as error:
            raise InputError(
                f"OpenMM cannot run the system ({brief(error)}); build it again"
            ) from error
        forces = np.empty((system.getNumParticles(), 3))

        def call(x: np.ndarray, _: Memory) -> tuple[float, np.ndarray]:
            context.setPositions(x.reshape(forces.shape) / NM)
            try:
                state = context.getState(energy=True, forces=True)
            except openmm.OpenMMException as error:  # as when induced dipoles do not converge
                raise Failed(brief(error)) from error
            # This is getForces(asNumpy=True) without its units, which take 15 µs to attach.
            state._getVectorAsNumpy(openmm.State.Forces, forces)
            return state.getPotentialEnergy()._value / KJ, forces.ravel() / (-KJ * NM)

        return call


@functools.lru_cache(maxsize=8)
def _ours(engine: OpenMM) -> ForceField | str:
    started(engine)  # which refuses a System that is not sound
    try:
        return force_field_of(read_system(engine.system, "the stored System"))
    except Lacking as term:
        return str(term)
