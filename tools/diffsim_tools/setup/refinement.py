"""A force field's minimum or saddle, found again under a better energy.

The optimisers are ASE's BFGS and its dimer method (Henkelman and Jónsson, 1999). They are given
internal coordinates in which the force field's Hessian is ±1, and so need few of the dear forces.
"""

import itertools
import math
from dataclasses import replace
from typing import Any

import numpy as np

from descriptors import Angles, Dihedrals, Distances, wrap
from diffsim_tools.dynamics.time_step import hessian
from diffsim_tools.engines.adapter import Engine, Failed, Memory, started
from diffsim_tools.errors import require
from diffsim_tools.molecules.bond_graph import BondGraph
from diffsim_tools.molecules.geometry import perceive_bonds
from diffsim_tools.setup.saddles import vibrations

SETTLED = 0.1  # the gradient's length in y, at which about 0.005 kcal/mol is left to gain
LEVEL = 0.1  # a curvature in y below this is a nearly free rotor's, and its sign is noise


class Surface:
    """The better energy near `start`, over coordinates y that are 0 there.

    To first order x = start + Sy. Beyond, y follows bonds, angles and dihedrals (as do the
    delocalised coordinates of Baker, Kessi and Delley, 1996), so that a turn stretches no bond.
    """

    def __init__(self, engine: Engine, graph: BondGraph, start: np.ndarray) -> None:
        self.call, self.memory, self.graph = started(engine), Memory(), graph
        here = BondGraph(replace(graph.molecule, positions=start))  # an angle may now be straight
        corners = [
            (i, j, k)
            for j, near in enumerate(graph.neighbours)
            for i, k in itertools.combinations(near, 2)
            if here.is_bent(i, j, k)
        ]
        dihedrals = [row for bond in graph.bonds for row in here.about(*bond)]
        kinds = (Distances, graph.bonds, 10), (Angles, corners, 4), (Dihedrals, dihedrals, 1)
        self.internals = [(kind(rows, len(start) // 3), w) for kind, rows, w in kinds if rows]
        self.start = self.x = start
        self.inverse = np.linalg.pinv(self._internal(start)[1])
        Q = vibrations(start)
        curvature, modes = np.linalg.eigh(Q.T @ hessian(graph.molecule.potential, start) @ Q)
        self.S = Q @ modes / np.sqrt(np.abs(curvature) + 1.0)  # 1 kcal/mol/Å², for free rotors

    def _internal(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Their weighted changes from the start, and their Jacobian. A trace of the Cartesians
        holds what they leave free: the whole molecule's place, and a straight chain's bend."""
        copies, unit = np.tile(x, (len(x), 1)), np.eye(len(x))
        changes, rows = [0.01 * (x - self.start)], [0.01 * unit]
        for internal, weight in self.internals:
            now = internal.at(copies)
            changes.append(weight * wrap(now.value[0] - internal.at(self.start[None]).value[0]))
            rows.append(weight * now.push(unit).T)
        return np.concatenate(changes), np.concatenate(rows)

    def at(self, y: np.ndarray) -> tuple[float, np.ndarray]:
        """The energy and its gradient in y. It leaves the structure in `x`."""
        for _ in range(30):  # Newton's method
            change, B = self._internal(self.x)
            step = np.linalg.solve(J := self.inverse @ B, self.S @ y - self.inverse @ change)
            self.x = self.x + step / max(np.abs(step).max() / 0.3, 1)
            if np.abs(step).max() < 1e-4:
                energy, gradient = self.call(self.x, self.memory)
                return energy, np.linalg.solve(J.T, gradient) @ self.S
        raise Failed("the optimiser went too far from the force field's structure")

    def ending(self, y: np.ndarray) -> tuple[float, np.ndarray]:
        energy = self.at(y)[0]
        before, after = (
            perceive_bonds(self.graph.elements, x.reshape(-1, 3)) for x in (self.start, self.x)
        )
        if before != after:
            raise Failed("a bond formed or broke")
        return energy, self.x


def refined_minimum(engine: Engine, graph: BondGraph, x: np.ndarray) -> tuple[float, np.ndarray]:
    surface = Surface(engine, graph, x)
    y = np.random.default_rng(0).normal(0, 0.02, surface.S.shape[1])  # off any symmetry
    y = _descend(surface, y, 0 * y)
    if not np.linalg.norm(surface.at(y)[1]) < 2 * SETTLED:
        raise Failed("the optimiser reached no minimum")
    return surface.ending(y)


def refined_saddle(
    engine: Engine, graph: BondGraph, x: np.ndarray, rows: list[list[int]]
) -> tuple[float, np.ndarray]:
    """Raises `Failed` unless it is of first order, and of the motion whose dihedrals are `rows`."""
    surface = Surface(engine, graph, x)
    unit = np.eye(surface.S.shape[1])
    y, unstable = 0 * unit[0], unit[0]
    for _ in range(3):
        y = _dimer(surface, y, unstable)
        slope = surface.at(y)[1]
        H = np.array([surface.at(y + 0.05 * move)[1] - slope for move in unit]) / 0.05
        curvature, modes = np.linalg.eigh(H := (H + H.T) / 2)
        if curvature[1] < -LEVEL:  # a ridge, which no force leaves if it is symmetric
            y = _descend(surface, y + np.append(0, np.linalg.eigh(H[1:, 1:])[1][:, 0]), unstable)
        elif np.linalg.norm(slope) < 2 * SETTLED and curvature[0] < 0:
            break
    else:
        raise Failed("the optimiser reached no first-order saddle")
    energy, found = surface.ending(y)
    before, after = Dihedrals(rows, len(x) // 3).at(np.array([x, found])).value
    if np.abs(wrap(after - before)).mean() > math.pi / 4 or abs(unstable @ modes[:, 0]) < 0.3:
        raise Failed("the optimiser reached the saddle of another motion")
    return energy, found


def _descend(surface: Surface, y: np.ndarray, held: np.ndarray) -> np.ndarray:
    """Down in every direction but `held`, which is of unit length or else 0."""
    atoms, BFGS = _as_atoms(surface, y, held), require("ase.optimize", "xtb").BFGS
    return _settled(BFGS(atoms, logfile=None, alpha=1.0, maxstep=0.5), atoms)


def _dimer(surface: Surface, y: np.ndarray, mode: np.ndarray) -> np.ndarray:
    """Up `mode` and down all else."""
    dimer, atoms = require("ase.mep.dimer", "xtb"), _as_atoms(surface, y, 0 * y)
    sizes = {"dimer_separation": 0.05, "trial_trans_step": 0.05, "maximum_translation": 1.0}
    control = dimer.DimerControl(logfile=None, f_rot_min=0.2, **sizes)
    pair = dimer.MinModeAtoms(atoms, control, [mode.reshape(-1, 3)], random_seed=0)
    return _settled(dimer.MinModeTranslate(pair, logfile=None), pair)


def _settled(optimiser: Any, atoms: Any) -> np.ndarray:
    for _ in optimiser.irun(fmax=0, steps=60):
        if np.linalg.norm(atoms.get_forces()) < SETTLED:
            break
    return atoms.get_positions().ravel()


def _as_atoms(surface: Surface, y: np.ndarray, held: np.ndarray) -> Any:
    """ASE takes each three of y for an atom, which feels no force along `held`."""

    class Calculator(require("ase.calculators.calculator", "xtb").BaseCalculator):  # type: ignore
        implemented_properties = "energy", "forces"

        def calculate(self, atoms: Any, *_: Any) -> None:
            energy, gradient = surface.at(atoms.positions.ravel())
            forces = held * (held @ gradient) - gradient
            self.results = {"energy": energy, "forces": forces.reshape(-1, 3)}

    return require("ase", "xtb").Atoms(positions=y.reshape(-1, 3), calculator=Calculator())
