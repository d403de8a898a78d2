"""Measure diffsim beside JAX and OpenMM: python benchmarks/run.py

Every figure is the median over rounds in which the rivals take turns, so that a change in the
machine's load reaches both. It needs: pip install -e ".[benchmark]"
"""

import argparse
import functools
import math
import multiprocessing
import resource
import sys
import tempfile
import time
import tracemalloc
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from adjoint import minibatch_update, partial_adjoints
from array_module import place, replicas_last
from bias import Bias, GaussianGrid, Network, PeriodicNetwork
from descriptors import Dihedrals
from diffsim import Block, Langevin, Settings, System, blocks, explore, fit_wells, train
from diffsim_tools.molecule import alanine_dipeptide
from diffsim_tools.workers import Map, parallel_map
from mlp import Adam
from potentials import MuellerBrown, MuellerBrown5D

sys.path.append(str(Path(__file__).parents[1] / "scripts"))
REPLICAS, BATCHES = 600, 100
STEPS = {"2D": 2000, "5D": 200, "alanine": 100}


def build(name: str, paper: bool = True) -> tuple[System, Bias]:
    """One of the three systems, with a bias that is not flat."""
    U: Any
    if name == "alanine":
        from diffsim_examples.alanine import DIHEDRALS

        (molecule, minima), xi = alanine_dipeptide(), Dihedrals(list(DIHEDRALS.values()), 22)
        U, dynamics = molecule.potential, Langevin(molecule.masses.repeat(3), 300, 0.1)
        shape = (50, math.pi / 10, [150] * 3) if paper else (16, math.pi / 8, [32, 32])
        bias = Bias(PeriodicNetwork(5, *shape), xi)
    elif name == "5D":
        U, dynamics = MuellerBrown5D(), Langevin(np.full(5, 0.01), 300, 1)
        minima, bias = U.minima, Bias(Network([32, 0, 20, 0, 0], 11, [150] * 4))
    else:
        U, dynamics = MuellerBrown(), Langevin(np.full(2, 0.1), 10, 0.1, 300)
        minima, bias = U.minima, Bias(GaussianGrid(-10, 55, 50, 3))
    bias.f.theta[:] += np.random.default_rng(0).normal(0, 0.01, len(bias.f.theta))
    wells = fit_wells(U, replace(dynamics, friction=10), minima, bias.descriptor, 1400, replicas=16)
    return System(U, dynamics, wells), bias


def clock(work: Callable[[], Any]) -> float:
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


def in_turns(rounds: int, *rivals: Callable[[], float]) -> np.ndarray:
    """Seconds as (rivals, rounds), after a round to warm up."""
    return np.array([[rival() for rival in rivals] for _ in range(rounds + 1)])[1:].T


def forward_block(block: Block) -> float:
    U, dynamics, home, _, rng, noise = block.begin()
    x = replicas_last(home.draw(rng, block.replicas))
    return clock(lambda: dynamics.run(U, x, 0 * x, block.settings.steps, noise))


def adjoint_block(block: Block) -> float:
    U, dynamics, home, _, rng, _ = block.begin()
    x = replicas_last(home.draw(rng, block.replicas))
    frames = replicas_last(np.stack([x] * block.settings.steps))
    return clock(lambda: partial_adjoints(U, dynamics, frames, x, dynamics.dt))


def our_work(name: str, map: Map) -> dict[str, Callable[[], float]]:
    """A step takes as long as the slower of the two blocks, which run at once."""
    system, bias = build(name)
    work = blocks(system, bias, Settings(STEPS[name], 1, REPLICAS), epoch=1)
    xi = bias.descriptor.at(system.wells[0].draw(np.random.default_rng(0), 120 * BATCHES)).value
    f, xi = place((bias.f, xi), np)
    rng = np.random.default_rng(0)
    return {
        "forward step": lambda: max(map(forward_block, work)) / STEPS[name],
        "adjoint step": lambda: max(map(adjoint_block, work)) / STEPS[name],
        "mini-batch update": lambda: (
            clock(lambda: minibatch_update(f, Adam(1e-6), xi, xi, 120, rng)) / BATCHES
        ),
    }


def jax_work(name: str) -> dict[str, Callable[[], float]]:
    """JAX runs on both cores. Where there are two ways to write it, the faster counts."""
    import jax
    import jax_peer as peer

    (system, bias), rng = build(name), np.random.default_rng(0)
    x = np.concatenate([well.draw(rng, REPLICAS // 2) for well in system.wells])
    energies = [peer.model_energy(bias)]
    if name == "alanine":
        energies = [
            peer.molecule_energy(alanine_dipeptide()[0], bias, way) for way in (False, True)
        ]
    theta, start = peer.bias_parameters(bias.f), peer.f32(x.T)
    ours = system.potential.gradient(x) + bias.gradient(x)
    for energy in energies:
        error = np.linalg.norm(np.array(jax.jit(jax.grad(energy, 1))(theta, start)).T - ours)
        assert error < 1e-3 * np.linalg.norm(ours), "the peer does not give our forces"
    frames = peer.f32(np.stack([x.T] * STEPS[name]))
    xi = peer.f32(np.stack([bias.descriptor.at(x[:120]).value.T] * BATCHES))

    def timer(ways: list[Any], count: int, *args: Any) -> Callable[[], float]:
        def seconds(run: Any) -> float:
            return clock(lambda: jax.block_until_ready(run(theta, *args))) / count

        return functools.partial(
            seconds, min(ways, key=lambda run: min(seconds(run), seconds(run)))
        )

    forwards = [peer.forward(energy, system.dynamics, STEPS[name]) for energy in energies]
    adjoints = [peer.adjoint(energy, system.dynamics) for energy in energies]
    return {
        "forward step": timer(forwards, STEPS[name], start, jax.random.key(0)),
        "adjoint step": timer(adjoints, STEPS[name], frames, start),
        "mini-batch update": timer([peer.update(bias.f)], BATCHES, xi, xi),
    }


def peak_memory(name: str, ours: bool) -> float:
    """MB of a fresh process that does all three kinds of work, for all the replicas."""
    for work in (our_work(name, map) if ours else jax_work(name)).values():
        work()
    status = Path("/proc/self/status")
    if status.exists():  # on Linux, getrusage would count the parent's peak too
        return int(status.read_text().split("VmHWM:")[1].split()[0]) / 1e3
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def against_jax(rounds: int, map: Map) -> None:
    print(
        "| 600 replicas, the paper's bias | diffsim | JAX | JAX / diffsim |\n" + "| --- " * 4 + "|"
    )
    for name in STEPS:
        ours, theirs = our_work(name, map), jax_work(name)
        for kind in ours:
            a, b = in_turns(rounds, ours[kind], theirs[kind]) * 1e3
            print(
                f"| {name} {kind} | {np.median(a):.2f} ms | {np.median(b):.2f} ms "
                f"| {np.median(b / a):.2f} |",
                flush=True,
            )
        with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
            a, b = pool.map(peak_memory, [name] * 2, [True, False])
        print(f"| {name} peak memory | {a:.0f} MB | {b:.0f} MB | {b / a:.2f} |")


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
    import pickle

    block = blocks(*build("alanine", paper=False), Settings(1400, 1, 128), epoch=1)[0]
    sent, back = len(pickle.dumps(block)), len(pickle.dumps(out := explore(block)))
    print(
        f"An alanine task is {sent / 1e3:.0f} kB out "
        f"and {back / out.windows.sum() / 1e3:.1f} kB back a window"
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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=5, help="of each comparison (default: 5)")
    parser.add_argument("--only", choices=["jax", "rest"], help="measure only this half")
    args = parser.parse_args()
    with parallel_map(2) as pool, threadpool_limits(1):
        if args.only != "rest":
            against_jax(args.rounds, pool)
        if args.only != "jax":
            matrix_share(args.rounds)
            epochs(args.rounds, pool)
            molecule_size(args.rounds)
            traffic()


if __name__ == "__main__":
    main()
