"""A flat bias to sample under. Training flattened only the way between the wells, and a free energy
needs all that lies around it too. So ABF goes on, and then its bias is frozen."""

import math
from dataclasses import dataclass, field

import numpy as np

from bookkeeping import Map
from diffsim_tools.analysis.samples import effective_count
from diffsim_tools.training.abf import Abf, Flattening
from diffsim_tools.training.floor import floored
from langevin import KB
from potentials import Composed

ROUNDS = 30  # of ABF at least, and three times as many at most
THINNING = 150  # frames for each that reweighting keeps, from one Hamiltonian to the next


@dataclass
class FlatBias:
    theta: np.ndarray
    time_step: float
    flattening: Flattening | None = None  # until it is frozen
    crossings: float = 0.0  # in about the last ten rounds
    crosses: bool = False  # whether those are enough
    floor: float | None = None  # the lowest value of the bias among the frames it was fitted to
    lam: np.ndarray = field(default_factory=lambda: np.ones(1))  # of the ladder that it needs
    evaluations: int = 0


class Flatten:
    """The stage."""

    def __init__(self, abf: Abf, walkers: int) -> None:
        self.abf, self.kT, start = abf, KB * abf.system.dynamics.temperature, abf.start(walkers)
        self.state = FlatBias(start.theta, start.time_step, start)

    @property
    def evaluations(self) -> int:
        return self.state.evaluations

    @property
    def bias(self) -> Composed:
        return floored(self.abf.bias_of(self.state.theta), self.state.floor, self.kT)

    def cost(self) -> float:
        return self.abf.cost(self.state.flattening) if self.state.flattening else 0

    def step(self, map: Map) -> None:
        state = self.state
        assert state.flattening
        rounds = state.flattening.rounds + 1
        last = rounds >= ROUNDS * (1 if state.crosses else 3)
        now, walked = self.abf.round(state.flattening, map, settle=last)
        crossings = 0.9 * state.crossings + walked.arrived.sum()
        crosses = bool(crossings >= len(walked.arrived) / 6)
        spent = state.evaluations + walked.evaluations
        state = FlatBias(now.theta, now.time_step, now, crossings, crosses, evaluations=spent)
        if last:
            assert now.rows
            B = self.abf.bias_of(now.theta).f.energy(now.rows.xi.astype(float))
            state.flattening, state.floor = None, self.abf.floor(now)
            state.lam = short_ladder(B[len(B) // 2 :] / self.kT, now.gamma)
        self.state = state


def short_ladder(u: np.ndarray, gamma: float) -> np.ndarray:
    """λ for a bias that flattens to 1/γ and took the values u, in kT. λ heats ξ by 1/(1 − λs).

    One Hamiltonian does if reweighting keeps enough frames. Or else rare ones would carry the
    result, so the ladder goes down to a heat of 2.
    """
    share = effective_count(np.exp(u - u.max())) / len(u)
    between = int(-math.log(share) / math.log(THINNING))
    heats = np.geomspace(2, gamma, between + 2) if between else np.array([gamma])
    return (1 - 1 / heats) / (1 - 1 / gamma)
