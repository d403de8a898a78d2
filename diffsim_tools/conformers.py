"""`diffsim train`: from two conformers of a molecule to a trained bias."""

import argparse
import hashlib
import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from scipy.optimize import minimize

from bias import Bias, PeriodicNetwork
from descriptors import Dihedrals, wrap
from diffsim import Langevin, Settings, System, Well, fit_wells
from diffsim_tools.bond_graph import BondGraph
from diffsim_tools.case import Case
from diffsim_tools.errors import InputError
from diffsim_tools.loading import build_molecule, with_positions
from diffsim_tools.molecule import Molecule
from diffsim_tools.options import training_options, training_parser
from diffsim_tools.structures import read_structure
from diffsim_tools.training import check_memory, run_training
from potentials import Potential

HELP = """Train a bias that carries a small molecule in vacuum between two conformers.

Structures are PDB, mmCIF or Amber inpcrd/rst7/crd files, with hydrogens."""


def main(argv: Sequence[str] | None) -> None:
    parser = training_parser("diffsim train", HELP)
    parser.add_argument("reactant", type=Path, help="one conformer")
    parser.add_argument("product", type=Path, help="the other conformer")
    text = "an Amber prmtop or a serialised OpenMM System (default: ff19SB)"
    parser.add_argument("--topology", type=Path, metavar="FILE", help=text)
    text = "four atoms to bias, by number from 1 or by name (ALA2:CA); repeat it for each dihedral"
    parser.add_argument("--dihedral", nargs="+", action="append", metavar="ATOM", help=text)
    options = training_options("molecule", parser.parse_args(argv))

    case = prepare(options)
    count, dof = len(case.labels), len(case.system.dynamics.masses)
    bias = Bias(PeriodicNetwork(count, 16, math.pi / 8, (32, 32), options.seed), case.descriptor)
    # Larger groups swing more slowly than alanine's, so the window is longer than the paper's.
    # Only late visits to the other well count, lest the bias learn to fling replicas across once.
    settings = Settings(
        steps=4000,
        epochs=50,
        window=400,
        forward_after=2400,
        start_after=2400,
        start_weight=0,
        force_matching=True,
        block=block_size(dof),
    )
    run_training(case, bias, settings, options)


def block_size(dof: int) -> int:
    """As many replicas as keep a molecule's temporaries near the cache."""
    return min(300, max(16, 20000 // dof))


def prepare(options: argparse.Namespace) -> Case:
    """Load and compare the conformers, choose the dihedrals, relax both and fit their wells."""
    first, second = read_structure(options.reactant), read_structure(options.product)
    for structure in first, second:
        if structure.models > 1:
            print(f"{structure.path} has {structure.models} models; the first is used")
    molecule = build_molecule(first, options.topology)
    if not np.array_equal(molecule.positions, first.positions.ravel()):
        print(f"Atoms are numbered as in {options.topology}, not as in {first.path}")
    given = np.array([molecule.positions, with_positions(molecule, second).positions])
    graph = BondGraph(molecule)
    _check_chirality(graph, given)
    rows = [_parse_dihedral(words, graph) for words in options.dihedral or []]
    if not (rows := rows or graph.rotatable_dihedrals()):
        raise InputError(
            "the molecule has no rotatable bond between heavy atoms; to bias a ring or a hydrogen, "
            "name its dihedrals with --dihedral"
        )
    if len({min(tuple(row), tuple(row[::-1])) for row in rows}) < len(rows):
        raise InputError("a --dihedral is given twice; give each once")
    dof, most = given.shape[1], max(options.replicas or 0, options.evaluation_replicas or 0)
    replicas = max(min(64, block_size(dof)), len(rows))  # for each well
    check_memory(dof, len(rows), most, block=replicas, workers=1)

    dihedrals = Dihedrals(rows, len(molecule.atoms))
    labels = tuple(_label(molecule, row) for row in rows)
    atoms = given.reshape(2, -1, 3)
    centred = atoms - atoms.mean(axis=1, keepdims=True)  # float32 is too coarse far from 0
    minima = np.array([relax(molecule.potential, x.ravel()) for x in centred])
    relaxed = dihedrals.at(minima).value
    _print_dihedrals(labels, dihedrals.at(given).value, relaxed)
    if np.abs(wrap(relaxed[0] - relaxed[1])).max() < 0.1:
        raise InputError(
            "both structures relax into the same well of these dihedrals; "
            "give two different conformers, or the --dihedral in which they differ"
        )

    masses, temperature = molecule.masses.repeat(3), options.temperature or 300.0
    bath = Langevin(masses, temperature, friction=10.0)
    wells = fit_wells(
        molecule.potential, bath, minima, dihedrals, 3000, 0.9, replicas, options.seed
    )
    _check_wells(wells)
    order = np.argsort(-np.abs(wrap(wells[0].mean - wells[1].mean)))
    plane = int(order[:2].min()), int(order[:2].max())
    system = System(molecule.potential, Langevin(masses, temperature, friction=0.1), wells)
    digest = hashlib.sha256(np.round(given + 0.0, 3).tobytes()).hexdigest()
    return Case("molecule", system, labels, plane, 10_000, molecule, digest)


def relax(potential: Potential, x: np.ndarray) -> np.ndarray:
    """The nearest minimum."""

    def energy_and_gradient(x: np.ndarray) -> tuple[float, np.ndarray]:
        return potential.energy(x[None])[0], potential.gradient(x[None])[0]

    with np.errstate(all="ignore"):
        result = minimize(energy_and_gradient, x, jac=True, method="L-BFGS-B", tol=1e-12)
    if not np.isfinite(result.jac).all():
        raise InputError("a structure has no finite forces; check its geometry and its topology")
    return result.x


def _check_chirality(graph: BondGraph, both: np.ndarray) -> None:
    """Two like groups with their names swapped would pass for a rotation, so that is caught too."""
    atoms, stereocentres = graph.molecule.atoms, graph.stereocentres()
    for centre, near in enumerate(graph.neighbours):
        if len(near) == 4 and sum(atoms[n].element == "H" for n in near) < 2:
            a, b = Dihedrals([graph.handedness(centre)], len(atoms)).at(both).value[:, 0]
            if a * b < 0:
                remedy = "give two conformers of one stereoisomer"
                if centre not in stereocentres:
                    remedy += ", and name the two like groups on that atom the same way round"
                raise InputError(
                    f"the structures have opposite chirality at {atoms[centre]}, which no "
                    f"rotation can change; {remedy}"
                )


def _check_wells(wells: tuple[Well, Well]) -> None:
    inside = [a.contains(a.descriptor.at(b.frames).value).mean() for a, b in (wells, wells[::-1])]
    if max(inside) > 0.5 and min(inside) > 0.1:
        raise InputError(
            "both structures are in the same well at this temperature, as unbiased runs from each "
            "reach the other; give two conformers with a barrier between them"
        )


def _parse_dihedral(words: list[str], graph: BondGraph) -> list[int]:
    atoms, row = graph.molecule.atoms, []
    for word in " ".join(words).replace(",", " ").split():
        found = [n for n, a in enumerate(atoms) if word in (str(n + 1), str(a), a.name)]
        if len(found) != 1:
            raise InputError(
                f"--dihedral: {word!r} names {len(found)} atoms; give a number from 1 to "
                f"{len(atoms)}, or a full name such as {atoms[-1]}"
            )
        row += found
    if len(row) != 4 or len(set(row)) != 4:
        raise InputError(f"--dihedral {' '.join(words)} is not four different atoms; give four")
    if not (graph.is_bent(*row[:3]) and graph.is_bent(*row[1:])):
        raise InputError(f"--dihedral {' '.join(words)} has three atoms in a line; choose others")
    return row


def _label(molecule: Molecule, row: list[int]) -> str:
    return " ".join(str(molecule.atoms[n]) for n in row)


def _print_dihedrals(labels: Sequence[str], given: np.ndarray, relaxed: np.ndarray) -> None:
    width = max(map(len, labels)) + 4
    print(f"{'dihedral (rad)':<{width}}  reactant  product   relaxed: reactant  product")
    for n, label in enumerate(labels):
        (a, b), (c, d) = given[:, n], relaxed[:, n]
        print(f"{f'{n + 1:>2}  {label}':<{width}}{a:10.2f}{b:9.2f}{c:20.2f}{d:9.2f}")
