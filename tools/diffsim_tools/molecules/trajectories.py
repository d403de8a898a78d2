"""Frames as the text of a multi-model PDB file, for VMD, PyMOL or MDTraj."""

import itertools
import re
from dataclasses import replace

import numpy as np

from diffsim_tools.molecules.bond_graph import BondGraph
from diffsim_tools.molecules.geometry import superposed
from diffsim_tools.molecules.molecule import Molecule


def _short_names(molecule: Molecule) -> list[str]:
    """Readers drop an atom whose name repeats in its residue, as it may when cut to four."""
    atoms = molecule.atoms
    names = [re.sub("[^!-~]", "_", atom.name[:4]) for atom in atoms]
    if len({(atom.number, name) for atom, name in zip(atoms, names, strict=True)}) == len(atoms):
        return names
    counters = {atom.element: itertools.count(1) for atom in atoms}
    return [f"{atom.element}{next(counters[atom.element])}" for atom in atoms]


def pdb_text(molecule: Molecule, frames: np.ndarray) -> str:
    """Frames as PDB models, each superposed on the one before, so that the molecule stays put."""
    lines, previous, names = [], None, _short_names(molecule)
    for model, frame in enumerate(frames.reshape(len(frames), -1, 3).astype(float), 1):
        frame = frame - frame.mean(axis=0) if previous is None else superposed(frame, previous)
        previous = frame
        lines.append(f"MODEL     {model:4d}")
        for serial, (atom, (x, y, z)) in enumerate(zip(molecule.atoms, frame, strict=True), 1):
            name = names[serial - 1]
            name = name if len(name) > 3 or len(atom.element) > 1 else f" {name}"
            line = f"ATOM  {serial:5d} {name:<4.4} {atom.residue:>3.3} A{atom.number:4d}    "
            line += f"{x:8.3f}{y:8.3f}{z:8.3f}  1.00  0.00          {atom.element.upper():>2.2}"
            lines.append("".join(c if " " <= c <= "~" else "_" for c in line))  # keep the columns
        lines.append("ENDMDL")
    first, last = (BondGraph(replace(molecule, positions=x)).bonds for x in frames[[0, -1]])
    lines += [f"CONECT{i + 1:5d}{j + 1:5d}" for i, j in first if (i, j) in last]  # those that hold
    return "\n".join([*lines, "END", ""])
