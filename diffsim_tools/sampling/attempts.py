"""The paper's `explore`, for replicas that are already under way and stop once they arrive."""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from adjoint import terms_of
from array_module import Array, get_module, module_of, place, replicas_last, to_host
from bias import Bias
from bookkeeping import Map, generators
from descriptors import difference
from diffsim import Settings, System, Well, adjoints
from diffsim_tools.sampling.flights import Flat, Flight, engine_in, is_fallible
from diffsim_tools.sampling.strain import Rigid, StrainLoss
from diffsim_tools.sampling.walkers import Walkers
from wells import Trail

LOOK_EVERY = 50  # steps; it must divide a stretch, for the sake of `Trail`


class Approach:
    """`PathLoss` with a goal for each replica: L = minₙ √(dᵀMd), with d = ξ(xₙ) − μ of the goal.

    To arrive is to get inside the ellipsoid of Eq. 4, so it counts more to be off where that is
    narrow. M = Σ^(−½) is halfway between that measure, in which the narrowest axis drowns the
    rest, and the plain distance.
    """

    def __init__(self, wells: tuple[Well, Well], goal: Array, trail: Trail, x: Array) -> None:
        xp = module_of(x)
        self.trail = trail
        self.mean = xp.stack([well.mean for well in wells])[goal]
        self.precision = xp.stack([well.precision for well in wells])[goal]
        self.epsilon = xp.asarray(np.array([well.epsilon for well in wells]))[goal]
        e, V = np.linalg.eigh(np.stack([to_host(well.precision) for well in wells]))
        self.M = xp.asarray((V * np.sqrt(e)[:, None]) @ V.swapaxes(1, 2))[goal]
        self.arrived, self.step = xp.zeros(len(x), bool), xp.zeros(len(x), int)
        self.closest = xp.full(len(x), np.inf, x.dtype)  # L²
        self.frames = x[None].repeat(trail.window + 1, axis=0)

    def watch(self, counts: bool) -> None:
        """Look at the trail's newest frames: for an arrival, and if it `counts`, for the loss."""
        trail, xp = self.trail, module_of(self.step)
        d = difference(trail.descriptor, trail.xi, self.mean).swapaxes(0, 1)
        squared = ((d @ self.precision) * d).sum(axis=2)  # (replicas, frames)
        self.arrived |= squared.min(axis=1) < self.epsilon
        if counts:
            squared = ((d @ self.M) * d).sum(axis=2)
            (closer,) = xp.nonzero((squared.min(axis=1) < self.closest) & ~self.arrived)
            n = squared.argmin(axis=1)[closer]
            self.closest[closer] = squared[closer, n]
            self.step[closer] = trail.steps - len(trail.xi) + n + 1
            self.frames[:, closer] = trail.up_to(self.step[closer], closer)

    def offset(self) -> Array:
        """d at each replica's closest approach."""
        descriptor = self.trail.descriptor
        return difference(descriptor, descriptor.at(self.frames[-1]).value, self.mean)

    def gradient(self, which: Array) -> Array:
        """L² = dᵀMd and ∂d/∂x = J, so ∂L/∂x = JᵀMd / L. Md is given unit length instead, so that
        each replica has an equal say."""
        w = (self.offset()[:, None] @ self.M)[which][:, 0]
        size = module_of(w).sqrt((w * w).sum(axis=1, keepdims=True))
        return self.trail.descriptor.at(self.frames[-1][which]).pull(w / size)


@dataclass(frozen=True)
class Leg:
    """What replicas do in one epoch: `settings.steps` steps, unless they arrive first."""

    system: System
    bias: Bias
    settings: Settings
    rigid: Rigid | None
    weights: np.ndarray | None  # of the loss, for each goal; None if no gradient is wanted


class Flown(NamedTuple):
    """For each replica, and then for all."""

    walkers: Walkers
    arrived: np.ndarray
    lost: np.ndarray  # to a force that failed
    distance: np.ndarray  # |d| at the closest approach, or 0 on arrival
    xi: np.ndarray  # the terms of Eq. 12
    v: np.ndarray
    evaluations: int

    @property
    def arrivals(self) -> np.ndarray:
        """For each goal."""
        return np.bincount(self.walkers.goal[self.arrived], minlength=2)


def fly_all(leg: Leg, walkers: Walkers, seed: tuple[int, ...], map: Map) -> Flown:
    blocks = [(block, (*seed, n)) for n, block in enumerate(walkers.split(leg.settings.block), 1)]
    moved, *columns, costs = zip(*map(partial(_fly, leg), blocks), strict=True)
    return Flown._make([Walkers.join(moved), *(np.concatenate(c) for c in columns), sum(costs)])


def _fly(leg: Leg, block: tuple[Walkers, tuple[int, ...]]) -> Flown:
    (walkers, seed), settings = block, leg.settings
    system, xp = leg.system.under(leg.bias, settings.backend), get_module(settings.backend)
    x, p, goal = place(tuple(walkers), xp)
    flight = Flight(system.potential, system.dynamics, x, generators(seed, settings.backend)[1], p)
    trail = Trail(x, system.wells[0].descriptor, settings.window)
    loss = Approach(system.wells, goal, trail, x)
    strain = StrainLoss(leg.rigid, trail, x) if leg.rigid and leg.weights is not None else None

    while flight.moving.any() and flight.steps < settings.steps:
        trail.extend(frames := flight.advance(min(LOOK_EVERY, settings.steps - flight.steps)))
        # An earlier approach would have too little of its window within this epoch.
        loss.watch(counts=flight.steps >= min(settings.window // 2 + LOOK_EVERY, settings.steps))
        if strain:
            strain.watch(frames)
        flight.stop(loss.arrived)

    xi, v, hvps = _terms(leg, system, goal, loss, flight.moving, strain)
    distance = xp.sqrt((loss.offset() ** 2).sum(axis=1)) * ~loss.arrived
    moved = Walkers(to_host(flight.x), to_host(flight.p), walkers.goal)
    results = loss.arrived, flight.lost, distance, xi, v
    return Flown._make([moved, *map(to_host, results), flight.evaluations + hvps])


def _terms(
    leg: Leg, system: System, goal: Array, loss: Approach, missed: Array, strain: StrainLoss | None
) -> tuple[Array, Array, int]:
    """The rows (ξ, v) of Eq. 12 for both losses, and the force evaluations that they took."""
    xp, settings, dt = module_of(goal), leg.settings, system.dynamics.dt
    calls = 2 if engine_in(system.potential) else 1  # that a Hessian-vector product takes
    if is_fallible(system.potential):  # one failed force would spoil the whole window
        system, calls = replace(system, potential=Flat()), 0
    descriptor = place(leg.bias.descriptor, xp)
    none = descriptor.at(loss.frames[0]).value[:0]
    xi, v, hvps = [none], [none], 0
    if leg.weights is not None and missed.any():
        frames = replicas_last(loss.frames[:-1, missed])
        dL_dx = place(leg.weights, xp)[goal[missed]][:, None] * loss.gradient(missed)
        a = adjoints(system, frames, replicas_last(dL_dx), settings)
        # The further back, the more of the adjoint is noise, which bends the bias all over.
        a *= xp.asarray(np.linspace(0, 1, len(a)))[:, None, None]
        # A window that reaches back past the start of the epoch has no frames there.
        real = xp.arange(-settings.window, 0)[:, None] + loss.step[missed] >= 0
        at, push = terms_of(descriptor, frames[real], a[real], dt)
        xi.append(at)
        v.append(push)
        hvps += real.size
    if strain and strain.strained.any():
        frames = strain.window()
        a, dof = adjoints(system, frames, strain.gradient(), settings), frames.shape[2]
        at, push = terms_of(descriptor, frames.reshape(-1, dof), a.reshape(-1, dof), dt)
        if len(v[-1]) and push.std() > 0:  # a twist reaches ξ weakly: give it the other's size
            push *= v[-1].std() / push.std()
        xi.append(at)
        v.append(push)
        hvps += len(at)
    return xp.concatenate(xi), xp.concatenate(v), calls * hvps
