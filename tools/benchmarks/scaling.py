"""Throughput beside BLAS and OpenMM, and how cost grows with workers, replicas and atoms."""

import functools
import math
import pickle
import sys
import tempfile
import time
import tracemalloc
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from shared import REPLICAS, build, clock, in_turns

from array_module import place, replicas_last
from bookkeeping import Block, Map
from diffsim import Langevin, Settings, explore, train
from diffsim_tools.molecules.molecule import alanine_dipeptide

sys.path.append(str(Path(__file__).parents[1] / "scripts"))


def matrix_share(rounds: int) -> None:
    mlp: Any = place(build("5D")[1].f, np)
    x, square = np.ones((300, 5), np.float32, order="F"), np.ones((1500, 1500), np.float32)
    a, b = in_turns(
        rounds,
        lambda: clock(lambda: [mlp.gradient(x) for _ in range(50)]),
        lambda: clock(lambda: square @ square),
    )
    ours, peak = 50 * 4 * 300 * sum(W.size for W, _ in mlp.mlp.layers()) / a, 2 * 1500**3 / b
    print(
        f"The 5D network's gradient runs at {np.median(ours / peak):.0%} of one core's float32 "
        f"matrix-product rate of {np.median(peak) / 1e9:.0f} GFLOP/s"
    )


def openmm_alanine() -> Any:
    """An integrator on the Reference platform. Unused CMAP tables would slow it tenfold."""
    import openmm
    from openmm import app
    from peptides import FF19SB, capped_topology

    system = app.ForceField(FF19SB).createSystem(capped_topology(["ALA"]), removeCMMotion=False)
    index = [type(force) for force in system.getForces()].index(openmm.CMAPTorsionForce)
    full, lean = system.getForce(index), openmm.CMAPTorsionForce()
    table, *atoms = full.getTorsionParameters(0)
    lean.addTorsion(lean.addMap(*full.getMapParameters(table)), *atoms)
    system.removeForce(index)
    system.addForce(lean)
    reference = openmm.Platform.getPlatformByName("Reference")
    context = openmm.Context(system, openmm.LangevinIntegrator(300, 0.1, 0.001), reference)
    context.setPositions(alanine_dipeptide()[1][0].reshape(-1, 3) / 10)
    return context


def epochs(rounds: int, pool: Map) -> None:
    (system, bias), context = build("alanine", paper=False), openmm_alanine()
    default = Settings(4000, 1, REPLICAS)

    def epoch(settings: Settings, map: Map) -> float:
        """Seconds for each force evaluation."""
        started = time.perf_counter()
        row = next(train(system, place(bias, np, float), settings, map=map))
        return (time.perf_counter() - started) / row["force_evaluations"]

    openmm, one, two = in_turns(
        rounds,
        lambda: clock(lambda: context.getIntegrator().step(50_000)) / 50_000,
        lambda: epoch(default, map),
        lambda: epoch(default, pool),
    )
    print(
        f"A default alanine epoch on one core takes {np.median(one) * 1e6:.1f} µs a force "
        f"evaluation, OpenMM {np.median(openmm) * 1e6:.1f} µs: "
        f"a ratio of {np.median(openmm / one):.1f}"
    )
    print(f"Two workers are {np.median(one / two):.2f} times as fast as one")
    short = replace(default, steps=400)
    few, many = in_turns(
        rounds, lambda: epoch(short, pool), lambda: epoch(replace(short, replicas=6000), pool)
    )
    print(f"Ten times the replicas take {10 * np.median(many / few):.1f} times as long")


def traffic() -> None:
    settings = Settings(1400, 1)
    task = *build("alanine", paper=False), settings, Block(0, 64, (0,))
    sent, back = len(pickle.dumps(task)), len(pickle.dumps(out := explore(*task)))
    print(
        f"An alanine task is {sent / 1e3:.0f} kB out "
        f"and {back / (out.hvps.sum() / settings.window) / 1e3:.1f} kB back a window"
    )


def molecule_size(rounds: int) -> None:
    from peptides import write_pdb

    from diffsim_tools import load_molecule

    with tempfile.TemporaryDirectory() as folder:
        write_pdb(path := Path(folder, "chain.pdb"), ["ALA"] * 21, [-140, 155] * 21)
        molecules = alanine_dipeptide()[0], load_molecule(path)
    steps, peaks = [], []
    for molecule in molecules:
        x = replicas_last(np.tile(molecule.positions, (32, 1)))
        U, dynamics, x = place(
            (molecule.potential, Langevin(molecule.masses.repeat(3), 300, 1), x), np
        )
        steps.append(functools.partial(dynamics.step, U, x, 0 * x, 0 * x))
        tracemalloc.start()
        steps[-1]()
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    small, large = in_turns(10 * rounds, *(functools.partial(clock, step) for step in steps))
    print(
        f"From 22 atoms to 222 the pairs grow {math.comb(222, 2) / math.comb(22, 2):.0f}-fold, "
        f"a step's time {np.median(large / small):.0f}-fold "
        f"and its memory {peaks[1] / peaks[0]:.0f}-fold (32 replicas)"
    )
