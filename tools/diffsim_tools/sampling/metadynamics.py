"""Well-tempered metadynamics on two dihedrals, with the settings of Appendix E."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from array_module import Array, module_of, place
from bookkeeping import Map
from descriptors import Dihedrals
from diffsim import Langevin, System
from diffsim_tools.case import Case
from diffsim_tools.dynamics.blocks import Replicas, Seed, in_blocks
from diffsim_tools.dynamics.propagator import Propagator
from langevin import KB
from potentials import Composed, biased

HEIGHT, WIDTH, PACE = 1.0, math.radians(10), 50  # kcal/mol, rad, and steps between a walker's hills
DELTA_T, FRICTION = 4000.0, 1.0  # K and 1/ps
RUNS, WALKERS, TURNS = 2, 200, 10  # independent runs; walkers in each, who deposit in ten turns
SEGMENT = 2500  # steps in one task


class Hills:
    """A sum of Gaussians on a torus, held as its Fourier series V = w(φ)ᵀ C w(ψ).

    A Gaussian's waves fall as exp(−k²σ²/2), so 24 of them keep it to a part in 10⁴, and the cost
    does not grow with the number of hills.
    """

    def __init__(self) -> None:
        k = np.arange(25.0)
        size = WIDTH * math.sqrt(2 / math.pi) * np.exp(-((k * WIDTH) ** 2) / 2) / (1 + (k == 0))
        self.k, self.size = np.append(k, k[1:])[:, None], np.append(size, size[1:])[:, None]
        self.phase = np.append(0 * k, 0 * k[1:] - math.pi / 2)[:, None]  # cosines, then sines
        self.C = np.zeros((len(self.k),) * 2)

    def waves(self, angles: Array, order: int) -> Array:
        """That derivative of w at φ and at ψ, as (2, waves, batch). Each adds a quarter turn."""
        argument = self.k * angles.T[:, None] + (self.phase + order * math.pi / 2)
        return self.k**order * module_of(angles).cos(argument)

    def _derivatives(self, angles: Array, *orders: tuple[int, int]) -> Array:
        w = {n: self.waves(angles, n) for n in set(sum(orders, ()))}
        rows = [(w[i][0] * (self.C @ w[j][1])).sum(axis=0) for i, j in orders]
        return module_of(angles).stack(rows)

    def energy(self, angles: Array) -> Array:
        return self._derivatives(angles, (0, 0))[0]

    def gradient(self, angles: Array) -> Array:
        return self._derivatives(angles, (1, 0), (0, 1)).T

    def hvp(self, angles: Array, v: Array) -> Array:
        H = self._derivatives(angles, (2, 0), (1, 1), (0, 2))
        return (H[:2] * v[:, 0] + H[1:] * v[:, 1]).T

    def deposit(self, angles: Array) -> None:
        """A hill at each point, lower where the bias is already high."""
        height = HEIGHT * module_of(angles).exp(-self.energy(angles) / (KB * DELTA_T))
        phi, psi = self.size * self.waves(angles, 0)
        self.C += (height * phi) @ psi.T


class Runs(NamedTuple):
    """Independent runs, as the first axis. The walkers of each share their hills."""

    C: np.ndarray
    x: np.ndarray
    p: np.ndarray


@dataclass
class Deposited:
    runs: Runs
    history: np.ndarray  # C after each segment


class Metadynamics:
    """The stage of metadynamics. It goes on until it has `segments`."""

    def __init__(self, case: Case, temperature: float, segments: int, seed: int) -> None:
        assert isinstance(case.descriptor, Dihedrals)
        self.dihedrals = Dihedrals(
            case.descriptor.atoms[list(case.plane)], case.descriptor.atom_count
        )
        bath = Langevin(case.system.dynamics.masses, temperature, FRICTION)
        self.system, self.segments, self.seed = replace(case.system, dynamics=bath), segments, seed
        x, p, _ = Replicas.start(self.system, RUNS * WALKERS, (seed,))
        C = np.array([Hills().C] * RUNS)
        runs = Runs(C, x.reshape(RUNS, WALKERS, -1), p.reshape(RUNS, WALKERS, -1))
        self.state = Deposited(runs, C[None][:0])

    @property
    def evaluations(self) -> int:
        return len(self.state.history) * SEGMENT * RUNS * WALKERS

    def cost(self) -> float:
        return SEGMENT * RUNS * WALKERS * (len(self.state.history) < self.segments)

    def step(self, map: Map) -> None:
        done = len(self.state.history)
        task = partial(_deposit, self.system, self.dihedrals, done * SEGMENT)
        runs = in_blocks(task, self.state.runs, 1, (self.seed, done + 1), map)
        self.state = Deposited(runs, np.append(self.state.history, runs.C[None], axis=0))

    def estimates(self, points: int) -> np.ndarray:
        """F = −(1 + T/ΔT) V on a grid, as (segments, runs, points of φ, points of ψ)."""
        axis = (np.arange(points) + 0.5) * 2 * math.pi / points - math.pi
        w = Hills().waves(axis[:, None], 0)[0]
        V = w.T @ self.state.history[: self.segments] @ w
        return -(1 + self.system.dynamics.temperature / DELTA_T) * V


def _deposit(system: System, dihedrals: Dihedrals, done: int, run: Runs, seed: Seed) -> Runs:
    (hills := Hills()).C = run.C[0]
    parts = biased(system.potential, Composed(hills, dihedrals)), hills, dihedrals, system.dynamics
    U, hills, dihedrals, dynamics = place(parts, np)  # U holds these same hills
    mover = Propagator(U, dynamics, run.x[0], run.p[0], seed)
    for turn, step in enumerate(range(done, done + SEGMENT, PACE // TURNS)):
        mover.advance_moving(PACE // TURNS)
        mover.revive(system.wells)
        # Walkers join in one by one: hundreds of full hills at once would heat the molecule.
        if len(joined := mover.x[: 1 + step // PACE][turn % TURNS :: TURNS]):
            hills.deposit(dihedrals.at(joined).value)
    return Runs(hills.C[None], mover.x[None], mover.p[None])
