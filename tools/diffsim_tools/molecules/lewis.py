"""Bond orders and formal charges, which MMFF94s needs: the file's, or else those that fit best."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp

from diffsim_tools.engines.mmff import ELEMENTS, Mmff
from diffsim_tools.errors import InputError, require
from diffsim_tools.molecules.faults import check_hydrogens
from diffsim_tools.molecules.geometry import usual_length
from diffsim_tools.molecules.molecule import Molecule
from diffsim_tools.molecules.structures import Structure

# For each element of MMFF94: its bonds when neutral, and the penalties for a charge of + and of −.
# A + costs less than a −, so that a nitro group or ozone is not taken for a dianion.
VALENCES = {
    **dict.fromkeys(["H", "F", "Cl", "Br", "I"], (1, 99, 99)),
    **dict.fromkeys(["C", "Si"], (4, 50, 50)),
    **{"N": (3, 15, 20), "P": (3, 15, 30), "O": (2, 19, 20), "S": (2, 17, 20)},
}
AROMATIC = 6  # the reward for a ring: enough to move a charge, but not to part two
SINGLE = 1.45  # Å: no C=C bond is so long

# Neutral, next to an opposite charge, an ammonium or the like, or the anion of an oxoacid.
USUAL = "[+0,$([+]~[-]),$([-]~[+]),$([#7,#15,#16;+;D{3-};!$(N=[N,O])]),$([O,S;-;D1]~*~[O,S;D1])]"
SEPARATED = (
    "[S,P;+{1-}]-[O;-]",
    "[S,P;+{1-}]-[S,N;-;D1]",
    "[S,P;+{1-};D{3-}]-[N,C;-]",
    "[Cl;+{1-}]-[O-]",
)


def mmff_engine(structure: Structure) -> Mmff:
    for atom in structure.atoms:
        if atom.element not in ELEMENTS:
            raise InputError(
                f"MMFF94s has no parameters for the element {atom.element} ({atom} of "
                f"{structure.path}); give a `topology`, or gfn2-xtb as the `calculator`"
            )
    if not structure.rdkit_molecule:
        check_hydrogens(structure)
    Chem = require("rdkit.Chem", "rdkit")
    molecule = Chem.Mol(structure.rdkit_molecule or _perceived(structure))
    expand_octets(molecule)
    if not structure.rdkit_molecule:
        _check_usual(structure, molecule)
    Chem.Kekulize(molecule, clearAromaticFlags=True)
    bonds = (
        (bond.GetBeginAtomIdx(), bond.GetEndAtomIdx(), round(bond.GetBondTypeAsDouble()))
        for bond in molecule.GetBonds()
    )
    charges = tuple(atom.GetFormalCharge() for atom in molecule.GetAtoms())
    return Mmff(tuple(structure.elements), charges, tuple(bonds))


def best_lewis(structure: Structure, rings: Sequence[Sequence[int]] = ()) -> Mmff | None:
    """Full octets, with the charges that the file marks or else the fewest and likeliest, then the
    most aromatic `rings`, then π bonds where bonds are shortest. None if no octets can be filled.

    It is an integer program. RDKit's DetermineBondOrders takes the first structure that it finds,
    and finds none for some as plain as a phosphonium or trinitrotoluene.
    """
    graph, xyz = structure.graph(), structure.positions
    elements, bonds, count = graph.elements, graph.bonds, len(xyz)
    if not set(elements) <= set(VALENCES):
        return None
    valence, plus, minus = np.array([VALENCES[element] for element in elements]).T
    ends = np.array([[n in bond for bond in bonds] for n in range(count)], float)
    lacking = valence - ends.sum(axis=1)
    stretch = [math.dist(xyz[i], xyz[j]) / usual_length(elements[i], elements[j]) for i, j in bonds]

    # The unknowns: each bond's first and second π bond, each atom's + and −, and each ring's
    # aromaticity. Each row here picks one out.
    counts = [len(bonds), len(bonds), count, count]
    first, second, up, down, aromatic = np.split(
        np.eye(sum(counts) + len(rings)), np.cumsum(counts)
    )
    pi, marked = first + second, np.sign(structure.formal_charges or np.zeros(count))
    cost = np.where(marked > 0, -1, plus) @ up + np.where(marked < 0, -1, minus) @ down
    cost += 5 * (np.array(stretch) - 0.9) @ pi + second.sum(axis=0)  # an azide is N=N=N
    cost -= AROMATIC * aromatic.sum(axis=0)
    # A sulfone's S is 2+ until its octet is expanded, which takes neighbours that can be anions.
    anions = ends @ ends.T @ ((lacking > 0) & (valence < 4))
    most = 1 + np.clip(-lacking - 1, 0, anions) @ up
    total = (up - down).sum(axis=0)
    gained = np.where(valence == 4, -1, 1)[:, None] * up - down  # a carbocation has lost a bond
    rules = [LinearConstraint(ends @ pi - gained, lacking, lacking)]
    if structure.charge is not None:
        rules.append(LinearConstraint(total, structure.charge, structure.charge))
    in_rings = np.array([any({i, j} <= set(ring) for ring in rings) for i, j in bonds])
    for ring, flag in zip(rings, aromatic, strict=True):  # all six atoms, or four of five, have a π
        inside = (ends[list(ring)].sum(axis=0) * in_rings) @ pi
        rules.append(LinearConstraint(inside - len(ring) // 2 * 2 * flag, 0))
    x = milp(cost, integrality=1, bounds=Bounds(0, most), constraints=rules).x
    if x is None:
        return None
    orders = ((i, j, 1 + round(n)) for (i, j), n in zip(bonds, pi @ x, strict=True))
    return Mmff(tuple(elements), tuple(map(round, (up - down) @ x)), tuple(orders))


def _perceived(structure: Structure) -> Any:
    Chem, single = require("rdkit.Chem", "rdkit"), ((i, j, 1) for i, j in structure.graph().bonds)
    skeleton = Mmff(tuple(structure.elements), (0,) * len(structure.atoms), tuple(single))
    rings = [tuple(ring) for ring in Chem.GetSymmSSSR(skeleton.to_rdkit()) if len(ring) in (5, 6)]
    if lewis := best_lewis(structure, rings):
        molecule = lewis.to_rdkit()
        with require("rdkit.rdBase", "rdkit").BlockLogs():
            if not Chem.SanitizeMol(molecule, catchErrors=True):
                return molecule
    stated = "" if structure.charge is None else f" with a charge of {structure.charge}"
    raise InputError(
        f"no bond orders fit {structure.path}{stated}; check `charge` and the hydrogens or, for a "
        "radical, give gfn2-xtb as the `calculator`"
    )


def _matches(molecule: Any, smarts: str) -> tuple[tuple[int, ...], ...]:
    return molecule.GetSubstructMatches(require("rdkit.Chem", "rdkit").MolFromSmarts(smarts))


def free_twist(molecule: Molecule) -> str | None:
    """What is wrong, if the molecule's forces are MMFF94s's and it has cumulated double bonds."""
    if isinstance(molecule.engine, Mmff):
        for _, middle, _ in _matches(molecule.engine.to_rdkit(), "[!D1]=[#6D2]=[!D1]"):
            return (
                "MMFF94s has no torsion across an allene or cumulene, so the molecule would twist "
                f"freely at {molecule.atoms[middle]}; give gfn2-xtb as the `calculator`"
            )
    return None


def expand_octets(molecule: Any) -> None:
    """MMFF94's atom types are defined for S=O and P=O, not for S⁺–O⁻ and P⁺–O⁻. RDKit's normaliser
    goes the other way."""
    Chem = require("rdkit.Chem", "rdkit")
    for pattern in SEPARATED:
        while found := _matches(molecule, pattern):
            molecule.GetBondBetweenAtoms(*found[0]).SetBondType(Chem.BondType.DOUBLE)
            for atom, change in zip(map(molecule.GetAtomWithIdx, found[0]), (-1, 1), strict=True):
                atom.SetFormalCharge(atom.GetFormalCharge() + change)
    Chem.SanitizeMol(molecule, Chem.SANITIZE_ALL ^ Chem.SANITIZE_CLEANUP ^ Chem.SANITIZE_PROPERTIES)


def _check_usual(structure: Structure, molecule: Any) -> None:
    """With no charge stated, any but a usual ion is more likely to have lost a hydrogen. And a
    dication such as a viologen has a neutral twin, which only its lengths tell from it."""
    xyz, atoms, path = structure.positions, structure.atoms, structure.path
    long = [(i, j) for i, j in _matches(molecule, "C=C") if math.dist(xyz[i], xyz[j]) > SINGLE]
    if structure.charge is None and (long or len(_matches(molecule, USUAL)) < len(xyz)):
        raise InputError(
            f"{path} is an unusual ion, a radical, or short of a hydrogen, as no usual "
            "bond orders fit it; add any hydrogen that it lacks, or give its `charge`"
        )
    for i, j in long:
        raise InputError(
            f"{atoms[i]}–{atoms[j]} of {path} would be a double bond with that charge, but it is "
            "as long as a single one; check the `charge`, or give an SDF file with the bond orders"
        )
