"""A `Potential` from any program that gives an energy and a gradient."""

import functools
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

# What a program keeps of one replica from step to step, such as its last wavefunction.
Memory = dict[str, Any]
# One structure, (dof,) in Å, to its energy and gradient, in kcal/mol and kcal/mol/Å.
Call = Callable[[np.ndarray, Memory], tuple[float, np.ndarray]]


class Failed(Exception):
    """The program has no answer for this structure, as when an SCF does not converge."""


class Engine(Protocol):
    """What a program needs to know of one molecule, as data that can be hashed and pickled.

    Each is a frozen dataclass with slots, which `place` hands on untouched.
    """

    @property
    def name(self) -> str: ...

    @property
    def cost(self) -> float:
        """Microseconds a call: a stated formula, so that budgets are the same on any machine."""

    @property
    def fallible(self) -> bool:
        """Whether a call may fail for a sound structure, as an SCF can. It is less precise too."""

    def start(self) -> Call:
        """Set the program up. Only through its `Memory` may a call depend on those before it."""

    def to_json(self) -> dict[str, Any]: ...

    def __hash__(self) -> int: ...


@functools.lru_cache(maxsize=8)
def started(engine: Engine) -> Call:
    """Once in each process, since a worker is sent the same engine again with every task."""
    return engine.start()


class EnginePotential:
    """Calls the engine once for each replica. A replica that fails gets NaN, and only that one.

    It is a pure function of x. Only a copy made by `place` remembers each replica's last step, and
    it starts with nothing. Every task places its own, so none depends on what ran before it.
    """

    __slots__ = "memories", "__dict__"  # `place` hands on what is in __dict__, and nothing else

    def __init__(self, engine: Engine, remember: bool = False) -> None:
        self.engine, self.cost, self.fallible = engine, engine.cost, engine.fallible
        self.memories: dict[int, Memory] | None = {} if remember else None

    def __copy__(self) -> "EnginePotential":
        return EnginePotential(self.engine, remember=True)

    def __reduce__(self) -> tuple[Any, ...]:
        return EnginePotential, (self.engine,)

    def energy_and_gradient(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        call, rows = started(self.engine), np.ascontiguousarray(x, float)
        dtype = np.result_type(x.dtype, np.float32)
        energy = np.full(len(x), np.nan, dtype)
        gradient = np.full_like(x, np.nan, dtype)  # in the memory order of x
        for n in np.flatnonzero(np.isfinite(rows).all(axis=1)).tolist():
            memory = {} if self.memories is None else self.memories.setdefault(n, {})
            try:
                energy[n], gradient[n] = call(rows[n], memory)
            except Failed:
                continue
        return energy, gradient

    def energy(self, x: np.ndarray) -> np.ndarray:
        return self.energy_and_gradient(x)[0]

    def gradient(self, x: np.ndarray) -> np.ndarray:
        return self.energy_and_gradient(x)[1]

    def hvp(self, x: np.ndarray, v: np.ndarray) -> np.ndarray:
        # ∇²U v ≈ [∇U(x + hv) − ∇U(x − hv)] / 2h: two calls, always in float64.
        step = 2e-3 if self.fallible else 1e-5  # Å, long enough to stand clear of an SCF's noise
        size = np.linalg.norm(v.astype(float), axis=1, keepdims=True)
        h = step / np.where(size > 0, size, 1)
        gradient = EnginePotential(self.engine).gradient
        difference = gradient(x + h * v) - gradient(x - h * v)
        return (difference / (2 * h)).astype(np.result_type(x.dtype, np.float32))
