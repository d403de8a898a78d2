"""What each form of an exported bias costs: python tools/benchmarks/exports.py

The bias is a trained one over three dihedrals of paracetamol. A step in OpenMM has no other force,
and one in PLUMED is a frame of `plumed driver`, less the cost of a frame with no input.
"""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
import openmm
from jobs import table
from timing import cpu_seconds

from diffsim_tools import export_plumed, openmm_force
from diffsim_tools.engines.system_tables import NM
from diffsim_tools.runs.storage import load_case

RUN = Path(__file__).parents[1] / "tests/fixtures/format4/paracetamol"
STEPS = 20_000


def in_openmm(form: str, frame: np.ndarray) -> tuple[float, float]:
    """CPU seconds for a step, and to make the Context."""
    system, steps = openmm.System(), STEPS // 10
    for _ in frame:
        system.addParticle(12)
    system.addForce(openmm_force(RUN, form))
    integrator, started = openmm.VerletIntegrator(1e-5), time.process_time()
    context = openmm.Context(system, integrator, openmm.Platform.getPlatform("Reference"))
    start = time.process_time() - started
    context.setPositions(frame)
    return cpu_seconds(partial(integrator.step, steps))[0] / steps, start


def driver_seconds(folder: Path, file: str, frames: np.ndarray) -> float:
    plumed = shutil.which("plumed", path=Path(sys.executable).parent) or "plumed"
    with open(folder / "frames.xyz", "w", encoding="utf-8") as xyz:
        for frame in frames:
            np.savetxt(xyz, frame, "X %.4f %.4f %.4f", header=f"{len(frame)}\n9 9 9", comments="")
    command, before = [plumed, "driver", "--ixyz", "frames.xyz", "--plumed", file], os.times()
    subprocess.run(command, cwd=folder, check=True, stdout=subprocess.DEVNULL)
    return sum(os.times()[2:4]) - sum(before[2:4])  # of child processes


def in_plumed(form: str | None, frames: np.ndarray) -> np.ndarray:
    """CPU seconds for a frame, and to start."""
    with tempfile.TemporaryDirectory() as scratch:
        (file := Path(scratch, "bias.dat")).touch()
        if form:
            export_plumed(RUN, file, form)
        start, whole = (driver_seconds(file.parent, file.name, x) for x in (frames[:1], frames))
    return np.array([(whole - start) / len(frames), start])


if __name__ == "__main__":
    well = load_case(RUN).system.wells[0].frames
    frames = np.resize(well, (STEPS, well.shape[1] // 3, 3)) / NM
    costs = {
        ("OpenMM", f): np.array(in_openmm(f, frames[0])) for f in ("python", "network", "table")
    }
    idle = in_plumed(None, frames)
    costs |= {("PLUMED", f): in_plumed(f, frames) - idle for f in ("matrix", "scalar", "table")}
    rows = [
        [program, f"`{form}`", f"{step * 1e6:.0f}", f"{max(start, 0):.1f}"]
        for (program, form), (step, start) in costs.items()
    ]
    table(("Program", "Form", "CPU µs a step", "Seconds to start"), rows)
