"""Alanine in vacuum under an exported bias, in OpenMM, and then reweighted.

Each seed trains a bias of its own and runs it for a nanosecond. For the bias for sampling, training
stops after ABF. ΔF is that of 0 < φ < 2.3.
"""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np
import openmm
from diffsim_tools.examples.water import write_structures
from openmm import app

from diffsim_tools import openmm_force, reweight, train_molecule
from diffsim_tools.engines.system_xml import write_system

FRAMES, STRIDE, STEP = 5000, 100, 0.002  # and ps


def nanosecond(file: Path, bias: openmm.Force, seed: int) -> tuple[np.ndarray, np.ndarray]:
    pdb, field = app.PDBFile(str(file)), app.ForceField("amber19/protein.ff19SB.xml")
    system = field.createSystem(pdb.topology, constraints=app.HBonds)
    system = openmm.XmlSerializer.deserialize(write_system(system))  # drops idle tables, for speed
    bias.setForceGroup(1)
    system.addForce(bias)
    integrator = openmm.LangevinMiddleIntegrator(300, 1, STEP)
    integrator.setRandomNumberSeed(seed + 1)
    context = openmm.Context(system, integrator, openmm.Platform.getPlatformByName("Reference"))
    context.setPositions(pdb.positions)
    frames, energies = [], []
    for _ in range(FRAMES):
        integrator.step(STRIDE)
        state = context.getState(getPositions=True, getEnergy=True, groups={1})
        frames.append(state.getPositions(asNumpy=True)._value)
        energies.append(state.getPotentialEnergy()._value)
    return np.array(frames), np.array(energies)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--bias", choices=["sampling", "crossing"], default="sampling")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        beta, c7ax = write_structures(Path(scratch))
        for seed in args.seeds:
            run, begun = Path(scratch, str(seed)), time.process_time()
            train_molecule(beta, c7ax, run, seed=seed, levelling_only=args.bias == "sampling")
            trained = time.process_time()
            frames, energies = nanosecond(beta, openmm_force(run, "table", bias=args.bias), seed)
            found = reweight(run, frames, energies, basin=(1, 0, 2.3))
            print(f"Seed {seed}: {found}; {found.basins}")
            print(
                f"  {trained - begun:.0f} s to train, {time.process_time() - trained:.0f} s to run"
            )


if __name__ == "__main__":
    main()
