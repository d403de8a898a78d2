"""Write ff19sb/alanine.json from OpenMM's ff19SB: python tools/scripts/make_alanine.py

Its two minima come out the same each time to about 1e-4 Å.
"""

import json
import re
import tempfile
from pathlib import Path

import numpy as np
from peptides import write_pdb

from diffsim_tools import load_molecule
from diffsim_tools.molecules.molecule import Molecule
from diffsim_tools.molecules.pairs import relax

CREDIT = (
    "Parameters of Amber ff19SB (Tian et al., J. Chem. Theory Comput. 16, 528, 2020), "
    "as OpenMM ships them in amber19/protein.ff19SB.xml. Made by tools/scripts/make_alanine.py."
)


def rounded(text: str) -> float:
    value = float(f"{float(text):.13g}")
    return int(value) if value.is_integer() else value


def as_text(molecule: Molecule, minima: np.ndarray) -> str:
    """JSON with a line for each row of a table."""
    tables = {k: v.tolist() for k, v in vars(molecule.parameters).items() if k != "atom_count"}
    beta, c7ax = minima.reshape(2, -1, 3).tolist()
    data = {
        "credit": CREDIT,
        "columns": "See Parameters in forcefield.py. Units are angstrom, rad, kcal/mol, g/mol, e.",
        "atoms": molecule.atoms,
        "masses": molecule.masses.tolist(),
        "parameters": tables,
        "beta": beta,
        "c7ax": c7ax,
    }
    text = json.dumps(json.loads(json.dumps(data), parse_float=rounded), indent=2)
    return re.sub(r"\[[^][]*\]", lambda row: json.dumps(json.loads(row[0])), text) + "\n"


def main() -> None:
    minima = []
    with tempfile.TemporaryDirectory() as folder:
        for phi_psi in (-140, 155), (70, -60):  # β, C7ax
            write_pdb(path := Path(folder, "alanine.pdb"), ["ALA"], phi_psi)
            molecule = load_molecule(path)
            minima.append(relax(molecule.potential, molecule.positions).round(5))
    file = Path(__file__).parents[2] / "ff19sb" / "alanine.json"
    file.write_text(as_text(molecule, np.array(minima)), encoding="utf-8")


if __name__ == "__main__":
    main()
