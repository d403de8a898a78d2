"""Small systems and commands that several test files use."""

import csv
import sys
from functools import cache
from pathlib import Path

import numpy as np
from numpy.testing import assert_allclose
from small_systems import DIHEDRALS, grid_bias, model_points, periodic_bias, rough  # noqa: F401

from diffsim import Langevin, System, fit_wells
from diffsim_tools.cli import main

ROOT = Path(__file__).parents[2]
TOOLS = ROOT / "tools"
FIXTURES = TOOLS / "tests" / "fixtures"
PROGRAM = [sys.executable, "-m", "diffsim_tools"]
QUICK = "--epochs 2 --replicas 8 --steps 250 --evaluation-replicas 8 --evaluation-steps 200".split()
QUICK += ["--workers", "1"]


def diffsim(*args):
    main([str(arg) for arg in args])


def history(folder):
    """A run's history, without the timings."""
    with open(folder / "history.csv", encoding="utf-8") as file:
        return [{k: v for k, v in row.items() if k != "seconds"} for row in csv.DictReader(file)]


def openmm_values(system, x, groups=-1):
    import openmm

    reference = openmm.Platform.getPlatformByName("Reference")
    context, energies, gradients = (
        openmm.Context(system, openmm.VerletIntegrator(1), reference),
        [],
        [],
    )
    for frame in x:
        context.setPositions(frame.reshape(-1, 3) / 10)
        state = context.getState(getEnergy=True, getForces=True, groups=groups)
        energies.append(state.getPotentialEnergy()._value / 4.184)
        gradients.append(-state.getForces(asNumpy=True)._value.ravel() / 41.84)
    return np.array(energies), np.array(gradients)


def assert_matches(U, x, energies, gradients):
    assert_allclose(U.energy(x), energies, rtol=1e-6)
    error = np.linalg.norm(U.gradient(x) - gradients, axis=1)
    assert (error <= 1e-6 * np.linalg.norm(gradients, axis=1)).all()


class Ring:
    """A ring-shaped valley with a well on either side, one a little lower: a barrier of 12 kT."""

    def __init__(self, length=1.0, height=1.0):
        self.length, self.height, self.minima = length, height, [(-length, 0), (length, 0)]

    def energy(self, r):
        x, y = r.T / self.length
        return self.height * (16 * (x**2 + y**2 - 1) ** 2 + 8 * y**2 + 0.5 * x)

    def gradient(self, r):
        x, y = r.T / self.length
        ring = 64 * (x**2 + y**2 - 1)
        return np.stack([ring * x + 0.5, ring * y + 16 * y], axis=1) * self.height / self.length

    def hvp(self, r, v):
        s = r / self.length
        ring = 64 * ((s**2).sum(axis=1, keepdims=True) - 1)
        curved = ring * v + 128 * s * (s * v).sum(axis=1, keepdims=True) + v * np.float32([0, 16])
        return curved * self.height / self.length**2


@cache
def ring_system():
    U, dynamics = Ring(), Langevin(np.full(2, 12.0), 300, 5, time_step=2)
    return System(U, dynamics, fit_wells(U, dynamics, U.minima, steps=1400, replicas=16))
