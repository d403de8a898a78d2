"""What each form of an exported bias costs: python tools/benchmarks/exports.py

The bias is a trained one over three dihedrals of paracetamol. A step in OpenMM has no other force,
and one in PLUMED is a frame of `plumed driver`, by PLUMED's own wall-clock timers.
"""

import re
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
STEPS = 2000


def in_openmm(form: str, frame: np.ndarray) -> tuple[float, float]:
    """CPU seconds for a step, and to make the Context."""
    system = openmm.System()
    for _ in frame:
        system.addParticle(12)
    system.addForce(openmm_force(RUN, form))
    integrator, started = openmm.VerletIntegrator(1e-5), time.process_time()
    context = openmm.Context(system, integrator, openmm.Platform.getPlatform("Reference"))
    start = time.process_time() - started
    context.setPositions(frame)
    return cpu_seconds(partial(integrator.step, STEPS))[0] / STEPS, start


def in_plumed(form: str, frames: np.ndarray) -> tuple[float, float]:
    """Seconds for a step, and to start.

    A difference of two whole runs would lose a table's step in the noise of reading its grid.
    """
    plumed = shutil.which("plumed", path=Path(sys.executable).parent) or "plumed"
    with tempfile.TemporaryDirectory() as folder:
        export_plumed(RUN, Path(folder, "bias.dat"), form)
        with open(Path(folder, "frames.xyz"), "w", encoding="utf-8") as xyz:
            for x in frames:
                np.savetxt(xyz, x, "X %.4f %.4f %.4f", header=f"{len(x)}\n9 9 9", comments="")
        command = [plumed, "driver", "--ixyz", "frames.xyz", "--plumed", "bias.dat"]
        log = subprocess.check_output(command, cwd=folder, encoding="utf-8")
    # The log ends with the total time, and then that of each numbered stage of a step.
    timers = re.findall(r"(?m)^PLUMED: (?:\d [A-Z].*?)? +\d+ +([\d.]+)(?: +[\d.]+){3}$", log)
    total, *stages = map(float, timers)
    return sum(stages) / len(frames), total - sum(stages)


if __name__ == "__main__":
    well = load_case(RUN).system.wells[0].frames
    frames = np.resize(well, (STEPS, well.shape[1] // 3, 3)) / NM
    costs = {("OpenMM", f): in_openmm(f, frames[0]) for f in ("python", "network", "table")}
    costs |= {("PLUMED", f): in_plumed(f, frames) for f in ("matrix", "scalar", "table")}
    rows = [
        [program, f"`{form}`", f"{step * 1e6:.0f}", f"{start:.1f}"]
        for (program, form), (step, start) in costs.items()
    ]
    table(("Program", "Form", "µs a step", "Seconds to start"), rows)
