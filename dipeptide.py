"""Alanine dipeptide under Amber's ff19SB (§5.3). The numbers are in ff19sb/alanine.json."""

import json
from pathlib import Path
from typing import NamedTuple

import numpy as np

from forcefield import Parameters


class Dipeptide(NamedTuple):
    atoms: list[tuple[str, str, str, int]]  # name, element, residue and its number
    masses: np.ndarray  # (atoms,)
    parameters: Parameters
    minima: np.ndarray  # (2, dof): β and C7ax


def load_alanine() -> Dipeptide:
    data = json.loads((Path(__file__).parent / "ff19sb" / "alanine.json").read_bytes())
    tables = {name: np.array(rows) for name, rows in data["parameters"].items()}
    return Dipeptide(
        atoms=[tuple(atom) for atom in data["atoms"]],
        masses=np.array(data["masses"]),
        parameters=Parameters(len(data["atoms"]), **tables),
        minima=np.array([data["beta"], data["c7ax"]]).reshape(2, -1),
    )
