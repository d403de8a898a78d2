"""Structures and topologies written as other programs write them, for the tests of loading."""

import gzip

import numpy as np
import pytest
from helpers import FIXTURES
from scipy.io import netcdf_file

from diffsim_tools.molecules.molecule import alanine_dipeptide

ALANINE, _minima = alanine_dipeptide()
ATOMS = list(ALANINE.atoms)
BETA, C7AX = _minima.reshape(2, 22, 3).round(3)
CUBE = 50 * np.eye(3)


def energy(molecule):
    return molecule.potential.energy(molecule.positions[None])[0]


def write(path, text):
    path.write_text(text, encoding="utf-8")
    return path


def pdb(atoms, xyz, box=None, elements=True):
    lines = ["CRYST1{:9.3f}{:9.3f}{:9.3f}{:7.2f}{:7.2f}{:7.2f} P 1".format(*box)] if box else []
    for n, (a, (x, y, z)) in enumerate(zip(atoms, xyz, strict=True), 1):
        name = a.name if len(a.name) > 3 else f" {a.name}"
        line = f"ATOM  {n:5d} {name:<4} {a.residue:<4}A{a.number:4d}    {x:8.3f}{y:8.3f}{z:8.3f}"
        lines.append(line + f"  1.00  0.00          {a.element.upper():>2}" * elements)
    return "\n".join([*lines, "END", ""])


def xyz_text(elements, xyz, comment=""):
    rows = [f"{e} {x:.6f} {y:.6f} {z:.6f}" for e, (x, y, z) in zip(elements, xyz, strict=True)]
    return "\n".join([str(len(rows)), comment, *rows, ""])


def rst7(xyz, box=()):
    rows = ["".join(f"{c:12.7f}" for c in row) for row in [*xyz.reshape(-1, 6), box]]
    return "\n".join(["a title", f"{len(xyz):6d}", *rows, ""])


def gro(atoms, xyz, cell=CUBE):
    rows = [
        f"{a.number:5d}{a.residue:<5}{a.name:>5}{n:5d}{x:9.4f}{y:9.4f}{z:9.4f}"
        for n, (a, (x, y, z)) in enumerate(zip(atoms, xyz / 10, strict=True), 1)
    ]
    box = cell[[0, 1, 2, 0, 0, 1, 1, 2, 2], [0, 1, 2, 1, 2, 0, 2, 0, 1]] / 10
    return "\n".join(["a title", f"{len(rows):5d}", *rows, " ".join(f"{c:.5f}" for c in box), ""])


def charmm_crd(atoms, xyz):
    rows = [
        f"{n:5d}{a.number:5d} {a.residue:<4} {a.name:<4}{x:10.5f}{y:10.5f}{z:10.5f} A    1   0.0"
        for n, (a, (x, y, z)) in enumerate(zip(atoms, xyz, strict=True), 1)
    ]
    return "\n".join(["* a title", "*", f"{len(rows):5d}", *rows, ""])


def mol2(drawn):
    """As antechamber writes it, with a force field's types."""
    atoms = [
        f"{n} {a.GetSymbol()}{n} {x:.4f} {y:.4f} {z:.4f} {a.GetSymbol().lower()}a 1 MOL 0.0"
        for n, (a, (x, y, z)) in enumerate(
            zip(drawn.GetAtoms(), drawn.GetConformer().GetPositions(), strict=True), 1
        )
    ]
    bonds = [
        f"{n} {b.GetBeginAtomIdx() + 1} {b.GetEndAtomIdx() + 1} 1"
        for n, b in enumerate(drawn.GetBonds(), 1)
    ]
    head = ["@<TRIPOS>MOLECULE", "MOL", f"{len(atoms)} {len(bonds)} 1 0 0", "SMALL", "bcc", ""]
    return "\n".join([*head, "@<TRIPOS>ATOM", *atoms, "@<TRIPOS>BOND", *bonds, ""])


def write_netcdf(path, xyz, box):
    with netcdf_file(path, "w", version=2) as file:
        file.createDimension("atom", len(xyz))
        file.createDimension("spatial", 3)
        file.createVariable("coordinates", "d", ("atom", "spatial"))[:] = xyz
        file.createVariable("cell_lengths", "d", ("spatial",))[:] = box[:3]
        file.createVariable("cell_angles", "d", ("spatial",))[:] = box[3:]
    return path


def prmtop(name="ff14sb", **sections):
    """Alanine dipeptide's prmtop, with some sections given anew as (format, text)."""
    text = gzip.decompress((FIXTURES / "prmtop" / f"{name}.prmtop.gz").read_bytes()).decode()
    head, *parts = text.split("%FLAG ")
    kept = [part for part in parts if part.split()[0] not in sections]
    new = [f"{flag}\n%FORMAT({form})\n{rows}\n" for flag, (form, rows) in sections.items()]
    return "%FLAG ".join([head, *kept, *new])


def reals(values):
    return "1E16.8", "\n".join(f"{value:16.8E}" for value in values)


def integers(values):
    return "1I8", "\n".join(f"{value:8d}" for value in values)


def embedded(smiles, seed=1):
    """An RDKit molecule with its hydrogens, at a minimum of MMFF94s."""
    Chem = pytest.importorskip("rdkit.Chem.AllChem")
    drawn = Chem.AddHs(Chem.MolFromSmiles(smiles))
    Chem.EmbedMolecule(drawn, randomSeed=seed)
    Chem.MMFFOptimizeMolecule(drawn, "MMFF94s")
    return drawn
