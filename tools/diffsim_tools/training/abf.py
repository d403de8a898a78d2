"""Well-tempered adaptive biasing force (ABF): in rounds, walkers move and the bias is fitted.

A walker is a replica that is never restarted. Training begins with a few rounds, and sampling goes
on with more, until the bias covers all that lies around the way between the wells.
"""

import copy
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from array_module import Array, get_module, place, to_host
from bias import Bias
from bookkeeping import Map
from descriptors import describe, difference, wrap
from diffsim import BlowUp, Langevin, System
from diffsim_tools.dynamics.blocks import Replicas, Seed, in_blocks, join, take
from diffsim_tools.dynamics.propagator import Propagator, with_retries
from diffsim_tools.states import States, differing, typical_width
from diffsim_tools.training.floor import floored
from diffsim_tools.training.least_force import Rows, divergence, fit, metric, rarity
from diffsim_tools.training.tube import Tube
from langevin import KB
from mlp import Adam
from potentials import Composed, Harmonic, Potential, Sum

LEAST_GAMMA = 8.0
LEFT = 2.0  # kT of the barrier that the bias leaves, once γ is above its least
STRIDE = 3  # steps whose forces are averaged into a row. More would blur the force.
UPDATES = 80  # Adam steps in a round
MOST_NUMBERS = 4e6  # in the rows that are kept, and saved
HOLD = 200.0  # kcal/mol/rad², of the anchors in the first round. It halves with each.


@dataclass
class Flattening:
    """How far ABF has come."""

    theta: np.ndarray
    walkers: Replicas
    time_step: float
    rows: Rows | None = None
    adam: Adam = field(default_factory=lambda: Adam(0))
    rounds: int = 0
    gamma: float = LEAST_GAMMA
    barrier: float = 0.0  # in kT, as far as walkers have climbed it


class Walked(NamedTuple):
    walkers: Replicas
    rows: Rows
    arrived: np.ndarray  # at its goal, for each walker
    distance: np.ndarray  # from its goal at the closest, or 0 on arrival
    lost: int  # walkers whose forces failed
    evaluations: int


@dataclass(frozen=True)
class Abf:
    system: System
    states: States  # a walker heads for the well that it was not in last
    bias: Bias  # its shape. θ is in the `Flattening`.
    steps: int  # in a round
    block: int
    seed: Seed
    backend: str = "numpy"
    spectators: float = 0.0  # s for the descriptors in which the wells do not differ
    least_gamma: float = LEAST_GAMMA
    tube: Tube | None = None
    anchored: int = 0  # rounds in which walkers are put all along the tube, and held there
    bounded: bool = False  # whether walkers feel the bias only down to its `floor`
    walls: Potential | None = None  # of a reaction: a part of U₀ that is left standing

    def start(self, walkers: int) -> Flattening:
        replicas = Replicas.start(self.system, walkers, self.seed)
        return Flattening(self.bias.f.theta.copy(), replicas, self.system.dynamics.time_step)

    def cost(self, state: Flattening) -> int:
        return len(state.walkers.x) * STRIDE * max(self.steps // STRIDE, 2)

    def bias_of(self, theta: np.ndarray) -> Bias:
        bias = copy.deepcopy(self.bias)
        bias.f.theta[:] = theta
        return bias

    def floor(self, state: Flattening) -> float | None:
        """The lowest value of the bias among the frames that it was fitted to."""
        f = self.bias_of(state.theta).f
        return float(f.energy(state.rows.xi).min()) if state.rows else None

    def round(self, state: Flattening, map: Map, settle: bool = False) -> tuple[Flattening, Walked]:
        """Walk, and fit. The last round should `settle`, with a closer fit."""
        bias, seed = self.bias_of(state.theta), (*self.seed, state.rounds + 1)
        kT, wells = KB * self.system.dynamics.temperature, self.system.wells
        differ, hold = differing(wells), None
        # Distances are tied where atoms line up. G is singular there, and unless each has the same
        # s, E has no minimum: the fit digs a pit without end.
        differ |= self.walls is not None
        if self.tube:
            differ[self.tube.over] = True
        if self.tube and state.rounds < self.anchored:
            x = np.random.default_rng(seed).choice(self.tube.frames, len(state.walkers.x))
            state = replace(state, walkers=state.walkers._replace(x=x.astype("f4")))
            hold = HOLD / 2**state.rounds * np.isin(range(len(differ)), self.tube.over)
        felt = floored(bias, self.floor(state) if self.bounded else None, kT)
        walked, time_step = self._walk_all(state, felt, hold, seed, map)
        if self.tube:  # flattening U₀ − W leaves W standing
            xi, G, force = walked.rows
            force -= kT * np.einsum("rij,rj->ri", G, self.tube.wall(xi))
        most = int(MOST_NUMBERS / max(walked.rows.G.shape[1], 5) ** 2)
        rows = take(
            join([state.rows, walked.rows] if state.rows else [walked.rows]), slice(-most, None)
        )
        if not len(rows.xi):
            raise BlowUp("every walker was lost")

        barrier = _depth(bias, self.states, rows.xi) / (1 - 1 / state.gamma) / kT
        gamma = max(self.least_gamma, barrier / LEFT)
        force = rows.force + kT * divergence(rows) if bias.descriptor.periodic else rows.force
        b = np.where(differ, 1 - 1 / gamma, self.spectators) * force
        adam, weights = copy.copy(state.adam), rarity(rows.xi[:, differ], typical_width(wells))
        sizes = len(walked.rows.xi), UPDATES * (5 if settle else 1)
        fit(bias, adam, rows, b.astype("f4"), weights, *sizes, np.random.default_rng([*seed, 0]))
        progress = state.rounds + 1, gamma, barrier
        return Flattening(bias.f.theta, walked.walkers, time_step, rows, adam, *progress), walked

    def _walk_all(
        self, state: Flattening, bias: Composed, hold: np.ndarray | None, seed: Seed, map: Map
    ) -> tuple[Walked, float]:
        steps, count = self.cost(state) // len(state.walkers.x), len(state.walkers.x)
        # The mean force is the free energy's only near equilibrium, so a round renews the momenta.
        friction = max(self.system.dynamics.friction, 1250 / (steps * state.time_step))
        usual = replace(self.system.dynamics, friction=friction, time_step=state.time_step)

        def walk(dynamics: Langevin) -> Walked:
            # After a blow-up all start again in the wells, since one may have been past saving.
            walkers = (
                state.walkers if dynamics is usual else Replicas.start(self.system, count, seed)
            )
            system = replace(self.system, dynamics=dynamics)
            task = partial(_walk, system, self.states, bias, steps, self.backend, hold, self.walls)
            return in_blocks(task, walkers, self.block, seed, map)

        walked, time_step, failed = with_retries(walk, usual)
        return walked._replace(evaluations=walked.evaluations + failed * steps * count), time_step


class _Anchors(Harmonic):
    """Springs on dihedrals, which pull the short way round."""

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


def _walk(
    system: System,
    states: States,
    bias: Composed,
    steps: int,
    backend: str,
    hold: np.ndarray | None,
    walls: Potential | None,
    walkers: Replicas,
    seed: Seed,
) -> Walked:
    placed, B = place((system, bias), xp := get_module(backend))
    pushes: Potential = B
    if hold is not None:  # no restraint on ξ changes the mean force at ξ
        spring = _Anchors if bias.descriptor.periodic else Harmonic
        anchors = spring(hold, bias.descriptor.at(walkers.x).value)
        pushes = Composed(Sum(B.f, place(anchors, xp)), B.descriptor)
    U0 = _Recorded(placed.potential)
    mover = Propagator(Sum(U0, pushes), placed.dynamics, walkers.x, walkers.p, seed)
    frames = np.concatenate([walkers.x[None], to_host(mover.advance(steps)[:-1])])
    gradients, sound = to_host(xp.stack(U0.gradients)), ~to_host(mover.lost)

    # J∇U₀ is averaged over each stride, which cancels its vibrations. ξ and G are at the middle.
    descriptor = place(bias.descriptor, np)
    standing = place(walls, np).gradient(_flat(frames)) if walls else 0
    force = descriptor.at(_flat(frames)).push(_flat(gradients) - standing)
    force = force.reshape(steps // STRIDE, STRIDE, len(sound), -1).mean(axis=1)
    middles = descriptor.at(_flat(frames[STRIDE // 2 :: STRIDE]))
    rows = Rows(middles.value, metric(middles), force.reshape(middles.value.shape))

    states = place(states, np)
    xi = describe(states.descriptor, frames)
    arrived = states.reached(xi, walkers.goal).any(axis=0) & (hold is None)
    away = np.linalg.norm(difference(states.descriptor, xi, states.means[walkers.goal]), axis=2)
    moved = Replicas(to_host(mover.x), to_host(mover.p), walkers.goal ^ arrived)
    if not sound.all():  # from its last good frame, a lost walker would fail again in every round
        for own, fresh in zip(moved, Replicas.start(system, len(sound), seed), strict=True):
            own[~sound] = fresh[~sound]
    results = take(rows, np.tile(sound, len(force))), arrived, away.min(axis=0) * ~arrived
    return Walked(moved, *results, int((~sound).sum()), mover.evaluations)


def _flat(frames: np.ndarray) -> np.ndarray:
    """(steps, walkers, dof) as (steps × walkers, dof), with that first axis contiguous."""
    return frames.transpose(2, 0, 1).reshape(frames.shape[2], -1).T


def _depth(bias: Bias, states: States, xi: np.ndarray) -> float:
    """How far the bias falls on the way between the wells, in kcal/mol.

    At each tenth of the way its highest value marks the easiest place to pass. Its whole range
    would count strained frames too, which a larger γ only makes more strained.
    """
    xi = np.random.default_rng(0).choice(xi, 4000)
    B, tenth = bias.f.energy(xi), (10 * states.progress(xi)).astype(int)
    return float(np.ptp([B[tenth == n].max() for n in np.unique(tenth)]))
