"""Samples: frames, their weights, and the independent group that each came from.

One jackknife gives the error of any function of them.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.special import stdtrit

from array_module import Array
from diffsim_tools.analysis import mbar
from diffsim_tools.analysis.windows import Windows


class Estimate(NamedTuple):
    """A number, or an array of them."""

    value: Any
    error: Any  # one standard error; infinite if some group cannot be done without
    groups: int

    @property
    def interval(self) -> tuple[float, float]:
        """95%, by Student's t."""
        half = float(stdtrit(self.groups - 1, 0.975) * self.error)
        return self.value - half, self.value + half


def jackknife(without: Callable[[Any], Any], group: np.ndarray) -> Estimate:
    """`without(n)` is a statistic with the group n left out, and `without(None)` that of all.

    Any two of these share nearly all their data, so their scatter is scaled up (Quenouille, 1956;
    Tukey, 1958).
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        others = np.array([without(n) for n in np.unique(group)])
        error = np.sqrt((len(others) - 1) * others.var(axis=0))
        known = np.isfinite(error) & (len(others) > 1)
        return Estimate(without(None), np.where(known, error, np.inf)[()], len(others))


@dataclass(frozen=True)
class Hamiltonians:
    """A ladder of potentials α(U₀ + λB) + W that frames were sampled under."""

    alpha: np.ndarray
    lam: np.ndarray
    kT: float
    windows: Windows | None = None  # W, if there is one for each

    @property
    def hot(self) -> np.ndarray:
        return self.alpha < 1

    def energies(self, U0: Array, B: Array, xi: Array = None) -> Array:
        """Each frame's energy over kT under each, less U₀/kT, as (Hamiltonians, frames). Windows
        need ξ of their own dihedrals."""
        u = (self.alpha[:, None] - 1) * U0 + (self.alpha * self.lam)[:, None] * B
        return (u + self.windows.at(*self.windows.offsets(xi)).T if self.windows else u) / self.kT


@dataclass(frozen=True)
class Samples:
    """Each Hamiltonian gave equally many of the frames. With one, `u` is just B/kT."""

    x: np.ndarray  # (frames, dof)
    xi: np.ndarray  # (frames, descriptors)
    u: mbar.Matrix  # as from `Hamiltonians.energies`
    group: np.ndarray
    guess: np.ndarray | None = None  # of f

    @cached_property
    def f(self) -> np.ndarray:
        """The Hamiltonians' free energies over kT."""
        return mbar.solve(self.u, self.guess)

    @cached_property
    def weights(self) -> np.ndarray:
        """Of each frame under U₀ alone. They add up to 1."""
        return mbar.weights(self.u, self.f)

    @cached_property
    def _weights_without(self) -> dict[int | None, np.ndarray]:
        groups = np.unique(self.group)
        others = mbar.weights_of_subsets(self.u, self.f, self.group != groups[:, None])
        return {None: self.weights, **dict(zip(groups, others, strict=True))}

    def first(self, share: float) -> Self:
        """That share of the frames, which are in the order of time."""
        states = self.u.shape[0]
        end = states * math.ceil(share * len(self.group) / states)
        x, xi, u, group = self.x[:end], self.xi[:end], self.u[:, :end], self.group[:end]
        return replace(self, x=x, xi=xi, u=u, group=group, guess=self.f)

    def estimate(self, statistic: Callable[[np.ndarray], Any]) -> Estimate:
        """Any function of the weights. With each group left out in turn, MBAR is solved again."""
        return jackknife(lambda n: statistic(self._weights_without[n]), self.group)

    @cached_property
    def _first_half(self) -> Self:
        return self.first(1 / 2)

    def sequential_estimate(self, statistic: Callable[[np.ndarray], Any]) -> Estimate:
        """An `estimate` whose error may decide when to stop: it is no smaller than the first half
        of the frames predicts for the whole.

        An error is itself noisy. A run that stops when it first dips under a tolerance reports too
        small a one (optional stopping). Earlier frames seldom share that dip, which is the idea of
        Stein's two-stage rule (1945).
        """
        whole, later = self.estimate(statistic), len(self.group) - len(self._first_half.group)
        try:
            early = self._first_half.estimate(lambda w: statistic(np.pad(w, (0, later)))).error
        except ArithmeticError:  # the Hamiltonians did not overlap yet
            early = np.inf
        return whole._replace(error=np.maximum(whole.error, early / math.sqrt(2)))


def effective_count(weights: np.ndarray) -> float:
    """How many equal weights would average as well as these (Kish, 1965)."""
    return float(weights.sum() ** 2 / ((weights**2).sum() or 1))
