"""Path-loss training: the paper's method, on attempts that last for several epochs.

An attempt is one replica's try to reach the other well before the deadline. It goes on from epoch
to epoch, and each gives it a loss of its own. So a replica that once came close, and has since
stuck in a trap, is pushed out of the trap, which the closest approach of its whole path never does.
"""

from typing import NamedTuple

import numpy as np

from bias import Bias
from bookkeeping import Outcome, Progress
from diffsim import Settings, update
from diffsim_tools.dynamics.blocks import Replicas
from diffsim_tools.training.path_loss import Explored

MEMORY = 0.8  # of the running counts, from one epoch to the next
LAG_RATE = 0.2  # by which a direction's lower success adds to its log weight, in each epoch
MOST_LAG = 1.5  # that this can add up to
DECAY = 0.02  # of the loss's gradient is the size of a penalty on the bias's force


class Attempts(NamedTuple):
    """What is remembered from one epoch to the next. What comes in twos is by goal."""

    theta: np.ndarray  # the latest θ. The bias itself is an average over the epochs.
    age: np.ndarray  # epochs that each replica has been running; at 0 it starts from its well
    arrived: np.ndarray  # a running count of the attempts that succeeded,
    ended: np.ndarray  # and of all that are over
    tilt: np.ndarray  # each direction's log weight: the sum so far of how far its success lagged
    replicas: Replicas | None = None  # where the last epoch left them
    there: np.ndarray | None = None  # in one-way training, which have arrived and are running on

    @classmethod
    def begin(cls, theta: np.ndarray, replicas: int) -> "Attempts":
        return cls(theta.copy(), np.zeros(replicas, int), np.zeros(2), np.ones(2), np.zeros(2))

    @property
    def success(self) -> np.ndarray:
        return self.arrived / self.ended

    @property
    def weights(self) -> np.ndarray:
        """The weight of each direction's loss. One bias serves both, so the one with less success
        weighs more: at once, and increasingly while it lags."""
        return np.exp(self.tilt) / (self.success + 0.1)

    def replica_weights(self, goal: np.ndarray, levels: np.ndarray | None = None) -> np.ndarray:
        """The weight of each replica's loss, along a reaction path.

        There each direction's gain is the other's loss, and `weights`, which wait for attempts to
        end, make the bias oscillate. These follow the latest arrivals. Over several steps even
        those come late, so the wells' biased energies, `levels` in kT, count too: by detailed
        balance they set the ratio of the rates. Their effect is bounded, as a trap beside a well
        makes them mislead. A few trapped replicas hardly show in either, so a lasting lag counts as
        well. And young replicas, which will mostly arrive anyway, weigh less.
        """
        lag = self.tilt / 2  # which is summed over twice as many epochs here
        if levels is not None:
            lag = lag + np.tanh((levels - levels.mean()) / 2)
        by_goal = np.exp(lag) / (self.arrived + len(self.age) / 4)
        return np.sqrt(self.age + 1) * by_goal[goal]

    def carried_on(self, fresh: Replicas) -> Replicas:
        """The replicas whose attempts go on, and `fresh` ones in place of the rest."""
        if self.replicas:
            on = self.age > 0
            fresh.x[on], fresh.p[on] = self.replicas.x[on], self.replicas.p[on]
        return fresh

    def after(self, explored: Explored, epochs: float, theta: np.ndarray) -> "Attempts":
        """An attempt is over when it arrives, is lost, or has had that many `epochs`."""
        over = explored.arrived | explored.lost | (self.age + 1 >= epochs)
        arrived = MEMORY * self.arrived + explored.arrivals
        ended = MEMORY * self.ended + np.bincount(explored.replicas.goal[over], minlength=2)
        success = arrived / ended
        tilt = np.clip(self.tilt + LAG_RATE * (success[::-1] - success), -MOST_LAG, MOST_LAG)
        return Attempts(theta, (self.age + 1) * ~over, arrived, ended, tilt, explored.replicas)


def descend(latest: Bias, explored: Explored, settings: Settings, progress: Progress) -> float:
    """The paper's `update`, in place. Returns the step in B, in kcal/mol."""
    distance = explored.distance[np.argsort(-explored.replicas.goal)]  # the forward half first
    v, zero = explored.v + decay(latest, explored.xi, explored.v), 0 * distance
    outcome = Outcome(distance == 0, zero, distance, zero, explored.xi, v, np.zeros(1))
    return update(latest, outcome, settings, progress)


def decay(bias: Bias, xi: np.ndarray, v: np.ndarray) -> np.ndarray:
    """What a penalty ½ Σ |∇f|² adds to v. Its gradient Σ ∇f · ∂∇f/∂θ is Eq. 12 with v = ∇f.

    The path loss never asks for less force, and a bias that only grows ends up bending bonds.
    """
    if not len(xi):
        return v
    slope = bias.f.gradient(xi)
    return DECAY * slope * (np.linalg.norm(v) / (np.linalg.norm(slope) or 1))
