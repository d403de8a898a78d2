"""Our MMFF94s and OBC2 against RDKit's and OpenMM's, then each engine's cost beside its stated one.

python tools/benchmarks/engines.py
"""

import tempfile
import time
import tracemalloc
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import openmm
from openmm import app
from rdkit import Chem
from rdkit.Chem import rdDistGeom
from threadpoolctl import threadpool_limits

from array_module import place
from diffsim_tools import load_molecule
from diffsim_tools.engines import mmff_tables, obc
from diffsim_tools.engines.adapter import EnginePotential
from diffsim_tools.engines.mmff import Mmff
from diffsim_tools.engines.openmm import OpenMM
from diffsim_tools.engines.system_xml import write_system
from diffsim_tools.molecules.ff19sb import FF19SB
from diffsim_tools.molecules.molecule import Molecule, alanine_dipeptide
from diffsim_tools.molecules.trajectories import pdb_text
from potentials import Potential

SMILES = {
    "paracetamol": "CC(=O)Nc1ccc(O)cc1",
    "ibuprofen": "CC(C)Cc1ccc(cc1)C(C)C(=O)O",
    "morphine": "CN1CCC23C4C1CC5=C2C(=C(C=C5)O)OC3C(C=C4)O",
    "imatinib": "Cc1ccc(NC(=O)c2ccc(CN3CCN(C)CC3)cc2)cc1Nc1nccc(-c2cccnc2)n1",
    "a chain of 19 alanines": "CC(=O)" + "NC(C)C(=O)" * 19 + "OC",
}


def drawn(smiles: str, folder: Path, **forces: Any) -> Molecule:
    molecule = Chem.AddHs(Chem.MolFromSmiles(smiles))
    rdDistGeom.EmbedMolecule(molecule, randomSeed=0, useRandomCoords=True)
    Chem.MolToMolFile(molecule, str(folder / "drawn.sdf"))
    return load_molecule(folder / "drawn.sdf", **forces)


def path_of(molecule: Molecule, replicas: int) -> list[np.ndarray]:
    """A few short steps, in the precision and the memory order of a run."""
    steps = np.random.default_rng(0).normal(0, 0.01, (5, replicas, len(molecule.positions)))
    return [np.asfortranarray(x, np.float32) for x in molecule.positions + steps.cumsum(axis=0)]


def microseconds(f: Callable[[np.ndarray], object], path: list[np.ndarray]) -> float:
    """For one replica and step."""
    f(path[0])
    start = time.process_time()
    for x in path[1:]:
        f(x)
    return (time.process_time() - start) / len(path[1:]) / len(path[0]) * 1e6


def solvent_alone(engine: Mmff) -> tuple[Potential, Potential]:
    """Ours and OpenMM's, for the molecule's MMFF94s charges in water."""
    charges = mmff_tables.partial_charges(*engine.typed())
    radii, scales = obc.standard_radii(engine.elements, engine.bonds)
    system, force = openmm.System(), openmm.GBSAOBCForce()
    force.setSolventDielectric(obc.WATER)
    for charge, radius, scale in zip(charges, radii, scales, strict=True):
        system.addParticle(1)
        force.addParticle(charge, radius / 10, scale)
    system.addForce(force)
    ours = obc.implicit_solvent(charges, radii, scales, 1 - 1 / obc.WATER)
    return ours, EnginePotential(OpenMM.of(write_system(system)))


def race(name: str, molecule: Molecule, ours: Potential, theirs: Potential) -> None:
    """Their product is two gradients. The rounds take turns, and the best of each counts."""
    U, few = place(ours, np), path_of(molecule, 8)
    for replicas in 128, 32:
        path = path_of(molecule, replicas)
        runs = (theirs.gradient, few), (U.gradient, path), (lambda x: U.hvp(x, x), path)
        other, gradient, hvp = np.min([[microseconds(*r) for r in runs] for _ in range(15)], axis=0)
        tracemalloc.start()
        U.hvp(path[0], path[1])
        peak = tracemalloc.get_traced_memory()[1] / 1e6
        tracemalloc.stop()
        times = (
            f"{other:8.0f}{gradient:10.1f}{other / gradient:6.1f}{hvp:9.1f}{2 * other / hvp:6.1f}"
        )
        print(f"{name:<24}{len(molecule.atoms):6}{replicas:9}{times}{peak:6.0f}")


def rivals(folder: Path) -> dict[str, Molecule]:
    alanine, minima = alanine_dipeptide()
    peptide, system = folder / "alanine.pdb", folder / "system.xml"
    peptide.write_text(pdb_text(alanine, minima[:1]), encoding="utf-8")
    custom = app.ForceField(FF19SB, "implicit/gbn2.xml")
    text = openmm.XmlSerializer.serialize(custom.createSystem(app.PDBFile(str(peptide)).topology))
    system.write_text(text, encoding="utf-8")
    mmff = drawn("CC(=O)N[C@@H](C)C(=O)NC", folder)
    assert isinstance(mmff.engine, Mmff)
    return {
        "ff19SB": alanine,
        "ff19SB in implicit solvent": load_molecule(peptide, solvent="implicit"),
        "MMFF94s": mmff,
        "MMFF94s in implicit solvent": replace(mmff, engine=replace(mmff.engine, dielectric=78.5)),
        "ff19SB with GBn2, by OpenMM": load_molecule(peptide, system),
        "GFN2-xTB": load_molecule(peptide, calculator="gfn2-xtb"),
        "GFN2-xTB, HCN": drawn("C#N", folder, calculator="gfn2-xtb"),
    }


def cost_of(molecule: Molecule) -> float:
    replicas = 4 if isinstance(molecule.potential, EnginePotential) else 64
    path = path_of(molecule, replicas)
    return microseconds(place(molecule.potential, np).gradient, path)


def main() -> None:
    with tempfile.TemporaryDirectory() as folder, threadpool_limits(1):
        molecules = {name: drawn(smiles, Path(folder)) for name, smiles in SMILES.items()}
        for title in "MMFF94s, RDKit", "OBC2 alone, OpenMM":
            heading = "atoms replicas  theirs  gradient ratio  product ratio    MB"
            print(f"\n{'µs: ' + title:<24} {heading}")
            for name, molecule in molecules.items():
                assert isinstance(engine := molecule.engine, Mmff)
                mmff = molecule.potential, EnginePotential(engine)
                race(name, molecule, *(mmff if "RDKit" in title else solvent_alone(engine)))
        print(f"\n{'µs a gradient':<30}{'stated':>8}{'measured':>10}")
        molecules = rivals(Path(folder))
        costs = np.min([list(map(cost_of, molecules.values())) for _ in range(15)], axis=0)
        for (name, molecule), cost in zip(molecules.items(), costs, strict=True):
            stated = f"{molecule.engine.cost:.0f}" if molecule.engine else ""
            print(f"{name:<30}{stated:>8}{cost:10.1f}")


if __name__ == "__main__":
    main()
