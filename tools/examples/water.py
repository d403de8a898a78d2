"""Alanine dipeptide in a box of water. It needs the `openmm` extra.

It trains a bias in implicit water, which is cheap, runs that bias among explicit waters in OpenMM,
and reweights the frames. The result is the free energy of 0 < φ < 2.3 against all other φ.
It takes about 25 minutes on one core.
"""

import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from diffsim_tools import openmm_force, reweight, train_molecule
from diffsim_tools.cli.guard import Bar, command
from diffsim_tools.cli.options import Parser
from diffsim_tools.engines.system_xml import write_system
from diffsim_tools.errors import require
from diffsim_tools.molecules.molecule import alanine_dipeptide
from diffsim_tools.molecules.trajectories import pdb_text
from diffsim_tools.runs.folders import choose_folder

TEMPERATURE, STEP, STRIDE = 300.0, 0.004, 50  # K, ps, and steps between frames
SETTLING = 5000  # steps that are left out, while the water finds its density
ATOMS, PHI = 22, (4, 6, 8, 14)  # the molecule comes first in the box


def write_structures(folder: Path) -> list[Path]:
    molecule, minima = alanine_dipeptide()
    folder.mkdir(parents=True, exist_ok=True)
    for name, x in zip(files := [folder / "beta.pdb", folder / "c7ax.pdb"], minima, strict=True):
        name.write_text(pdb_text(molecule, x[None]), encoding="ascii")
    return files


def solvated(file: Path, seed: int) -> tuple[Any, Any]:
    """A Modeller and a System of the molecule among about 160 TIP3P waters, at 1 bar."""
    import openmm
    from openmm import app, unit

    pdb = app.PDBFile(str(file))
    field = app.ForceField("amber19/protein.ff19SB.xml", "amber19/tip3p.xml")
    box = app.Modeller(pdb.topology, pdb.positions)
    box.addSolvent(field, boxSize=openmm.Vec3(1.8, 1.8, 1.8))
    system = field.createSystem(
        box.topology,
        nonbondedMethod=app.CutoffPeriodic,  # a reaction field, at under half the cost of PME
        nonbondedCutoff=0.8,
        constraints=app.HBonds,
        hydrogenMass=3 * unit.amu,  # which allows the long step
    )
    system = openmm.XmlSerializer.deserialize(write_system(system))  # drops idle tables, for speed
    system.addForce(barostat := openmm.MonteCarloBarostat(1.0, TEMPERATURE, STRIDE))
    barostat.setRandomNumberSeed(seed + 1)
    return box, system


def settled(box: Any, system: Any, seed: int) -> Any:
    import openmm
    from openmm import app

    integrator = openmm.LangevinMiddleIntegrator(TEMPERATURE, 1.0, STEP)
    integrator.setRandomNumberSeed(seed + 1)  # 0 would mean any seed
    simulation = app.Simulation(box.topology, system, integrator)
    simulation.context.setPositions(box.positions)
    simulation.minimizeEnergy(maxIterations=100)
    simulation.context.setVelocitiesToTemperature(TEMPERATURE, seed + 1)
    simulation.step(SETTLING)
    return simulation


def record(simulation: Any, nanoseconds: float, group: int) -> tuple[np.ndarray, np.ndarray]:
    """The molecule's frames in nm, and the energy of a force group at each in kJ/mol."""
    frames, energies = [], []
    for _ in Bar(range(round(1000 * nanoseconds / STEP / STRIDE)), unit="frame"):
        simulation.step(STRIDE)
        state = simulation.context.getState(getPositions=True, getEnergy=True, groups={group})
        frames.append(np.array(state.getPositions(asNumpy=True)[:ATOMS]))
        energies.append(state.getPotentialEnergy()._value)
    return np.array(frames), np.array(energies)


@command
def main(argv: Sequence[str] | None = None) -> None:
    parser = Parser("diffsim example water", __doc__)
    parser.output_flags()
    parser.number("--nanoseconds", float, 0.004, 1e4, "in water (default: 4)", default=4.0)
    options = parser.parse_args(argv)
    require("openmm", "openmm")
    seed, overwrite = options.seed or 0, bool(options.overwrite)
    run = choose_folder("water", options.out, overwrite, False)

    with tempfile.TemporaryDirectory() as scratch:
        beta, c7ax = write_structures(Path(scratch))
        # The bias for sampling is ready after the first stage of training.
        flags = {"seed": seed, "overwrite": overwrite, "levelling_only": True}
        train_molecule(beta, c7ax, run, solvent="implicit", **flags)
        box, system = solvated(beta, seed)

    bias = openmm_force(run, "table", bias="sampling", topology=box.topology)
    bias.setForceGroup(1)  # so that its energy can be read alone
    system.addForce(bias)
    frames, energies = record(settled(box, system, seed), options.nanoseconds, group=1)
    np.savez(run / "water.npz", frames=frames, energies=energies)

    print(reweight(run, frames, energies, basin=("ACE1:C ALA2:N ALA2:CA ALA2:C", 0, 2.3)))
    print(f"The frames and their bias energies are in {run / 'water.npz'}")


if __name__ == "__main__":
    main()
