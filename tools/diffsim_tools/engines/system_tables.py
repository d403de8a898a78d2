"""An OpenMM System as our own force field, if that can hold every term."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np

from diffsim_tools.engines import obc
from diffsim_tools.engines.native import extended
from diffsim_tools.engines.system_xml import NO_ENERGY
from diffsim_tools.errors import require
from forcefield import COULOMB, ForceField, Parameters
from potentials import Potential

KJ = 4.184  # in a kcal
NM = 10.0  # Å in a nm

# How OpenMM writes Lennard-Jones terms that follow no mixing rule of its own, as in OPLS or NBFIX.
TABULATED = "(a/r6)^2-b/r6;r6=r^6;a=acoef(type1,type2);b=bcoef(type1,type2)"


class Lacking(Exception):
    """A term that our force field does not have."""


def rows_of(getter: Any, count: int, width: int) -> np.ndarray:
    """A force's entries as plain numbers, in OpenMM's nm, kJ/mol and radians."""
    from openmm import unit

    def plain(item: Any) -> float:
        return item.value_in_unit_system(unit.md_unit_system) if unit.is_quantity(item) else item

    return np.array([[plain(item) for item in getter(n)] for n in range(count)]).reshape(-1, width)


def force_field_of(system: Any) -> ForceField:
    """Our force field for a System, with its OBC2 solvent if it has one. Raises `Lacking`."""
    if system.getNumParticles() < 2:
        raise Lacking("term for a lone atom")
    solvents, others = [], []
    for force in system.getForces():
        if type(force).__name__ == "GBSAOBCForce":
            solvents.append(_built_in_obc2(force))
        elif type(force).__name__ == "CustomGBForce":
            solvents.append(_custom_obc2(force))
        else:
            others.append(force)
    return extended(ForceField(parameters_of(system, others)), *solvents)


def parameters_of(system: Any, forces: Iterable[Any] | None = None) -> Parameters:
    """Our tables for a System that OpenMM can run, or for some of its `forces`.

    Raises `Lacking` if they cannot hold every term.
    """
    atoms = system.getNumParticles()
    found: dict[str, list[np.ndarray]] = {}
    tables: list[np.ndarray] = []
    for force in system.getForces() if forces is None else forces:
        kind = type(force).__name__
        if kind in NO_ENERGY:
            continue
        if kind == "HarmonicBondForce":
            name, rows = "bonds", bond_rows(force)
        elif kind == "HarmonicAngleForce":
            name, rows = "angles", angle_rows(force)
        elif kind == "PeriodicTorsionForce":
            rows = rows_of(force.getTorsionParameters, force.getNumTorsions(), 7)
            rows = rows[:, [0, 1, 2, 3, 6, 4, 5]] * [1, 1, 1, 1, 1 / KJ, 1, 1]
            name, rows = "torsions", rows[rows[:, 4] != 0]
        elif kind == "CMAPTorsionForce":
            name, rows = "cmaps", _cmaps(force, tables)
        elif kind == "NonbondedForce":
            name, rows = "pairs", _pairs(force, atoms)
        elif kind == "CustomNonbondedForce":
            name, rows = "pairs", _tabulated_pairs(force, atoms)
        else:
            raise Lacking(kind)
        found.setdefault(name, []).append(rows)
    if len({len(table) for table in tables}) > 1:
        raise Lacking("CMAP tables of several sizes")
    joined = {name: np.concatenate(parts) for name, parts in found.items()}
    return Parameters(atoms, cmap_tables=np.array(tables), **joined)


def bond_rows(force: Any) -> np.ndarray:
    rows = rows_of(force.getBondParameters, force.getNumBonds(), 4)
    return rows[:, [0, 1, 3, 2]] * [1, 1, 1 / KJ / NM**2, NM]


def angle_rows(force: Any) -> np.ndarray:
    rows = rows_of(force.getAngleParameters, force.getNumAngles(), 5)
    return rows[:, [0, 1, 2, 4, 3]] * [1, 1, 1, 1 / KJ, 1]


def _cmaps(force: Any, tables: list[np.ndarray]) -> np.ndarray:
    """The CMAP rows. The tables that they use are added to `tables`."""
    rows = rows_of(force.getTorsionParameters, force.getNumTorsions(), 9)
    used, which = np.unique(rows[:, 0], return_inverse=True)
    first = len(tables)
    for index in used:
        size, energies = force.getMapParameters(int(index))
        flat = rows_of(lambda _, energies=energies: energies, 1, size * size)
        tables.append(flat.reshape(size, size).T / KJ)  # OpenMM's first angle runs fastest
    return np.column_stack([rows[:, 1:], first + which])


def _pairs(force: Any, atoms: int) -> np.ndarray:
    """Every pair that interacts, by Lorentz–Berthelot mixing or as its exception says.

    The force's other settings (switching, dispersion correction, reaction field, Ewald, periodic
    exceptions) do nothing without a cutoff.
    """
    if force.getNonbondedMethod() != force.NoCutoff:
        raise Lacking("cutoff")
    if force.getNumParticleParameterOffsets() or force.getNumExceptionParameterOffsets():
        raise Lacking("parameter offsets")
    if not force.getIncludeDirectSpace():
        raise Lacking("includeDirectSpace switch")
    q, sigma, epsilon = rows_of(force.getParticleParameters, atoms, 3).T
    table = np.stack(
        [np.outer(q, q), np.add.outer(sigma, sigma) / 2, np.sqrt(np.outer(epsilon, epsilon))], -1
    )
    for i, j, *constants in rows_of(force.getExceptionParameters, force.getNumExceptions(), 5):
        table[int(i), int(j)] = table[int(j), int(i)] = constants
    i, j = np.triu_indices(atoms, k=1)
    rows = np.column_stack([i, j, table[i, j] * [1, NM, 1 / KJ]])
    return rows[(rows[:, 2] != 0) | (rows[:, 4] != 0)]


def _tabulated_pairs(force: Any, atoms: int) -> np.ndarray:
    """Lennard-Jones pairs from tables of √A and B, in U = A/r¹² − B/r⁶, for each two atom types."""
    functions = {
        force.getTabulatedFunctionName(n): force.getTabulatedFunction(n)
        for n in range(force.getNumTabulatedFunctions())
    }
    if (
        "".join(force.getEnergyFunction().split()).rstrip(";") != TABULATED
        or [type(function).__name__ for function in functions.values()]
        != ["Discrete2DFunction"] * 2
        or force.getNonbondedMethod() != force.NoCutoff
        or force.getNumPerParticleParameters() != 1
        or force.getNumInteractionGroups()
        or force.getNumComputedValues()
    ):
        raise Lacking("CustomNonbondedForce")
    included = np.ones((atoms, atoms), bool)
    for first, second in map(force.getExclusionParticles, range(force.getNumExclusions())):
        included[first, second] = included[second, first] = False
    i, j = np.nonzero(np.triu(included, k=1))
    types = rows_of(force.getParticleParameters, atoms, 1)[:, 0].round().astype(int)

    def coefficients(name: str) -> np.ndarray:
        width, height, values = functions[name].getFunctionParameters()
        return np.reshape(values, (height, width))[types[j], types[i]]

    A, B = coefficients("acoef") ** 2, coefficients("bcoef")
    used = (A != 0) | (B != 0)
    i, j, A, B = i[used], j[used], A[used], B[used]
    if not ((A > 0) & (B > 0)).all():
        raise Lacking("Lennard-Jones term without a well")
    return np.column_stack([i, j, np.zeros(len(i)), (A / B) ** (1 / 6) * NM, B**2 / (4 * A) / KJ])


def _built_in_obc2(force: Any) -> Potential:
    inside, outside = force.getSoluteDielectric(), force.getSolventDielectric()
    q, radii, scales = rows_of(force.getParticleParameters, force.getNumParticles(), 3).T
    if force.getNonbondedMethod() != force.NoCutoff or not inside * outside:
        raise Lacking("such implicit solvent")
    tension = force.getSurfaceAreaEnergy()._value / KJ / NM**2
    return obc.implicit_solvent(q, radii * NM, scales, 1 / inside - 1 / outside, tension)


def _custom_obc2(force: Any) -> Potential:
    """What implicit/obc2.xml makes, if its formulas are word for word those with no salt."""

    def formulas(gb: Any) -> list[Any]:
        return [
            [gb.getPerParticleParameterName(n) for n in range(gb.getNumPerParticleParameters())],
            [gb.getComputedValueParameters(n) for n in range(gb.getNumComputedValues())],
            [gb.getEnergyTermParameters(n) for n in range(gb.getNumEnergyTerms())],
            gb.getNonbondedMethod(),
        ]

    obc2 = require("openmm.app.internal.customgbforces", "openmm").GBSAOBC2Force
    given, number = formulas(force), r"([1-9]\d*(?:\.\d+)?)"
    if found := re.search(f"solventDielectric={number}; soluteDielectric={number}", str(given)):
        outside, inside = map(float, found.groups())
        for surface, tension in ("ACE", obc.TENSION), (None, 0.0):
            if given == formulas(obc2(outside, inside, surface)):
                q, rho, s = rows_of(force.getParticleParameters, force.getNumParticles(), 3).T
                screening = (1 / inside - 1 / outside) * (138.935485 * NM / KJ / COULOMB)
                return obc.implicit_solvent(q, rho * NM + obc.OFFSET, s / rho, screening, tension)
    raise Lacking("such implicit solvent")
