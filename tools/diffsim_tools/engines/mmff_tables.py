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
    Torsions,
)
from diffsim_tools.engines.native import OfDistances
from diffsim_tools.errors import require
from forcefield import PAIRS_AT_ONCE
from potentials import Composed, Potential, Sum

MDYN = 143.9325  # kcal/mol in a mdyn Å
COULOMB = 332.0716  # as MMFF94 rounds it
LINEAR = 4, 53, 61  # the atom types of −C≡ or =C=, of =N=, and of an isonitrile's N


def _bonds(molecule: Any) -> list[list[int]]:
    return [sorted((bond.GetBeginAtomIdx(), bond.GetEndAtomIdx())) for bond in molecule.GetBonds()]


def _neighbours(atom: Any) -> list[int]:
    return [other.GetIdx() for other in atom.GetNeighbors()]


def valence_term(molecule: Any, types: Any) -> Potential:
    """Stretches, bends, their coupling, bends out of plane, and torsions."""
    bonds = _bonds(molecule)
    k, r0 = np.array([types.GetMMFFBondStretchParams(molecule, *bond)[1:] for bond in bonds]).T
    angles: list[tuple[int, ...]] = []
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
            if types.GetMMFFAtomType(j) in LINEAR:
                constants.append((0, theta0, kappa, 0, 0))
            else:
                _, *coupling = types.GetMMFFStretchBendParams(molecule, *angle) or (0, 0, 0)
                constants.append((kappa, theta0, 0, *coupling))
    kappa, theta0, linear, *couplings = np.reshape(constants, (-1, 5)).T
    torsions = _torsions(molecule, types)
    rows = [(i, j, j, k) for i, j, k in angles] + list(torsions)
    xi = LengthsAndCosines(np.array(bonds), np.reshape(rows, (-1, 4)), molecule.GetNumAtoms())
    arms = (abs(arm[: len(angles)]) for arm in xi.signs)
    K = sum(scipy.sparse.diags(c) @ arm for c, arm in zip(couplings, arms, strict=True))
    bends = StretchAndBend(MDYN * k, r0, MDYN * kappa, np.radians(theta0), MDYN * K, MDYN * linear)
    start = len(bonds) + len(angles)  # the column of the first torsion
    terms: list[tuple[Potential, Any]] = [(bends, range(start))]  # each with its columns of ξ
    if centres:
        terms.append((OutOfPlane(np.array(stiffness)), np.transpose(centres)))
    if torsions:
        at = {row: n for n, angle in enumerate(angles, len(bonds)) for row in (angle, angle[::-1])}
        columns = [(at[row[:3]], at[row[1:]], n) for n, row in enumerate(torsions, start)]
        terms.append((Torsions(*np.transpose([*torsions.values()])), np.transpose(columns)))
    size = len(bonds) + len(rows)
    return Composed(Sum(*(Composed(f, Selection(np.ravel(use), size)) for f, use in terms)), xi)


def _torsions(molecule: Any, types: Any) -> dict[tuple[int, ...], list[float]]:
    """V₁, V₂ and V₃ for each four atoms, about bonds with no linear end."""
    found: dict[tuple[int, ...], list[float]] = {}
    for j, k in _bonds(molecule):
        ends = molecule.GetAtomWithIdx(j), molecule.GetAtomWithIdx(k)
        if not all(map(_has_torsions, ends)):
            continue
        for first, last in itertools.product(*map(_neighbours, ends)):
            if len(set(atoms := (first, j, k, last))) == 4:
                _, *heights = types.GetMMFFTorsionParams(molecule, *atoms) or (0,)
                if any(heights):
                    found[atoms] = heights
    return found


def _has_torsions(atom: Any) -> bool:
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
