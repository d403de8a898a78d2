"""A reference ΔF for a double bond, which needs no crossing of its barrier.

Half a turn of one end carries each isomer onto the other, and keeps volumes. So unbiased frames of
both, each with its energy before and after the turn, are all that MBAR needs (Jarzynski, 2002).
"""

from dataclasses import replace

import numpy as np

from diffsim_tools.analysis import mbar
from diffsim_tools.case import Case
from diffsim_tools.dynamics.integrators import for_sampling
from diffsim_tools.molecules.bond_graph import BondGraph
from langevin import KB

WALKERS, ROUNDS, EVERY = 8, 400, 25  # in each well; frames of each; steps of 1 fs between frames


def half_turned(case: Case, x: np.ndarray) -> np.ndarray:
    """About the bond of the first dihedral."""
    assert case.molecule
    _, j, k, _ = case.descriptor.atoms[0].tolist()  # type: ignore[attr-defined]
    end, xyz = list(BondGraph(case.molecule).reach(k, without=j)), x.reshape(len(x), -1, 3).copy()
    axis, arm = xyz[:, [k]] - xyz[:, [j]], xyz[:, end] - xyz[:, [k]]
    along = axis * (arm * axis).sum(axis=2, keepdims=True) / (axis**2).sum(axis=2, keepdims=True)
    xyz[:, end] += 2 * (along - arm)
    return xyz.reshape(x.shape)


def by_half_turns(case: Case, rng: np.random.Generator) -> float:
    U = case.system.potential
    dynamics = replace(for_sampling(case.system, 300, molecule=True), time_step=1)
    x = np.concatenate([well.draw(rng, WALKERS) for well in case.system.wells]).astype(float)
    p, frames = dynamics.launch(rng, len(x)), []
    for _ in range(ROUNDS):
        path, p = dynamics.run(U, x, p, EVERY, rng)
        x = path[-1]
        frames += [x[:WALKERS], half_turned(case, x[WALKERS:])]  # all as the reactant
    x = np.concatenate(frames[len(frames) // 5 :])
    u = np.array([U.energy(x), U.energy(half_turned(case, x))]) / (KB * 300)
    return float(KB * 300 * mbar.solve(u)[1])
