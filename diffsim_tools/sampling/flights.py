"""Replicas that can drop out of a simulation, and so cost nothing more."""

from typing import Any

import numpy as np

from array_module import Array, module_of, place, replicas_last
from descriptors import Descriptor
from diffsim import BlowUp, Langevin, Well
from diffsim_tools.engines.adapter import EnginePotential
from diffsim_tools.errors import InputError
from potentials import Potential

WELL_STEPS = 3000


def engine_in(potential: Potential) -> EnginePotential | None:
    """The other program that gives these forces, perhaps beside walls or a bias."""
    if isinstance(potential, EnginePotential):
        return potential
    return next(filter(None, map(engine_in, getattr(potential, "terms", ()))), None)


def is_fallible(potential: Potential) -> bool:
    """Whether a force can fail for a sound structure, as it does when an SCF does not converge."""
    return bool((engine := engine_in(potential)) and engine.fallible)


def rescued(x: Array, stuck: Array, wells: tuple[Well, Well], rng: np.random.Generator) -> Array:
    """A frame from which the forces fail twice running is past saving: start again in a well."""
    for n in np.flatnonzero(stuck):
        x[n] = wells[rng.integers(2)].draw(rng, 1)[0]
    return x


class Flat:
    """Stands for U in the adjoint where its curvature would take two calls of another program."""

    def energy(self, x: Array) -> Array:
        return 0 * x[:, 0]

    def gradient(self, x: Array) -> Array:
        return 0 * x

    def hvp(self, x: Array, v: Array) -> Array:
        return 0 * v


class Flight:
    """Like `simulate`, but a replica stands still once it has been stopped or lost.

    It is lost when its forces fail. If they cannot fail, what is not finite is a blow-up.
    """

    def __init__(
        self, U: Potential, dynamics: Langevin, x: Array, rng: Any, p: Array = None
    ) -> None:
        xp = module_of(x)
        self.U, self.dynamics, self.rng = U, dynamics, rng
        self.x, self.p = x.copy(), dynamics.launch(rng, len(x)) if p is None else p.copy()
        self.moving, self.lost = xp.ones(len(x), bool), xp.zeros(len(x), bool)
        self.steps = self.evaluations = 0

    def stop(self, which: Array) -> None:
        self.moving &= ~which

    def advance(self, steps: int) -> Array:
        """The next frames of all the replicas, as (steps, replicas, dof)."""
        xp, U, dynamics = module_of(self.x), self.U, self.dynamics
        (moving,) = xp.nonzero(self.moving)
        if not len(moving):
            return replicas_last(self.x[None].repeat(steps, axis=0))
        x, p = replicas_last(self.x[moving]), replicas_last(self.p[moving])
        moved, self.p[moving] = dynamics.run(U, x, p, steps, self.rng)
        finite = xp.isfinite(moved[-1]).all(axis=1)  # a NaN never heals
        if finite.all() and len(moving) == len(self.x):
            frames = moved
        elif finite.all() or is_fallible(U):
            frames = replicas_last(self.x[None].repeat(steps, axis=0))
            frames[:, moving[finite]] = moved[:, finite]
            self.lost[moving] = ~finite
            self.stop(self.lost)
        else:
            first = int(xp.isfinite(moved).all(axis=(1, 2)).argmin())
            raise BlowUp(f"the dynamics blew up at step {self.steps + first + 1}")
        self.x, self.steps = frames[-1].copy(), self.steps + steps
        self.evaluations += steps * len(moving)
        return frames


def fit_wells_sparingly(
    U: Potential,
    bath: Langevin,
    minima: np.ndarray,
    descriptor: Descriptor,
    replicas: int,
    seed: int,
) -> tuple[Well, Well]:
    """`fit_wells` for dear forces: few replicas, more frames of each, and none after it is lost."""
    x = np.repeat(minima, replicas, axis=0).astype(np.float32)
    flight, kept = Flight(*place((U, bath), np), x, np.random.default_rng(seed)), []
    while flight.steps < WELL_STEPS and flight.moving.any():
        frames = flight.advance(25)[-1]
        if flight.steps >= 1000:
            kept.append(np.where(flight.moving[:, None], frames, np.nan).astype(float))
    if flight.lost.reshape(2, -1).mean(axis=1).max() > 0.5:
        raise InputError(
            "the forces failed for most replicas even without a bias; check the structures, the "
            "`charge` and the `multiplicity`"
        )
    halves = (half.reshape(-1, x.shape[1]) for half in np.split(np.array(kept), 2, axis=1))
    reactant, product = (Well(half[np.isfinite(half[:, 0])], descriptor, 0.9) for half in halves)
    return reactant, product
