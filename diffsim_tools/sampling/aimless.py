"""Aimless shooting: move frames along the barrier, with no bias.

A bias may carry replicas over a ridge that the molecule would never climb. Take a frame that began
a transition path, step a little way along that path, and shoot again. Keep the new frame if it
begins one too. Such frames stay on the barrier, and slide down it to the pass.
"""

from typing import NamedTuple

import numpy as np

from diffsim_tools.sampling.shooting import Range, Shots
from potentials import Composed


class Paths(NamedTuple):
    """Unbiased paths over a barrier."""

    top: np.ndarray  # (paths, dof): the frame that each was shot from
    soon: np.ndarray  # (paths, 2, dof): a frame a little way along it, in each direction
    joins: np.ndarray  # (paths, 2): the outcomes at its ends, in order
    xi: list[np.ndarray]  # (frames, descriptors) along each,
    B: list[np.ndarray]  # and the bias there

    def take(self, rows: np.ndarray) -> "Paths":
        xi, B = [self.xi[n] for n in rows], [self.B[n] for n in rows]
        return Paths(self.top[rows], self.soon[rows], self.joins[rows], xi, B)


def paths_of(x: np.ndarray, shots: Shots) -> Paths:
    """The split pairs among the shots from the frames x."""
    split, xi, B = shots.split, [p[:, :-1] for p in shots.paths], [p[:, -1] for p in shots.paths]
    return Paths(x[split], shots.soon[split], np.sort(shots.outcome[split]), xi, B)


def slide(fire: Range, bias: Composed, paths: Paths, rounds: int) -> tuple[Paths, np.ndarray]:
    """The paths after `rounds` tries in each direction, and their tops in the last half."""
    paths, tops = paths.take(np.arange(len(paths.top))), []
    for n in range(rounds):
        # If both directions succeed the second is kept, so they take turns to be second.
        tries = paths.soon[:, :: (-1) ** n].reshape(-1, paths.top.shape[1]).copy()
        shots = fire.pairs(tries, bias, hurry=True)
        new = paths_of(tries, shots)
        for row, old in enumerate(np.flatnonzero(shots.split) // 2):
            if (new.joins[row] == paths.joins[old]).all():
                for mine, theirs in zip(paths, new, strict=True):
                    mine[old] = theirs[row]  # type: ignore[index]
        tops.append(paths.top.copy())
    return paths, np.array(tops[rounds // 2 :])
