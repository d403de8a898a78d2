"""What each form of an exported bias costs in OpenMM and PLUMED: python tools/benchmarks/exports.py

Times are CPU times, and medians over rounds in which the forms take turns. The error is that of
the forces on thermal frames of alanine. It needs OpenMM. Unless `--only openmm` is given, it also
needs `pip install plumed`, and PLUMED_KERNEL set to the path of PLUMED's libplumedKernel.
"""

import argparse
import contextlib
import functools
import math
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import openmm
from openmm import unit
from scaling import openmm_alanine
from shared import build, in_turns

from bias import Bias, PeriodicNetwork
from descriptors import Dihedrals
from diffsim_examples.alanine import DIHEDRALS
from diffsim_tools import export_plumed, openmm_force
from diffsim_tools.cli.guard import command
from diffsim_tools.engines.system_tables import KJ, NM
from diffsim_tools.runs.storage import save_bias

STEPS = 300  # in a round


def random_bias(size: int) -> Bias:
    """The default network, with random weights that make it span 15 kcal/mol."""
    f, rng = PeriodicNetwork(size, 16, math.pi / 8, [48, 48]), np.random.default_rng(0)
    W, _ = f.mlp.layers()[-1]
    W[:] = rng.normal(size=W.shape)
    W *= 15 / np.ptp(f.energy(rng.uniform(-math.pi, math.pi, (4000, size))))
    return Bias(f, Dihedrals(list(DIHEDRALS.values())[:size], 22))


def as_first_released(bias: Bias, state: Any) -> tuple[float, np.ndarray]:
    x = np.asarray(state.getPositions(asNumpy=True).value_in_unit(unit.angstrom)).reshape(1, -1)
    return KJ * float(bias.energy(x)[0]), -KJ * NM * bias.gradient(x).reshape(-1, 3)


class InOpenMM:
    """Langevin dynamics of alanine under ff19SB and the bias."""

    def __init__(self, force: Any, platform: str) -> None:
        alanine = openmm_alanine()
        system = openmm.XmlSerializer.clone(alanine.getSystem())
        if force:
            force.setForceGroup(1)
            system.addForce(force)
        integrator, started = openmm.LangevinIntegrator(300, 1, 0.001), time.process_time()
        self.context = openmm.Context(
            system, integrator, openmm.Platform.getPlatformByName(platform)
        )
        self.start = time.process_time() - started

    def forces(self, positions: np.ndarray) -> np.ndarray:
        self.context.setPositions(positions)
        return self.context.getState(getForces=True, groups={1}).getForces(asNumpy=True)._value

    def run(self, frames: np.ndarray) -> None:
        self.context.getIntegrator().step(STEPS)


class InPlumed:
    """PLUMED alone, called as a dynamics program calls it on each step."""

    def __init__(self, run: Path, form: str) -> None:
        import plumed

        export_plumed(run, f"{form}.dat", form)
        self.plumed, self.step, started = plumed.Plumed(), 0, time.process_time()
        self.plumed.cmd("setNatoms", 22)
        self.plumed.cmd("setTimestep", 0.001)
        self.plumed.cmd("setLogFile", f"{form}.log")
        self.plumed.cmd("setPlumedDat", f"{form}.dat")
        self.plumed.cmd("init")
        self.start = time.process_time() - started

    def forces(self, positions: np.ndarray) -> np.ndarray:
        arrays = {"Positions": positions, "Masses": np.ones(22), "Forces": np.zeros((22, 3))}
        arrays |= {"Box": np.zeros((3, 3)), "Virial": np.zeros((3, 3))}
        self.step += 1
        self.plumed.cmd("setStep", self.step)
        for name, array in arrays.items():
            self.plumed.cmd(f"set{name}", array)
        self.plumed.cmd("calc")
        return arrays["Forces"]

    def run(self, frames: np.ndarray) -> None:
        for step in range(STEPS):
            self.forces(frames[step % len(frames)])


def cpu_seconds(work: Callable[[np.ndarray], None], frames: np.ndarray) -> float:
    started = time.process_time()
    work(frames)
    return time.process_time() - started


def compare(rivals: dict[str, Any], bias: Bias, x: np.ndarray, rounds: int) -> None:
    """The first rival is the form of the first release."""
    frames = np.ascontiguousarray(x.reshape(-1, 22, 3) / NM)
    exact = -KJ * NM * bias.gradient(x).reshape(frames.shape)
    errors = [
        np.linalg.norm([rival.forces(frame) for frame in frames] - exact) / np.linalg.norm(exact)
        for rival in rivals.values()
    ]
    turns = (functools.partial(cpu_seconds, rival.run, frames) for rival in rivals.values())
    seconds = in_turns(rounds, *turns) / STEPS
    print("| Form | µs a step | Times as fast | Start, s | Force error |\n" + "| --- " * 5 + "|")
    for (name, rival), own, error in zip(rivals.items(), seconds, errors, strict=True):
        step, ratio = np.median(own) * 1e6, np.median(seconds[0] / own)
        off = "" if name == "no bias" else f"{error:.0e}"
        print(f"| {name} | {step:.0f} | {ratio:.1f} | {rival.start:.1f} | {off} |", flush=True)


@command
def main(argv: Any = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=7, help="of each comparison (default: 7)")
    parser.add_argument("--dihedrals", type=int, nargs="+", default=[3, 5], choices=range(1, 6))
    parser.add_argument("--platform", default="Reference", help="OpenMM's (default: Reference)")
    parser.add_argument("--only", choices=["openmm", "plumed"], help="measure only this program")
    args = parser.parse_args(argv)
    wells = build("alanine", paper=False)[0].wells
    x = np.concatenate([well.frames[:50] for well in wells]).astype(float)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for size in args.dihedrals:
            bias, run, table = random_bias(size), Path(folder), ["table"] if size <= 3 else []
            save_bias(run, bias)
            rivals: dict[str, Any]
            if args.only != "plumed":
                print(f"\n{size} dihedrals in OpenMM, with alanine's own forces")
                first = openmm.PythonForce(functools.partial(as_first_released, bias))
                forces = {form: openmm_force(run, form) for form in ["python", "network", *table]}
                forces = {"first release": first, **forces, "no bias": None}
                rivals = {name: InOpenMM(force, args.platform) for name, force in forces.items()}
                compare(rivals, bias, x, args.rounds)
            if args.only != "openmm":
                print(f"\n{size} dihedrals in PLUMED")
                rivals = {form: InPlumed(run, form) for form in ["scalar", "matrix", *table]}
                compare(rivals, bias, x, args.rounds)


if __name__ == "__main__":
    main()
