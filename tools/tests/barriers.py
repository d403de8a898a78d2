"""Small systems whose mechanisms are known."""

from dataclasses import dataclass

import numpy as np

from bias import Bias
from descriptors import Coordinates, Distances
from diffsim import Langevin, System, Well
from diffsim_tools.analysis.samples import Hamiltonians
from diffsim_tools.case import Case
from diffsim_tools.dynamics.integrators import for_sampling
from diffsim_tools.engines.adapter import Failed
from diffsim_tools.molecules.molecule import Atom, Molecule, alanine_dipeptide
from diffsim_tools.sampling.equilibrium import Sampler
from langevin import KB


class Curve:
    """A polynomial in one coordinate."""

    def __init__(self, *coefficients):
        self.c = np.array(coefficients, float)

    def energy(self, x):
        return np.polyval(self.c, x[:, 0])

    def gradient(self, x):
        return np.polyval(self.c[:-1] * np.arange(len(self.c) - 1, 0, -1, self.c.dtype), x)


def wells_at(means, widths, descriptor=None):
    rng = np.random.default_rng(0)
    frames = (rng.normal(mean, widths, (400, len(mean))) for mean in means)
    return tuple(Well(x, descriptor or Coordinates(), 0.9) for x in frames)


def on_a_line(curve, friction=20.0, time_step=1.0):
    system = System(
        curve, Langevin(np.ones(1), 300, friction, time_step=time_step), wells_at([[-1], [1]], 0.12)
    )
    return Case("line", system, ("x",), (0, 0), 1000)


class Hill:
    """Wells at x = −1, 0 and 1, with barriers of 5.9. Along y the middle one rises into a hill."""

    def energy(self, r):
        x, y = r.T
        return 40 * x**2 * (x**2 - 1) ** 2 + (2 + 14 * np.exp(-8 * x**2)) * y**2

    def gradient(self, r):
        x, y = r.T
        hill = 14 * np.exp(-8 * x**2)
        along_x = 80 * x * (x**2 - 1) * (3 * x**2 - 1) - 16 * x * hill * y**2
        return np.stack([along_x, 2 * (2 + hill) * y], axis=1)


class OverTheHill(Hill):
    """A bias that leaves one valley, along y = 1."""

    def energy(self, r):
        return 3 * r[:, 0] ** 4 + 20 * (r[:, 1] - 1) ** 2 - super().energy(r)

    def gradient(self, r):
        return np.stack([12 * r[:, 0] ** 3, 40 * (r[:, 1] - 1)], axis=1) - super().gradient(r)


def on_the_hill():
    dynamics = Langevin(np.array([1.0, 12.0]), 300, 20)
    system = System(Hill(), dynamics, wells_at([[-1, 0], [1, 0]], [0.08, 0.5]))
    return Case("hill", system, ("x", "y"), (0, 1), 1000), Bias(OverTheHill())


CALLS = []


@dataclass(frozen=True, slots=True)
class Bond:
    """Another program, for a bond that rests at 1 or at 2 Å with 5 kcal/mol between."""

    fails_every: int = 0  # calls, on average
    name, cost, fallible = "bond", 200.0, True

    def start(self):
        return self.call

    def call(self, x, memory):
        CALLS.append(1)
        if self.fails_every and int(abs(x[0]) * 1e6) % self.fails_every == 1:
            raise Failed
        d = x[3:] - x[:3]
        r = np.sqrt(d @ d)
        u = 2 * r - 3
        slope = 40 * (u * u - 1) * u * d / r
        return 5 * (u * u - 1) ** 2, np.concatenate([-slope, slope])


def stretching(engine):
    """A reaction of two atoms, and a bias that flattens most of its barrier."""
    ends = np.array([[0, 0, 0, 1, 0, 0], [0, 0, 0, 2, 0, 0]], float)
    atoms = Atom("H", "H", "MOL", 1), Atom("H2", "H", "MOL", 1)
    molecule = Molecule(atoms, np.full(2, 2.0), alanine_dipeptide()[0].parameters, ends[0], engine)
    length = Distances([(0, 1)], 2)
    system = System(
        molecule.potential, Langevin(np.full(6, 2.0), 300, 20), wells_at(ends, 0.03, length)
    )
    bias = Bias(Curve(*np.polymul([4, -12, 8], [4, -12, 8]) * -4), length)
    return Case("bond", system, ("$r$",), (0, 0), 1000, molecule), bias


def exchange_under(case, bias, walkers):
    """The stage for 40 frames of each walker, under the whole bias and no ladder."""
    system = case.restrained(for_sampling(case.system, 300, bool(case.molecule)))
    alone = Hamiltonians(np.ones(1), np.ones(1), KB * 300)
    exchange = Sampler(case, system, walkers, seed=0).under(bias, alone, every=10)
    exchange.wanted = 1
    return exchange


class FailsWhenTorn(Bond):
    def call(self, x, memory):
        return super().call(x if abs(x).max() < 50 else x * np.nan, memory)


class Detour:
    """Two wells on a ring, with a pass of 7 between them. The other way round leads through a
    third basin, over two passes of 3.5 at x = −0.3."""

    def _bumps(self, x):
        return 9 * np.exp(-16 * (x - 1) ** 2), 3.5 * np.exp(-8 * (x + 0.3) ** 2)

    def energy(self, r):
        return 20 * ((r**2).sum(axis=1) - 1) ** 2 + sum(self._bumps(r[:, 0]))

    def gradient(self, r):
        gradient, x = 80 * ((r**2).sum(axis=1, keepdims=True) - 1) * r, r[:, 0]
        high, low = self._bumps(x)
        gradient[:, 0] -= 32 * (x - 1) * high + 16 * (x + 0.3) * low
        return gradient


def with_a_detour():
    dynamics, wells = Langevin(np.ones(2), 300, 50), wells_at([[0.43, 0.9], [0.43, -0.9]], 0.08)
    return Case("detour", System(Detour(), dynamics, wells), ("x", "y"), (0, 1), 1000)
