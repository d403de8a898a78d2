"""The internal motions that separate two conformers, and the relaxed scans along each."""

import math
from dataclasses import replace

import numpy as np

from descriptors import wrap
from diffsim_tools.molecules.geometry import pieces
from diffsim_tools.setup.dihedrals import ROTATED, Pair, Torsion
from diffsim_tools.setup.saddles import Motion, Scan, Search

NEGLIGIBLE_BARRIER_KT = 3.0  # crossed at once
RARE_BARRIER_KT = 8.0  # seldom crossed in 10 ps


def motions_of(pair: Pair) -> list[Motion]:
    """Each bond that rotates, each atom that inverts, and each ring system that flips."""
    graph, motions, in_rings = pair.graph, [], []
    for torsion in (torsion for torsion in pair.candidates() if torsion.change > ROTATED):
        j, k = torsion.atoms[1:3]
        if torsion.atoms not in graph.about(j, k):  # an inversion, which goes through π
            a, b = pair.angles(torsion.atoms) % (2 * math.pi)
            motions.append(Motion([torsion.atoms], [np.array([b - a])]))
        elif graph.in_ring(j, k):
            in_rings.append(torsion.atoms)
        elif torsion.atoms == graph.about(j, k)[0]:
            motions.append(_rotation(pair, torsion))
    ring_bonds = [bond for bond in graph.bonds if graph.in_ring(*bond)]
    for system in pieces(len(graph.elements), ring_bonds):
        if rows := [row for row in in_rings if row[1] in system]:
            motions.append(Motion(rows, [wrap(np.array([pair.change(row) for row in rows]))]))
    return motions


def _rotation(pair: Pair, torsion: Torsion) -> Motion:
    """The rotation in both senses. It drives all the bond's dihedrals, since an end that
    pyramidalises can change one of them alone."""
    rows, n = pair.graph.about(*torsion.atoms[1:3]), torsion.symmetry
    short = np.angle(sum(np.exp(1j * n * pair.change(row)) for row in rows)) / n
    long = short - math.copysign(2 * math.pi / n, short)
    return Motion(rows, [np.full(len(rows), angle) for angle in (short, long)])


def scanned(pair: Pair, search: Search, kT: float) -> tuple[Pair, list[list[Scan]]]:
    """The pair, and for each motion its scans, the lowest barrier first.

    An exchange of symmetry-equivalent atoms leaves the same conformer. But if only such an exchange
    puts a real barrier between the structures, it is the transition, and the pair that is returned
    tells those atoms apart.
    """
    scans = [search.over(motion) for motion in motions_of(pair)]
    if any(each[0].height > search.higher_minimum + NEGLIGIBLE_BARRIER_KT * kT for each in scans):
        return pair, scans
    distinguished = replace(pair, distinguished=pair.graph.bonds)
    symmetric = [m for m in motions_of(distinguished) if pair.torsion(m.rows[0]).symmetry > 1]
    exchanges = [search.over(motion) for motion in symmetric]
    least = search.higher_minimum + RARE_BARRIER_KT * kT
    # Beside a ring's flip, a crowded methyl that happens to be rotated is not what is meant.
    least = max([least, *(each[0].height / 2 for each in exchanges)])
    if not (real := [each for each in exchanges if each[0].height > least]):
        return pair, scans
    bonds = [(j, k) for each in real for _, j, k, _ in each[0].rows[:1]]
    return replace(pair, distinguished=bonds), real
