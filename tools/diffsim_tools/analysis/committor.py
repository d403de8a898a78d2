"""Fit the committor to where shots ended, and rank the descriptors by their information on it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.special import log_softmax

from descriptors import Descriptor, Dihedrals, difference, mean_of
from diffsim_tools.analysis.bins import in_pieces
from diffsim_tools.analysis.samples import Estimate, jackknife

ALONG = 14  # Gaussians along each descriptor
ACROSS = 40  # Gaussians over all of them together
RIDGE = 0.03  # the penalty on the squared weights
FOLDS = 4


class Committor:
    """The chance of each outcome, a column of `counts`, given the descriptors `over`.

    It is a logistic regression on Gaussians along each descriptor, and for several on some
    Gaussians over them all.
    """

    def __init__(
        self, descriptor: Descriptor, xi: np.ndarray, counts: np.ndarray, over: Sequence[int]
    ) -> None:
        self.descriptor, self.over = descriptor, list(over)
        middle = mean_of(descriptor, xi)
        low, high = np.quantile(difference(descriptor, xi, middle), [0.005, 0.995], axis=0)
        self.along, self.width = middle + np.linspace(low, high, ALONG), (high - low) / (ALONG - 1)
        self.across = xi[:: max(1, len(xi) // ACROSS)] if len(self.over) > 1 else xi[:0]
        inputs, shots = self._inputs(xi), counts.sum(axis=1, keepdims=True)
        shape = inputs.shape[1], counts.shape[1]

        def loss(w: np.ndarray) -> tuple[float, np.ndarray]:
            log_p = log_softmax(inputs @ w.reshape(shape), axis=1)
            gradient = inputs.T @ (shots * np.exp(log_p) - counts)
            return RIDGE / 2 * w @ w - (counts * log_p).sum(), RIDGE * w + gradient.ravel()

        start = np.zeros(shape).ravel()
        self.weights = minimize(loss, start, jac=True, method="L-BFGS-B", tol=1e-5).x.reshape(shape)

    def _inputs(self, xi: np.ndarray) -> np.ndarray:
        def squares(centres: np.ndarray) -> np.ndarray:
            d = difference(self.descriptor, xi[:, None], centres) / self.width
            return d[..., self.over] ** 2

        along = np.exp(-squares(self.along) / 2).reshape(len(xi), -1)
        across = np.exp(-squares(self.across).mean(axis=2) / 4)
        return np.column_stack([np.ones(len(xi)), along, across])

    def log_chances(self, xi: np.ndarray) -> np.ndarray:
        return in_pieces(lambda part: log_softmax(self._inputs(part) @ self.weights, axis=1), xi)

    def uncertainty(self, xi: np.ndarray) -> np.ndarray:
        """The chance that two shots end differently: 2q(1 − q), if they all reach a well."""
        return 1 - np.exp(2 * self.log_chances(xi)).sum(axis=1)


class Rank(NamedTuple):
    """Information is the share of the outcomes' entropy that knowing a descriptor removes."""

    descriptor: int
    information: Estimate
    added: Estimate  # to that of the first descriptor, by knowing this one too
    tied: bool  # with the first: they are within two standard errors of each other


def rank(
    descriptor: Descriptor, xi: np.ndarray, counts: np.ndarray, group: np.ndarray
) -> list[Rank]:
    """The descriptors, most informative first. Each fit is scored on held-out groups."""
    fold = np.unique(group, return_inverse=True)[1] % FOLDS
    entropy = -counts @ np.log((counts.sum(axis=0) + 0.5) / (counts.sum() + 1.5))

    def removed(*over: int) -> np.ndarray:
        """Of each frame's entropy."""
        left = np.zeros(len(xi))
        for held in (fold == n for n in np.unique(fold)):
            fit = Committor(descriptor, xi[~held], counts[~held], over)
            left[held] = -(counts[held] * fit.log_chances(xi[held])).sum(axis=1)
        return entropy - left

    def share(part: np.ndarray) -> Estimate:
        return jackknife(lambda n: part[group != n].sum() / entropy[group != n].sum(), group)

    alone = [removed(n) for n in range(xi.shape[1])]
    order = sorted(range(len(alone)), key=lambda n: -alone[n].sum())

    def tied(a: int, b: int) -> bool:
        gap = share(alone[a] - alone[b])
        return a != b and bool(abs(gap.value) < 2 * gap.error)

    # Dihedrals about one bond are one motion. Noise must not choose its name: the run's order does.
    first = min([order[0], *(n for n in _same_bond(descriptor, order[0]) if tied(n, order[0]))])
    ranking = []
    for n in [first, *(n for n in order if n != first)]:
        added = removed(first, n) - alone[first] if n != first else 0 * entropy
        ranking.append(Rank(n, share(alone[n]), share(added), tied(n, first)))
    return ranking


def _same_bond(descriptor: Descriptor, index: int) -> list[int]:
    if not isinstance(descriptor, Dihedrals):
        return []
    bonds = np.sort(descriptor.atoms[:, 1:3])
    return np.flatnonzero((bonds == bonds[index]).all(axis=1)).tolist()
