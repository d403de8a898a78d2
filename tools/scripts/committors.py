"""References for `diffsim mechanism` that are found without it, for the tests and benchmarks.

The shots here have their own integrator (BAOAB), are not paired, and end in the run's wells.
"""

import json
from pathlib import Path

import numpy as np

from array_module import place
from bias import Bias, GaussianGrid
from diffsim import Langevin, System, fit_wells
from diffsim_tools.case import Case
from diffsim_tools.runs.storage import load_case
from langevin import KB, TIME_UNIT


def brute_force(system: System, x: np.ndarray, shots: int, steps: int = 10_000) -> np.ndarray:
    """The product's share of those shots from each row of x that arrive in a well."""
    system, rng, rows = place(system, np), np.random.default_rng(7), len(x)
    bath, dt = system.dynamics, 1 / TIME_UNIT
    speed, c = np.sqrt(KB * bath.temperature / bath.masses), np.exp(-bath.friction / 1000)
    x, row = np.repeat(x, shots, axis=0).astype(np.float32), np.arange(rows).repeat(shots)
    v = speed * rng.standard_normal(x.shape, np.float32)
    arrived = np.zeros((2, rows))
    for step in range(steps):
        if step % 5 == 0:
            inside = [well.contains(well.descriptor.at(x).value) for well in system.wells]
            arrived += [np.bincount(row[here], minlength=rows) for here in inside]
            x, v, row = (part[~(inside[0] | inside[1])] for part in (x, v, row))
            if not len(x):
                break
        v -= (dt if step else dt / 2) * system.potential.gradient(x) / bath.masses
        x += dt / 2 * v
        v = float(c) * v + float(np.sqrt(1 - c * c)) * speed * rng.standard_normal(x.shape, x.dtype)
        x += dt / 2 * v
    return arrived[1] / arrived.sum(axis=0)


def as_studied(run: Path) -> System:
    system, found = load_case(run).system, json.loads((run / "mechanism.json").read_text("utf-8"))
    bath = Langevin(system.dynamics.masses, found["temperature"], found["friction"])
    return System(system.potential, bath, system.wells)


class ThreeHoles:
    """The three-hole potential of transition path theory, in kcal/mol times `scale`.

    The wells are near (∓1, 0). One channel is straight, and one passes a shallow dip at (0, 1.5).
    """

    minima = [(-1.05, -0.04), (1.05, -0.04)]

    def __init__(self, scale: float = 1.5) -> None:
        self.height = scale * np.array([[3.0], [-3.0], [-5.0], [-5.0]])
        self.centre = np.array([[0, 1 / 3], [0, 5 / 3], [1, 0], [-1, 0]])[:, :, None]
        self.wall = 0.2 * scale

    def energy(self, x: np.ndarray) -> np.ndarray:
        d = x.T - self.centre  # the wall has the centre of the first Gaussian
        bumps = self.height * np.exp(-(d * d).sum(axis=1))
        return bumps.sum(axis=0) + self.wall * ((d[0] * d[0]) ** 2).sum(axis=0)

    def gradient(self, x: np.ndarray) -> np.ndarray:
        d = x.T - self.centre
        bumps = self.height * np.exp(-(d * d).sum(axis=1))
        return (4 * self.wall * d[0] * d[0] * d[0] - 2 * (bumps[:, None] * d).sum(axis=0)).T

    def hvp(self, x: np.ndarray, v: np.ndarray) -> np.ndarray:
        raise NotImplementedError("nothing is trained here")


def three_holes(friction: float, tilt: float = 0.0) -> tuple[Case, Bias]:
    """The case, and a bias that fills most of its wells and adds `tilt` times y."""
    U, bath = ThreeHoles(), Langevin(np.full(2, 1.0), 300, friction, time_step=1)
    wells = fit_wells(U, Langevin(bath.masses, 300, 20), U.minima, steps=1200, replicas=200)
    grid = GaussianGrid(-2.6, 2.8, 12, 0.5)
    x = np.stack(np.meshgrid(*[np.linspace(-2.6, 2.8, 40)] * 2), -1).reshape(-1, 2)
    basis = np.exp(-((x[:, :, None] - grid.centres[:, 1]) ** 2) / (2 * grid.sigma**2))
    design = (basis[:, 0, :, None] * basis[:, 1, None, :]).reshape(len(x), -1)
    grid.theta[:] = np.linalg.lstsq(design, -0.8 * np.minimum(U.energy(x), -1) + tilt * x[:, 1])[0]
    return Case("three holes", System(U, bath, wells), ("x", "y"), (0, 1), 0), Bias(grid)


PARTING = 0.5  # the y at which the hill parts the channels


def upper_share_by_counting(case: Case, replicas: int, steps: int) -> tuple[float, int]:
    """Run with no bias, and note where each transition last crossed x = 0."""
    system, rng = place(case.system, np), np.random.default_rng(7)
    last = np.arange(replicas) % 2
    x = np.asfortranarray([system.wells[n].frames[k % 200] for k, n in enumerate(last)])
    p, upper, seen = system.dynamics.launch(rng, replicas), np.zeros(replicas, bool), []
    for _ in range(steps // 5):
        film, p = system.dynamics.run(system.potential, x, p, 5, rng)
        upper = np.where(film[-1, :, 0] * x[:, 0] < 0, x[:, 1] > PARTING, upper)
        x = film[-1]
        now = np.select([well.contains(x) for well in system.wells], [0, 1], last)
        seen += upper[now != last].tolist()
        last = now
    return float(np.mean(seen)), len(seen)
