"""The paper's training, on attempts that last for several epochs.

An attempt is one replica's try to reach the other well before the deadline. It goes on from epoch
to epoch, and each gives it a loss of its own. So a replica that once came close, and has since
stuck in a trap, is pushed out of the trap, which the closest approach of its whole path never does.
"""

import copy
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bias import Bias
from bookkeeping import Map, Outcome, Progress
from diffsim import update
from diffsim_tools.sampling.attempts import Flown, Leg, fly_all
from diffsim_tools.sampling.walkers import Walkers

MEMORY = 0.8  # of the running counts, from one epoch to the next
TILTING, MOST_TILT = 0.2, 1.5  # by which a lag adds to a direction's log weight, and up to what
DECAY = 0.02  # of the loss's gradient is spent on making the bias gentler


class Attempts(NamedTuple):
    """What finishing remembers besides its walkers. What comes in twos is by goal."""

    theta: np.ndarray  # the latest θ. The bias itself is an average over the epochs.
    age: np.ndarray  # epochs that each replica has been under way; at 0 it starts from its well
    arrived: np.ndarray  # a running count of the attempts that succeeded,
    ended: np.ndarray  # and of all that are over
    tilt: np.ndarray  # the sum so far of how far each direction lagged

    @classmethod
    def begin(cls, theta: np.ndarray, replicas: int) -> "Attempts":
        return cls(theta.copy(), np.zeros(replicas, int), np.zeros(2), np.ones(2), np.zeros(2))

    @property
    def success(self) -> np.ndarray:
        return self.arrived / self.ended

    @property
    def weights(self) -> np.ndarray:
        """Of the losses. One bias serves both directions, so the one that lags gets more say: at
        once, and more the longer it lags."""
        return np.exp(self.tilt) / (self.success + 0.1)

    def after(self, flown: Flown, over: np.ndarray, theta: np.ndarray) -> "Attempts":
        arrived = MEMORY * self.arrived + flown.arrivals
        ended = MEMORY * self.ended + np.bincount(flown.walkers.goal[over], minlength=2)
        success = arrived / ended
        tilt = np.clip(self.tilt + TILTING * (success[::-1] - success), -MOST_TILT, MOST_TILT)
        return Attempts(theta, (self.age + 1) * ~over, arrived, ended, tilt)


def finish(
    leg: Leg,
    walkers: Walkers | None,
    attempts: Attempts,
    deadline: int,
    progress: Progress,
    map: Map,
) -> tuple[Flown, Attempts, float]:
    """One epoch. It changes `leg.bias` in place, and also returns the step in B, in kcal/mol."""
    settings, latest = leg.settings, copy.deepcopy(leg.bias)
    latest.f.theta[:] = attempts.theta
    seed = settings.seed, len(progress.history) + 1
    fresh = Walkers.start(leg.system, settings.replicas, np.random.default_rng([*seed, 0, 1]))
    if walkers:
        on = attempts.age > 0
        fresh.x[on], fresh.p[on] = walkers.x[on], walkers.p[on]
    flown = fly_all(replace(leg, bias=latest, weights=attempts.weights), fresh, seed, map)

    distance = flown.distance[np.argsort(-fresh.goal)]  # `update` has the forward half first
    v, zero = flown.v + decay(latest, flown), 0 * distance
    outcome = Outcome(distance == 0, zero, distance, zero, flown.xi, v, np.zeros(1))
    change = update(latest, outcome, settings, progress)
    # Each step is mostly noise. These shares average over about the last quarter of the epochs.
    count = sum(not (row["levelling"] or row["test"]) for row in progress.history)
    leg.bias.f.theta[:] += 4 / (count + 4) * (latest.f.theta - leg.bias.f.theta)

    over = flown.arrived | flown.lost | ((attempts.age + 1) * settings.steps >= deadline)
    if leg.rigid:  # one that has flipped is another molecule
        over |= leg.rigid.twist(flown.walkers.x[None])[0] > math.pi / 2
    return flown, attempts.after(flown, over, latest.f.theta), change


def decay(bias: Bias, flown: Flown) -> np.ndarray:
    """What a penalty ½ Σ |∇f|² adds to v. Its gradient Σ ∇f · ∂∇f/∂θ is Eq. 12 with v = ∇f.

    The path loss never asks for less force, and a bias that only grows ends up bending bonds.
    """
    if not len(flown.xi):
        return flown.v
    slope = bias.f.gradient(flown.xi)
    return DECAY * slope * (np.linalg.norm(flown.v) / (np.linalg.norm(slope) or 1))
