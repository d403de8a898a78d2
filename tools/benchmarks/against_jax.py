"""A forward step, an adjoint step, an update and peak memory, beside `jax_peer`."""

import functools
import multiprocessing
import resource
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
from shared import REPLICAS, build, clock, in_turns

from adjoint import minibatch_update, partial_adjoints
from array_module import place, replicas_last
from bookkeeping import Block, Map, generators, half_in_each_well
from diffsim import System
from diffsim_tools.molecules.molecule import alanine_dipeptide
from mlp import Adam

BATCHES = 100
STEPS = {"2D": 2000, "5D": 200, "alanine": 100}


def forward_block(system: System, steps: int, block: Block) -> float:
    rng, noise = generators(block.seed, "numpy")
    x = replicas_last(system.wells[block.start].draw(rng, block.replicas))
    return clock(lambda: system.dynamics.run(system.potential, x, 0 * x, steps, noise)) / steps


def adjoint_block(system: System, steps: int, block: Block) -> float:
    U, dynamics, rng = system.potential, system.dynamics, np.random.default_rng(block.seed)
    x = replicas_last(system.wells[block.start].draw(rng, block.replicas))
    frames = replicas_last(np.stack([x] * steps))
    return clock(lambda: partial_adjoints(U, dynamics, frames, x, dynamics.dt)) / steps


def our_work(name: str, map: Map) -> dict[str, Callable[[], float]]:
    """A step takes as long as the slower of the two blocks, which run at once."""
    system, bias = build(name)
    ready, work = system.under(bias), half_in_each_well(REPLICAS, 300, (0, 1))
    forward, adjoint = (
        functools.partial(f, ready, STEPS[name]) for f in (forward_block, adjoint_block)
    )
    xi = bias.descriptor.at(system.wells[0].draw(np.random.default_rng(0), 120 * BATCHES)).value
    f, xi = place((bias.f, xi), np)
    rng = np.random.default_rng(0)
    return {
        "forward step": lambda: max(map(forward, work)),
        "adjoint step": lambda: max(map(adjoint, work)),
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
        return int(status.read_text("utf-8").split("VmHWM:")[1].split()[0]) / 1e3
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def table(rounds: int, map: Map) -> None:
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
