"""A molecule: its atoms, its forces and its positions."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from diffsim_tools.engines.adapter import Engine, EnginePotential
from diffsim_tools.engines.native import potential_of
from diffsim_tools.engines.stored import engine_from_json
from dipeptide import load_alanine
from forcefield import ForceField, Parameters


class Atom(NamedTuple):
    name: str
    element: str
    residue: str
    number: int  # of the residue, from 1

    def __str__(self) -> str:
        text = f"{self.residue}{self.number}:{self.name}"
        return "".join(c if c.isprintable() else "_" for c in text)


@dataclass(frozen=True)
class Molecule:
    """The forces are our own force field's, with `parameters`, unless there is an `engine`."""

    atoms: tuple[Atom, ...]
    masses: np.ndarray  # (atoms,)
    parameters: Parameters  # with an engine, its tables are empty
    positions: np.ndarray  # (dof,)
    engine: Engine | None = None
    bonds: tuple[tuple[int, int], ...] | None = None  # of an engine whose bonds cannot break

    @cached_property
    def potential(self) -> ForceField | EnginePotential:
        if self.engine is None:
            return ForceField(self.parameters)
        return potential_of(self.engine, self.positions)

    @property
    def reactive(self) -> bool:
        """Whether bonds can form and break, as they can with a calculator."""
        return self.engine is not None and self.bonds is None

    def label(self, atoms: Iterable[int]) -> str:
        """The name of a distance or a dihedral."""
        return " ".join(str(self.atoms[n]) for n in atoms)

    def to_json(self) -> dict[str, Any]:
        tables = {name: np.asarray(t).tolist() for name, t in vars(self.parameters).items()}
        arrays = {"masses": self.masses.tolist(), "positions": self.positions.tolist()}
        engine = {"engine": self.engine.to_json(), "bonds": self.bonds} if self.engine else {}
        return {"atoms": self.atoms, "parameters": tables, **arrays, **engine}

    @classmethod
    def from_json(cls, data: dict[str, Any], calculator: Any = None) -> "Molecule":
        """An ASE calculator is stored by name alone, so it is given again as `calculator`."""
        tables: Any = {
            k: v if k == "atom_count" else np.array(v) for k, v in data["parameters"].items()
        }
        bonds = data.get("bonds")
        return cls(
            tuple(Atom(*atom) for atom in data["atoms"]),
            np.array(data["masses"]),
            Parameters(**tables),
            np.array(data["positions"]),
            engine_from_json(data["engine"], calculator) if data.get("engine") else None,
            None if bonds is None else tuple((int(i), int(j)) for i, j in bonds),
        )


def alanine_dipeptide() -> tuple[Molecule, np.ndarray]:
    """ACE-ALA-NME under ff19SB, and its β and C7ax minima as (2, dof)."""
    alanine = load_alanine()
    atoms = tuple(Atom(*atom) for atom in alanine.atoms)
    return Molecule(atoms, alanine.masses, alanine.parameters, alanine.minima[0]), alanine.minima
