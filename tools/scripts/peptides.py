"""Build a capped peptide in a chosen conformation, with OpenMM and ff19SB.

    python tools/scripts/peptides.py ALA beta.pdb --phi-psi -140 155
    python tools/scripts/peptides.py ALA-VAL turn.pdb --phi-psi 60 -40 -140 155

The atoms start at random and are minimised under restraints, so no coordinates are copied in.
"""

import argparse
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import openmm
from openmm import app, unit

FF19SB = "amber19/protein.ff19SB.xml"


def capped_topology(residues: Sequence[str]) -> app.Topology:
    """ACE, the residues and NME, with the atoms and bonds of ff19SB's templates."""
    templates = ElementTree.parse(Path(app.__file__).parent / "data" / FF19SB)
    topology = app.Topology()
    chain, carbonyl = topology.addChain(), None
    for name in ["ACE", *residues, "NME"]:
        template = next(r for r in templates.iter("Residue") if r.get("name") == name)
        residue = topology.addResidue(name, chain)
        atoms = {
            label: topology.addAtom(label, app.element.get_by_symbol(label[0]), residue)
            for label in (atom.attrib["name"] for atom in template.iter("Atom"))
        }
        for bond in template.iter("Bond"):
            topology.addBond(atoms[bond.attrib["atomName1"]], atoms[bond.attrib["atomName2"]])
        if carbonyl is not None:
            topology.addBond(carbonyl, atoms["N"])
        carbonyl = atoms["C"]
    return topology


def restraints(topology: app.Topology, phi_psi: Sequence[float]) -> openmm.Force:
    """Hold φ and ψ, trans peptide bonds, L residues, and side chains in one rotamer."""
    force = openmm.CustomTorsionForce("-k * cos(theta - aim)")
    force.addGlobalParameter("k", 500.0)
    force.addPerTorsionParameter("aim")
    index = [{atom.name: atom.index for atom in r.atoms()} for r in topology.residues()]
    index[0]["CA"], index[-1]["CA"] = index[0]["CH3"], index[-1]["C"]

    def hold(degrees: float, *atoms: int | None) -> None:
        if None not in atoms:
            force.addTorsion(*atoms, [math.radians(degrees)])

    for n, (a, b) in enumerate(zip(index, index[1:], strict=False)):
        hold(180, a["CA"], a["C"], b["N"], b["CA"])
        hold(180, a["O"], a["C"], b["N"], b.get("H"))
        if n:
            gamma = next((a[name] for name in ("CG", "CG2", "OG", "SG") if name in a), None)
            hold(phi_psi[2 * n - 2], index[n - 1]["C"], a["N"], a["CA"], a["C"])
            hold(phi_psi[2 * n - 1], a["N"], a["CA"], a["C"], b["N"])
            hold(-122, a["N"], a["C"], a["CA"], a.get("HA"))
            hold(122, a["N"], a["C"], a["CA"], a.get("CB"))
            hold(-60, a["N"], a["CA"], a.get("CB"), gamma)
            hold(180, a["N"], a["CA"], a.get("CB"), a.get("CG1"))
            hold(180, a["CA"], a.get("CB"), a.get("CG"), a.get("CD1") if "HG" in a else None)
            hold(60, a["CA"], a.get("CB"), a.get("CG"), a.get("CD2") if "HG" in a else None)
    return force


def build(residues: Sequence[str], phi_psi: Sequence[float]) -> tuple[app.Topology, np.ndarray]:
    """The topology and positions in Å of the lowest minimum found, with φ and ψ in degrees."""
    topology = capped_topology(residues)
    system = app.ForceField(FF19SB).createSystem(topology, removeCMMotion=False)
    for n in reversed(range(system.getNumForces())):  # CMAP is slow, and restraints override it
        if isinstance(system.getForce(n), openmm.CMAPTorsionForce):
            system.removeForce(n)
    soft = openmm.XmlSerializer.clone(system)  # lets atoms pass through each other
    soft.removeForce([type(f) for f in soft.getForces()].index(openmm.NonbondedForce))
    contexts = []
    for stage in soft, system:
        stage.addForce(restraints(topology, phi_psi))
        reference = openmm.Platform.getPlatformByName("Reference")
        contexts.append(openmm.Context(stage, openmm.VerletIntegrator(0.001), reference))

    rng, found = np.random.default_rng(0), []
    for _ in range(8):
        positions: Any = rng.normal(0, 0.05, (topology.getNumAtoms(), 3))
        positions[:, 0] += 0.035 * np.arange(len(positions))
        for context in contexts:
            context.setPositions(positions)
            openmm.LocalEnergyMinimizer.minimize(context, 1.0, 1000)
            state = context.getState(getPositions=True, getEnergy=True)
            positions = state.getPositions(asNumpy=True)
        found.append((state.getPotentialEnergy(), positions.value_in_unit(unit.angstrom)))
    best = min(found, key=lambda pair: pair[0])[1]
    return topology, best - best.mean(axis=0)


def write_pdb(path: Path, residues: Sequence[str], phi_psi: Sequence[float]) -> None:
    topology, positions = build(residues, phi_psi)
    with open(path, "w", encoding="utf-8") as file:
        app.PDBFile.writeModel(topology, positions * unit.angstrom, file)
        file.write("END\n")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Build a capped peptide as a PDB file.")
    parser.add_argument("sequence", help="residues joined by dashes, such as ALA-VAL")
    parser.add_argument("out", type=Path, help="the PDB file to write")
    parser.add_argument(
        "--phi-psi",
        type=float,
        nargs="+",
        required=True,
        help="φ and ψ of each residue, in degrees",
    )
    args = parser.parse_args()
    if len(args.phi_psi) != 2 * len(args.sequence.split("-")):
        parser.error("--phi-psi takes two angles for each residue")
    write_pdb(args.out, args.sequence.upper().split("-"), args.phi_psi)
