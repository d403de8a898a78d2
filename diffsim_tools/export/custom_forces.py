"""A trained bias made of OpenMM's own custom forces: formulas and numbers, with no Python."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from diffsim_tools.errors import InputError
from diffsim_tools.export.source import Source
from diffsim_tools.export.tables import Table, table_error, tabulate
from mlp import silu

KNOTS = 256  # around the circle, for Gaussians one radian wide; narrower ones get more
SILU_STEP = 0.025  # between the knots of the activation
SILU_FLAT = 40.0  # past ±this, the activation is a straight line to rounding
FARTHEST = 5.0  # nm: the network form holds a longer distance at this
MOST_WORK = 6e8  # in `_fewest_formulas`: about two minutes to make a Context


def network_force(source: Source) -> Any:
    """The network as a sum of formulas, each for some neurons of its last hidden layer.

    Several small formulas compile sooner than one, but run more slowly, so there are few.
    """
    import openmm

    parts = [layers := source.layers()]
    if (count := _fewest_formulas(source.size, [len(b) for _, b in layers])) > 1:
        *early, (W, b), (W_out, b_out) = layers
        groups = np.array_split(np.arange(len(b)), count)
        parts = [[*early, (W[g], b[g]), (W_out[:, g], b_out / count)] for g in groups]
    terms = {f"part{n}": _formula(source, part) for n, part in enumerate(parts)}
    if source.walls:
        terms["walls"] = _on_atoms(source, _walls(source))
    force = openmm.CustomCVForce("+".join(terms))
    for name, term in terms.items():
        force.addCollectiveVariable(name, term)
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
        force.addCollectiveVariable(f"xi{k}", _measure(atoms))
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


def _measure(atoms: list[int]) -> Any:
    """A force whose energy is a dihedral or a distance."""
    import openmm

    if len(atoms) == 4:
        force = openmm.CustomTorsionForce("theta")
        force.addTorsion(*atoms)
    else:
        force = openmm.CustomBondForce(f"min(r,{FARTHEST})")
        force.addBond(*atoms)
    return force


def _sum(terms: Sequence[str]) -> str:
    """Bracketed in halves: OpenMM copies a long chain of sums once for every link."""
    half = len(terms) // 2
    return f"({_sum(terms[:half])}+{_sum(terms[half:])})" if half else terms[0]


def table_force(source: Source) -> Any:
    """The whole bias as one spline. Its error is measured in OpenMM itself, and logged."""
    table = tabulate(source)
    table_error(source, lambda xi: _probe(_spline(table, source.periodic), xi)).report()
    xi = [_formula_of(source, atoms) for atoms in source.descriptor.atoms]
    if not source.periodic:  # past its edge the spline would drop to zero
        inside = table.ranges + [1e-6, -1e-6]
        xi = [f"max({low},min({r},{high}))" for r, (low, high) in zip(xi, inside, strict=True)]
    walls = f"+{_walls(source)}" if source.walls else ""
    force = _on_atoms(source, f"table({','.join(xi)}){walls}")
    force.addTabulatedFunction("table", _spline(table, source.periodic))
    return force


def _spline(table: Table, periodic: bool) -> Any:
    import openmm

    size, values = len(table.ranges), table.energy
    if periodic:  # the two ends must be equal to the last bit
        values = np.pad(values[(slice(-1),) * size], (0, 1), "wrap")
    shape = values.shape if size > 1 else ()
    kind = getattr(openmm, f"Continuous{size}DFunction")
    return kind(*shape, values.ravel(order="F"), *table.ranges.ravel().tolist(), periodic)


def _probe(spline: Any, xi: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A spline's values and gradients, from one particle whose coordinates are ξ."""
    import openmm

    size, system = xi.shape[1], openmm.System()
    force = openmm.CustomCompoundBondForce(1, f"table({','.join(['x1', 'y1', 'z1'][:size])})")
    force.addTabulatedFunction("table", spline)
    force.addBond([system.addParticle(1)])
    system.addForce(force)
    platform = openmm.Platform.getPlatformByName("Reference")
    context = openmm.Context(system, openmm.VerletIntegrator(1), platform)
    energy, gradient = np.zeros(len(xi)), np.zeros(xi.shape)
    for n, point in enumerate(np.pad(xi, [(0, 0), (0, 3 - size)])):
        context.setPositions(point[None])
        state = context.getState(getEnergy=True, getForces=True)
        energy[n] = state.getPotentialEnergy()._value
        gradient[n] = -state.getForces(asNumpy=True)._value[0, :size]
    return energy, gradient


def _walls(source: Source) -> str:
    assert source.walls
    W, limits, kappa = source.wall_rows()
    r = [_formula_of(source, pair) for pair in source.walls.descriptor.atoms]
    past = []
    for row, limit, p in zip(W, limits, source.walls.f.powers, strict=True):
        total = _sum([f"({w})*{text}^({p})" for w, text in zip(row, r, strict=True) if w])
        past.append(f"{total}^({1 / p})-({limit})")
    return f"{kappa}*{_sum([f'max(0,{text})^2' for text in past])}"


def _atoms(source: Source) -> list[int]:
    """All that the bias and the walls act on. A formula calls them p1, p2 and so on."""
    descriptors = [source.descriptor, *([source.walls.descriptor] if source.walls else [])]
    return sorted({int(atom) for descriptor in descriptors for atom in descriptor.atoms.flat})


def _formula_of(source: Source, atoms: np.ndarray) -> str:
    names = ",".join(f"p{_atoms(source).index(atom) + 1}" for atom in atoms)
    return f"{'dihedral' if len(atoms) == 4 else 'distance'}({names})"


def _on_atoms(source: Source, formula: str) -> Any:
    import openmm

    force = openmm.CustomCompoundBondForce(len(_atoms(source)), formula)
    force.addBond(_atoms(source))
    return force
