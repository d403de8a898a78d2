"""Aimless shooting (Peters and Trout, 2006): move frames along the barrier, with no bias.

A bias may carry replicas over a ridge that the molecule would never climb. Take a frame that began
a transition path, step a little way along that path, and shoot again. Keep the new frame if it
begins one too. Such frames stay on the barrier, and slide down it to the pass.
"""

import numpy as np

from diffsim_tools.analysis.paths import Paths, crossing, paths_of
from diffsim_tools.sampling.shooting import Shooting
from potentials import Composed


def slide(fire: Shooting, bias: Composed, paths: Paths, rounds: int) -> tuple[Paths, np.ndarray]:
    """The paths after `rounds` tries in each direction, and their tops in the last half."""
    paths, tops = Paths(*(part.copy() for part in paths)), []
    for n in range(rounds):
        # If both directions succeed the second is kept, so they take turns to be second.
        tries = paths.soon[:, :: (-1) ** n].reshape(-1, paths.top.shape[1]).copy()
        shots = fire.pairs(tries, bias, hurry=True)
        new = paths_of(tries, shots)
        for row, old in enumerate(np.flatnonzero(crossing(shots)) // 2):
            if (new.joins[row] == paths.joins[old]).all():
                for mine, theirs in zip(paths, new, strict=True):
                    mine[old] = theirs[row]
        tops.append(paths.top.copy())
    return paths, np.array(tops[rounds // 2 :])
