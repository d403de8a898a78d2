"""The descriptors that the paths over a high barrier need."""

import itertools

import numpy as np

from descriptors import difference
from diffsim_tools.case import PathSearch
from diffsim_tools.dynamics.time_step import hessian
from diffsim_tools.engines.adapter import EnginePotential
from diffsim_tools.network.paths import Step
from diffsim_tools.setup.descriptor_selection import BarrierFrame, across, select_descriptors
from diffsim_tools.setup.dihedrals import ROTATED, Pair, dihedrals_of
from diffsim_tools.setup.reactions import Reaction
from potentials import Potential

HIGH_BARRIER_KT = 14.0  # above the higher structure. Walkers find a lower one's top by themselves.

Rows = list[list[int]]


def dihedrals_along(pair: Pair, search: PathSearch, kT: float) -> tuple[Rows, int]:
    """The dihedrals that change along the paths, then those that resolve their transition states,
    and the force evaluations that this took. A low barrier needs none."""
    if not search.paths or search.paths[0].barriers.min() < HIGH_BARRIER_KT * kT:
        return [], 0
    graph, ours = pair.graph, [torsion.atoms for torsion in pair.candidates()]
    taken = {frozenset(row[1:3]) for row in ours if row in graph.about(*row[1:3])}
    # A methyl counts too. If it is crowded at the top it must rotate, or the molecule falls back.
    others = [row for bond in graph.bonds if {*bond} not in taken for row in graph.about(*bond)[:1]]
    rows = _changing(pair, ours + others, search.frames)
    on_barrier, spent = _barrier_frames(graph.molecule.potential, search, kT)
    if on_barrier and (bonds := [row[1:3] for row in rows if row in graph.about(*row[1:3])]):
        known = ours + [row for row in rows if row not in ours]
        rows += select_descriptors(on_barrier, known, across(pair, bonds, search.frames[::5]))
    return rows, spent


def distances_along(
    reaction: Reaction, potential: Potential, search: PathSearch, kT: float
) -> tuple[Rows, int]:
    """As `dihedrals_along`, for a reaction."""
    rows = [list(pair) for pair in reaction.distances()]
    on_barrier, spent = _barrier_frames(potential, search, kT)
    more = select_descriptors(on_barrier, rows, reaction.nearby()) if on_barrier else []
    return rows + more, spent


def _changing(pair: Pair, rows: Rows, frames: np.ndarray) -> Rows:
    """Those that differ between the two structures, or leave both their values in the frames."""
    xi = dihedrals_of(torsions := [pair.torsion(row) for row in rows], len(pair.graph.elements))
    away = np.abs(difference(xi, xi.at(frames).value[:, None], xi.at(pair.minima).value))
    change = np.maximum(away.min(axis=1).max(axis=0), [torsion.change for torsion in torsions])
    return list(itertools.compress(rows, change > ROTATED))


def _barrier_frames(U: Potential, search: PathSearch, kT: float) -> tuple[list[BarrierFrame], int]:
    """Frames on each side of every high transition state, and their cost in force evaluations.
    Steps of the same height are mirror images or the same, so one stands for all."""
    steps = {round(step.energies.max(), 2): step for step in search.steps if step.converged}
    high = [step for step in steps.values() if step.barriers.max() > HIGH_BARRIER_KT * kT]
    frames = [x for step in high for x in _on_both_sides(step)]
    measured = [(x, U.gradient(x[None])[0], hessian(U, x)) for x in frames]
    spent = sum(1 + len(x) * (1 + isinstance(U, EnginePotential)) for x in frames)
    return [BarrierFrame(x, g, H, kT) for x, g, H in measured if np.isfinite(H + g).all()], spent


def _on_both_sides(step: Step) -> np.ndarray:
    """Frames just under the top, and further down."""
    levels = step.energies.max() - step.barriers.min() * np.array([[0.02], [0.15], [0.4]])
    sides = np.arange(1, step.top), np.arange(step.top + 1, len(step.frames) - 1)
    picked = [s[np.abs(step.energies[s] - levels).argmin(axis=1)] for s in sides if len(s)]
    return step.frames[np.concatenate(picked)]
