"""The reaction path over each high barrier, and the descriptors that it needs."""

import itertools
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from descriptors import Dihedrals, Distances, difference
from diffsim_tools.case import ReactionPath
from diffsim_tools.setup.descriptor_selection import BarrierFrame, across, select_descriptors
from diffsim_tools.setup.dihedrals import ROTATED, Pair, dihedrals_of
from diffsim_tools.setup.motions import NEGLIGIBLE_BARRIER_KT, RARE_BARRIER_KT, motions_of
from diffsim_tools.setup.reactions import Reaction
from diffsim_tools.setup.saddles import Motion, Scan, Search
from diffsim_tools.states import progress

HIGH_BARRIER_KT = 14.0  # above the higher minimum. Walkers find a lower saddle by themselves.
HIGH_RING_BARRIER_KT = 25.0  # Scans miss some of a ring's saddles, which a path would shut out.


class FoundPath(NamedTuple):
    frames: np.ndarray  # (points, dof), in no order
    rows: list[list[int]]  # the descriptors in which training keeps replicas near them
    scans: list[Scan]  # that were made for it

    def over(self, descriptor: Dihedrals) -> ReactionPath:
        """The path over those of these dihedrals, which may be a user's, that share its bonds."""
        bonds = [set(row[1:3]) for row in self.rows]
        shared = (n for n, row in enumerate(descriptor.atoms) if set(row[1:3]) in bonds)
        return ReactionPath(self.frames, tuple(shared))


def path_of_conformers(
    pair: Pair, scans: list[list[Scan]], search: Search, kT: float
) -> FoundPath | None:
    """The path over every high barrier, if there is one, given the `scans` of each motion."""
    high = [each for each in scans if _is_high(each[0], search.higher_minimum, kT)]
    taken = [
        scan
        for each in high
        for scan in each
        if scan.height < each[0].height + NEGLIGIBLE_BARRIER_KT * kT
    ]
    if not (motions := {id(s): (s, scan.rows) for scan in taken for s in scan.saddles}):
        return None
    paths = {key: search.path_over(saddle) for key, (saddle, _) in motions.items()}

    ours, driven = (
        [torsion.atoms for torsion in pair.candidates()],
        [r for s in taken for r in s.rows],
    )
    coupled = _coupled(pair, np.concatenate([*paths.values()]))
    rows = [row for row in ours if row in driven] + [row for row in coupled if row not in ours]
    further = [
        scan
        for key, path in paths.items()
        for x in path[[0, -1]]
        for scan in _onward(pair, search, x, motions[key][1], rows)
    ]
    paths |= {id(s): search.path_over(s) for scan in further for s in scan.saddles}

    # The low part of every scan joins the paths to the wells, and takes in any basin beside them.
    every = [*further, *(scan for each in high for scan in each)]
    low = [
        scan.frames[scan.energies < search.higher_minimum + RARE_BARRIER_KT * kT] for scan in every
    ]
    frames = np.concatenate([*paths.values(), *low])
    on_barrier = [frame for path in paths.values() for frame in _barrier_frames(search, path, kT)]
    if on_barrier and (bonds := [row[1:3] for row in rows if row in pair.graph.about(*row[1:3])]):
        known = ours + [row for row in rows if row not in ours]
        rows += select_descriptors(on_barrier, known, across(pair, bonds, frames[::5]))
    return FoundPath(frames, rows, further)


def path_of_reaction(reaction: Reaction, search: Search, kT: float) -> FoundPath | None:
    """The path over the lowest saddle, if one is found that leads to both structures."""
    xi = Distances(reaction.changed, reaction.count)
    a, b = ends = xi.at(reaction.minima).value
    scans = search.over(Motion(xi.atoms.tolist(), [b - a]))
    if not (scan := next((scan for scan in scans if scan.top), None)):
        return None
    paths = [search.path_over(saddle) for saddle in scan.saddles]
    frames, rows = np.concatenate(paths), [list(pair) for pair in reaction.distances()]
    if np.ptp(progress(xi, xi.at(frames).value, ends)) < 0.75:
        return None
    if on_barrier := [frame for path in paths for frame in _barrier_frames(search, path, kT)]:
        rows += select_descriptors(on_barrier, rows, reaction.nearby())
    return FoundPath(frames, rows, [scan])


def _is_high(scan: Scan, higher_minimum: float, kT: float) -> bool:
    several_bonds = len({frozenset(row[1:3]) for row in scan.rows}) > 1
    return bool(
        higher_minimum + (HIGH_RING_BARRIER_KT if several_bonds else HIGH_BARRIER_KT) * kT
        < scan.height
        < np.inf
    )


def _coupled(pair: Pair, frames: np.ndarray) -> list[list[int]]:
    """A dihedral for each coupled torsion: one that leaves the values of both structures along the
    path. A methyl counts too. If it is crowded at the saddle it must rotate there, or the molecule
    falls back."""
    graph = pair.graph
    if not (rows := [row for bond in graph.bonds for row in graph.about(*bond)[:1]]):
        return []
    xi = dihedrals_of([pair.torsion(row) for row in rows], len(graph.elements))
    away = np.abs(difference(xi, xi.at(frames).value[:, None], xi.at(pair.minima).value))
    return list(itertools.compress(rows, away.min(axis=1).max(axis=0) > ROTATED))


def _onward(
    pair: Pair, search: Search, x: np.ndarray, driven: list[list[int]], rows: list[list[int]]
) -> list[Scan]:
    """The scans from x, where a path in the `driven` dihedrals ends, over those of the other `rows`
    that have yet to rotate."""
    xi = Dihedrals(driven, len(pair.graph.elements))
    nearest = np.cos(xi.at(pair.minima).value - xi.at(x[None]).value).sum(axis=1).argmax()
    left = motions_of(replace(pair, minima=np.array([x, pair.minima[nearest]])))
    others = [row for row in rows if row not in driven]
    return [search.onward(motion, x) for motion in left if any(r in others for r in motion.rows)]


def _barrier_frames(search: Search, path: np.ndarray, kT: float) -> list[BarrierFrame]:
    """Frames on each side of a high barrier: just under its top, and further down."""
    search.evaluations += len(path)
    height = search.potential.energy(path) - max(search.end_energies)
    if height[top := height.argmax()] < HIGH_BARRIER_KT * kT:
        return []
    levels = height[top] * np.array([[0.98], [0.85], [0.6]])
    sides = [side for side in np.split(np.arange(len(path)), [top]) if len(side)]
    picked = np.concatenate([side[np.abs(height[side] - levels).argmin(axis=1)] for side in sides])
    measured = [(x, search.at(x)[1], search.hessian(x)) for x in path[picked]]
    return [BarrierFrame(x, g, H, kT) for x, g, H in measured if np.isfinite(H + g).all()]
