"""From a drawing to three-dimensional structures, by RDKit's distance geometry, and what of its
stereochemistry they must keep."""

import itertools
import math
from typing import Any

import numpy as np

from diffsim_tools.engines.mmff import Mmff
from diffsim_tools.errors import InputError, require
from diffsim_tools.molecules.lewis import expand_octets

IMPOSSIBLE = 40.0  # kcal/mol above the lowest stereoisomer, past which a drawing is a slip
REMEDY = "check its rings and their stereocentres"


class Embedded:
    """RDKit's molecule `drawn`, with hydrogens, in canonical atom order, so that no result depends
    on how it was written. Our atom n is `original[n]` of the drawing. `structures` are relaxed
    conformers of one stereoisomer, the lowest first."""

    def __init__(self, drawn: Any, seed: int) -> None:
        self.Chem = Chem = require("rdkit.Chem.AllChem", "rdkit")
        self.drawn, self.seed, self.notes = drawn, seed, list[str]()
        self.molecule, self.original = _canonical(drawn)
        self.elements = [atom.GetSymbol() for atom in self.molecule.GetAtoms()]
        self.masses = np.array([atom.GetMass() for atom in self.molecule.GetAtoms()])
        self.bonds = [_ends(bond) for bond in self.molecule.GetBonds()]
        self.state = (
            tuple(a.GetAtomicNum() for a in self.molecule.GetAtoms()),
            Chem.GetFormalCharge(drawn),
        )
        for (n,) in self.matches("[#7X3;!x3]"):  # it inverts, whatever was drawn
            self.molecule.GetAtomWithIdx(n).SetChiralTag(Chem.ChiralType.CHI_UNSPECIFIED)

        self.typed = Chem.Mol(self.molecule)  # a copy, as MMFF has its own idea of what is aromatic
        expand_octets(self.typed)
        Chem.Kekulize(lewis := Chem.Mol(self.typed), clearAromaticFlags=True)
        orders = tuple((*_ends(bond), int(bond.GetBondTypeAsDouble())) for bond in lewis.GetBonds())
        self.engine = Mmff(
            tuple(self.elements), tuple(a.GetFormalCharge() for a in lewis.GetAtoms()), orders
        )
        self.types = Chem.MMFFGetMoleculeProperties(self.typed, mmffVariant="MMFF94s")
        if self.types is None:
            raise InputError("MMFF94s has no parameters for some atom with these bonds and charges")
        self.double_bonds = self._localised()

        rotors = Chem.CalcNumRotatableBonds(Chem.RemoveHs(self.molecule))
        energies, self.structures = self._embedded(self.molecule, min(16 + 8 * rotors, 64))
        if not len(energies):
            raise InputError(f"no 3D structure fits it; {REMEDY}")
        self._check_possible(energies[0])
        self._assign()

    def matches(self, smarts: str) -> list[tuple[int, ...]]:
        return sorted(self.molecule.GetSubstructMatches(self.Chem.MolFromSmarts(smarts), False))

    def is_zwitterion(self) -> bool:
        """The charges of a nitro group or an N-oxide are neighbours, and do not count."""
        return all(self.matches(f"[{a};!$(*~[{b}])]") for a, b in ("+-", "-+"))

    def drawn_axes(self) -> list[tuple[int, int]]:
        return [_ends(b) for b in self.molecule.GetBonds() if "ATROP" in b.GetStereo().name]

    def flat_bonds(self, twists: dict[tuple[int, ...], float]) -> set[frozenset[int]]:
        """The aromatic bonds that are not twisted, as a helicene's are."""
        return {frozenset(bond) for bond in self.matches("a:a") if twists.get(bond, 1) < 0.2}

    def sdf(self, x: np.ndarray) -> str:
        """In the atom order of the drawing."""
        placed = self._placed(self.drawn, x.reshape(-1, 3)[np.argsort(self.original)])
        for bond in placed.GetBonds():  # or RDKit would draw each axis as it was given
            if "ATROP" in bond.GetStereo().name:
                bond.SetStereo(self.Chem.BondStereo.STEREONONE)
        self.Chem.AssignStereochemistryFrom3D(placed)
        return self.Chem.MolToMolBlock(placed) + "$$$$\n"

    def _placed(self, molecule: Any, x: np.ndarray) -> Any:
        conformer, copy = self.Chem.Conformer(len(self.elements)), self.Chem.Mol(molecule)
        conformer.SetPositions(np.array(x.reshape(-1, 3), order="C"))
        copy.RemoveAllConformers()
        copy.AddConformer(conformer, assignId=True)
        return copy

    def _embedded(self, molecule: Any, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Half by ETKDG (Riniker and Landrum, 2015), and half without its preferred torsions and
        flat rings, which leave out some conformers and do not fit a helicene at all."""
        Chem, found = self.Chem, list[tuple[float, np.ndarray]]()
        for n in range(count):
            settings = Chem.ETKDGv3()
            settings.randomSeed = 1 + (self.seed * count + n) % (2**31 - 2)
            settings.useExpTorsionAnglePrefs = settings.useBasicKnowledge = (
                n % 2 == 1 and len(found) == n
            )
            settings.useRandomCoords, settings.maxIterations = True, 3 if n % 2 else 30
            settings.trackFailures = True
            with require("rdkit.rdBase", "rdkit").BlockLogs():
                failed = Chem.EmbedMolecule(copy := Chem.Mol(molecule), settings) < 0
            if failed and sum(settings.GetFailureCounts()) < settings.maxIterations:
                raise KeyboardInterrupt  # RDKit takes Ctrl-C for itself, and only stops early
            if not failed:
                placed = self._placed(self.typed, copy.GetConformer().GetPositions())
                field = Chem.MMFFGetMoleculeForceField(placed, self.types)
                field.Minimize(maxIts=300)
                if self._fits(molecule, x := placed.GetConformer().GetPositions().ravel()):
                    found.append((field.CalcEnergy(), x))
        found.sort(key=lambda pair: pair[0])
        return np.array([energy for energy, _ in found]), np.array([x for _, x in found])

    def _fits(self, molecule: Any, x: np.ndarray) -> bool:
        """A strained centre may invert as it is relaxed."""
        self.Chem.AssignStereochemistryFrom3D(placed := self._placed(molecule, x))
        atoms = zip(molecule.GetAtoms(), placed.GetAtoms(), strict=True)
        tags = [(a.GetChiralTag(), b.GetChiralTag()) for a, b in atoms]
        return all(a == b or not (a and b) for a, b in tags)

    def _localised(self) -> set[frozenset[int]]:
        """The bonds that are double in every resonance form, as those of an amidinium are not."""
        forms = list(self.Chem.ResonanceMolSupplier(self.molecule, maxStructs=50))
        return {
            frozenset(bond)
            for bond in self.matches("*=*")
            if all(form.GetBondBetweenAtoms(*bond).GetBondTypeAsDouble() > 1 for form in forms)
        }

    def _check_possible(self, energy: float) -> None:
        if any(self.molecule.GetAtomWithIdx(n).GetChiralTag() for (n,) in self.matches("[x3,x4]")):
            self.Chem.RemoveStereochemistry(plain := self.Chem.Mol(self.molecule))
            if (strain := energy - self._embedded(plain, 12)[0].min(initial=math.inf)) > IMPOSSIBLE:
                raise InputError(
                    f"as drawn it is {strain:.0f} kcal/mol above a stereoisomer; {REMEDY}"
                )

    def _assign(self) -> None:
        """Name the isomer of the lowest structure, if the drawing leaves a choice."""
        centres = self.Chem.FindPotentialStereo(self.Chem.RemoveHs(self.molecule))
        unassigned = any(
            centre.specified != self.Chem.StereoSpecified.Specified for centre in centres
        )
        if unassigned and len({self._smiles(x) for x in self.structures}) > 1:
            self.notes.append(
                "Its stereochemistry is not all assigned; the lowest isomer found is "
                + self._smiles(self.structures[0])
            )

    def _smiles(self, x: np.ndarray) -> str:
        self.Chem.AssignStereochemistryFrom3D(placed := self._placed(self.molecule, x))
        for (n,) in self.matches("[#7X3;!x3]"):
            placed.GetAtomWithIdx(n).SetChiralTag(self.Chem.ChiralType.CHI_UNSPECIFIED)
        for bond in {*map(frozenset, self.matches("*=*"))} - self.double_bonds:
            placed.GetBondBetweenAtoms(*bond).SetStereo(self.Chem.BondStereo.STEREOANY)
        return str(self.Chem.MolToSmiles(self.Chem.RemoveHs(placed)))


def _ends(bond: Any) -> tuple[int, int]:
    i, j = sorted([bond.GetBeginAtomIdx(), bond.GetEndAtomIdx()])
    return i, j


def _canonical(drawn: Any) -> tuple[Any, list[int]]:
    """The molecule as read from its canonical SMILES, and each atom's place in the drawing."""
    Chem = require("rdkit.Chem", "rdkit")
    for atom in (copy := Chem.Mol(drawn)).GetAtoms():
        atom.SetIntProp("place", atom.GetIdx())
        atom.SetAtomMapNum(0)
    fields = Chem.CXSmilesFields.CX_BOND_ATROPISOMER | Chem.CXSmilesFields.CX_ATOM_PROPS
    bare = Chem.MolFromSmiles(
        Chem.MolToCXSmiles(Chem.RemoveHs(copy), Chem.SmilesWriteParams(), fields)
    )
    molecule, original = Chem.AddHs(bare), [atom.GetIntProp("place") for atom in bare.GetAtoms()]
    for atom in itertools.islice(molecule.GetAtoms(), len(original), None):
        parent = drawn.GetAtomWithIdx(original[atom.GetNeighbors()[0].GetIdx()])
        original.append(min({n.GetIdx() for n in parent.GetNeighbors()} - {*original}))
    return molecule, original
