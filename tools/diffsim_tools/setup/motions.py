"""What a molecule must do to get from one conformer to the other, and the scans over each part."""

import math
from dataclasses import replace

import numpy as np

from descriptors import wrap
from diffsim_tools.molecules.geometry import pieces
from diffsim_tools.setup.dihedrals import TURNED, Pair, Turn
from diffsim_tools.setup.saddles import Motion, Scan, Search

NONE, RARE = 3.0, 8.0  # kT: a barrier that is crossed at once, and one that seldom is in 10 ps


def motions_of(pair: Pair) -> list[Motion]:
    """Each bond that turns, each atom that inverts, and each system of rings that flips."""
    graph, motions, in_rings = pair.graph, [], []
    for turn in (turn for turn in pair.candidates() if turn.change > TURNED):
        j, k = turn.atoms[1:3]
        if turn.atoms not in graph.about(j, k):  # an inversion, which goes through π
            a, b = pair.angles(turn.atoms) % (2 * math.pi)
            motions.append(Motion([turn.atoms], [np.array([b - a])]))
        elif graph.in_ring(j, k):
            in_rings.append(turn.atoms)
        elif turn.atoms == graph.about(j, k)[0]:
            motions.append(_turning(pair, turn))
    ring_bonds = [bond for bond in graph.bonds if graph.in_ring(*bond)]
    for system in pieces(len(graph.elements), ring_bonds):
        if rows := [row for row in in_rings if row[1] in system]:
            motions.append(Motion(rows, [wrap(np.array([pair.change(row) for row in rows]))]))
    return motions


def _turning(pair: Pair, turn: Turn) -> Motion:
    """Both ways round, by all the bond's dihedrals, since an end that puckers can turn one."""
    rows, n = pair.graph.about(*turn.atoms[1:3]), turn.symmetry
    short = np.angle(sum(np.exp(1j * n * pair.change(row)) for row in rows)) / n
    long = short - math.copysign(2 * math.pi / n, short)
    return Motion(rows, [np.full(len(rows), way) for way in (short, long)])


def scanned(pair: Pair, search: Search, kT: float) -> tuple[Pair, list[list[Scan]]]:
    """For each motion, its scans, the easiest first.

    Like atoms that change places leave the same conformer. But if no barrier parts the structures
    otherwise, and a real one parts them so, that is the transition, and the pair returned knows it.
    """
    scans = [search.over(motion) for motion in motions_of(pair)]
    if any(ways[0].height > search.floor + NONE * kT for ways in scans):
        return pair, scans
    labelled = replace(pair, exchanged=pair.graph.bonds)
    symmetric = [m for m in motions_of(labelled) if pair.turn(m.rows[0]).symmetry > 1]
    exchanges = [search.over(motion) for motion in symmetric]
    least = search.floor + RARE * kT
    # Beside a ring's flip, a crowded methyl that happens to be turned is not what is meant.
    least = max([least, *(ways[0].height / 2 for ways in exchanges)])
    if not (real := [ways for ways in exchanges if ways[0].height > least]):
        return pair, scans
    bonds = [(j, k) for ways in real for _, j, k, _ in ways[0].rows[:1]]
    return replace(pair, exchanged=bonds), real
