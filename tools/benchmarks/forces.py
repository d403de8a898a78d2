"""The cost of one replica's forces, from each source: python tools/benchmarks/forces.py

Where the forces are our own, the program whose numbers they reproduce is timed too.
"""

import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import openmm
from jobs import table
from openmm import app
from rdkit import Chem
from rdkit.Chem import rdDistGeom
from timing import cpu_seconds

from array_module import place
from diffsim_tools import load_molecule
from diffsim_tools.engines.adapter import Engine, EnginePotential
from diffsim_tools.engines.openmm import OpenMM
from diffsim_tools.engines.system_xml import write_system
from diffsim_tools.molecules.ff19sb import FF19SB
from diffsim_tools.molecules.molecule import Molecule, alanine_dipeptide
from diffsim_tools.molecules.trajectories import pdb_text
from potentials import Potential

ALANINE = "CC(=O)N[C@@H](C)C(=O)NC"
IMATINIB = "Cc1ccc(NC(=O)c2ccc(CN3CCN(C)CC3)cc2)cc1Nc1nccc(-c2cccnc2)n1"
PEPTIDE = "CC(=O)" + "NC(C)C(=O)" * 19 + "OC"
REPLICAS, STEPS = 64, 8


def embedded(smiles: str, folder: Path, **forces: Any) -> Molecule:
    molecule = Chem.AddHs(Chem.MolFromSmiles(smiles))
    rdDistGeom.EmbedMolecule(molecule, randomSeed=0, useRandomCoords=True)
    Chem.MolToMolFile(molecule, str(folder / "embedded.sdf"))
    return load_molecule(folder / "embedded.sdf", **forces)


def microseconds(positions: np.ndarray, *potentials: Potential) -> np.ndarray:
    """For one replica and step, over short steps in the precision and memory order of a run."""

    def walk(U: Potential, path: list[np.ndarray]) -> None:
        for x in path:
            U.gradient(x)

    steps = np.random.default_rng(0).normal(0, 0.01, (STEPS, REPLICAS, len(positions)))
    path = positions + steps.cumsum(axis=0)
    counts = [2 if getattr(U, "cost", 0) > 1000 else REPLICAS for U in potentials]  # of replicas
    walks = (
        partial(walk, place(U, np), [np.asfortranarray(x[:count], np.float32) for x in path])
        for U, count in zip(potentials, counts, strict=True)
    )
    return cpu_seconds(*walks) / counts / STEPS * 1e6


def row(name: str, molecule: Molecule, program: Engine | None = None) -> list[str]:
    rivals = [EnginePotential(program)] if program else []
    ours, *theirs = microseconds(molecule.positions, molecule.potential, *rivals)
    return [name, str(len(molecule.atoms)), f"{ours:,.0f}", "".join(f"{t:,.0f}" for t in theirs)]


def rows(folder: Path) -> list[list[str]]:
    (alanine, minima), pdb, xml = alanine_dipeptide(), folder / "a.pdb", folder / "system.xml"
    pdb.write_text(pdb_text(alanine, minima[:1]), encoding="utf-8")
    topology, in_water = app.PDBFile(str(pdb)).topology, load_molecule(pdb, solvent="implicit")
    in_vacuum = OpenMM.of(write_system(app.ForceField(FF19SB).createSystem(topology)))
    gbn2 = app.ForceField(FF19SB, "implicit/gbn2.xml").createSystem(topology)
    xml.write_text(openmm.XmlSerializer.serialize(gbn2), encoding="utf-8")
    mmff = [embedded(smiles, folder) for smiles in (ALANINE, IMATINIB, PEPTIDE)]
    return [
        row("ff19SB", alanine, in_vacuum),
        row("ff19SB in implicit solvent", in_water, in_water.engine),
        *(row("MMFF94s", molecule, molecule.engine) for molecule in mmff),
        row("ff19SB and GBn2, by OpenMM", load_molecule(pdb, xml)),
        *(row("GFN2-xTB", embedded(s, folder, calculator="gfn2-xtb")) for s in ("C#N", ALANINE)),
    ]


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        table(("Forces", "Atoms", "CPU µs", "By OpenMM or RDKit"), rows(Path(scratch)))
