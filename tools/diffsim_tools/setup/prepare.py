"""From two structures of a molecule to a case: its descriptors, its wells and any restraint."""

import logging
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from descriptors import Descriptor, Dihedrals, Distances, difference
from diffsim import Langevin, System
from diffsim_tools.case import Case, PathSearch
from diffsim_tools.dynamics.restraints import DistanceRestraint
from diffsim_tools.dynamics.rmsd import Rmsd
from diffsim_tools.errors import InputError
from diffsim_tools.molecules.bond_graph import BondGraph
from diffsim_tools.molecules.molecule import Molecule
from diffsim_tools.molecules.pairs import BRIEFLY, relaxed_pair
from diffsim_tools.setup.dihedrals import ROTATED, Pair, Torsion, dihedrals_of, named_dihedrals
from diffsim_tools.setup.effort import STEPS
from diffsim_tools.setup.path_descriptors import dihedrals_along, distances_along
from diffsim_tools.setup.path_search import search_conformers, search_reaction
from diffsim_tools.setup.reactions import Reaction
from diffsim_tools.setup.well_fitting import wells_of_molecule
from langevin import KB
from potentials import Potential, Sum

FRICTION = 0.1  # 1/ps, as in the paper
MANY_DIHEDRALS = 12  # past which a molecule has too many conformers to search among

log = logging.getLogger(__name__)


def prepare(
    molecule: Molecule,
    given: np.ndarray,
    dihedral: Sequence[Sequence[str]] = (),
    temperature: float = 300.0,
    seed: int = 0,
) -> Case:
    """Relax both structures, (2, dof), choose the descriptors and fit the wells."""
    named_dihedrals(dihedral, BondGraph(molecule))  # so that a mistake is reported at once
    minima = relaxed_pair(molecule, given)
    graph = BondGraph(replace(molecule, positions=minima[0]))  # a nitrile may be bent as given
    rows = named_dihedrals(dihedral, graph)
    reaction = Reaction(molecule, minima)
    descriptor: Dihedrals | Distances
    if reaction.changed and rows:
        raise InputError(
            "the two structures have different bonds, which no dihedral can change; leave out "
            "`dihedral`, and the distances that change are used"
        )
    if reaction.changed:
        descriptor, search = _of_reaction(reaction, graph, KB * temperature)
    else:
        descriptor, search = _of_conformers(Pair(graph, minima), rows, KB * temperature)
    if not search.paths:
        log.info("No path was found, so training follows the straight line between them")
    labels = tuple(molecule.label(row) for row in descriptor.atoms)
    _log_descriptors(labels, descriptor, given, minima)

    wells = wells_of_molecule(
        molecule, minima, descriptor, search.paths, temperature=temperature, seed=seed
    )
    potential: Potential = molecule.potential
    restraint = None
    if reaction.changed:
        passed = [search.frames] if search.paths else []
        restraint = reaction.restraint(np.concatenate([*(well.frames for well in wells), *passed]))
        potential = Sum(potential, restraint)
        _log_restraint(molecule, restraint)
    order = np.argsort(-np.abs(difference(descriptor, wells[0].mean, wells[1].mean)))
    plane = int(order[:2].min()), int(order[:2].max())
    system = System(potential, Langevin(molecule.masses.repeat(3), temperature, FRICTION), wells)
    steps = STEPS * search.rare_steps(KB * temperature)
    return Case("molecule", system, labels, plane, steps, molecule, restraint, search)


def has_many_conformers(molecule: Molecule, given: np.ndarray) -> bool:
    return (
        not molecule.reactive
        and len(Pair(BondGraph(molecule), given).candidates()) > MANY_DIHEDRALS
    )


def prepare_by_rmsd(
    molecule: Molecule, given: np.ndarray, temperature: float, seed: int
) -> tuple[Case, Dihedrals]:
    """A case whose wells are ranges of the heavy atoms' RMSD from the product, and its dihedrals.
    Nothing is searched for."""
    ends, count = relaxed_pair(molecule, given, BRIEFLY), len(molecule.atoms)
    rmsd = Rmsd.of_heavy_atoms([atom.element for atom in molecule.atoms], ends[1])
    rows = [torsion.atoms for torsion in Pair(BondGraph(molecule), ends).candidates()]
    apart = rmsd.at(ends).value[0, 0]
    log.info(f"The bias is on {len(rows)} dihedrals and the RMSD, which starts at {apart:.1f} Å")
    wells = wells_of_molecule(molecule, ends, rmsd, (), temperature=temperature, seed=seed)
    dynamics = Langevin(molecule.masses.repeat(3), temperature, FRICTION)
    system = System(molecule.potential, dynamics, wells)
    return Case("molecule", system, ("RMSD",), (0, 0), STEPS, molecule), Dihedrals(rows, count)


def _of_reaction(reaction: Reaction, graph: BondGraph, kT: float) -> tuple[Distances, PathSearch]:
    """The distances to bias, and the reaction path if one is found."""
    log.info("Looking for the lowest path between the two structures")
    search = search_reaction(graph.molecule, reaction.minima)
    rows, spent = distances_along(reaction, graph.molecule.potential, search, kT)
    over = tuple(range(len(rows))) if search.paths else ()
    return Distances(rows, reaction.count), PathSearch(
        search.paths, over, search.evaluations + spent
    )


def _of_conformers(pair: Pair, given: list[list[int]], kT: float) -> tuple[Dihedrals, PathSearch]:
    """The dihedrals to bias, and the lowest paths. A user's dihedrals guide along those if they
    share a bond with one of ours that does."""
    log.info("Looking for the lowest paths between the two structures")
    pair, search = search_conformers(pair, kT)
    rows, spent = dihedrals_along(pair, search, kT)
    descriptor, bonds = _dihedrals(pair, given, rows), [set(row[1:3]) for row in rows]
    over = tuple(n for n, row in enumerate(descriptor.atoms) if set(row[1:3]) in bonds)
    return descriptor, PathSearch(search.paths, over, search.evaluations + spent)


def _dihedrals(pair: Pair, rows: list[list[int]], more: list[list[int]]) -> Dihedrals:
    """The given dihedrals, or else our choice. Either must tell the two structures apart."""
    molecule, ours = pair.graph.molecule, pair.candidates()
    added = [pair.torsion(row) for row in more if row not in [torsion.atoms for torsion in ours]]
    torsions = [pair.torsion(row) for row in rows] or ours + added
    seen = {frozenset(torsion.atoms[1:3]) for torsion in torsions}
    unseen = [t for t in ours if t.change > ROTATED and frozenset(t.atoms[1:3]) not in seen]

    def described(torsions: list[Torsion]) -> str:
        return ", ".join(f"{molecule.label(t.atoms)} ({t.change:.1f} rad)" for t in torsions)

    if max((torsion.change for torsion in torsions), default=0) < 0.1:
        if unseen:
            raise InputError(
                "both structures relax into the same well of these dihedrals, but they differ in "
                f"{described(unseen)}; give those as `dihedral`, or leave it out"
            )
        raise InputError(
            "both structures relax into the same well, but for symmetry-equivalent atoms that "
            "exchange freely, as a methyl's do; give two different conformers"
        )
    if unseen:
        log.warning(
            f"Warning: the structures also differ in {described(unseen)}, which no descriptor "
            "sees, so a crossing may not reach the other structure; add that as `dihedral`"
        )
    return dihedrals_of(torsions, len(molecule.atoms))


def _log_descriptors(
    labels: Sequence[str], descriptor: Descriptor, given: np.ndarray, minima: np.ndarray
) -> None:
    width = max(*map(len, labels), 10) + 4
    heading = "dihedral (rad)" if descriptor.periodic else "distance (Å)"
    log.info(f"{heading:<{width}}  reactant  product   relaxed: reactant  product")
    values = np.concatenate([descriptor.at(given).value, descriptor.at(minima).value]).T
    for n, (label, (a, b, c, d)) in enumerate(zip(labels, values, strict=True), 1):
        log.info(f"{f'{n:>2}  {label}':<{width}}{a:10.2f}{b:9.2f}{c:20.2f}{d:9.2f}")


def _log_restraint(molecule: Molecule, restraint: DistanceRestraint) -> None:
    log.info("Flat-bottom restraints, which neither well feels, keep the molecule together:")
    for row, limit, power in zip(
        restraint.f.W, restraint.f.limits, restraint.f.powers, strict=True
    ):
        names = " and ".join(molecule.label(pair) for pair in restraint.descriptor.atoms[row != 0])
        names = names if power == 1 else f"the shorter of {names}"
        log.info(f"    {names} {'<' if row.sum() > 0 else '>'} {abs(limit):.2f} Å")
