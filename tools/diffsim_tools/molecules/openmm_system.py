"""A molecule from an OpenMM System: in our force field's tables if they can hold every term, and
otherwise with OpenMM as its engine. No term is dropped."""

import logging
from typing import Any

import numpy as np

from diffsim_tools.engines.adapter import EnginePotential
from diffsim_tools.engines.native import check_against
from diffsim_tools.engines.openmm import OpenMM
from diffsim_tools.engines.system_tables import (
    Lacking,
    angle_rows,
    bond_rows,
    parameters_of,
    rows_of,
)
from diffsim_tools.engines.system_xml import write_system
from diffsim_tools.errors import InputError, require
from diffsim_tools.molecules.bond_graph import bond_lengths
from diffsim_tools.molecules.ff19sb import topology_of
from diffsim_tools.molecules.geometry import Bond
from diffsim_tools.molecules.molecule import Atom, Molecule
from forcefield import Parameters

log = logging.getLogger(__name__)


def masses_of(system: Any) -> np.ndarray:
    return rows_of(lambda n: [system.getParticleMass(n)], system.getNumParticles(), 1)[:, 0]


def _forces(system: Any, kind: str) -> list[Any]:
    return [force for force in system.getForces() if type(force).__name__ == kind]


def _charges(force: Any) -> np.ndarray:
    return rows_of(force.getParticleParameters, force.getNumParticles(), 3)[:, 0]


def total_charge(system: Any) -> float | None:
    totals = [_charges(force).sum() for force in _forces(system, "NonbondedForce")]
    return round(float(sum(totals)), 2) + 0.0 if totals else None  # and never −0


def bonds_of(system: Any) -> dict[Bond, float]:
    """The harmonic bonds, each with its length at rest."""
    bonds = [row for force in _forces(system, "HarmonicBondForce") for row in bond_rows(force)]
    angles = [row for force in _forces(system, "HarmonicAngleForce") for row in angle_rows(force)]
    lengths = bond_lengths(np.array(bonds), np.array(angles))
    if not all(0 <= i < j < system.getNumParticles() for i, j in lengths):
        raise InputError("the system has bonds to atoms that it lacks; build it again")
    return lengths


def check_system(system: Any) -> None:
    """Refuse what our dynamics cannot run, whoever computes the forces."""
    atoms = system.getNumParticles()
    if any(system.isVirtualSite(n) for n in range(atoms)) or not masses_of(system).min() > 0:
        raise InputError(
            "the system has virtual sites or massless atoms, which are not implemented; "
            "use a force field without them"
        )
    if system.getNumConstraints():
        raise InputError(
            f"the system has {system.getNumConstraints()} constraints, which are not implemented; "
            "create it with constraints=None and rigidWater=False"
        )
    for force in system.getForces():
        if force.usesPeriodicBoundaryConditions():
            raise InputError(
                f"the system's {type(force).__name__} is periodic, and a box is not implemented; "
                "create it with nonbondedMethod=NoCutoff"
            )


def has_solvent(system: Any) -> bool:
    return any("GB" in (k := type(f).__name__) or "Kirkwood" in k for f in system.getForces())


def add_implicit_solvent(
    system: Any, atoms: tuple[Atom, ...], bonds: list[Bond], dielectric: float
) -> None:
    """OBC2 with the radii of OpenMM's implicit/obc2.xml."""
    openmm = require("openmm", "openmm")
    obc2 = require("openmm.app.internal.customgbforces", "openmm").GBSAOBC2Force
    if len(nonbonded := _forces(system, "NonbondedForce")) != 1 or (
        nonbonded[0].getNonbondedMethod() != openmm.NonbondedForce.NoCutoff
    ):
        raise InputError(
            "`solvent` needs a system whose charges are in one NonbondedForce with no cutoff; "
            "add the solvent when you create the System"
        )
    force = openmm.GBSAOBCForce()
    force.setSolventDielectric(dielectric)
    standard = obc2.getStandardParameters(topology_of(atoms, [list(range(len(atoms)))], bonds))
    for charge, (radius, scale) in zip(_charges(nonbonded[0]), standard, strict=True):
        force.addParticle(charge, radius, scale)
    system.addForce(force)


def molecule_of(
    system: Any, atoms: tuple[Atom, ...], bonds: list[Bond], xyz: np.ndarray
) -> Molecule:
    """As a last guard, our energy and forces must be OpenMM's."""
    engine, masses, x = OpenMM.of(write_system(system)), masses_of(system), xyz.ravel()
    probe = x + np.random.default_rng(0).normal(0, 0.02, (1, x.size))  # off any singular symmetry
    if not all(np.isfinite(y).all() for y in EnginePotential(engine).energy_and_gradient(probe)):
        raise InputError("OpenMM gives the system no finite energy; check its parameters")
    try:
        molecule = Molecule(atoms, masses, parameters_of(system), x)
    except Lacking:
        if engine.lacking:
            log.info(
                f"The forces come from OpenMM, as our faster force field has no {engine.lacking}. "
                f"Each costs about {engine.cost:.0f} µs."
            )
        engine.native(x)  # with a solvent that is ours, this is the guard
        return Molecule(atoms, masses, Parameters(len(atoms)), x, engine, tuple(bonds))
    check_against(engine, molecule.potential, x, "OpenMM")
    return molecule
