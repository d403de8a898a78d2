"""Well-tempered adaptive biasing force (ABF): in rounds, walkers move and the bias is fitted.

Training begins with a few rounds, and sampling goes on with more, until the bias covers all that
lies between and around the wells.
"""

import copy
from dataclasses import dataclass, field, replace

import numpy as np

from bias import Bias
from bookkeeping import Map
from diffsim import BlowUp
from diffsim_tools.dynamics.blocks import Replicas, Seed, join, take
from diffsim_tools.states import differing, typical_width
from diffsim_tools.training.least_force import ForceSamples, divergence, fit, inverse_density
from diffsim_tools.training.lower_bound import lower_bounded
from diffsim_tools.training.path_restraint import PathRestraint
from diffsim_tools.training.tempering import LEAST_GAMMA, Tempering, implied_barrier
from diffsim_tools.training.walkers import Walk, Walked
from langevin import KB
from mlp import Adam

UPDATES = 80  # Adam steps in a round
MOST_NUMBERS = 4e6  # in the force samples that are kept, and saved
STIFFNESS = 200.0  # kcal/mol/rad², of the restraint in the first umbrella round. It then halves.


@dataclass
class AbfState:
    theta: np.ndarray
    walkers: Replicas
    time_step: float
    rows: ForceSamples | None = None
    adam: Adam = field(default_factory=lambda: Adam(0))
    rounds: int = 0
    gamma: float = LEAST_GAMMA
    barrier: float = 0.0  # in kT, as far as walkers have climbed it


@dataclass(frozen=True)
class Abf:
    """The rounds. In an umbrella round, walkers are placed all along the reaction path and
    restrained there, so that they measure the whole barrier at once."""

    walk: Walk
    bias: Bias  # its shape. θ is in the `AbfState`.
    seed: Seed
    path: PathRestraint | None = None
    umbrella_rounds: int = 0  # the first so many, if there is a path
    tempering: Tempering = Tempering()
    bounded: bool = False  # whether walkers feel the bias only down to its `lower_bound`

    @property
    def kT(self) -> float:
        return KB * self.walk.system.dynamics.temperature

    def start(self, walkers: int) -> AbfState:
        system = self.walk.system
        replicas = Replicas.start(system, walkers, self.seed)
        return AbfState(self.bias.f.theta.copy(), replicas, system.dynamics.time_step)

    def cost(self, state: AbfState) -> int:
        return len(state.walkers.x) * self.walk.length

    def bias_of(self, theta: np.ndarray) -> Bias:
        bias = copy.deepcopy(self.bias)
        bias.f.theta[:] = theta
        return bias

    def lower_bound(self, state: AbfState) -> float | None:
        """The lowest value of the bias among the frames that it was fitted to."""
        f = self.bias_of(state.theta).f
        return float(f.energy(state.rows.xi).min()) if state.rows else None

    def round(self, state: AbfState, map: Map, last: bool = False) -> tuple[AbfState, Walked]:
        """Walk, and fit. The `last` round fits more closely."""
        seed = (*self.seed, state.rounds + 1)
        walked, time_step = self._walk(state, seed, map)
        most = int(MOST_NUMBERS / max(walked.rows.G.shape[1], 5) ** 2)
        rows = join([state.rows, walked.rows] if state.rows else [walked.rows])
        if not len((rows := take(rows, slice(-most, None))).xi):
            raise BlowUp("every walker was lost")
        state = replace(
            state, walkers=walked.walkers, time_step=time_step, rows=rows, rounds=state.rounds + 1
        )
        return self._fit(state, len(walked.rows.xi), UPDATES * (5 if last else 1), seed), walked

    def _fit(self, state: AbfState, new: int, updates: int, seed: Seed) -> AbfState:
        assert (rows := state.rows)
        bias, flattened = self.bias_of(state.theta), self._flattened()
        barrier = implied_barrier(bias, state.gamma, self.walk.states, rows.xi) / self.kT
        gamma = self.tempering.gamma(barrier)
        force = rows.force + self.kT * divergence(rows) if bias.descriptor.periodic else rows.force
        fit(
            bias,
            adam := copy.copy(state.adam),
            rows._replace(force=(self.tempering.shares(gamma, flattened) * force).astype("f4")),
            inverse_density(rows.xi[:, flattened], typical_width(self.walk.system.wells)),
            new=new,
            updates=updates,
            rng=np.random.default_rng([*seed, 0]),
        )
        return replace(state, theta=bias.f.theta, adam=adam, gamma=gamma, barrier=barrier)

    def _flattened(self) -> np.ndarray:
        """For each descriptor, whether the bias cancels the share 1 − 1/γ of its mean force."""
        # A reaction's distances are dependent where atoms are collinear. G is singular there, and
        # unless each has the same s, E has no minimum and the fit diverges.
        flattened = differing(self.walk.system.wells) | (self.walk.distance_restraint is not None)
        if self.path:
            flattened[self.path.over] = True
        return flattened

    def _walk(self, state: AbfState, seed: Seed, map: Map) -> tuple[Walked, float]:
        bias, walkers, stiffness = self.bias_of(state.theta), state.walkers, None
        if self.path and state.rounds < self.umbrella_rounds:
            x = np.random.default_rng(seed).choice(self.path.frames, len(walkers.x))
            on_path = np.isin(range(len(self._flattened())), self.path.over)
            walkers = walkers._replace(x=x.astype("f4"))
            stiffness = STIFFNESS / 2**state.rounds * on_path
        felt = lower_bounded(bias, self.lower_bound(state) if self.bounded else None, self.kT)
        walked, time_step = self.walk.run(walkers, felt, state.time_step, seed, map, stiffness)
        if self.path:  # a bias that cancels U₀ − W includes the path restraint W
            xi, G, force = walked.rows
            force -= self.kT * np.einsum("rij,rj->ri", G, self.path.gradient(xi))
        return walked, time_step
