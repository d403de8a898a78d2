"""Well-tempered adaptive biasing force (ABF): in rounds, walkers move and the bias is fitted.

Training begins with a few rounds, and sampling goes on with more, until the bias covers all that
lies between and around the wells.
"""

import copy
from dataclasses import dataclass, field

import numpy as np

from bias import Bias
from bookkeeping import Map
from diffsim import BlowUp
from diffsim_tools.dynamics.blocks import Replicas, Seed, join, take
from diffsim_tools.states import States, differing, typical_width
from diffsim_tools.training.least_force import ForceSamples, divergence, fit, inverse_density
from diffsim_tools.training.lower_bound import lower_bounded
from diffsim_tools.training.path_restraint import PathRestraint
from diffsim_tools.training.walkers import Walk, Walked
from langevin import KB
from mlp import Adam

LEAST_GAMMA = 8.0  # of the bias factor γ
RESIDUAL_BARRIER_KT = 2.0  # that the bias leaves, once γ is above its least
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
    spectators: float = 0.0  # s of least_force.py, for descriptors in which the wells do not differ
    least_gamma: float = LEAST_GAMMA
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
        bias, seed = self.bias_of(state.theta), (*self.seed, state.rounds + 1)
        walked, time_step = self._walk(state, bias, seed, map)
        most = int(MOST_NUMBERS / max(walked.rows.G.shape[1], 5) ** 2)
        rows = join([state.rows, walked.rows] if state.rows else [walked.rows])
        if not len((rows := take(rows, slice(-most, None))).xi):
            raise BlowUp("every walker was lost")

        barrier = _depth(bias, self.walk.states, rows.xi) / (1 - 1 / state.gamma) / self.kT
        gamma, flattened = max(self.least_gamma, barrier / RESIDUAL_BARRIER_KT), self._flattened()
        force = rows.force + self.kT * divergence(rows) if bias.descriptor.periodic else rows.force
        b = np.where(flattened, 1 - 1 / gamma, self.spectators) * force
        fit(
            bias,
            adam := copy.copy(state.adam),
            rows._replace(force=b.astype("f4")),
            inverse_density(rows.xi[:, flattened], typical_width(self.walk.system.wells)),
            new=len(walked.rows.xi),
            updates=UPDATES * (5 if last else 1),
            rng=np.random.default_rng([*seed, 0]),
        )
        after = AbfState(bias.f.theta, walked.walkers, time_step, rows, adam)
        after.rounds, after.gamma, after.barrier = state.rounds + 1, gamma, barrier
        return after, walked

    def _flattened(self) -> np.ndarray:
        """For each descriptor, whether the bias cancels the share 1 − 1/γ of its mean force."""
        # A reaction's distances are dependent where atoms are collinear. G is singular there, and
        # unless each has the same s, E has no minimum and the fit diverges.
        flattened = differing(self.walk.system.wells) | (self.walk.distance_restraint is not None)
        if self.path:
            flattened[self.path.over] = True
        return flattened

    def _walk(self, state: AbfState, bias: Bias, seed: Seed, map: Map) -> tuple[Walked, float]:
        walkers, stiffness = state.walkers, None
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


def _depth(bias: Bias, states: States, xi: np.ndarray) -> float:
    """How far the bias falls between the wells, in kcal/mol.

    In each tenth of the progress coordinate, its highest value marks the lowest free energy. Its
    whole range would count strained frames too, which a larger γ only makes more strained.
    """
    xi = np.random.default_rng(0).choice(xi, 4000)
    B, tenth = bias.f.energy(xi), (10 * states.progress(xi)).astype(int)
    return float(np.ptp([B[tenth == n].max() for n in np.unique(tenth)]))
