"""Our hand-written derivatives beside JAX's autodiff of the same physics (jax_peer.py).

python tools/benchmarks/against_jax.py

Both have one core, 600 replicas, float32 and the paper's size of bias.
"""

import os
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from jobs import table
from timing import cpu_seconds

from adjoint import minibatch_update, partial_adjoints
from array_module import place, replicas_last
from bias import Bias
from bookkeeping import generators
from diffsim import System
from diffsim_examples import alanine, mb2d, mb5d
from diffsim_tools.molecules.molecule import alanine_dipeptide
from mlp import Adam

REPLICAS, BATCHES, BATCH = 600, 100, 120
SYSTEMS: dict[str, tuple[Callable[[], tuple[System, Bias]], int]] = {  # and the steps to time
    "2D": (partial(mb2d.build, seed=0), 500),
    "5D": (partial(mb5d.build, seed=0, paper=True), 100),
    "Alanine": (partial(alanine.build, seed=0, paper=True), 50),
}
Work = Callable[[], object]


def our_work(system: System, bias: Bias, x: np.ndarray, steps: int) -> list[Work]:
    ready, (rng, noise) = system.under(bias), generators((0,), "numpy")
    U, dynamics = ready.potential, ready.dynamics
    xi = bias.descriptor.at(np.resize(x, (BATCH * BATCHES, x.shape[1]))).value
    f, xi, x = place((bias.f, xi, x), np)
    x, frames = replicas_last(x), replicas_last(np.stack([x] * steps))
    return [
        lambda: dynamics.run(U, x, 0 * x, steps, noise),
        lambda: partial_adjoints(U, dynamics, frames, x, dynamics.dt),
        lambda: minibatch_update(f, Adam(1e-6), xi, xi, BATCH, rng),
    ]


def jax_work(system: System, bias: Bias, x: np.ndarray, steps: int) -> list[list[Work]]:
    """For each kind of work, every form in which it is written. The fastest will count."""
    import jax
    import jax_peer as peer

    energies = [peer.model_energy(bias)]
    if bias.descriptor.periodic:
        energies = [peer.molecule_energy(alanine_dipeptide()[0], bias, b) for b in (False, True)]
    theta, start = peer.bias_parameters(bias.f), peer.f32(x.T)
    ours = system.potential.gradient(x) + bias.gradient(x)
    for energy in energies:
        error = np.linalg.norm(np.array(jax.jit(jax.grad(energy, 1))(theta, start)).T - ours)
        assert error < 1e-3 * np.linalg.norm(ours), "the peer does not give our forces"
    frames = peer.f32(np.stack([x.T] * steps))
    xi = peer.f32(np.stack([bias.descriptor.at(x[:BATCH]).value.T] * BATCHES))

    def work(compiled: Any, *args: Any) -> Work:
        return lambda: jax.block_until_ready(compiled(theta, *args))

    dynamics, key = system.dynamics, jax.random.key(0)
    return [
        [work(peer.forward(energy, dynamics, steps), start, key) for energy in energies],
        [work(peer.adjoint(energy, dynamics), frames, start) for energy in energies],
        [work(peer.update(bias.f), xi, xi)],
    ]


def row(name: str) -> list[str]:
    (build, steps), rng = SYSTEMS[name], np.random.default_rng(0)
    system, bias = build()
    bias.f.theta[:] += rng.normal(0, 0.01, len(bias.f.theta))  # so that it is not flat
    x = np.concatenate([well.draw(rng, REPLICAS // 2) for well in system.wells])
    both, cells = (work(system, bias, x, steps) for work in (our_work, jax_work)), [name]
    for ours, theirs, count in zip(*both, (steps, steps, BATCHES), strict=True):
        own, *others = cpu_seconds(ours, *theirs) / count * 1e3
        cells.append(f"{own:.2f} / {min(others):.2f}")
    return cells


if __name__ == "__main__":
    if hasattr(os, "sched_setaffinity"):  # JAX starts a thread for each core that it may use
        os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
    heading = "CPU ms, diffsim / JAX", "Forward step", "Adjoint step", "Mini-batch update"
    table(heading, [row(name) for name in SYSTEMS])
