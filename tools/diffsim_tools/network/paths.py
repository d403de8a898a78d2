"""Reaction paths: minima and transition states in order, with the steepest-descent path down both
sides of each transition state."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple, Self

import numpy as np

from diffsim_tools.dynamics.time_step import hessian
from diffsim_tools.engines.adapter import Failed
from diffsim_tools.molecules.matching import Graph, least_change, match
from diffsim_tools.network.scans import minimise
from diffsim_tools.network.stationary import DelocalisedCoordinates, Stationary, transition_state
from diffsim_tools.network.surface import Surface

NEGLIGIBLE_BARRIER_KT = 3.0  # crossed at once
RARE_BARRIER_KT = 8.0  # seldom crossed in 10 ps

STRIDE = 0.3  # of a step downhill, where the model Hessian is 1: under half a thermal width
LEVEL = 0.05  # the slope there, in kcal/mol, at which a minimiser takes over
MOST_STEPS = 300

Guess = tuple[np.ndarray, np.ndarray | None]  # a structure, and the way up, or None for the softest


class Step(NamedTuple):
    """An elementary step, from one minimum over a transition state to the next."""

    frames: np.ndarray  # (points, dof), in order
    energies: np.ndarray
    converged: bool = True  # or else its top is only a scan's, and is never given as a barrier

    @property
    def top(self) -> int:
        return int(self.energies.argmax())

    @property
    def barriers(self) -> np.ndarray:
        """Forward and backward."""
        return self.energies.max() - self.energies[[0, -1]]

    def reversed(self) -> Self:
        return self._replace(frames=self.frames[::-1], energies=self.energies[::-1])

    def renumbered(self, order: Sequence[int]) -> Self:
        xyz = self.frames.reshape(len(self.frames), -1, 3)
        return self._replace(frames=xyz[:, order].reshape(self.frames.shape))


class ReactionPath(NamedTuple):
    """The steps from the reactant to the product. Energies are in kcal/mol above the reactant."""

    steps: tuple[Step, ...]

    @property
    def frames(self) -> np.ndarray:
        return np.concatenate([step.frames for step in self.steps])

    @property
    def energies(self) -> np.ndarray:
        return np.concatenate([step.energies for step in self.steps])

    @property
    def stationary(self) -> np.ndarray:
        """Which frames are the minima and the tops, in turn."""
        firsts = np.cumsum([0, *(len(step.frames) for step in self.steps)])
        tops = firsts[:-1] + [step.top for step in self.steps]
        return np.append(0, np.column_stack([tops, firsts[1:] - 1]))

    @property
    def highest(self) -> Step:
        return max(self.steps, key=lambda step: step.energies.max())

    @property
    def barriers(self) -> np.ndarray:
        """Of the highest top, above the reactant and above the product."""
        return self.energies.max() - self.energies[[0, -1]]

    def rare_steps(self, kT: float) -> list[Step]:
        """Those with a barrier, in either direction, that is seldom crossed in 10 ps."""
        rare = RARE_BARRIER_KT * kT
        return [step for step in self.steps if step.converged and step.barriers.max() > rare]


def order_like(bonds: Graph, reference: np.ndarray, x: np.ndarray) -> list[int]:
    """The exchange of symmetry-equivalent atoms that makes x most like the reference."""
    order = match(bonds, bonds, least_change(bonds, reference.reshape(-1, 3), x.reshape(-1, 3)))
    assert order
    return order


def guesses_near(frames: Sequence[np.ndarray], top: int) -> Iterator[Guess]:
    """Where to look for the transition state of a scan's peak, the likeliest first.

    A scan with hysteresis passes beside it and then drops. So it may lie further back or halfway
    down the drop, and its unstable mode may not be what was driven.
    """
    for shift, driven in (0, 1), (-1, 1), (0, 0), (-1, 0), (0.5, 0), (-2, 1):
        n, share = divmod(max(top + shift, 0), 1)
        dx = frames[int(n) + 1] - frames[int(n)]
        yield frames[int(n)] + share * dx, dx if driven else None


def steps_near(surface: Surface, guesses: Iterable[Guess]) -> list[tuple[Stationary, Step]]:
    """The transition state near each guess with the step over it, where one is found that leads
    down to two minima."""
    tops = []
    for x, along in guesses:
        with suppress(Failed):
            tops.append(
                transition_state(surface, x, _softest(surface, x) if along is None else along)
            )
    if not tops:
        return []
    starts = np.array([top.x + side * top.mode for top in tops for side in (-0.2, 0.2)])
    frames, energies = _descents(surface, starts)
    ends, lowest = minimise(surface, np.array([each[-1] for each in frames]))
    steps = []
    for top, back, on in zip(tops, range(0, len(ends), 2), range(1, len(ends), 2), strict=True):
        x = np.array([ends[back], *frames[back][::-1], top.x, *frames[on], ends[on]])
        U = np.array([lowest[back], *energies[back][::-1], top.energy, *energies[on], lowest[on]])
        under = U <= top.energy  # on a flat top, the first step down may be a hair above it
        if under[[0, -1]].all():
            steps.append((top, Step(x[under], U[under])))
    return steps


def _softest(surface: Surface, x: np.ndarray) -> np.ndarray:
    S, H = DelocalisedCoordinates(surface, x).S, hessian(surface.guide, x)
    if not np.isfinite(H).all():
        raise Failed("the Hessian could not be computed")
    return S @ np.linalg.eigh(S.T @ H @ S)[1][:, 0]


def _descents(surface: Surface, x: np.ndarray) -> tuple[list[list[np.ndarray]], list[list[float]]]:
    """Steepest descent from each structure, in the metric of the model Hessian. Bonds and angles
    are stiff in it, so they stay relaxed while the torsions move."""
    x, (energy, g), going = x.copy(), surface(x), np.arange(len(x))
    frames, energies = [[y.copy()] for y in x], [[U] for U in energy.tolist()]
    rate, g = np.full(len(x), 0.5), np.array(g)
    inverse = np.zeros((*x.shape, x.shape[1]), np.float32)
    for n in range(MOST_STEPS):
        if n % 5 == 0:
            inverse[going] = surface.internals.inverse_hessians(x[going], 0 * x[going])
        d = np.array([inverse[i] @ g[i].astype(np.float32) for i in going], float)
        slope = np.sqrt(np.abs((d * g[going]).sum(axis=1)))
        # The slope is small near the top too.
        left = slope > np.where(energy[going] > [energies[i][0] - 0.3 for i in going], 1e-3, LEVEL)
        if not len(going := going[left]):
            break
        y = x[going] - d[left] * np.minimum(rate[going], STRIDE / slope[left])[:, None]
        new_energy, new_g = surface(y)
        lower = new_energy < energy[going]
        moved = going[lower]
        x[moved], energy[moved], g[moved] = y[lower], new_energy[lower], new_g[lower]
        rate[going] = np.minimum(rate[going], STRIDE / slope[left]) * np.where(lower, 1.3, 0.5)
        for i in moved:
            frames[i].append(x[i].copy())
            energies[i].append(float(energy[i]))
    return frames, energies
