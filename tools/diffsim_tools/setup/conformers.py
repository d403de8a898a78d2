"""From a drawing to its lowest conformer, and the conformer that each of its motions leads to.

RDKit does the work, with ETKDG (Riniker and Landrum, 2015) and its own MMFF94s.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from descriptors import Dihedrals, wrap
from diffsim_tools.errors import InputError, require
from diffsim_tools.molecules.bond_graph import BondGraph
from diffsim_tools.molecules.geometry import pieces
from diffsim_tools.molecules.lewis import expand_octets
from diffsim_tools.setup.saddles import Motion

LARGEST_RING = 9  # atoms. A larger ring has no one flip, but many small ones.
BENT = 0.35  # rad from flat, past which a dihedral has a sign that a motion can change


class Move(NamedTuple):
    """One motion, from the lowest conformer."""

    kind: str
    atoms: list[int]  # a bond's two, a ring's, or the one that inverts
    motion: Motion  # its first dihedral is the one that reports show
    product: np.ndarray  # (dof,)
    exchange: bool  # whether like atoms only change places


class Conformers:
    """Of RDKit's molecule `drawn`, which is left with its lowest, and that one's stereocentres."""

    def __init__(self, drawn: Any, seed: int) -> None:
        self.drawn, self.Chem = drawn, require("rdkit.Chem.AllChem", "rdkit")
        Chem, self.count = self.Chem, drawn.GetNumAtoms()
        self.typed = Chem.Mol(drawn)  # a copy, since MMFF has its own idea of what is aromatic
        self.typed.RemoveAllConformers()  # or a file's own would be the one that is relaxed
        expand_octets(self.typed)
        self.types = Chem.MMFFGetMoleculeProperties(self.typed, mmffVariant="MMFF94s")
        if self.types is None:
            raise InputError("MMFF94s has no parameters for some atom with these bonds and charges")
        settings = Chem.ETKDGv3()
        settings.randomSeed, settings.useRandomCoords = 1 + seed % (2**31 - 2), True
        tries = min(30 * (1 + Chem.CalcNumRotatableBonds(Chem.RemoveHs(drawn))), 200)
        if not len(Chem.EmbedMultipleConfs(drawn, tries, settings)):
            raise InputError("no 3D structure fits it; check its rings and their stereocentres")
        starts = [conformer.GetPositions().ravel() for conformer in drawn.GetConformers()]
        self.energy, self.x = min(map(self.relaxed, starts), key=lambda found: found[0])
        self.notes, self.unflipped = self._choices(), list[str]()

    def _choices(self) -> list[str]:
        """Settle the stereochemistry that was left open, and say what the search cannot do."""
        Chem, notes = self.Chem, []
        unassigned = [s for s in self.stereo() if s.specified != Chem.StereoSpecified.Specified]
        Chem.AssignStereochemistryFrom3D(self.placed(self.x))
        if unassigned:
            smiles = Chem.MolToSmiles(Chem.RemoveHs(self.drawn))
            notes.append(f"Its stereochemistry is not all assigned; the lowest found is {smiles}")
        if self._matches(f"[r{{{LARGEST_RING + 1}-}}]"):
            notes.append(f"Motions within a ring of over {LARGEST_RING} atoms were not searched")
        if self._matches("[!D1]=[#6D2]=[!D1]"):
            notes.append(
                "The twist of an allene was not searched, since MMFF94s has no term for it"
            )
        return notes

    def stereo(self) -> list[Any]:
        """RDKit's stereocentres and double bonds, whether assigned or not."""
        return list(self.Chem.FindPotentialStereo(self.Chem.RemoveHs(self.drawn)))

    def has_stereocentre(self) -> bool:
        return any(s.type == self.Chem.StereoType.Atom_Tetrahedral for s in self.stereo())

    def placed(self, x: np.ndarray) -> Any:
        conformer = self.Chem.Conformer(self.count)
        conformer.SetPositions(np.array(x.reshape(-1, 3), order="C"))
        self.drawn.RemoveAllConformers()
        self.drawn.AddConformer(conformer, assignId=True)
        return self.drawn

    def sdf(self, x: np.ndarray) -> str:
        return self.Chem.MolToMolBlock(self.placed(x)) + "$$$$\n"

    def relaxed(self, x: np.ndarray, held: Any = ()) -> tuple[float, np.ndarray]:
        """The nearest minimum and its energy, with each (dihedral, angle) that is `held`."""
        (copy := self.Chem.Mol(self.typed)).AddConformer(self.placed(x).GetConformer())
        field = self.Chem.MMFFGetMoleculeForceField(copy, self.types)
        for row, angle in held:
            degrees = math.degrees(wrap(np.array(angle)))
            field.MMFFAddTorsionConstraint(*row, False, degrees, degrees, 0.1)
        field.Minimize(maxIts=2000)
        return field.CalcEnergy(), copy.GetConformer().GetPositions().ravel()

    def moves(self, graph: BondGraph) -> list[Move]:
        """If one leads further down than the search came, it all begins again from there."""
        while True:
            self.unflipped = []
            found = [*self._turns(graph), *self._flips(graph), *self._inversions(graph)]
            hands = [graph.handedness(n) for n, near in enumerate(graph.neighbours) if near[3:]]
            found = [move for move in found if not self._signs_change(hands, move.product).any()]
            ends = [self.relaxed(move.product) for move in found]
            energy, x = min(ends, key=lambda end: end[0], default=(math.inf, self.x))
            if energy > self.energy - 0.05:
                return found
            self.energy, self.x = energy, x

    def _angles(self, rows: list[list[int]], x: np.ndarray) -> np.ndarray:
        return Dihedrals(rows, self.count).at(x[None]).value[0] if rows else np.zeros(0)

    def _signs_change(self, rows: list[list[int]], x: np.ndarray) -> np.ndarray:
        return self._angles(rows, self.x) * self._angles(rows, x) < 0

    def _driven(
        self, rows: list[list[int]], way: np.ndarray, x: np.ndarray, shares: Sequence[float] = (1,)
    ) -> np.ndarray:
        """Hold the dihedrals at each share of the way from the lowest conformer, then let go."""
        for share in shares:
            x = self.relaxed(x, zip(rows, self._angles(rows, self.x) + share * way, strict=True))[1]
        return self.relaxed(x)[1]

    def _matches(self, smarts: str) -> list[Any]:
        return sorted(self.drawn.GetSubstructMatches(self.Chem.MolFromSmarts(smarts), False))

    def _kind(self, j: int, k: int) -> str:
        if {(j, k), (k, j)} & {*self._matches("[$([#6]=[O,S])]-[#7]")}:
            return "amide"
        return "axis" if (j, k) in self._matches("[^2;D3]-[^2;D3]") else "turn"

    def _turns(self, graph: BondGraph) -> Iterator[Move]:
        """Half a turn, or a third between tetrahedral atoms. Either way round, it then passes one
        of the bond's two highest barriers, and those are what part its conformers."""
        for j, k in self._matches("[!H3]-!@[!H3]"):
            if j > k or not (rows := graph.about(j, k)):
                continue
            ends = {a: {*graph.neighbours[a]} - {b} for a, b in ((j, k), (k, j))}
            folds = {a: 2 if (a,) in self._matches("[^2]") else 3 for a in ends}
            alike = [
                folds[a]
                for a, group in ends.items()
                if len(group) == folds[a] and len({graph.kinds[n] for n in group}) == 1
            ]
            way, turned = (
                2 * math.pi / min(alike or folds.values()),
                self.placed(self.x).GetConformer(),
            )
            self.Chem.SetDihedralRad(turned, *rows[0], self._angles(rows, self.x)[0] + way)
            x = self._driven(rows, np.array(way), turned.GetPositions().ravel())
            change = np.angle(
                np.exp(1j * (self._angles(rows, x) - self._angles(rows, self.x))).sum()
            )
            if abs(change) > 2 * BENT:
                ways = change, change - math.copysign(2 * math.pi, change)
                # Like groups meet the same barrier at each step, so the long way has nothing new.
                motion = Motion(rows, [np.full(len(rows), w) for w in ways[: 1 if alike else 2]])
                yield Move(self._kind(j, k), [j, k], motion, x, bool(alike))

    def _flips(self, graph: BondGraph) -> Iterator[Move]:
        """Every dihedral of a system of puckered rings changes its sign. If one is about a twisted
        bond between flat groups, as in a bridged biaryl, that bond is an axis."""
        bonds = self._matches(f"[r{{4-{LARGEST_RING}}}]-@[r{{4-{LARGEST_RING}}}]")
        aromatic = {n for (n,) in self._matches("a")}
        rings = [{*r} for r in self.drawn.GetRingInfo().AtomRings() if len(r) <= LARGEST_RING]
        rings = [ring for ring in rings if any({j, k} <= ring for j, k in bonds)]
        for system in pieces(self.count, [(min(ring), n) for ring in rings for n in ring]):
            # A dihedral that runs from one ring into the next does not just change its sign.
            around = (graph.about(j, k) for j, k in bonds if j < k and j in system)
            rows = [max(c, key=lambda row: max(len({*row} & r) for r in rings)) for c in around]
            rows = [row for row in rows if abs(np.sin(self._angles([row], self.x)[0])) > BENT]
            if len(rows) < 2:
                continue
            rows.sort(key=lambda row: (self._kind(*row[1:3]) != "axis", -len(aromatic & {*row})))
            # By all of each bond's dihedrals and in steps, so that substituents pass each other.
            about = [graph.about(*row[1:3]) for row in rows]
            whole = np.repeat(-2 * self._angles(rows, self.x), [*map(len, about)])
            x = self.x + np.random.default_rng(0).normal(0, 0.05, len(self.x))
            x = self._driven(sum(about, []), whole, x, shares=(0.3, 0.6, 0.8, 1))
            if self._signs_change(rows, x).mean() > 0.7:
                way = wrap(self._angles(rows, x) - self._angles(rows, self.x))
                axis = self._kind(*rows[0][1:3]) == "axis"
                kind, atoms = ("axis", rows[0][1:3]) if axis else ("ring flip", system)
                yield Move(kind, atoms, Motion(rows, [way]), x, False)
            else:
                names = "–".join(graph.molecule.atoms[n].name for n in system)
                self.unflipped.append(
                    f"No flip was found for {names}: it is locked, or needs another motion too"
                )

    def _inversions(self, graph: BondGraph) -> Iterator[Move]:
        for (n,) in self._matches("[NX3;H0,H1]"):
            rows = [graph.handedness(n)]  # which is π when the nitrogen is flat
            before = self._angles(rows, self.x) % (2 * math.pi)
            if abs(before[0] - math.pi) > BENT:
                x = self._driven(rows, 2 * (math.pi - before), self.x)
                if self._signs_change(rows, x).all():
                    way = self._angles(rows, x) % (2 * math.pi) - before
                    yield Move("inversion", [n], Motion(rows, [way]), x, False)
