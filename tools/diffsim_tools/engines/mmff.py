"""MMFF94s, for a molecule that comes with no force field."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from diffsim_tools.engines import mmff_tables, obc
from diffsim_tools.engines.adapter import Call, Memory
from diffsim_tools.engines.native import check_against, extended, force_field_cost
from diffsim_tools.errors import InputError, brief, require
from forcefield import ForceField, Parameters

ELEMENTS = "H C N O F Si P S Cl Br I".split()  # those that MMFF94 has bonds for


@dataclass(frozen=True, slots=True)
class Mmff:
    """A Lewis structure, from which RDKit assigns the parameters.

    With a `dielectric` constant, such as `obc.WATER`, the molecule is in an implicit solvent.
    """

    elements: tuple[str, ...]
    charges: tuple[int, ...]  # formal
    bonds: tuple[tuple[int, ...], ...]  # i j, and an order of 1, 2 or 3
    dielectric: float | None = None
    name = "MMFF94s"
    fallible = False

    def __post_init__(self) -> None:
        if self.dielectric is not None:
            object.__setattr__(self, "dielectric", obc.checked_dielectric(self.dielectric))

    @property
    def cost(self) -> float:
        atoms = len(self.elements)
        solvent = 0 if self.dielectric is None else obc.solvent_cost(atoms)
        return force_field_cost(atoms) + solvent

    def to_json(self) -> dict[str, Any]:
        lewis = {"elements": self.elements, "charges": self.charges, "bonds": self.bonds}
        if self.dielectric is None:
            return {"kind": "mmff94s", **lewis}
        # A kind of its own, so that a release without the solvent refuses the run.
        return {"kind": "mmff94s-obc2", **lewis, "dielectric": self.dielectric}

    def to_rdkit(self) -> Any:
        """The molecule, not yet sanitised, with every hydrogen an atom of its own."""
        Chem = require("rdkit.Chem", "rdkit")
        molecule = Chem.RWMol()
        for element, charge in zip(self.elements, self.charges, strict=True):
            atom = Chem.Atom(element)
            atom.SetFormalCharge(charge)
            atom.SetNoImplicit(True)
            molecule.AddAtom(atom)
        for i, j, order in self.bonds:
            molecule.AddBond(i, j, Chem.BondType.values[order])
        molecule.AddConformer(Chem.Conformer(len(self.elements)))
        return molecule

    def typed(self) -> tuple[Any, Any]:
        """RDKit's molecule, and its atom types and parameters."""
        Chem, rdBase = require("rdkit.Chem", "rdkit"), require("rdkit.rdBase", "rdkit")
        helpers = require("rdkit.Chem.rdForceFieldHelpers", "rdkit")
        with rdBase.BlockLogs():
            try:
                Chem.SanitizeMol(molecule := self.to_rdkit())
            except (ValueError, RuntimeError) as error:
                raise InputError(
                    f"RDKit rejects the molecule's bonds ({brief(error)}); check their orders"
                ) from error
            types = helpers.MMFFGetMoleculeProperties(molecule, mmffVariant="MMFF94s")
        if types is None:
            raise InputError(
                "MMFF94s has no parameters for some atom with these bonds and charges; "
                "give a `topology`, or gfn2-xtb as the `calculator`"
            )
        return molecule, types

    def native(self, positions: np.ndarray) -> ForceField:
        """Our own force field, once it has agreed with RDKit's near these positions."""
        if not self.bonds:
            raise InputError("a lone atom has no shape to change; give a molecule")
        typed = self.typed()
        terms = mmff_tables.valence_term(*typed), *mmff_tables.pair_terms(*typed)
        field = extended(ForceField(Parameters(len(self.elements))), *terms)
        check_against(self, field, positions, "RDKit")
        if self.dielectric is None:
            return field
        charges = mmff_tables.partial_charges(*typed)
        radii, scales = obc.standard_radii(self.elements, self.bonds)
        screening = 1 - 1 / self.dielectric
        return extended(field, obc.implicit_solvent(charges, radii, scales, screening))

    def start(self) -> Call:
        """RDKit's own forces, which have no solvent."""
        helpers = require("rdkit.Chem.rdForceFieldHelpers", "rdkit")
        molecule, types = self.typed()
        # By default RDKit would leave out the pairs that are far apart in its first conformer.
        field = helpers.MMFFGetMoleculeForceField(molecule, types, nonBondedThresh=np.inf)
        field.molecule = molecule  # it points into the conformer, which must outlive it

        def call(x: np.ndarray, _: Memory) -> tuple[float, np.ndarray]:
            positions = x.tolist()
            energy = field.CalcEnergy(positions)  # first: CalcGrad reuses the distances it cached
            return energy, np.array(field.CalcGrad(positions))

        return call
