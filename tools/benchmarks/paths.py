"""Judge one-way runs in OpenMM, by the protocol of TPS-DPS (Seong et al., ICLR 2025).

    python tools/benchmarks/paths.py INPUTS RUN... --steered 1e4 1e5

INPUTS is a folder with start.pdb and target.pdb. With a tica.json it is a protein, and
protein.ff14SBonlysc.xml is beside the folder. docs/one-way.md gives the protocol.
"""

import json
import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import openmm
from openmm import app

from descriptors import Dihedrals, wrap
from diffsim_tools import load_molecule, openmm_force
from diffsim_tools.cli.guard import command
from diffsim_tools.cli.options import Parser
from diffsim_tools.dynamics.rmsd import Rmsd
from diffsim_tools.molecules.bond_graph import BondGraph
from langevin import KB

TEMPERATURE, FRICTION, STEP = 300.0, 1.0, 0.001  # K, 1/ps and ps
HIT = 0.75  # the radius around the target


class Protocol:
    """Positions are in nm, and energies in kJ/mol."""

    def __init__(self, folder: Path, platform: str | None = None) -> None:
        start, target = (app.PDBFile(str(folder / f"{end}.pdb")) for end in ("start", "target"))
        self.topology, tica = start.topology, folder / "tica.json"
        self.tica = json.loads(tica.read_text()) if tica.exists() else None
        protein = str(folder.resolve().parent / "protein.ff14SBonlysc.xml"), "implicit/gbn2.xml"
        self.field = app.ForceField(*protein) if self.tica else app.ForceField("amber99sbildn.xml")
        self.steps = 5000 if self.tica else 1000
        self.platform = "CPU" if self.tica else "Reference"  # which is faster for few atoms

        context, ends = self.context(None, seed=0), []
        for pdb in target, start:
            context.setPositions(pdb.positions)
            openmm.LocalEnergyMinimizer.minimize(context)
            ends.append(context.getState(positions=True).getPositions(asNumpy=True)._value)
        self.target, self.start = ends
        self.start_energy = context.getState(energy=True).getPotentialEnergy()._value
        self.platform = platform or self.platform  # only now, so that all have the same ends

        count = len(self.start)
        self.heavy = [atom.index for atom in self.topology.atoms() if atom.element.symbol != "H"]
        self.rmsd = Rmsd(self.heavy, self.target[self.heavy], count)
        self.backbone = Dihedrals(self._phi_and_psi(), count)
        graph = BondGraph(load_molecule(folder / "start.pdb"))
        rigid = [*graph.peptide_bonds(), *map(graph.handedness, graph.stereocentres())]
        self.rigid = Dihedrals(rigid, count)

    def _phi_and_psi(self) -> list[list[int]]:
        """φ₂, ψ₁, φ₃, ψ₂, …, as far as they exist."""
        residues = [{a.name: a.index for a in r.atoms()} for r in self.topology.residues()]
        rows: list[list[Any]] = []
        for a, b in zip(residues, residues[1:], strict=False):
            rows.append([a["C"], *map(b.get, ("N", "CA", "C"))])
            rows.append([*map(a.get, ("N", "CA", "C")), b["N"]])
        return [row for row in rows if None not in row]

    def plane(self, x: np.ndarray) -> np.ndarray:
        (angles,) = self.backbone.at(x.reshape(1, -1)).value
        if not self.tica:
            return angles
        features = np.column_stack([np.cos(angles), np.sin(angles)]).ravel()
        return np.array(self.tica["components"]) @ (features - self.tica["mean"])

    def context(self, bias: Any, seed: int) -> Any:
        system = self.field.createSystem(self.topology, app.NoCutoff, constraints=app.HBonds)
        if bias:
            bias.setForceGroup(1)
            system.addForce(bias)
        # OpenMM's LangevinMiddleIntegrator, written out so as to keep the unbiased energy U of the
        # frame that a step leaves. Asking for it afterwards would double the cost.
        integrator, decay = openmm.CustomIntegrator(STEP), np.exp(-FRICTION * STEP)
        variance = (1 - decay**2) * 4.184 * KB * TEMPERATURE
        integrator.addGlobalVariable("U", 0)
        integrator.addPerDofVariable("free", 0)
        integrator.addUpdateContextState()
        integrator.addComputeGlobal("U", "energy0")
        integrator.addComputePerDof("v", "v + dt*f0/m")
        integrator.addComputePerDof("v", "v + dt*f1/m")
        integrator.addConstrainVelocities()
        integrator.addComputePerDof("x", "x + dt*v/2")
        integrator.addComputePerDof("v", f"{decay}*v + sqrt({variance}/m)*gaussian")
        integrator.addComputePerDof("x", "x + dt*v/2")
        integrator.addComputePerDof("free", "x")
        integrator.addConstrainPositions()
        integrator.addComputePerDof("v", "v + (x - free)/dt")
        integrator.setRandomNumberSeed(seed + 1)
        threads = {"Threads": "1"} if self.platform == "CPU" else {}
        return openmm.Context(
            system, integrator, openmm.Platform.getPlatform(self.platform), threads
        )

    def steering(self, k: float) -> Any:
        """A harmonic restraint on the RMSD, whose centre moves evenly from the start's to 0."""
        first = self.rmsd.at(self.start.reshape(1, -1)).value.item()
        force = openmm.CustomCVForce(f"{k}/2*(r - {first}*(1 - elapsed))^2")
        force.addCollectiveVariable("r", openmm.RMSDForce(self.target, self.heavy))
        force.addGlobalParameter("elapsed", 0)
        return force

    def path(self, context: Any, seed: int) -> tuple[bool, float, float, bool]:
        """Whether it hits, its highest energy, its least RMSD in Å, and whether it isomerised."""
        integrator, steered = context.getIntegrator(), "elapsed" in context.getParameters()
        context.setPositions(self.start)
        context.setVelocitiesToTemperature(TEMPERATURE, seed + 1)
        x, U = np.empty((self.steps + 1, self.start.size)), np.empty(self.steps + 1)
        for n in range(self.steps + 1):
            if steered:
                context.setParameter("elapsed", n / self.steps)
            x[n] = context.getState(positions=True).getPositions(asNumpy=True)._value.ravel()
            integrator.step(1)
            U[n] = integrator.getGlobalVariableByName("U")
        rmsd = self.rmsd.at(x).value[:, 0]
        cut, rigid = rmsd.argmin(), self.rigid.at(x).value
        off = self.plane(x[cut]) - self.plane(self.target)
        hit = bool(np.linalg.norm(off if self.tica else wrap(off)) < HIT)
        return hit, U[: cut + 1].max(), 10 * rmsd[cut], bool(np.cos(rigid - rigid[0]).min() < 0)

    def judge(self, name: str, bias: Any, paths: int, seed: int) -> None:
        context = self.context(bias, seed)
        rows = [self.path(context, seed * paths + n) for n in range(paths)]
        hit, highest, rmsd, flipped = map(np.array, zip(*rows, strict=True))
        energy = "none"
        if hit.any():
            top = highest[hit]
            energy = f"{top.mean():.0f} ± {top.std():.0f} ({top.mean() - self.start_energy:.0f})"
        print(
            f"| {name} | {hit.sum()} of {paths} | {energy} | {rmsd.mean():.2f} | {flipped.sum()} |",
            flush=True,
        )


@command
def main(argv: Sequence[str] | None = None) -> None:
    parser = Parser("paths.py", __doc__)
    parser.add_argument("inputs", type=Path)
    parser.add_argument("runs", type=Path, nargs="*")
    parser.number("--steered", float, 0, 1e7, "spring constants in kJ/mol/nm²", nargs="+")
    parser.number("--paths", int, 1, 10**6, "for each bias (default: 64)")
    names = [
        openmm.Platform.getPlatform(n).getName() for n in range(openmm.Platform.getNumPlatforms())
    ]
    parser.add_argument("--platform", choices=names, help="OpenMM's (default: CPU for a protein)")
    options = parser.parse_args(argv)
    logging.getLogger("diffsim_tools").setLevel(logging.ERROR)  # the output is a table alone
    protocol, paths = Protocol(options.inputs, options.platform), options.paths or 64
    biases = [openmm_force(run, topology=protocol.topology) for run in options.runs]
    ends = (protocol.plane(x).round(2).tolist() for x in (protocol.start, protocol.target))
    print("From {} at {energy:.1f} kJ/mol to {}".format(*ends, energy=protocol.start_energy))
    print("| Bias | Hits | Highest energy, kJ/mol (above the start) | RMSD, Å | Isomerised |")
    print("| --- | --- | --- | --- | --- |")
    for seed, (run, bias) in enumerate(zip(options.runs, biases, strict=True)):
        protocol.judge(str(run), bias, paths, seed)
    for k in options.steered or []:
        protocol.judge(f"steered, k = {k:g}", protocol.steering(k), paths, seed=0)


if __name__ == "__main__":
    main()
