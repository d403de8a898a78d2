"""OpenMM's own well-tempered metadynamics, as a reference and as a rival.

It gets the same heavy hydrogens and 3 fs step as our training, and OpenMM's Reference platform,
which for so few atoms is several times faster than its CPU platform.
"""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import openmm
from openmm import app, unit
from scipy.interpolate import interpn

from diffsim_tools.analysis.sides import Range, delta_f, sides
from diffsim_tools.case import Case
from diffsim_tools.molecules.bond_graph import BondGraph
from diffsim_tools.runs.storage import load_case
from diffsim_tools.workflows.train import repartitioned
from langevin import KB

PACE, GRID, WIDTH = 100, 48, 0.3  # steps between hills; points and a hill's width along an angle
Basin = tuple[int, float, float] | None  # as `find_free_energy` takes it


class Rival(NamedTuple):
    variables: list[Any]  # each is a dihedral's four atoms, a descriptor's index, or "ring"
    factor: float  # γ of well-tempered metadynamics
    seconds: float  # of CPU time


def estimates(
    run: Path, inputs: list[str], rival: Rival, basin: Basin, seed: int
) -> list[tuple[float, float]]:
    """CPU seconds and ΔF as they go, for the molecule and the two sides of one of our runs."""
    case, side_of, curve = load_case(run), sides_in(run, basin), []
    atoms = case.descriptor.atoms  # type: ignore[attr-defined]
    variables = [
        variable(ring_of(case) if d == "ring" else [atoms[d] if isinstance(d, int) else d])
        for d in rival.variables
    ]
    for seconds, xi, weights in samples(case, system_of(inputs), variables, rival.factor, seed):
        curve.append((seconds, delta_f(weights, side_of(xi), KB * 300)))
        if seconds > rival.seconds:
            break
    return curve


def sides_in(run: Path, basin: Basin) -> Callable[[np.ndarray], np.ndarray]:
    """The side of each row of descriptors, as `diffsim free-energy` defined it for that run."""
    case = load_case(run)
    if basin:  # a range needs no samples
        none = np.zeros((0, len(case.labels)))
        return sides(case, Range(basin[0] - 1, *basin[1:]), none, none[:, 0]).of
    with np.load(run / "samples.npz") as stored:
        xi, weights = case.descriptor.at(stored["positions"]).value, stored["weights"]
    return sides(case, None, xi, weights).of


def system_of(inputs: list[str]) -> Any:
    """By OpenMM's own readers, from the arguments of `diffsim train`."""
    if "--topology" in inputs:
        return app.AmberPrmtopFile(inputs[-1]).createSystem()
    topology = app.PDBFile(inputs[0]).topology
    system = app.ForceField("amber19/protein.ff19SB.xml").createSystem(topology)
    index = [type(force) for force in system.getForces()].index(openmm.CMAPTorsionForce)
    full, lean = system.getForce(index), openmm.CMAPTorsionForce()  # unused tables cost tenfold
    for n in range(full.getNumTorsions()):
        table, *atoms = full.getTorsionParameters(n)
        lean.addTorsion(lean.addMap(*full.getMapParameters(table)), *atoms)
    system.removeForce(index)
    system.addForce(lean)
    return system


def ring_of(case: Case) -> list[list[int]]:
    """The dihedrals around a molecule's only ring, in order."""
    assert case.molecule
    bonds = [set(bond) for bond in BondGraph(case.molecule).bonds]
    for _ in case.molecule.masses:  # peel off the ends
        bonds = [b for b in bonds if all(sum(atom in c for c in bonds) > 1 for atom in b)]
    ring = list(bonds[0])
    while len(ring) < len(bonds):
        ring += next(b - set(ring) for b in bonds if ring[-1] in b and b - set(ring))
    return [(ring * 2)[n : n + 4] for n in range(len(ring))]


def variable(dihedrals: Sequence[Sequence[int]]) -> Any:
    """One dihedral, or of a ring's their mean with alternating signs: that parts the two chairs."""
    force = openmm.CustomTorsionForce("share * theta")
    force.addPerTorsionParameter("share")
    for n, atoms in enumerate(dihedrals):
        force.addTorsion(*map(int, atoms), [(-1) ** n / len(dihedrals)])
    if len(dihedrals) == 1:
        return app.BiasVariable(force, -math.pi, math.pi, WIDTH, True, GRID)
    return app.BiasVariable(force, -1.5, 1.5, WIDTH / 4, False, 3 * GRID)


def samples(
    case: Case, system: Any, variables: Sequence[Any], factor: float, seed: int
) -> Iterator[tuple[float, np.ndarray, np.ndarray]]:
    """Every 60 ps: the CPU seconds of simulation so far, and the descriptors and the unbiased
    weights of the last two thirds of the frames, under the mean bias of that time."""
    assert case.molecule
    for n, mass in enumerate(repartitioned(case.molecule)):
        system.setParticleMass(n, mass)
    height = factor / 30 * unit.kilocalorie_per_mole
    hills = app.Metadynamics(system, variables, 300 * unit.kelvin, factor, height, PACE)
    integrator = openmm.LangevinMiddleIntegrator(300, 1.0, 0.003)
    integrator.setRandomNumberSeed(seed + 1)
    platform = openmm.Platform.getPlatformByName("Reference")
    simulation = app.Simulation(app.Topology(), system, integrator, platform)
    simulation.context.setPositions(case.system.wells[0].frames[seed].reshape(-1, 3) / 10)
    axes = [np.linspace(v.minValue, v.maxValue, v.gridWidth) for v in variables]

    xi, visited, surfaces, seconds = np.zeros((0, len(case.labels))), [], [], 0.0
    while True:
        frames, started = [], time.process_time()
        for _ in range(200):
            hills.step(simulation, PACE)
            state = simulation.context.getState(getPositions=True)
            frames.append(state.getPositions(asNumpy=True).value_in_unit(unit.angstrom).ravel())
            visited.append(hills.getCollectiveVariables(simulation))
        seconds += time.process_time() - started
        xi = np.concatenate([xi, case.descriptor.at(np.array(frames)).value])
        kept = slice(len(xi) // 3, None)
        surfaces.append(hills.getFreeEnergy().value_in_unit(unit.kilocalorie_per_mole))
        F = np.mean(surfaces[len(surfaces) // 3 :], axis=0).T  # its axes come reversed
        F = interpn(axes, F - F.min(), visited[kept], bounds_error=False, fill_value=None)
        weights = np.exp(-F * (1 - 1 / factor) / (KB * 300))
        yield seconds, xi[kept], weights / weights.sum()
