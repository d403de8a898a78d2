"""The dynamics of ABF: walkers move under the bias, and sample the force along the descriptors.

A walker is a replica that is never restarted.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from array_module import Array, get_module, module_of, place, to_host
from bookkeeping import Map
from descriptors import describe, difference, wrap
from diffsim import Langevin, System
from diffsim_tools.dynamics.blocks import Replicas, Seed, in_blocks, take
from diffsim_tools.dynamics.propagator import Propagator, with_retries
from diffsim_tools.states import States
from diffsim_tools.training.least_force import ForceSamples, metric
from potentials import Composed, Harmonic, Potential, Sum

STRIDE = 3  # steps whose forces are averaged into one sample. More would blur the force.


class Walked(NamedTuple):
    walkers: Replicas
    rows: ForceSamples
    arrived: np.ndarray  # at its goal, for each walker
    distance: np.ndarray  # from its goal at the closest, or 0 on arrival
    lost: int  # walkers whose forces failed
    evaluations: int


@dataclass(frozen=True)
class Walk:
    """What walkers do in one round."""

    system: System
    states: States  # a walker heads for the well that it was not in last
    steps: int  # about as many
    block: int
    backend: str = "numpy"
    distance_restraint: Potential | None = None  # of a reaction: a part of U₀ that is not sampled

    @property
    def length(self) -> int:
        """In steps: a whole number of strides."""
        return STRIDE * max(self.steps // STRIDE, 2)

    def run(
        self,
        walkers: Replicas,
        bias: Composed,
        time_step: float,
        seed: Seed,
        map: Map,
        stiffness: np.ndarray | None = None,
    ) -> tuple[Walked, float]:
        """What the walkers did, and the time step that it took. With a `stiffness` for each
        descriptor, a harmonic restraint holds each walker where it starts."""
        # The mean force is the free energy's only near equilibrium, so a round renews the momenta.
        friction = max(self.system.dynamics.friction, 1250 / (self.length * time_step))
        usual = replace(self.system.dynamics, friction=friction, time_step=time_step)
        count = len(walkers.x)

        def work(dynamics: Langevin) -> Walked:
            # After a blow-up all start again in the wells, since one may have been past saving.
            start = walkers if dynamics is usual else Replicas.start(self.system, count, seed)
            walk = replace(self, system=replace(self.system, dynamics=dynamics))
            return in_blocks(partial(walk._block, bias, stiffness), start, self.block, seed, map)

        walked, time_step, failed = with_retries(work, usual)
        evaluations = walked.evaluations + failed * self.length * count
        return walked._replace(evaluations=evaluations), time_step

    def _block(
        self, bias: Composed, stiffness: np.ndarray | None, walkers: Replicas, seed: Seed
    ) -> Walked:
        system, B = place((self.system, bias), xp := get_module(self.backend))
        if stiffness is not None:  # no restraint on ξ changes the mean force at ξ
            harmonic = _PeriodicHarmonic if bias.descriptor.periodic else Harmonic
            restraint = harmonic(stiffness, bias.descriptor.at(walkers.x).value)
            B = Composed(Sum(B.f, place(restraint, xp)), B.descriptor)
        U0 = _Recorded(system.potential)
        propagator = Propagator(Sum(U0, B), system.dynamics, walkers.x, walkers.p, seed)
        states, x, goal = place((self.states, walkers.x, walkers.goal), xp)
        frames = xp.concatenate([x[None], propagator.advance(self.length)[:-1]])
        rows = self._forces(bias, frames, xp.stack(U0.gradients))

        xi, lost = describe(states.descriptor, frames), to_host(propagator.lost)
        arrived = to_host(states.reached(xi, goal).any(axis=0)) & (stiffness is None)
        away = difference(states.descriptor, xi, states.means[goal])
        closest = to_host(xp.sqrt((away * away).sum(axis=2)).min(axis=0))
        moved = Replicas(to_host(propagator.x), to_host(propagator.p), walkers.goal ^ arrived)
        if lost.any():  # from its last good frame, a lost walker would fail again in every round
            for own, fresh in zip(moved, Replicas.start(self.system, len(lost), seed), strict=True):
                own[lost] = fresh[lost]
        return Walked(
            walkers=moved,
            rows=take(rows, np.tile(~lost, self.length // STRIDE)),
            arrived=arrived,
            distance=closest * ~arrived,
            lost=int(lost.sum()),
            evaluations=propagator.evaluations,
        )

    def _forces(self, bias: Composed, frames: Array, gradients: Array) -> ForceSamples:
        """J∇U₀ averaged over each stride, which cancels its vibrations, with ξ and G at the
        stride's middle. Only these leave the device."""
        descriptor, restraint = place((bias.descriptor, self.distance_restraint), module_of(frames))
        left_out = restraint.gradient(_as_rows(frames)) if restraint else 0
        force = descriptor.at(_as_rows(frames)).push(_as_rows(gradients) - left_out)
        force = force.reshape(self.length // STRIDE, STRIDE, frames.shape[1], -1).mean(axis=1)
        middles = descriptor.at(_as_rows(frames[STRIDE // 2 :: STRIDE]))
        rows = middles.value, metric(middles), force.reshape(middles.value.shape)
        return ForceSamples(*map(to_host, rows))


class _PeriodicHarmonic(Harmonic):
    def gradient(self, x: Array) -> Array:
        return self.k * wrap(x - self.x0)


class _Recorded(Sum):
    """A potential that keeps the gradients that it is asked for."""

    def __init__(self, potential: Potential) -> None:
        super().__init__(potential)
        self.gradients: list[Array] = []

    def gradient(self, x: Array) -> Array:
        self.gradients.append(super().gradient(x))
        return self.gradients[-1]


def _as_rows(frames: Array) -> Array:
    """(steps, walkers, dof) as (steps × walkers, dof), with that first axis contiguous."""
    return frames.transpose(2, 0, 1).reshape(frames.shape[2], -1).T
