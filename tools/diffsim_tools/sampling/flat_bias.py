"""A flat bias to sample under. Training flattened only what lies between the wells, and a free
energy needs all that lies around them too. So ABF goes on, and then its bias is frozen."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from bookkeeping import Map
from diffsim_tools.analysis.samples import effective_count
from diffsim_tools.training.abf import Abf, AbfState
from diffsim_tools.training.lower_bound import lower_bounded
from potentials import Composed

ROUNDS = 30  # of ABF at least, and three times as many at most
THINNING = 150  # frames for each that reweighting keeps, from one Hamiltonian to the next


@dataclass
class FlatBias:
    theta: np.ndarray
    time_step: float
    flattening: AbfState | None = None  # until it is frozen
    crossings: float = 0.0  # in about the last ten rounds
    crosses: bool = False  # whether those are enough
    floor: float | None = None  # the bias's lower bound, under the name that run folders store
    lam: np.ndarray = field(default_factory=lambda: np.ones(1))  # λ of its replica exchange
    evaluations: int = 0


class Flatten:
    """The stage that continues ABF."""

    def __init__(self, abf: Abf, walkers: int) -> None:
        self.abf, self.kT, start = abf, abf.kT, abf.start(walkers)
        self.state = FlatBias(start.theta, start.time_step, start)

    @property
    def evaluations(self) -> int:
        return self.state.evaluations

    @property
    def bias(self) -> Composed:
        return lower_bounded(self.abf.bias_of(self.state.theta), self.state.floor, self.kT)

    def cost(self) -> float:
        return self.abf.cost(self.state.flattening) if self.state.flattening else 0

    def step(self, map: Map) -> None:
        state = self.state
        assert state.flattening
        rounds = state.flattening.rounds + 1
        last = rounds >= ROUNDS * (1 if state.crosses else 3)
        now, walked = self.abf.round(state.flattening, map, last=last)
        crossings = 0.9 * state.crossings + walked.arrived.sum()
        crosses = bool(crossings >= len(walked.arrived) / 6)
        state = replace(state, theta=now.theta, time_step=now.time_step, flattening=now)
        state.crossings, state.crosses = crossings, crosses
        state.evaluations += walked.evaluations
        if last:
            assert now.rows
            B = self.abf.bias_of(now.theta).f.energy(now.rows.xi.astype(float))
            state.flattening, state.floor = None, self.abf.lower_bound(now)
            state.lam = short_ladder(B[len(B) // 2 :] / self.kT, now.gamma)
        self.state = state


def short_ladder(u: np.ndarray, gamma: float) -> np.ndarray:
    """The λ of each Hamiltonian, for a bias that flattens to 1/γ and took the values u, in kT.

    λ raises the effective temperature of ξ by the factor 1/(1 − λs). One Hamiltonian is enough if
    reweighting keeps enough frames. Otherwise rare frames would carry the result, so more are
    added, down to a factor of 2.
    """
    share = effective_count(np.exp(u - u.max())) / len(u)
    between = int(-math.log(share) / math.log(THINNING))
    factors = np.geomspace(2, gamma, between + 2) if between else np.array([gamma])
    return (1 - 1 / factors) / (1 - 1 / gamma)
