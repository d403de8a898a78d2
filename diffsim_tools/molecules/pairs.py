"""A reactant and a product: load both, check that they are one molecule, and relax them."""

import logging
import os
from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy.optimize import minimize
from threadpoolctl import threadpool_limits

from descriptors import Dihedrals
from diffsim_tools.engines.adapter import EnginePotential
from diffsim_tools.engines.mmff import Mmff
from diffsim_tools.errors import InputError
from diffsim_tools.molecules import faults
from diffsim_tools.molecules.bond_graph import BondGraph
from diffsim_tools.molecules.elements import formula
from diffsim_tools.molecules.ff19sb import standard_names
from diffsim_tools.molecules.formats import read_structure
from diffsim_tools.molecules.loading import build_molecule, check_alone, find_atoms
from diffsim_tools.molecules.matching import Graph, least_change, match
from diffsim_tools.molecules.molecule import Molecule
from diffsim_tools.molecules.structures import Structure
from potentials import Potential

log = logging.getLogger(__name__)


def load_pair(
    reactant: str | os.PathLike[str],
    product: str | os.PathLike[str],
    topology: str | os.PathLike[str] | None = None,
    *,
    solvent: str | None = None,
    calculator: Any = None,
    charge: int | None = None,
    multiplicity: int | None = None,
) -> tuple[Molecule, np.ndarray]:
    """The molecule, and both structures in its order of atoms, as (2, dof)."""
    first, second = read_structure(Path(reactant)), read_structure(Path(product))
    for structure in first, second:
        if structure.models > 1:
            log.info(f"{structure.path} has {structure.models} models; the first is used")
    molecule = build_molecule(first, topology, solvent, calculator, charge, multiplicity)
    xyz = product_positions(molecule, second, str(first.path))
    stated = getattr(molecule.engine, "charge", first.charge)
    if charge is None and len({stated, second.charge} - {None}) > 1:
        raise InputError(
            f"{first.path} has a charge of {stated} but {second.path} of {second.charge}; "
            "give two structures with the same charge"
        )
    return molecule, np.array([molecule.positions, xyz.ravel()])


def product_positions(molecule: Molecule, product: Structure, of: str) -> np.ndarray:
    """The product's positions in the order of `molecule`, which is that `of` the reactant's file.

    The file's names or order are kept if they can be: a ring turned by 180° may be what is meant.
    """
    graph, path, xyz = BondGraph(molecule), product.path, product.positions
    wanted = Graph(graph.elements, graph.bonds)
    if product.atoms and (molecule.reactive or isinstance(molecule.engine, Mmff)):
        check_alone(product, molecule.reactive)
    elif product.atoms:
        faults.check_solvent(path, product.atoms)
        product = replace(product, atoms=standard_names(product.atoms))
    if molecule.reactive:
        order = _reacting_atoms(wanted, product, of)
    else:
        order = find_atoms(molecule.atoms, graph.lengths, product, of)
    kept = order == sorted(order) or all(
        product.atoms[n].name == atom.name for n, atom in zip(order, molecule.atoms, strict=True)
    )
    xyz = xyz[order]
    if not molecule.reactive:
        faults.check_flat(path, wanted, xyz)
        faults.check_overlap(path, molecule.atoms, xyz)
        faults.check_lengths(path, molecule.atoms, graph.lengths, xyz)
    elif BondGraph(replace(molecule, positions=xyz.ravel())).bonds != graph.bonds:
        return xyz
    # Two like groups with their names swapped would pass for a rotation that can never happen.
    if not kept or _inverted(graph, molecule.positions, xyz):
        best = match(wanted, wanted, least_change(wanted, molecule.positions, xyz))
        xyz = xyz[best] if best else xyz
        if centres := _inverted(graph, molecule.positions, xyz):
            raise InputError(
                f"the structures have opposite chirality at {molecule.atoms[centres[0]]}, which no "
                "rotation can change; give two conformers of one stereoisomer"
            )
        log.info(f"The atoms of {path} were matched to those of {of} by their bonds")
    return xyz


def _reacting_atoms(wanted: Graph, product: Structure, of: str) -> list[int]:
    """Where bonds differ, only the order can say which atom is which."""
    if product.elements == wanted.elements:
        return list(range(len(wanted.elements)))
    if Counter(product.elements) != Counter(wanted.elements):
        raise InputError(
            f"{product.path} is {formula(product.elements) or 'only coordinates'} but {of} is "
            f"{formula(wanted.elements)}; give both ends of the reaction all the same atoms"
        )
    if order := match(wanted, product.graph()):
        return order
    if len(set(wanted.elements)) == len(wanted.elements):
        return [product.elements.index(element) for element in wanted.elements]
    raise InputError(
        f"{product.path} has both other bonds and another order of atoms than {of}, so they cannot "
        "be matched; list the atoms of both in the same order"
    )


def _inverted(graph: BondGraph, a: np.ndarray, b: np.ndarray) -> list[int]:
    """The tetrahedral atoms whose handedness differs, but for those with two like hydrogens."""
    centres = [
        centre
        for centre, near in enumerate(graph.neighbours)
        if len(near) == 4 and sum(graph.elements[n] == "H" for n in near) < 2
        if graph.elements[centre] in ("B", "C", "N", "Si", "P", "S")  # a metal's may be planar
    ]
    if not centres:
        return []
    dihedrals = Dihedrals([graph.handedness(centre) for centre in centres], len(graph.elements))
    signs = dihedrals.at(np.array([a.ravel(), b.ravel()])).value.prod(axis=0)
    return [centre for centre, sign in zip(centres, signs, strict=True) if sign < 0]


def relaxed_pair(molecule: Molecule, given: np.ndarray) -> np.ndarray:
    """The minima nearest to both structures, as (2, dof)."""
    atoms = given.reshape(2, -1, 3)
    centred = atoms - atoms.mean(axis=1, keepdims=True)  # float32 is too coarse far from 0
    minima = np.array([relax(molecule.potential, x.ravel()) for x in centred])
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
    return minima


def relax(potential: Potential, x: np.ndarray) -> np.ndarray:
    """The nearest minimum."""
    # The first trial step is one unit long, and a whole Å could break a bond that is able to.
    unit = 0.1 if getattr(potential, "fallible", False) else 1.0

    def energy_and_gradient(y: np.ndarray) -> tuple[float, np.ndarray]:
        x = unit * y[None]
        if isinstance(potential, EnginePotential):
            energy, gradient = potential.energy_and_gradient(x)
        else:
            energy, gradient = potential.energy(x), potential.gradient(x)
        return energy[0], unit * gradient[0]

    # On a busy machine BLAS's threads wait for each other, and triple the time.
    with np.errstate(all="ignore"), threadpool_limits(1, "blas"):
        result = minimize(energy_and_gradient, x / unit, jac=True, method="L-BFGS-B", tol=1e-12)
    if not np.isfinite(result.jac).all():
        raise InputError("a structure has no finite forces; check its geometry and its topology")
    return unit * result.x
