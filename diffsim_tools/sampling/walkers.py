"""Walkers: replicas that are never restarted, each heading for the well it did not visit last."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from adjoint import partial_adjoints
from array_module import Array, get_module, module_of, place, replicas_last, to_host
from bias import Bias
from bookkeeping import Map, generators
from descriptors import describe, difference
from diffsim import BlowUp, System
from diffsim_tools.sampling.flights import Flat, engine_in, is_fallible
from diffsim_tools.sampling.levelling import Rows, metric, without_puckers
from diffsim_tools.sampling.strain import Rigid
from potentials import Potential, Sum, biased


class Walkers(NamedTuple):
    x: np.ndarray
    p: np.ndarray
    goal: np.ndarray  # 1 for the product, 0 for the reactant

    @classmethod
    def start(cls, system: System, count: int, rng: np.random.Generator) -> "Walkers":
        """From either well in turn."""
        goal = 1 - np.arange(count) % 2
        x = np.concatenate([system.wells[1 - side].draw(rng, 1) for side in goal])
        return cls(x.astype(np.float32), system.dynamics.launch(rng, count).astype("f4"), goal)

    def split(self, most: int) -> list["Walkers"]:
        return [Walkers(*(a[n : n + most] for a in self)) for n in range(0, len(self.x), most)]

    @classmethod
    def join(cls, parts: Sequence["Walkers"]) -> "Walkers":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


@dataclass(frozen=True)
class Round:
    """What walkers do between one fit of the bias and the next."""

    system: System
    bias: Bias
    steps: int
    stride: int  # steps whose forces are averaged into one row, which cancels their vibrations
    window: int  # steps that the adjoint goes back; 0 for no push
    backend: str = "numpy"
    rigid: Rigid | None = None
    puckers: Sequence[tuple[int, int]] = ()  # that are not to be levelled

    @classmethod
    def of(
        cls, system: System, bias: Bias, steps: int, stride: int, window: int, backend: str
    ) -> "Round":
        """About `steps` long. The mean force is the free energy's only near equilibrium, so there
        is at least enough friction to renew the momenta in a round."""
        steps = stride * max(steps // stride, 2)
        friction = max(system.dynamics.friction, 1250 / (steps * system.dynamics.time_step))
        system = replace(system, dynamics=replace(system.dynamics, friction=friction))
        return cls(system, bias, steps, stride, min(window, steps // 2), backend)


class Walked(NamedTuple):
    walkers: Walkers
    rows: Rows
    arrived: np.ndarray
    closest: np.ndarray  # distance to the goal, or 0 on arrival
    lost: int  # walkers whose forces failed
    evaluations: int


class _Recorded(Sum):
    """A potential that keeps the gradients that it is asked for."""

    def __init__(self, potential: Potential) -> None:
        super().__init__(potential)
        self.gradients: list[Array] = []

    def gradient(self, x: Array) -> Array:
        self.gradients.append(super().gradient(x))
        return self.gradients[-1]


def walk_all(task: Round, walkers: Walkers, most: int, seed: tuple[int, ...], map: Map) -> Walked:
    """One round, in blocks of at most `most` walkers."""
    blocks = [(block, (*seed, n)) for n, block in enumerate(walkers.split(most), 1)]
    moved, rows, arrived, closest, lost, costs = zip(
        *map(partial(_walk, task), blocks), strict=True
    )
    arrays = np.concatenate(arrived), np.concatenate(closest)
    return Walked(Walkers.join(moved), Rows.join(rows), *arrays, sum(lost), sum(costs))


def _walk(task: Round, block: tuple[Walkers, tuple[int, ...]]) -> Walked:
    (walkers, seed), system = block, task.system
    rng, noise = generators(seed, task.backend)
    frames, gradients, x, p = _move(task, walkers, noise)
    lost = ~np.isfinite(x).all(axis=1)
    if lost.any() and not is_fallible(system.potential):
        raise BlowUp("the walkers blew up")
    # One that is lost, or has flipped what should not flip, starts again and teaches nothing.
    sound = ~lost
    if task.rigid and sound.any():
        sound[sound] = task.rigid.twist(frames[::5, sound]).max(axis=0) < math.pi / 2
    for n in np.flatnonzero(~sound):
        x[n], p[n] = system.wells[1 - walkers.goal[n]].draw(rng, 1), system.dynamics.launch(rng, 1)
        frames[:, n], gradients[:, n] = x[n], 0

    wells = place(system.wells, np)
    xi = describe(wells[0].descriptor, frames)
    in_reactant, in_product = (well.contains(xi).any(axis=0) for well in wells)
    arrived = np.where(walkers.goal, in_product, in_reactant) & sound
    away = difference(wells[0].descriptor, xi, np.array([w.mean for w in wells])[walkers.goal])
    a, hvps, pushed = np.zeros_like(frames), 0, sound & ~arrived
    if task.window and pushed.any():
        a[:, pushed], hvps = _adjoints(task, frames[:, pushed], away[:, pushed])

    rows = _rows(task, frames, gradients, a, walkers.goal)
    rows = Rows(*(column[np.tile(sound, task.steps // task.stride)] for column in rows))
    closest = np.linalg.norm(away, axis=2).min(axis=0) * ~arrived
    moved = Walkers(x, p, walkers.goal ^ arrived)
    return Walked(moved, rows, arrived, closest, int(lost.sum()), task.steps * len(x) + hvps)


def _rows(
    task: Round, frames: np.ndarray, gradients: np.ndarray, a: np.ndarray, goal: np.ndarray
) -> Rows:
    """J∇U₀ and Ja, averaged over each stride, with ξ and G at its middle."""
    descriptor = place(task.bias.descriptor, np)
    every = descriptor.at(_flat(frames))
    force, push = (every.push(_flat(v)).reshape(*frames.shape[:2], -1) for v in (gradients, a))
    size = np.sqrt((push**2).mean(axis=(0, 2)) * task.window / task.steps)  # for each walker
    push = push / np.where(size > 0, size, 1)[:, None]
    force, push = (v.reshape(-1, task.stride, *v.shape[1:]).mean(axis=1) for v in (force, push))
    middles = descriptor.at(_flat(frames[task.stride // 2 :: task.stride]))
    xi, G, goal = middles.value, metric(middles), np.tile(goal, len(force))
    force = without_puckers(force.reshape(xi.shape), G, task.puckers)
    return Rows(xi, G, force, push.reshape(xi.shape), goal)


def _move(task: Round, walkers: Walkers, noise: Any) -> list[np.ndarray]:
    """The frames x₀ … x_{N−1}, ∇U₀ at each, and then x_N and the momenta."""
    parts = task.system.potential, task.bias, task.system.dynamics, walkers.x, walkers.p
    U0, bias, dynamics, x, p = place(parts, get_module(task.backend))
    recorded, xp = _Recorded(U0), module_of(x)
    x, p = replicas_last(x), replicas_last(p)
    frames, p = dynamics.run(Sum(recorded, bias), x, p, task.steps, noise)
    results = xp.concatenate([x[None], frames[:-1]]), xp.stack(recorded.gradients), frames[-1], p
    return [to_host(result).copy() for result in results]


def _adjoints(task: Round, frames: np.ndarray, away: np.ndarray) -> tuple[np.ndarray, int]:
    """Eq. 15 for the distance to the goal at each closest approach; zero outside its window."""
    U0, walker = task.system.potential, np.arange(frames.shape[1])
    parts = Flat() if engine_in(U0) else biased(U0, task.bias), task.system.dynamics
    U, dynamics, descriptor = place((*parts, task.bias.descriptor), np)
    distance = np.linalg.norm(away, axis=2)
    last = task.window + distance[task.window :].argmin(axis=0)
    window = last + np.arange(-task.window, 0)[:, None]
    dL_dx = descriptor.at(frames[last, walker]).pull(
        away[last, walker] / distance[last, walker, None]
    )
    a = np.zeros_like(frames)
    before = replicas_last(frames[window, walker])
    a[window, walker] = partial_adjoints(U, dynamics, before, dL_dx, dynamics.dt / 2)
    return a, 0 if isinstance(U, Flat) else window.size


def _flat(frames: np.ndarray) -> np.ndarray:
    """(steps, walkers, dof) as (steps × walkers, dof), with that first axis contiguous."""
    return frames.transpose(2, 0, 1).reshape(frames.shape[2], -1).T
