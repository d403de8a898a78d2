"""A reference for `diffsim example water`, with no bias of ours.

In the example's box, OpenMM's own well-tempered metadynamics builds a bias on φ and ψ. That bias is
then held fixed, and the frames under it are reweighted. So that it checks our estimator too, the
error is a bootstrap over blocks.
"""

import argparse
import math
import time
from pathlib import Path
from typing import Any

import numpy as np
import openmm
from diffsim_tools.examples import water
from openmm import app, unit

from descriptors import Dihedrals
from langevin import KB

PSI = 6, 8, 14, 16
FACTOR, HEIGHT, WIDTH, GRID = 8, 1.2, 0.35, 60  # the bias factor, kJ/mol, radians and points
BLOCKS = 16


def variable(atoms: tuple[int, ...]) -> Any:
    force = openmm.CustomTorsionForce("theta")
    force.addTorsion(*atoms)
    return app.BiasVariable(force, -math.pi, math.pi, WIDTH, True, GRID)


def delta_f(phi: np.ndarray, energy: np.ndarray) -> tuple[float, float]:
    kT, inside = KB * water.TEMPERATURE, (0 < phi) & (phi < 2.3)
    weights = np.exp((energy - energy.max()) / 4.184 / kT)
    blocks = np.array_split(np.stack([weights * inside, weights * ~inside], axis=1), BLOCKS)
    sums = np.array([block.sum(axis=0) for block in blocks])
    drawn = sums[np.random.default_rng(0).integers(BLOCKS, size=(2000, BLOCKS))].sum(axis=1)
    value = -kT * np.log(sums[:, 0].sum() / sums[:, 1].sum())
    return value, float(kT * np.log(drawn[:, 0] / drawn[:, 1]).std())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--building", type=float, default=0.3, help="ns (default: 0.3)")
    parser.add_argument("--sampling", type=float, default=1.5, help="ns (default: 1.5)")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--out", type=Path, default=Path("runs/water_reference"))
    args, begun = parser.parse_args(), time.process_time()

    box, system = water.solvated(water.write_structures(args.out)[0], args.seed)
    variables = [variable(water.PHI), variable(PSI)]
    temperature, height = water.TEMPERATURE * unit.kelvin, HEIGHT * unit.kilojoule_per_mole
    hills = app.Metadynamics(system, variables, temperature, FACTOR, height, water.STRIDE)
    simulation = water.settled(box, system, args.seed)
    hills.step(simulation, round(1000 * args.building / water.STEP))
    group = system.getForce(system.getNumForces() - 1).getForceGroup()
    frames, energies = water.record(simulation, args.sampling, group)
    np.savez(args.out / "frames.npz", frames=frames, energies=energies)

    phi = Dihedrals([water.PHI], water.ATOMS).at(frames.reshape(len(frames), -1)).value[:, 0]
    print("ΔF = {:.2f} ± {:.2f} kcal/mol".format(*delta_f(phi, energies)), end=", ")
    print(f"for {(time.process_time() - begun) / 60:.1f} minutes of one core")


if __name__ == "__main__":
    main()
