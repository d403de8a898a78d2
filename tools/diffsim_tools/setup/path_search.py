"""From two structures to the lowest paths between them: which torsions may move, and whether
symmetry-equivalent atoms are told apart."""

import math
from dataclasses import replace

import numpy as np
from threadpoolctl import threadpool_limits

from descriptors import wrap
from diffsim_tools.case import PathSearch
from diffsim_tools.molecules.geometry import usual_length
from diffsim_tools.molecules.molecule import Molecule
from diffsim_tools.network.connect import Connection
from diffsim_tools.network.counted import CountedSurface
from diffsim_tools.network.paths import NEGLIGIBLE_BARRIER_KT, RARE_BARRIER_KT
from diffsim_tools.network.reactive import ReactionConnection
from diffsim_tools.network.scans import Drive, scan
from diffsim_tools.network.torsions import Torsions, dihedrals
from diffsim_tools.setup.dihedrals import ROTATED, Pair
from diffsim_tools.setup.effort import effort_for

SHARE = 0.02  # of training's usual budget, after which a search gives up
LEAST = 10_000  # force evaluations that it may spend however expensive they are
DOUBLE = 0.9  # of a single C–C bond's length, under which a bond is double
FLAT = 0.2  # rad, within which a ring's bond or an atom with three neighbours is planar


@threadpool_limits.wrap(1)  # threads would reorder the sums
def search_reaction(molecule: Molecule, minima: np.ndarray) -> PathSearch:
    elements = [atom.element for atom in molecule.atoms]
    connection = ReactionConnection(molecule.potential, elements, minima)
    return PathSearch(tuple(connection.paths()), (), connection.surface.evaluations)


@threadpool_limits.wrap(1)
def search_conformers(pair: Pair, kT: float) -> tuple[Pair, PathSearch]:
    """The pair, and the paths between its structures.

    An exchange of symmetry-equivalent atoms leaves the same conformer. But if only such an exchange
    puts a real barrier between the structures, it is the transition, and the pair that is returned
    tells those atoms apart.
    """
    if len(pair.graph.reach(0)) < len(pair.graph.elements):  # torsions do not place two molecules
        return pair, PathSearch()
    found = _connect(pair, kT)
    if found.paths and found.paths[0].barriers.min() > NEGLIGIBLE_BARRIER_KT * kT:
        return pair, found
    bonds, spent = _hindered_exchanges(pair, kT)
    if bonds:
        spent, found = (
            spent + found.evaluations,
            _connect(pair := replace(pair, distinguished=bonds), kT),
        )
    return pair, found._replace(evaluations=found.evaluations + spent)


def _connect(pair: Pair, kT: float) -> PathSearch:
    if not (torsions := torsions_of(pair)):
        return PathSearch()
    orders = [pair.torsion(t.rows[0]).symmetry if len(t.atoms) == 2 else 1 for t in torsions.all]
    surface = CountedSurface(pair.graph.molecule.potential, torsions)
    connection = Connection(surface, pair.minima, np.array(orders), kT)
    paths = connection.paths(max(SHARE * effort_for(pair.graph.molecule).budget, LEAST))
    return PathSearch(tuple(paths), (), surface.evaluations)


def _hindered_exchanges(pair: Pair, kT: float) -> tuple[list[tuple[int, int]], int]:
    """The bonds about which equivalent atoms are exchanged over a real barrier, and the force
    evaluations that it took to scan them."""
    apart = replace(pair, distinguished=pair.graph.bonds)
    bonds = [
        bond
        for bond in pair.graph.bonds
        for row in pair.graph.about(*bond)[:1]
        if pair.torsion(row).symmetry > 1 and apart.torsion(row).change > 2 * ROTATED
    ]
    if not bonds or not (torsions := torsions_of(replace(pair, distinguished=bonds))):
        return [], 0
    turning = [c for c, torsion in enumerate(torsions.all) if torsion.atoms in bonds]
    surface, unit = CountedSurface(pair.graph.molecule.potential, torsions), np.eye(len(torsions))
    drives = [Drive(pair.minima[0], unit[c], math.pi, math.inf) for c in turning]
    heights = np.array([np.ptp(each.energies) for each in scan(surface, drives)])
    # Beside a ring's flip, a crowded methyl that happens to be rotated is not what is meant.
    real = heights > max(RARE_BARRIER_KT * kT, heights.max(initial=0) / 2)
    return [torsions.all[c].atoms for c in np.compress(real, turning)], surface.evaluations  # type: ignore[misc]


def torsions_of(pair: Pair) -> Torsions:
    """All but those of flat rings, and of double bonds that are alike in both structures."""
    graph, ends, rigid = pair.graph, pair.minima, []
    near, xyz = graph.neighbours, ends.reshape(2, -1, 3)
    for j, k in graph.bonds:
        if max(len(near[j]), len(near[k])) > 3 or not (rows := graph.about(j, k)):
            continue
        angles, length = dihedrals(ends, rows[:1]), np.linalg.norm(xyz[:, j] - xyz[:, k], axis=1)
        carbons = graph.elements[j] == graph.elements[k] == "C"
        double = carbons and length.max() < DOUBLE * usual_length("C", "C")
        flat = graph.in_ring(j, k) and np.abs(np.sin(angles)).max() < FLAT
        if flat or double and np.cos(angles).prod() > 0:
            rigid.append(frozenset((j, k)))
    planar = {n for bond in rigid for n in bond}
    centres = [n for n, around in enumerate(near) if len(around) == 3 and n not in planar]
    bends = np.abs(wrap(dihedrals(ends, [graph.handedness(n) for n in centres]) - math.pi))
    inverting = [n for n, bend in zip(centres, bends.T, strict=True) if bend.max() > 2 * FLAT]
    told_apart = [n for bond in pair.distinguished for n in bond]
    return Torsions(graph.elements, graph.bonds, ends[0], rigid, inverting, rotating=told_apart)
