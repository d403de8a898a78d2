"""Where our own formulas can stand in for another program, they do: for all replicas at once, with
an exact Hessian-vector product, on NumPy or CuPy. The program then only checks them."""

import copy
from typing import Any

import numpy as np

from array_module import Array, dot, module_of
from descriptors import Distances
from diffsim_tools.engines.adapter import Engine, EnginePotential
from diffsim_tools.errors import InputError
from forcefield import ForceField
from potentials import Composed, Potential


class OfDistances(Composed):
    """U = f(r), for so many distances that the product is worth making in one pass.

    f has a `gradient_and_hvp`, since the two share most of their work.
    """

    f: Any
    descriptor: Distances

    def __init__(self, f: Any, pairs: Distances) -> None:
        super().__init__(f, pairs)

    def hvp(self, x: Array, v: Array) -> Array:
        # Each pair's vector u feels g = a u, with a = (∂f/∂r)/r. So dg = a du + u da.
        xp, pairs = module_of(x), self.descriptor
        (u,), (du,) = pairs.vectors(x), pairs.vectors(v)
        r = xp.sqrt(dot(u, u))
        dr = dot(u, du) / r
        slope, change = self.f.gradient_and_hvp(r.T, dr.T)
        a = slope.T / r
        return pairs.scatter(a * du + u * ((change.T - a * dr) / r))


def potential_of(engine: Engine, positions: np.ndarray) -> ForceField | EnginePotential:
    """What the engine's `native` gives, if it has that and it gives anything, or else its calls."""
    native = engine.native(positions) if hasattr(engine, "native") else None
    return native or EnginePotential(engine)


def force_field_cost(atoms: int) -> float:
    """Microseconds for one replica's gradient in vacuum, among 64 that move at once."""
    return 1 + 0.15 * atoms + 0.004 * atoms**2


def extended(field: ForceField, *terms: Potential) -> ForceField:
    """The force field with further terms. It still shares its dihedrals with a bias."""
    more = copy.copy(field)
    more.plain, more.terms = [*terms, *field.plain], (*terms, *field.terms)
    return more


def check_against(engine: Engine, ours: Potential, positions: np.ndarray, program: str) -> None:
    """Refuse a potential that is not the program's to a part in 10⁶, so that no term is lost."""
    # Jostled, because a term can vanish or be singular in a symmetric structure.
    x = positions.ravel() + np.random.default_rng(0).normal(0, 0.02, (1, positions.size))
    (energy,), (gradient,) = EnginePotential(engine).energy_and_gradient(x)
    off, error = abs(ours.energy(x)[0] - energy), np.linalg.norm(ours.gradient(x)[0] - gradient)
    if not (off < 1e-5 + 1e-6 * abs(energy) and error <= 1e-6 * np.linalg.norm(gradient)):
        raise InputError(
            f"our energy differs from {program}'s for this molecule by {off:.1e} kcal/mol, and our "
            f"forces by {error:.1e} kcal/mol/Å; choose other forces, and report this as a bug"
        )
