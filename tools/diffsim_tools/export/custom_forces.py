"""A trained bias made of OpenMM's own custom forces: formulas and numbers, with no Python."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.ndimage import map_coordinates

from diffsim_tools.errors import InputError
from diffsim_tools.export.source import Source
from diffsim_tools.export.tables import Table, tabulate
from mlp import silu

KNOTS = 256  # around the circle, for Gaussians one radian wide; narrower ones get more
SILU_STEP = 0.025  # between the knots of the activation
SILU_FLAT = 40.0  # past ±this, the activation is a straight line to rounding
FARTHEST = 5.0  # nm: the network form holds a longer distance at this
MOST_WORK = 6e8  # in `_fewest_formulas`: about two minutes to make a Context
SHIFT = 0.01  # nm, in `_summed`
# Of the vectors (x0, y0, z0) and so on, by how many there are: as `_Dihedral` in descriptors.py.
OF_VECTORS = {
    1: "sqrt(x0^2+y0^2+z0^2)",
    3: "atan2(sqrt(x1^2+y1^2+z1^2)*(x0*bx+y0*by+z0*bz),ax*bx+ay*by+az*bz);"
    "ax=y0*z1-z0*y1;ay=z0*x1-x0*z1;az=x0*y1-y0*x1;bx=y1*z2-z1*y2;by=z1*x2-x1*z2;bz=x1*y2-y1*x2",
}


def network_force(source: Source) -> Any:
    """The network as a sum of formulas, each for some neurons of its last hidden layer.

    Several small formulas compile sooner than one, but run more slowly, so there are few.
    """
    parts = [layers := source.layers()]
    if (count := _fewest_formulas(source.size, [len(b) for _, b in layers])) > 1:
        *early, (W, b), (W_out, b_out) = layers
        groups = np.array_split(np.arange(len(b)), count)
        parts = [[*early, (W[g], b[g]), (W_out[:, g], b_out / count)] for g in groups]
    return _added([_formula(source, part) for part in parts] + _restraints(source))


def _added(terms: list[Any]) -> Any:
    return _of_variables("+".join(names := [f"part{n}" for n in range(len(terms))]), names, terms)


def _of_variables(formula: str, names: list[str], variables: list[Any]) -> Any:
    import openmm

    force = openmm.CustomCVForce(formula)
    for name, variable in zip(names, variables, strict=True):
        force.addCollectiveVariable(name, variable)
    return force


def _formula(source: Source, layers: list[tuple[np.ndarray, np.ndarray]]) -> Any:
    """These layers as one formula of the descriptors.

    OpenMM copies out a named part of a formula wherever it is used, so its work grows with the
    number of paths through the network. Two kinds of one-dimensional spline keep those few: all
    that one descriptor adds to one neuron of the first layer, and the activation, which written
    out would use its argument twice. Their knots are so close that forces agree to about 1e-6.
    """
    import openmm

    (W, b), *later = layers
    force = openmm.CustomCVForce("")
    knots, inputs = _first_inputs(source)
    shares = np.einsum("ikc,nc->ikn", W.reshape(len(W), source.size, -1), inputs)
    for k, atoms in enumerate(source.descriptor.atoms.tolist()):
        held = _name(atoms) if source.periodic else f"min({_name(atoms)},{FARTHEST})"
        force.addCollectiveVariable(f"xi{k}", _on_atoms(source, held))
        for i, share in enumerate(shares[:, k]):
            spline = openmm.Continuous1DFunction(share, knots[0], knots[-1], source.periodic)
            force.addTabulatedFunction(f"u{i}_{k}", spline)

    z = [
        _sum([str(b[i]), *(f"u{i}_{k}(xi{k})" for k in range(source.size))]) for i in range(len(b))
    ]
    # A spline is zero past its last knot, so bound every z, and make the activation's reach that.
    bound, reach = abs(b) + abs(shares).max(axis=2).sum(axis=1), SILU_FLAT
    definitions: list[str] = []  # a name is defined after its use
    for n, (W, b) in enumerate(later):
        definitions[:0] = [f"h{n}_{i}=silu({text})" for i, text in enumerate(z)]
        z = [
            _sum([str(constant), *(f"({w})*h{n}_{i}" for i, w in enumerate(row))])
            for row, constant in zip(W, b, strict=True)
        ]
        reach, bound = max(reach, bound.max() + 1), abs(b) + abs(W) @ bound  # |silu(z)| ≤ |z|
    grid = np.arange(-SILU_FLAT, reach + SILU_STEP, SILU_STEP)
    spline = openmm.Continuous1DFunction(silu(grid, 0)[0], grid[0], grid[-1])
    force.addTabulatedFunction("silu", spline)
    force.setEnergyFunction(";".join([z[0], *definitions]))
    return force


def _fewest_formulas(descriptors: int, neurons: list[int]) -> int:
    """For the energy and each derivative, OpenMM compares every copied part with every weight."""
    for count in (1, 2, 3) if len(neurons) > 2 else (1,):
        sizes = [*neurons[:-2], math.ceil(neurons[-2] / count), 1]
        parts = math.prod(sizes) * (2 * descriptors + 5)
        weights = sum(m * n for m, n in zip([descriptors, *sizes], sizes, strict=False))
        work = count * (descriptors + 1) * parts * weights
        if work <= MOST_WORK and descriptors <= 32:  # the most variables that it takes
            return count
    raise InputError(
        "OpenMM would hang as it compiles so large a network; give `form` table if there are "
        "at most three descriptors, or else call diffsim_tools.openmm_force with no form"
    )


def _first_inputs(source: Source) -> tuple[np.ndarray, np.ndarray]:
    """Knots along a descriptor, and what it feeds the network at each: (knots, inputs)."""
    if not source.periodic:  # a spline through a straight line is that line
        knots = np.linspace(0, FARTHEST, 4)
        return knots, knots[:, None]
    f: Any = source.bias.f
    knots = np.linspace(-math.pi, math.pi, math.ceil(KNOTS / min(f.sigma, 1)))
    gaussians = np.exp((np.cos(knots[:, None] - f.centres) - 1) / f.sigma**2)
    gaussians[-1] = gaussians[0]  # to the last bit, or OpenMM refuses them
    return knots, gaussians


def _sum(terms: Sequence[str]) -> str:
    """Bracketed in halves: OpenMM copies a long chain of sums once for every link."""
    half = len(terms) // 2
    return f"({_sum(terms[:half])}+{_sum(terms[half:])})" if half else terms[0]


def table_force(source: Source) -> Any:
    """The whole bias as one spline."""
    table = tabulate(source, openmm_spline)
    xi = [_name(atoms) for atoms in source.descriptor.atoms]
    if not source.periodic:  # past its edge the spline would drop to zero
        inside = table.ranges + [1e-6, -1e-6]
        xi = [f"max({low},min({r},{high}))" for r, (low, high) in zip(xi, inside, strict=True)]
    force = _on_atoms(source, f"table({','.join(xi)})")
    force.addTabulatedFunction("table", _tabulated_function(table))
    return _added([force, *_restraints(source)]) if source.restraint else force


def _tabulated_function(table: Table) -> Any:
    import openmm

    size, values = len(table.ranges), table.energy
    if table.periodic:  # the two ends must be equal to the last bit
        values = np.pad(values[(slice(-1),) * size], (0, 1), "wrap")
    shape = values.shape if size > 1 else ()
    kind = getattr(openmm, f"Continuous{size}DFunction")
    return kind(*shape, values.ravel(order="F"), *table.ranges.ravel().tolist(), table.periodic)


def openmm_spline(table: Table, xi: np.ndarray) -> np.ndarray:
    """The cubic spline through the table, periodic or natural, as OpenMM's is."""
    u = table.in_cells(xi).T
    if table.periodic:
        return map_coordinates(table.energy[(slice(-1),) * len(u)], u, mode="grid-wrap")
    # An odd reflection has no curvature at the edge, which is what makes a spline natural.
    return map_coordinates(np.pad(table.energy, 16, "reflect", reflect_type="odd"), u + 16)


def _restraints(source: Source) -> list[Any]:
    """One force for the flat-bottom restraints on short distances, and one for each other."""
    if not source.restraint:
        return []
    W, limits, kappa = source.restraint_rows()
    pairs = source.restraint.descriptor.atoms
    short: list[str] = []
    long: list[str] = []
    for row, limit, p in zip(W, limits, source.restraint.f.powers, strict=True):
        total = _sum([f"({w})*{_name(r)}^({p})" for w, r in zip(row, pairs, strict=True) if w])
        term = f"{kappa}*max(0,{total}^({1 / p})-({limit}))^2"
        (short if all(map(source.is_direct, pairs[row != 0])) else long).append(term)
    return [_on_atoms(source, formula) for formula in long + ([_sum(short)] if short else [])]


def _name(atoms: Sequence[int]) -> str:
    """What a formula calls a dihedral or a distance."""
    return f"q{'_'.join(map(str, atoms))}q"


def _on_atoms(source: Source, formula: str) -> Any:
    """A force whose energy is this formula of dihedrals and distances."""
    rows = {_name(atoms): atoms for atoms in source.measured if _name(atoms) in formula}
    if not all(map(source.is_direct, rows.values())):
        return _of_variables(formula, [*rows], [_summed(source, row) for row in rows.values()])
    atoms = sorted({atom for row in rows.values() for atom in row})
    for name, row in rows.items():
        points = ",".join(f"p{atoms.index(atom) + 1}" for atom in row)
        formula += f";{name}={'dihedral' if len(row) == 4 else 'distance'}({points})"
    return _bonds(formula, [source.placed(atoms)])


def _summed(source: Source, atoms: Sequence[int]) -> Any:
    """A dihedral or a distance whose vectors are sums of segments.

    A formula sees the box only through distances. So a segment's component along e comes from
    shifting one end in each direction: |u + e|² − |u − e|² = 4 u·e.
    """
    names, components = [], []
    for (n, chain), axis in itertools.product(enumerate(source.chains_of(atoms)), "xyz"):
        square = "pointdistance(x1,y1,z1,x2,y2,z2)^2"
        far, near = (square.replace(f"{axis}2", f"{axis}2{sign}{SHIFT}") for sign in "+-")
        segments = list(itertools.pairwise(source.placed(chain)))
        names.append(f"{axis}{n}")
        components.append(_bonds(f"({far}-{near})/{4 * SHIFT}", segments))
    return _of_variables(OF_VECTORS[len(atoms) - 1], names, components)


def _bonds(formula: str, bonds: Sequence[Sequence[int]]) -> Any:
    import openmm

    force = openmm.CustomCompoundBondForce(len(bonds[0]), formula)
    force.setUsesPeriodicBoundaryConditions(True)
    for atoms in bonds:
        force.addBond(atoms)
    return force
