"""Share replicas out among workers. The result does not depend on how many there are."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np

from bookkeeping import Map
from diffsim import System

Seed = tuple[int, ...]
T = TypeVar("T")


class Replicas(NamedTuple):
    x: np.ndarray
    p: np.ndarray
    goal: np.ndarray  # the well that each is heading for

    @classmethod
    def start(cls, system: System, count: int, seed: Seed, one_way: bool = False) -> Self:
        """From the reactant and the product in turn, each heading for the other. Or else `one_way`,
        all from the reactant."""
        rng, goal = np.random.default_rng(seed), 1 - np.arange(count) % (1 if one_way else 2)
        x = np.concatenate([system.wells[1 - side].draw(rng, 1) for side in goal])
        return cls(x.astype("f4"), system.dynamics.launch(rng, count).astype("f4"), goal)


def in_blocks(task: Callable[[Any, Seed], T], rows: Any, most: int, seed: Seed, map: Map) -> T:
    """`task(block, its seed)` for even blocks of at most `most` rows, with the results joined.

    `rows` is an array, or a named tuple of arrays of one length.
    """
    count = len(rows[0] if isinstance(rows, tuple) else rows)
    blocks = np.array_split(np.arange(count), math.ceil(count / most))
    work = [(take(rows, block), (*seed, n)) for n, block in enumerate(blocks, 1)]
    return join(list(map(partial(_call, task), work)))


def _call(task: Callable[[Any, Seed], T], work: tuple[Any, Seed]) -> T:
    return task(*work)


def take(rows: Any, which: Any) -> Any:
    """Some rows of an array, or of each array of a named tuple."""
    return type(rows)(*(a[which] for a in rows)) if isinstance(rows, tuple) else rows[which]


def join(parts: Sequence[T]) -> T:
    """Arrays end to end, counts added up, and named tuples field by field."""
    first: Any = parts[0]
    if isinstance(first, tuple):
        return type(first)(*map(join, zip(*parts, strict=True)))  # type: ignore
    return np.concatenate(parts) if isinstance(first, np.ndarray) else sum(parts)  # type: ignore
