"""MMFF94s as one of our force fields, from the parameters that RDKit assigns to a molecule."""

import itertools
from typing import Any

import numpy as np
import scipy.sparse

from descriptors import Distances, Selection
from diffsim_tools.engines.mmff_terms import (
    BufferedPairs,
    LengthsAndCosines,
    OutOfPlane,
    StretchAndBend,
)
from diffsim_tools.engines.native import OfDistances
from diffsim_tools.errors import require
from forcefield import PAIRS_AT_ONCE, Parameters
from potentials import Composed, Potential, Sum

MDYN = 143.9325  # kcal/mol in a mdyn Å
COULOMB = 332.0716  # as MMFF94 rounds it
STRAIGHT = 4, 53, 61  # the atom types of −C≡ or =C=, of =N=, and of an isonitrile's N


def _bonds(molecule: Any) -> list[list[int]]:
    return [sorted((bond.GetBeginAtomIdx(), bond.GetEndAtomIdx())) for bond in molecule.GetBonds()]


def _neighbours(atom: Any) -> list[int]:
    return [other.GetIdx() for other in atom.GetNeighbors()]


def valence_term(molecule: Any, types: Any) -> Potential:
    """Stretches, bends, their coupling, and bends out of plane."""
    bonds = _bonds(molecule)
    k, r0 = np.array([types.GetMMFFBondStretchParams(molecule, *bond)[1:] for bond in bonds]).T
    angles: list[tuple[int, int, int]] = []
    constants: list[tuple[float, ...]] = []
    centres, stiffness = [], []
    for j, atom in enumerate(molecule.GetAtoms()):
        near = _neighbours(atom)
        if len(near) == 3 and (
            k_oop := types.GetMMFFOopBendParams(molecule, near[0], j, *near[1:])
        ):
            centres.append(len(bonds) + len(angles) + np.arange(3))
            stiffness.append(MDYN * k_oop)
        for first, last in itertools.combinations(near, 2):
            angles.append(angle := (first, j, last))
            _, kappa, theta0 = types.GetMMFFAngleBendParams(molecule, *angle)
            if types.GetMMFFAtomType(j) in STRAIGHT:
                constants.append((0, theta0, kappa, 0, 0))
            else:
                _, *coupling = types.GetMMFFStretchBendParams(molecule, *angle) or (0, 0, 0)
                constants.append((kappa, theta0, 0, *coupling))
    kappa, theta0, straight, *couplings = np.reshape(constants, (-1, 5)).T
    xi = LengthsAndCosines(np.array(bonds), np.reshape(angles, (-1, 3)), molecule.GetNumAtoms())
    K = sum(scipy.sparse.diags(c) @ abs(arm) for c, arm in zip(couplings, xi.signs, strict=True))
    f: Potential = StretchAndBend(
        MDYN * k, r0, MDYN * kappa, np.radians(theta0), MDYN * K, MDYN * straight
    )
    if centres:
        cosines = Selection(np.transpose(centres).ravel(), len(bonds) + len(angles))
        f = Sum(f, Composed(OutOfPlane(np.array(stiffness)), cosines))
    return Composed(f, xi)


def torsion_table(molecule: Any, types: Any) -> Parameters:
    """½ [V₁ (1 + cos φ) + V₂ (1 − cos 2φ) + V₃ (1 + cos 3φ)], about bonds with no straight end."""
    rows = []
    for j, k in _bonds(molecule):
        ends = molecule.GetAtomWithIdx(j), molecule.GetAtomWithIdx(k)
        if not all(map(_can_twist, ends)):
            continue
        for first, last in itertools.product(*map(_neighbours, ends)):
            if len(set(atoms := (first, j, k, last))) == 4:
                _, *heights = types.GetMMFFTorsionParams(molecule, *atoms) or (0,)
                rows += [
                    (*atoms, V / 2, n, np.pi * (n == 2)) for n, V in enumerate(heights, 1) if V
                ]
    return Parameters(molecule.GetNumAtoms(), torsions=np.array(rows))


def _can_twist(atom: Any) -> bool:
    triple = any(bond.GetBondTypeAsDouble() == 3 for bond in atom.GetBonds())
    return str(atom.GetHybridization()) in ("SP2", "SP3") and not triple


def partial_charges(molecule: Any, types: Any) -> np.ndarray:
    return np.array([types.GetMMFFPartialCharge(n) for n in range(molecule.GetNumAtoms())])


def pair_terms(molecule: Any, types: Any) -> list[Potential]:
    """Atoms that are three bonds apart or more. At three, the charges count for three quarters."""
    apart = require("rdkit.Chem", "rdkit").GetDistanceMatrix(molecule)
    pairs, q = np.argwhere(np.triu(apart >= 3)), partial_charges(molecule, types)
    terms: list[Potential] = []
    for start in range(0, len(pairs), PAIRS_AT_ONCE):
        i, j = (group := pairs[start : start + PAIRS_AT_ONCE]).T
        R, epsilon = np.array([types.GetMMFFVdWParams(*pair)[2:] for pair in group.tolist()]).T
        C = COULOMB * q[i] * q[j] * np.where(apart[i, j] == 3, 0.75, 1)
        terms.append(OfDistances(BufferedPairs(R, epsilon, C), Distances(group, len(q))))
    return terms
