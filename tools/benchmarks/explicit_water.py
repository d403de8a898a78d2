"""`diffsim example water`, beside a reference: python tools/benchmarks/explicit_water.py

For the reference, OpenMM's own well-tempered metadynamics builds a bias on φ and ψ in the example's
box. That bias is then held fixed, and the frames under it are reweighted. So that it checks our
estimator too, its error is a bootstrap over blocks.
"""

import math
import os
from pathlib import Path
from typing import Any

import numpy as np
import openmm
from diffsim_tools.examples import water
from jobs import Found, run_cases, table, with_error
from openmm import app, unit

from descriptors import Dihedrals
from diffsim_tools import reweight
from langevin import KB

PSI = 6, 8, 14, 16
FACTOR, HEIGHT, WIDTH, GRID = 8, 1.2, 0.35, 60  # the bias factor, kJ/mol, radians and points
BLOCKS = 16
OURS, BUILDING, SAMPLING = 4.0, 0.3, 1.5  # ns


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


def ours(out: Path, seed: int) -> Found:
    flags = f"--seed {seed} --nanoseconds {OURS} --overwrite".split()
    water.main([*flags, "--out", str(run := out / "run")])
    found = reweight(run, **np.load(run / "water.npz"), basin=(1, 0, 2.3))
    name = "Ours, trained in implicit water"
    return {"name": name, "ns": OURS, "value": found.delta_f, "error": found.delta_f_error}


def metadynamics(out: Path, seed: int) -> Found:
    box, system = water.solvated(water.write_structures(out)[0], seed)
    variables = [variable(water.PHI), variable(PSI)]
    temperature, height = water.TEMPERATURE * unit.kelvin, HEIGHT * unit.kilojoule_per_mole
    hills = app.Metadynamics(system, variables, temperature, FACTOR, height, water.STRIDE)
    simulation = water.settled(box, system, seed)
    hills.step(simulation, round(1000 * BUILDING / water.STEP))
    group = system.getForce(system.getNumForces() - 1).getForceGroup()
    frames, energies = water.record(simulation, SAMPLING, group)
    phi = Dihedrals([water.PHI], water.ATOMS).at(frames.reshape(len(frames), -1)).value[:, 0]
    value, error = delta_f(phi, energies)
    name = "OpenMM's metadynamics on φ and ψ, then frozen"
    return {"name": name, "ns": BUILDING + SAMPLING, "value": value, "error": error}


def run(case: str, out: Path) -> Found:
    return ours(out, seed=0) if case == "ours" else metadynamics(out, seed=1)


def report(ended: dict[str, Found]) -> None:
    rows = [
        [f["name"], f"{f['ns']:g}", with_error(f["value"], f["error"]), f"{f['seconds'] / 60:.0f}"]
        for f in ended.values()
    ]
    table(("Bias", "ns in water", "ΔF", "CPU minutes"), rows)


if __name__ == "__main__":
    os.environ["OPENMM_CPU_THREADS"] = "1"
    run_cases(__doc__, ["ours", "metadynamics"], run, report)
