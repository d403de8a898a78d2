"""A structure: the atoms and positions in one file, before any force field is chosen."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from diffsim_tools.errors import InputError
from diffsim_tools.molecules.geometry import Bond, perceive_bonds
from diffsim_tools.molecules.matching import Graph
from diffsim_tools.molecules.molecule import Atom

MAX_ATOMS = 1000
Model = TypeVar("Model")


@dataclass
class Structure:
    path: Path
    positions: np.ndarray  # (atoms, 3) in Å
    atoms: tuple[Atom, ...] = ()  # none if the file has only coordinates
    models: int = 1
    cell: np.ndarray | None = None  # the edges of its box, as rows
    bonds: Sequence[Bond] = ()  # those that the file lists
    has_all_bonds: bool = False  # a PDB file lists some, or none
    rdkit_molecule: Any = None  # if the file has bond orders that fill every valence
    charge: int | None = None  # if the file states it
    multiplicity: int | None = None
    formal_charges: Sequence[int] = ()  # of each atom, in a format that has them
    radicals: Sequence[int] = ()  # the atom of each radical electron that the file marks
    implicit_hydrogens: Sequence[int] = ()  # and of each hydrogen that it leaves implicit

    def __post_init__(self) -> None:
        if self.charge is None and any(self.formal_charges):
            self.charge = sum(self.formal_charges)

    @property
    def elements(self) -> list[str]:
        return [atom.element for atom in self.atoms]

    def graph(self) -> Graph:
        if self.has_all_bonds:
            return Graph(self.elements, sorted((min(bond), max(bond)) for bond in self.bonds))
        return Graph(self.elements, perceive_bonds(self.elements, self.positions))


def numbered_atoms(elements: Sequence[str]) -> tuple[Atom, ...]:
    """Names for atoms that have none: C1, O2, H3 and so on, by their place in the file."""
    return tuple(Atom(f"{element}{n}", element, "MOL", 1) for n, element in enumerate(elements, 1))


def with_unique_names(atoms: Sequence[Atom]) -> tuple[Atom, ...]:
    """Atoms that share a name within a residue are named by their place instead."""
    copies = Counter((atom.number, atom.name) for atom in atoms)
    return tuple(
        atom._replace(name=f"{atom.element}{n}") if copies[atom.number, atom.name] > 1 else atom
        for n, atom in enumerate(atoms, 1)
    )


def chosen(path: Path, models: Sequence[Model], number: int) -> Model:
    if not 1 <= number <= len(models):
        raise InputError(f"{path} has no model {number}; choose from 1 to {len(models)}")
    return models[number - 1]


def check_size(path: Path, atoms: int) -> None:
    if not atoms:
        raise InputError(f"{path} has no atoms; save it again")
    if atoms > MAX_ATOMS:
        raise InputError(
            f"{path} has {atoms} atoms, past the limit of {MAX_ATOMS}; "
            "give one small molecule, without solvent"
        )
