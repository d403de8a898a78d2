"""What the benchmarks share: the three systems, and a way to time rivals fairly."""

import math
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from bias import Bias, GaussianGrid, Network, PeriodicNetwork
from descriptors import Dihedrals
from diffsim import Langevin, System, fit_wells
from diffsim_tools.molecules.molecule import alanine_dipeptide
from potentials import MuellerBrown, MuellerBrown5D

REPLICAS = 600


def build(name: str, paper: bool = True) -> tuple[System, Bias]:
    """One of the three systems, with a bias that is not flat."""
    U: Any
    if name == "alanine":
        from diffsim_examples.alanine import DIHEDRALS

        (molecule, minima), xi = alanine_dipeptide(), Dihedrals(list(DIHEDRALS.values()), 22)
        U, dynamics = molecule.potential, Langevin(molecule.masses.repeat(3), 300, 0.1)
        shape = (50, math.pi / 10, [150] * 3) if paper else (16, math.pi / 8, [32, 32])
        bias = Bias(PeriodicNetwork(5, *shape), xi)
    elif name == "5D":
        U, dynamics = MuellerBrown5D(), Langevin(np.full(5, 0.01), 300, 1)
        minima, bias = U.minima, Bias(Network([32, 0, 20, 0, 0], 11, [150] * 4))
    else:
        U, dynamics = MuellerBrown(), Langevin(np.full(2, 0.1), 10, 0.1, 300)
        minima, bias = U.minima, Bias(GaussianGrid(-10, 55, 50, 3))
    bias.f.theta[:] += np.random.default_rng(0).normal(0, 0.01, len(bias.f.theta))
    wells = fit_wells(U, replace(dynamics, friction=10), minima, bias.descriptor, 1400, replicas=16)
    return System(U, dynamics, wells), bias


def clock(work: Callable[[], Any]) -> float:
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


def in_turns(rounds: int, *rivals: Callable[[], float]) -> np.ndarray:
    """Seconds as (rivals, rounds), after a round to warm up."""
    return np.array([[rival() for rival in rivals] for _ in range(rounds + 1)])[1:].T
