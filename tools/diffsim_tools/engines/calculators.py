"""Forces that need no bonds, so that bonds may break: GFN2-xTB, or any ASE calculator."""

from contextlib import ExitStack, chdir
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import constants

from diffsim_tools.engines.adapter import Call, Failed, Memory
from diffsim_tools.engines.electrons import atoms_for, check_state, electron_count, in_state
from diffsim_tools.engines.named import GFN2, named_calculator
from diffsim_tools.engines.worker_calculator import WorkerCalculator, parts_of
from diffsim_tools.errors import InputError, brief, require

EV = constants.eV * constants.N_A / constants.calorie / 1000  # kcal/mol
HARTREE = constants.value("Hartree energy in eV") * EV
BOHR = constants.value("Bohr radius") / constants.angstrom
NEAR = 0.2  # Å. After a longer move it is another structure, whose SCF starts afresh.


def _scf_cost(atoms: int) -> float:
    return 200 + 20 * atoms**2 + 0.08 * atoms**3


@dataclass(frozen=True, slots=True)
class Xtb:
    """GFN2-xTB, from tblite with its default settings."""

    numbers: tuple[int, ...]  # atomic
    charge: int
    multiplicity: int
    name = "GFN2-xTB"
    fallible = True

    @property
    def cost(self) -> float:
        return _scf_cost(len(self.numbers))

    def to_json(self) -> dict[str, Any]:
        state = {"charge": self.charge, "multiplicity": self.multiplicity}
        return {"kind": GFN2, "numbers": self.numbers, **state}

    def start(self) -> Call:
        tblite, numbers = require("tblite.interface", "xtb"), np.array(self.numbers)
        apart = 3.0 * np.arange(len(numbers))[:, None] * np.ones(3)  # each call moves them
        try:
            xtb = tblite.Calculator("GFN2-xTB", numbers, apart, self.charge, self.multiplicity - 1)
        except (RuntimeError, ValueError) as error:
            raise InputError(
                f"GFN2-xTB cannot take this molecule ({brief(error)}); check its elements"
            ) from error
        xtb.set("verbosity", 0)

        def call(x: np.ndarray, memory: Memory) -> tuple[float, np.ndarray]:
            # Starting from the replica's last wavefunction saves about a quarter of the time.
            last = memory.pop("result", None)
            guess = last if last is not None and np.abs(x - memory["x"]).max() < NEAR else None
            try:
                xtb.update(x.reshape(-1, 3) / BOHR)
                result = xtb.singlepoint(guess)
            except RuntimeError as error:
                if guess is not None:
                    return call(x, memory)  # once more, afresh
                raise Failed(brief(error)) from error
            memory.update(x=x.copy(), result=result)
            gradient = result.get("gradient").ravel() * (HARTREE / BOHR)
            return float(result.get("energy")) * HARTREE, gradient

        return call


@dataclass(frozen=True, slots=True)
class Ase:
    """Any ASE calculator. A run folder keeps only its name, and nothing is ever imported by it."""

    numbers: tuple[int, ...]  # atomic
    charge: int
    multiplicity: int
    name: str
    calculator: WorkerCalculator | None
    fallible = True

    @property
    def cost(self) -> float:
        return 300 + _scf_cost(len(self.numbers))  # unknown, so taken to be GFN2-xTB's through ASE

    def to_json(self) -> dict[str, Any]:
        state = {"charge": self.charge, "multiplicity": self.multiplicity}
        return {"kind": "ase", "name": self.name, "numbers": self.numbers, **state}

    def start(self) -> Call:
        if self.calculator is None:
            raise InputError(
                f"the forces came from the ASE calculator {self.name}, which a run folder cannot "
                "hold; give it again as `calculator`"
            )
        ours, state = self.calculator, (self.charge, self.multiplicity)
        atoms = atoms_for(ours.parts, self.numbers, *state)
        atoms.calc = ours.calculator

        def call(x: np.ndarray, _: Memory) -> tuple[float, np.ndarray]:
            atoms.positions = x.reshape(-1, 3)
            with chdir(ours.directory), ExitStack() as stack:
                for part in ours.parts:
                    _reset(part)
                    stack.enter_context(in_state(part, *state))
                energy, forces = _calculate(atoms)
            ours.tested_positions = ours.tested_positions or atoms.positions.tobytes()
            return energy * EV, forces.ravel() * -EV

        # Otherwise a file that a worker lacks would pass for the failure of every replica.
        if ours.directory != "." and ours.tested_positions:
            try:
                call(np.frombuffer(ours.tested_positions), {})
            except Failed as error:
                raise InputError(
                    f"{self.name} fails in a worker's own directory ({error}); give it the "
                    "files that it reads by their absolute paths, or set `workers` to 1"
                ) from error
        return call


def _reset(calculator: Any) -> None:
    """Or it may start from whichever structure came before. Not every calculator has a `reset`."""
    if hasattr(calculator, "reset"):
        calculator.reset()
    elif hasattr(calculator, "results"):
        calculator.atoms, calculator.results = None, {}


def _calculate(atoms: Any) -> tuple[float, np.ndarray]:
    try:
        forces, energy = atoms.get_forces(), atoms.get_potential_energy()
    except Exception as error:
        # A program that stops early leaves an exit status, no output, or half of one that a reader
        # trips over in any way. But a fault of the machine or of the code is not this structure's.
        machine = isinstance(error, OSError) and not isinstance(error, FileNotFoundError)
        if machine or isinstance(error, MemoryError | ImportError | NameError):
            raise
        raise Failed(brief(error)) from error
    if not (np.isfinite(energy) and np.isfinite(forces).all()):
        raise Failed("the result is not finite")
    return energy, forces


def calculator_engine(
    calculator: Any, numbers: tuple[int, ...], charge: int, multiplicity: int | None
) -> Xtb | Ase:
    """The engine for a calculator's name or for an ASE calculator, in a state that can exist."""
    calculator = named_calculator(calculator)
    named, electrons = isinstance(calculator, str), electron_count(calculator, numbers, charge)
    if not named and (isinstance(calculator, type) or not hasattr(calculator, "get_forces")):
        raise InputError(f"`calculator` is not an ASE calculator; give one, or {GFN2!r}")
    if multiplicity is None:
        multiplicity = 1 + electrons % 2
    if not 0 <= multiplicity - 1 <= electrons or (electrons - multiplicity) % 2 == 0:
        raise InputError(
            f"{electrons} electrons cannot have a multiplicity of {multiplicity}; "
            "check `charge` and `multiplicity`"
        )
    if named:
        return Xtb(numbers, charge, multiplicity)
    check_state(parts_of(calculator), charge, multiplicity)
    name = type(calculator).__name__
    return Ase(numbers, charge, multiplicity, name, WorkerCalculator(calculator))
