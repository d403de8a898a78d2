"""Join a structure and its forces into a molecule, refusing any pair that does not fit."""

import logging
import numbers
import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from diffsim_tools.engines.adapter import Engine, Failed, started
from diffsim_tools.engines.calculators import calculator_engine
from diffsim_tools.engines.obc import WATER, checked_dielectric
from diffsim_tools.errors import InputError, brief
from diffsim_tools.molecules import faults
from diffsim_tools.molecules.charges import check_assumed, settled
from diffsim_tools.molecules.elements import COMMON, MASS, NUMBER, UNKNOWN, formula, from_masses
from diffsim_tools.molecules.ff19sb import ff19sb_system, may_be_peptide, standard_names
from diffsim_tools.molecules.formats import read_structure
from diffsim_tools.molecules.geometry import Bond, perceive_bonds, pieces, usual_length
from diffsim_tools.molecules.lewis import free_twist, mmff_engine
from diffsim_tools.molecules.matching import Graph, match, same_names
from diffsim_tools.molecules.molecule import Atom, Molecule
from diffsim_tools.molecules.openmm_system import (
    add_implicit_solvent,
    bonds_of,
    check_system,
    has_solvent,
    masses_of,
    molecule_of,
    total_charge,
)
from diffsim_tools.molecules.structures import Structure, numbered_atoms, with_unique_names
from diffsim_tools.molecules.topologies import Topology, read_topology
from forcefield import Parameters

log = logging.getLogger(__name__)

PathLike = str | os.PathLike[str]


@dataclass(frozen=True)
class Forces:
    """The user's choices, as `load_molecule` explains them."""

    topology: PathLike | None = None
    solvent: str | None = None
    calculator: Any = None
    charge: int | None = None
    multiplicity: int | None = None
    dielectric: float | None = None

    def __post_init__(self) -> None:
        if self.solvent not in (None, "implicit"):
            raise InputError(
                f"`solvent` {self.solvent!r} is not known; give implicit, or leave it out"
            )
        for name in "topology", "solvent", "dielectric":
            if getattr(self, name) is not None and self.calculator is not None:
                raise InputError(f"a `calculator` gives all the forces itself; leave `{name}` out")
        for name in "charge", "multiplicity":
            if not isinstance(value := getattr(self, name), numbers.Integral | None):
                raise InputError(f"`{name}` is {value!r}; give a whole number")
        if self.calculator is None and self.multiplicity not in (None, 1):
            raise InputError("a force field has no spin; for a `multiplicity`, give a `calculator`")

    @property
    def epsilon(self) -> float | None:
        """The solvent's dielectric constant, or None in vacuum."""
        if self.dielectric is None:
            return WATER if self.solvent else None
        return checked_dielectric(self.dielectric)


def load_molecule(
    coordinates: PathLike,
    topology: PathLike | None = None,
    *,
    solvent: str | None = None,
    dielectric: float | None = None,
    calculator: Any = None,
    charge: int | None = None,
    multiplicity: int | None = None,
    model: int = 1,
) -> Molecule:
    """A molecule, with `.potential`, `.positions` (dof,) and `.masses` (atoms,).

    `coordinates` is a structure file (docs/files.md), whose models are counted from 1. The forces
    (docs/engines.md) are those of `topology`, an Amber prmtop or a serialised OpenMM System, or of
    `calculator`, which is "gfn2-xtb" or an ASE calculator. With neither, they are ff19SB's for a
    peptide and MMFF94s's for anything else. `solvent="implicit"` adds water as OBC2, and
    `dielectric` another solvent, by its dielectric constant.
    """
    forces = Forces(topology, solvent, calculator, charge, multiplicity, dielectric)
    molecule = build_molecule(forces, read_structure(Path(coordinates), model))
    if fault := free_twist(molecule):  # its energy is still MMFF94s's, which a script may want
        log.warning(f"Warning: {fault}")
    return molecule


def build_molecule(forces: Forces, structure: Structure, *others: Structure) -> Molecule:
    """The `others` are further structures of it, whose files may state its charge too."""
    path, reactive = structure.path, forces.calculator is not None
    if not forces.topology:
        if not structure.atoms:
            raise InputError(f"{path} holds only coordinates; give its prmtop as `topology`")
        check_structure(structure)
        faults.check_implicit_hydrogens(structure, forces.charge)
    # One with other atoms is refused later, with the difference named.
    alike = [other for other in others if sorted(other.elements) == sorted(structure.elements)]
    charge, multiplicity = settled(
        [structure, *alike], forces.charge, forces.multiplicity, reactive
    )
    structure = replace(structure, charge=charge, multiplicity=multiplicity)
    if forces.topology:
        topology = read_topology(Path(forces.topology), forces.epsilon)
        return _from_topology(structure, topology, forces)
    if reactive:
        return _from_calculator(structure, forces.calculator)
    # A file with its own bonds is a small molecule's, but OBC2 was made for Amber's charges.
    peptide = (forces.epsilon or not structure.has_all_bonds) and may_be_peptide(structure)
    if peptide and (found := ff19sb_system(structure)):
        system, atoms = found
        return _from_system(system, atoms, sorted(bonds_of(system)), structure, "ff19SB", forces)
    faults.check_one_molecule(path, structure.atoms, structure.graph().bonds)
    if peptide:
        log.info(f"ff19SB lacks some residue or terminus of {path}")
    return _from_mmff(structure, forces)


def check_structure(structure: Structure) -> None:
    """What a structure must pass before it meets any force field, be it reactant or product."""
    faults.check_elements(structure.path, structure.atoms)
    faults.check_geometry(structure.path, structure.atoms, structure.graph(), structure.positions)


def _with_engine(structure: Structure, engine: Engine, bonds: Sequence[Bond] | None) -> Molecule:
    x = structure.positions.ravel()
    try:
        energy, gradient = started(engine)(x, {})
        if not (np.isfinite(energy) and np.isfinite(gradient).all()):
            raise Failed("the result is not finite")
    except InputError:
        raise
    except Exception as error:  # a user's calculator may raise anything
        raise InputError(
            f"{engine.name} gives no forces for {structure.path} ({brief(error)}); "
            "check the geometry, its elements, and the `charge` and `multiplicity`"
        ) from error
    atoms = with_unique_names(structure.atoms)
    masses = np.array([MASS[atom.element] for atom in atoms])
    fixed = None if bonds is None else tuple(bonds)
    molecule = Molecule(atoms, masses, Parameters(len(atoms)), x, engine, fixed)
    _ = molecule.potential  # forces of our own are compared with the program's as they are built
    return molecule


def _from_calculator(structure: Structure, calculator: Any) -> Molecule:
    charge, numbers = structure.charge or 0, tuple(NUMBER[e] for e in structure.elements)
    engine = calculator_engine(calculator, numbers, charge, structure.multiplicity)
    check_assumed(structure, engine.multiplicity)
    molecule = _with_engine(structure, engine, bonds=None)
    log.info(f"Forces: {engine.name}, total charge {charge}, multiplicity {engine.multiplicity}")
    if gaps := faults.undercoordinated_carbons(structure.graph(), structure.positions):
        log.info(f"{structure.path} may lack a hydrogen at {molecule.atoms[gaps[0]]}")
    return molecule


def _announce(name: str, forces: Forces, charge: float | None) -> None:
    solvent = f"a solvent of ε = {forces.epsilon:g}" if forces.dielectric else "implicit water"
    stated = "" if charge is None else f", total charge {charge:g}"
    log.info(f"Force field: {name}{f' in {solvent}' if forces.epsilon else ''}{stated}")


def _from_mmff(structure: Structure, forces: Forces) -> Molecule:
    bonds, elements = structure.graph().bonds, structure.elements
    lengths = {(i, j): usual_length(elements[i], elements[j]) for i, j in bonds}
    faults.check_lengths(structure.path, structure.atoms, lengths, structure.positions)
    engine = replace(mmff_engine(structure), dielectric=forces.epsilon)
    molecule = _with_engine(structure, engine, bonds)
    _announce("MMFF94s from RDKit", forces, sum(engine.charges))
    return molecule


def _from_system(
    system: Any,
    atoms: tuple[Atom, ...],
    bonds: list[Bond],
    structure: Structure,
    name: str,
    forces: Forces,
) -> Molecule:
    """`structure` has its atoms in the system's order."""
    path, xyz, total = structure.path, structure.positions, total_charge(system)
    faults.check_geometry(path, atoms, Graph([atom.element for atom in atoms], bonds), xyz)
    faults.check_lengths(path, atoms, bonds_of(system), xyz)
    faults.check_one_molecule(path, atoms, bonds)
    if None not in (structure.charge, total) and structure.charge != total:
        differs = f"under {name} the total charge of {path} is {total:g}, not {structure.charge}"
        if forces.charge is not None:
            raise InputError(f"{differs}; check its hydrogens, or leave `charge` out")
        log.warning(f"Warning: {differs} as the file states; check its hydrogens")
    if forces.epsilon and not has_solvent(system):
        add_implicit_solvent(system, atoms, bonds, forces.epsilon)
    _announce(name, forces, total)
    return molecule_of(system, with_unique_names(atoms), bonds, xyz)


def _from_topology(structure: Structure, topology: Topology, forces: Forces) -> Molecule:
    """The atoms come in the topology's order, under its names if it has any."""
    system, path = topology.system, structure.path
    check_system(system)
    if forces.dielectric and has_solvent(system) and not topology.atoms:
        raise InputError(f"{topology.path} has a solvent of its own; leave `dielectric` out")
    masses, lengths = masses_of(system), bonds_of(system)
    by_mass = from_masses(masses, list(lengths))
    atoms = tuple(
        atom._replace(element=element) if atom.element == UNKNOWN else atom
        for atom, element in zip(topology.atoms, by_mass, strict=False)
    )
    if structure.atoms:
        structure = replace(structure, atoms=standard_names(structure.atoms))
    # With a strained bond the atoms are in another order, if it is the same molecule at all.
    if not atoms and len(structure.atoms) == len(masses):
        if not faults.strained_bond(lengths, structure.positions):
            by_mass = list(map(_element, structure.atoms, masses, by_mass))
    wanted = atoms or numbered_atoms(by_mass)
    faults.check_elements(topology.path, wanted)
    order = find_atoms(wanted, lengths, structure, f"the topology {topology.path}")
    if order != sorted(order):
        log.info(f"Atoms are numbered as in {topology.path}, not as in {path}")
    if structure.atoms and not atoms:
        pairs = zip(order, by_mass, strict=True)
        wanted = tuple(structure.atoms[n]._replace(element=element) for n, element in pairs)
    xyz, bonds = structure.positions[order], sorted(lengths)
    if len(pieces(len(xyz), bonds)) > 1 and any(
        "Custom" in type(f).__name__ for f in system.getForces()
    ):
        # Its bonds may be in a custom force, whose terms could mean anything.
        bonds = sorted({*bonds, *perceive_bonds([atom.element for atom in wanted], xyz)})
    placed = replace(structure, positions=xyz)
    return _from_system(system, wanted, bonds, placed, str(topology.path), forces)


def _element(atom: Atom, mass: float, by_mass: str) -> str:
    """The file's element if the System's mass may be that of an isotope, or else the mass's own."""
    carbon_14 = round(mass, 3) == 14.003
    plainly = by_mass in COMMON and abs(mass - MASS[by_mass]) < 0.02 and not carbon_14
    near = abs(mass - MASS.get(atom.element, -9)) < 2.1 + mass / 50
    return atom.element if near and not plainly else by_mass


def _may_be(atom: Atom, element: str) -> bool:
    """Programs that guess an element from a name take a carbon called CL for chlorine."""
    guessed = atom.name.upper().startswith(atom.element.upper()) and atom.element[0] == element
    return atom.element in (element, UNKNOWN) or guessed


def find_atoms(
    atoms: Sequence[Atom], lengths: dict[Bond, float], structure: Structure, of: str
) -> list[int]:
    """Where each atom is in `structure`: by name, as they come, or else by the bonds.

    `lengths` has the bonds between the atoms, which are those `of` another file.
    """
    path, given, xyz = structure.path, structure.atoms, structure.positions
    if not given:
        if len(xyz) != len(atoms):
            raise InputError(
                f"{path} has {len(xyz)} atoms, but {of} has {len(atoms)}; "
                "give files of one molecule, with hydrogens and no solvent"
            )
        return list(range(len(xyz)))
    place = {(atom.number, atom.name): n for n, atom in enumerate(given)}
    by_name = [place.get((atom.number, atom.name), -1) for atom in atoms]
    for order in by_name, list(range(len(atoms))):
        if (
            sorted(order) == list(range(len(given)))
            and all(_may_be(given[n], atom.element) for n, atom in zip(order, atoms, strict=True))
            and not faults.strained_bond(lengths, xyz[order])
        ):
            return order
    wanted = Graph([atom.element for atom in atoms], sorted(lengths))
    names = same_names([atom.name for atom in atoms], [atom.name for atom in given])
    if found := match(wanted, structure.graph(), names):
        return found
    check_structure(structure)
    faults.check_one_molecule(path, given, structure.graph().bonds)
    if (ours := formula(structure.elements)) != (theirs := formula(wanted.elements)):
        raise InputError(
            f"{path} is {ours} but {of} is {theirs}; give files of one whole molecule, in one "
            "protonation state, with no missing hydrogens"
        )
    raise InputError(
        f"{path} is a tautomer or another isomer of {of}, with other bonds; "
        "give two conformers of one molecule or, for a reaction, a `calculator`"
    )
