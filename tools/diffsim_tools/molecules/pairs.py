"""A reactant and a product: load both, check that they are one molecule, and relax them."""

import itertools
import logging
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy.optimize import minimize
from threadpoolctl import threadpool_limits

from descriptors import Dihedrals
from diffsim_tools.engines.adapter import EnginePotential, Failed
from diffsim_tools.engines.mmff import Mmff
from diffsim_tools.errors import InputError
from diffsim_tools.molecules import faults
from diffsim_tools.molecules.bond_graph import BondGraph
from diffsim_tools.molecules.elements import formula
from diffsim_tools.molecules.ff19sb import standard_names
from diffsim_tools.molecules.formats import read_structure
from diffsim_tools.molecules.geometry import perceive_bonds, superposed
from diffsim_tools.molecules.loading import (
    Forces,
    PathLike,
    build_molecule,
    check_structure,
    find_atoms,
)
from diffsim_tools.molecules.matching import Graph, least_change, match
from diffsim_tools.molecules.molecule import Molecule
from diffsim_tools.molecules.structures import Structure
from potentials import Potential

log = logging.getLogger(__name__)

ALIKE = 0.15  # Å of RMSD, within which two structures are one conformer
BRIEFLY = 100  # steps that relieve strain. To its nearest minimum, a peptide can slide some Å.


def load_pair(
    reactant: PathLike,
    product: PathLike | None = None,
    topology: PathLike | None = None,
    *,
    models: Sequence[int] | None = None,
    keep_order: bool = False,
    **forces: Any,
) -> tuple[Molecule, np.ndarray]:
    """The molecule, and both structures in its order of atoms, as (2, dof).

    `models` picks one of each file, counted from 1. With no `product`, both are the reactant's.
    `keep_order` takes one molecule in two orders for a reaction. `forces` are `load_molecule`'s.
    """
    choices = Forces(topology, **forces)
    first, second = _read_both(Path(reactant), Path(product) if product else None, models)
    molecule = build_molecule(choices, first, second)
    xyz = product_positions(molecule, second, str(first.path), keep_order)
    return molecule, np.array([molecule.positions, xyz.ravel()])


def _read_both(
    reactant: Path, product: Path | None, models: Sequence[int] | None
) -> tuple[Structure, Structure]:
    if models is not None and np.shape(models) != (2,):
        raise InputError(f"`models` is {models!r}; give two numbers, such as 1 and 2")
    first = read_structure(reactant, models[0] if models else 1)
    if not product and first.models == 1:
        raise InputError(f"{reactant} holds only one structure; give a second file as the product")
    m, n = models or (1, 2 if not product and first.models == 2 else 1)
    second = read_structure(product or reactant, n)
    if m == n and first.models > 1 and reactant.samefile(second.path):
        raise InputError(
            f"model {m} of the {first.models} in {reactant} would be used twice, as reactant and "
            "product; choose two, as with `models` 1 2"
        )
    for structure, number in (first, m), (second, n):
        if structure.models > 1 and not models:
            log.info(
                f"Model {number} of {structure.models} in {structure.path} is used; see `models`"
            )
    return first, second


def product_positions(
    molecule: Molecule, product: Structure, of: str, keep_order: bool = False
) -> np.ndarray:
    """The product's positions in the order of `molecule`, which is that `of` the reactant's file.

    The file's names or order are kept if they can be: a ring rotated by 180° may be what is meant.
    """
    graph, path, xyz = BondGraph(molecule), product.path, product.positions
    wanted, x = Graph(graph.elements, graph.bonds), molecule.positions.reshape(-1, 3)
    if product.atoms and (molecule.reactive or isinstance(molecule.engine, Mmff)):
        check_structure(product)
    elif product.atoms:
        product = replace(product, atoms=standard_names(product.atoms))
    if molecule.reactive:
        order = _reacting_atoms(wanted, x, product, of, keep_order)
    else:
        order = find_atoms(molecule.atoms, graph.lengths, product, of)
    kept = order == sorted(order) or all(
        product.atoms[n].name == atom.name for n, atom in zip(order, molecule.atoms, strict=True)
    )
    xyz = xyz[order]
    if not molecule.reactive:
        faults.check_geometry(path, molecule.atoms, wanted, xyz)
        faults.check_lengths(path, molecule.atoms, graph.lengths, xyz)
    elif perceive_bonds(wanted.elements, xyz) != graph.bonds:
        return xyz
    # Equivalent groups with swapped names would pass for a rotation that can never happen.
    if not kept or _inverted(graph, x, xyz):
        best = match(wanted, wanted, least_change(wanted, x, xyz))
        xyz = xyz[best] if best else xyz
        if centres := _inverted(graph, x, xyz):
            raise InputError(
                f"the structures have opposite chirality at {molecule.atoms[centres[0]]}, which no "
                "rotation can change; give two conformers of one stereoisomer"
            )
        log.info(f"The atoms of {path} were matched to those of {of} by their bonds")
    return xyz


def _reacting_atoms(
    wanted: Graph, x: np.ndarray, product: Structure, of: str, keep_order: bool
) -> list[int]:
    """Where bonds differ, only the order can say which atom is which."""
    if Counter(product.elements) != Counter(wanted.elements):
        raise InputError(
            f"{product.path} is {formula(product.elements) or 'only coordinates'} but {of} is "
            f"{formula(wanted.elements)}; give both ends of the reaction all the same atoms"
        )
    xyz, in_order = product.positions, list(range(len(x)))
    given = Graph(product.elements, perceive_bonds(product.elements, xyz))
    order = match(wanted, given, least_change(wanted, x, xyz))
    if product.elements == wanted.elements:
        if not order or keep_order or given == wanted:
            return in_order
        # Two conformers, or a degenerate reaction, as a proton transfer can be.
        # It is that if the matched structures are one conformer, or further apart than as listed.
        moves = (superposed(xyz[each], x) - (x - x.mean(axis=0)) for each in (order, in_order))
        matched, listed = (np.linalg.norm(move) / len(x) ** 0.5 for move in moves)
        both = f"{of} and {product.path} are one molecule in two atom orders"
        if matched < ALIKE or listed < matched:
            log.info(f"{both}, which is taken for a reaction between equivalent structures")
            return in_order
        log.info(f"{both}; for a reaction from the one order to the other, set `keep_order`")
    if order:
        return order
    if len(set(wanted.elements)) == len(wanted.elements):
        return [product.elements.index(element) for element in wanted.elements]
    raise InputError(
        f"{product.path} has both other bonds and another order of atoms than {of}, so they cannot "
        "be matched; list the atoms of both in the same order"
    )


def _inverted(graph: BondGraph, a: np.ndarray, b: np.ndarray) -> list[int]:
    """The tetrahedral atoms and allenes' ends whose handedness differs. Two hydrogens on one atom
    give it none, and a metal's four neighbours may be in a plane."""
    elements, near = graph.elements, graph.neighbours
    rows = {
        k: (i, j, k, m)
        for i, j, k, m in Graph(elements, graph.bonds).handed()[::-1]
        if elements[k] in ("B", "C", "N", "Si", "P", "S")
        if all(sum(elements[n] == "H" for n in near[end]) < 2 for end in {j, k} - {*near[k]})
    }
    if not rows:
        return []
    dihedrals = Dihedrals(list(rows.values()), len(elements))
    signs = dihedrals.at(np.array([a.ravel(), b.ravel()])).value.prod(axis=0)
    return sorted(itertools.compress(rows, signs < 0))


def relaxed_pair(molecule: Molecule, given: np.ndarray, steps: int = 15_000) -> np.ndarray:
    """The minima nearest to both structures, as (2, dof), or where that many `steps` lead."""
    atoms = given.reshape(2, -1, 3)
    centred = atoms - atoms.mean(axis=1, keepdims=True)  # float32 is too coarse far from 0
    minima = np.array([relax(molecule.potential, x.ravel(), steps) for x in centred])
    for end, x, minimum in zip(("reactant", "product"), given, minima, strict=True):
        before, after = (BondGraph(replace(molecule, positions=y)) for y in (x, minimum))
        if changed := sorted(set(before.bonds) ^ set(after.bonds)):
            first, second = (molecule.atoms[n] for n in changed[0])
            log.info(f"The {end} forms or breaks the bond {first}–{second} as it relaxes")
        elif centres := set(_inverted(before, x, minimum)) & set(before.stereocentres()):
            raise InputError(
                f"the {end} relaxes to the other chirality at {molecule.atoms[min(centres)]}; "
                "give a 3D structure that is nearer to a minimum"
            )
    return minima if molecule.reactive else _same_handedness(BondGraph(molecule), minima)


def _same_handedness(graph: BondGraph, minima: np.ndarray) -> np.ndarray:
    """A mirror image has the hydrogens of a CH₂ or CH₃ in an order that no rotation can reach."""
    product = minima[1].reshape(-1, 3)
    for centre, near in enumerate(graph.neighbours):
        hydrogens = [n for n in near if graph.elements[n] == "H"][:2]
        if len(near) == 4 and len(hydrogens) == 2:
            hand = Dihedrals([graph.handedness(centre)], len(product))
            if hand.at(minima).value.prod() < 0:
                product[hydrogens] = product[hydrogens[::-1]]
    return minima


def relax(potential: Potential, x: np.ndarray, steps: int = 15_000) -> np.ndarray:
    """The nearest minimum."""
    # The first trial step is one unit long, and a whole Å could break a bond that is able to.
    unit = 0.1 if getattr(potential, "fallible", False) else 1.0
    lowest = np.inf, x

    def energy_and_gradient(y: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal lowest
        x = unit * y[None]
        if isinstance(potential, EnginePotential):
            energy, gradient = potential.energy_and_gradient(x)
        else:
            energy, gradient = potential.energy(x), potential.gradient(x)
        if not np.isfinite(energy + gradient).all():  # SciPy would stop, as if at a minimum
            raise Failed
        lowest = min(lowest, (energy[0], x[0]), key=lambda point: point[0])
        return energy[0], unit * gradient[0]

    # On a busy machine BLAS's threads wait for each other, and triple the time.
    with np.errstate(all="ignore"), threadpool_limits(1, "blas"):
        for _ in range(5):  # after a failure, go on from the lowest point with a shorter step
            try:
                start = lowest[1] / unit
                found = minimize(
                    energy_and_gradient,
                    start,
                    jac=True,
                    method="L-BFGS-B",
                    tol=1e-12,
                    options={"maxiter": steps},
                )
                return unit * found.x
            except Failed:
                unit /= 2
    raise InputError(
        "the forces fail again and again as a structure relaxes, as when an SCF does not converge; "
        "check its geometry, its `charge` and `multiplicity`, or its `topology`"
    )
