"""The way over each tall barrier between two structures, and the descriptors that it needs."""

import itertools
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from descriptors import Dihedrals, Distances, difference
from diffsim_tools.case import ReactionPath
from diffsim_tools.setup.dihedrals import TURNED, Pair, dihedrals_of
from diffsim_tools.setup.motions import NONE, RARE, motions_of
from diffsim_tools.setup.passes import Slope, across, revealing
from diffsim_tools.setup.reactions import Reaction
from diffsim_tools.setup.saddles import Motion, Scan, Search
from diffsim_tools.states import progress

TALL = 14.0  # kT above the higher minimum. Under that, heat alone finds the way.
TALL_FLIP = 25.0  # for a ring. It has more passes than scans find, and a route shuts out the rest.


class Route(NamedTuple):
    frames: np.ndarray  # (points, dof), in no order
    rows: list[list[int]]  # the descriptors in which a crossing keeps close to them
    scans: list[Scan]  # that were made for it

    def over(self, descriptor: Dihedrals) -> ReactionPath:
        """The path over those of these dihedrals, which may be a user's, that share its bonds."""
        bonds = [set(row[1:3]) for row in self.rows]
        shared = (n for n, row in enumerate(descriptor.atoms) if set(row[1:3]) in bonds)
        return ReactionPath(self.frames, tuple(shared))


def route_of(pair: Pair, scans: list[list[Scan]], search: Search, kT: float) -> Route | None:
    """Given the `scans` of each motion, the easiest first. None if no barrier is tall."""
    tall = [ways for ways in scans if _is_tall(ways[0], search.floor, kT)]
    taken = [scan for ways in tall for scan in ways if scan.height < ways[0].height + NONE * kT]
    if not (motions := {id(s): (s, scan.rows) for scan in taken for s in scan.saddles}):
        return None
    paths = {key: search.path_over(saddle) for key, (saddle, _) in motions.items()}

    ours, driven = [turn.atoms for turn in pair.candidates()], [r for s in taken for r in s.rows]
    dragged = _dragged(pair, np.concatenate([*paths.values()]))
    rows = [row for row in ours if row in driven] + [row for row in dragged if row not in ours]
    further = [
        scan
        for key, path in paths.items()
        for x in path[[0, -1]]
        for scan in _onward(pair, search, x, motions[key][1], rows)
    ]
    paths |= {id(s): search.path_over(s) for scan in further for s in scan.saddles}

    # The foot of every scan joins the paths to the wells, and takes in any basin beside them.
    every = [*further, *(scan for ways in tall for scan in ways)]
    low = [scan.frames[scan.energies < search.floor + RARE * kT] for scan in every]
    frames = np.concatenate([*paths.values(), *low])
    slopes = [slope for path in paths.values() for slope in _slopes(search, path, kT)]
    if slopes and (bonds := [row[1:3] for row in rows if row in pair.graph.about(*row[1:3])]):
        known = ours + [row for row in rows if row not in ours]
        rows += revealing(slopes, known, across(pair, bonds, frames[::5]))
    return Route(frames, rows, further)


def route_of_reaction(reaction: Reaction, search: Search, kT: float) -> Route | None:
    """Over the lowest saddle, if one is found that leads to both structures."""
    xi = Distances(reaction.changed, reaction.count)
    a, b = ends = xi.at(reaction.minima).value
    scans = search.over(Motion(xi.atoms.tolist(), [b - a]))
    if not (scan := next((scan for scan in scans if scan.top), None)):
        return None
    paths = [search.path_over(saddle) for saddle in scan.saddles]
    frames, rows = np.concatenate(paths), [list(pair) for pair in reaction.distances()]
    if np.ptp(progress(xi, xi.at(frames).value, ends)) < 0.75:
        return None
    if slopes := [slope for path in paths for slope in _slopes(search, path, kT)]:
        rows += revealing(slopes, rows, reaction.nearby())
    return Route(frames, rows, [scan])


def _is_tall(scan: Scan, floor: float, kT: float) -> bool:
    several_bonds = len({frozenset(row[1:3]) for row in scan.rows}) > 1
    return bool(floor + (TALL_FLIP if several_bonds else TALL) * kT < scan.height < np.inf)


def _dragged(pair: Pair, frames: np.ndarray) -> list[list[int]]:
    """A dihedral for each bond that leaves both structures on the way. A methyl's counts too: one
    that is pressed at the pass must slip a cog there, and until it does the molecule falls back."""
    graph = pair.graph
    if not (rows := [row for bond in graph.bonds for row in graph.about(*bond)[:1]]):
        return []
    xi = dihedrals_of([pair.turn(row) for row in rows], len(graph.elements))
    away = np.abs(difference(xi, xi.at(frames).value[:, None], xi.at(pair.minima).value))
    return list(itertools.compress(rows, away.min(axis=1).max(axis=0) > TURNED))


def _onward(
    pair: Pair, search: Search, x: np.ndarray, driven: list[list[int]], rows: list[list[int]]
) -> list[Scan]:
    """A path in the `driven` dihedrals may end at x with others of the `rows` yet to turn."""
    xi = Dihedrals(driven, len(pair.graph.elements))
    nearest = np.cos(xi.at(pair.minima).value - xi.at(x[None]).value).sum(axis=1).argmax()
    left = motions_of(replace(pair, minima=np.array([x, pair.minima[nearest]])))
    others = [row for row in rows if row not in driven]
    return [search.onward(motion, x) for motion in left if any(r in others for r in motion.rows)]


def _slopes(search: Search, path: np.ndarray, kT: float) -> list[Slope]:
    """On each side of a tall barrier: just under its top, and further down."""
    search.evaluations += len(path)
    height = search.potential.energy(path) - max(search.ends)
    if height[top := height.argmax()] < TALL * kT:
        return []
    levels = height[top] * np.array([[0.98], [0.85], [0.6]])
    sides = [side for side in np.split(np.arange(len(path)), [top]) if len(side)]
    picked = np.concatenate([side[np.abs(height[side] - levels).argmin(axis=1)] for side in sides])
    measured = [(x, search.at(x)[1], search.hessian(x)) for x in path[picked]]
    return [Slope(x, g, H, kT) for x, g, H in measured if np.isfinite(H + g).all()]
