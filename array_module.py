"""The NumPy/CuPy switch.

Potentials and biases are built from float64 NumPy arrays. `place` copies one to the device and
precision of a run, and a formula asks `module_of` its argument, so each is written only once.
"""

import copy
import importlib
import math
from typing import Any, TypeAlias, TypeVar

import numpy as np
import scipy.sparse

Array: TypeAlias = Any  # a NumPy or a CuPy array
T = TypeVar("T")
MOST_COLUMNS = 65535 * 16

# Once glibc has freed a block this large, it keeps freed memory for reuse. Until then it gives a
# step's temporaries back to the kernel, and every step pays page faults that can double its time.
np.empty(30_000_000, np.uint8)


def get_module(backend: str) -> Any:
    """The module named "numpy" or "cupy". CuPy is imported only when asked for."""
    return np if backend == "numpy" else importlib.import_module("cupy")


def module_of(x: Array) -> Any:
    return np if isinstance(x, np.ndarray | np.generic) else get_module("cupy")


def to_host(x: Array) -> np.ndarray:
    """x as a NumPy array. This waits for the device."""
    return x if isinstance(x, np.ndarray) else x.get()


def replicas_last(frames: Array) -> Array:
    """The same (..., replicas, dof) array with the replicas contiguous in memory."""
    return module_of(frames).ascontiguousarray(frames.swapaxes(-1, -2)).swapaxes(-1, -2)


def dot(a: Array, b: Array) -> Array:
    """Dot products of (..., components, rows, replicas) arrays. NumPy's einsum needs no temporary,
    while CuPy's would make a matrix product of each."""
    if isinstance(a, np.ndarray):
        return np.einsum("...cnr,...cnr->...nr", a, b)
    return (a * b).sum(axis=-3)


def product(matrix: Any, dense: Array) -> Array:
    """matrix @ dense. Older CUDA silently gives zeros for a sparse matrix past 2²⁰ − 16 columns."""
    if dense.shape[1] <= MOST_COLUMNS:
        return matrix @ dense
    pieces = [dense[:, n : n + MOST_COLUMNS] for n in range(0, dense.shape[1], MOST_COLUMNS)]
    return module_of(dense).concatenate([matrix @ piece for piece in pieces], axis=1)


def place(thing: T, xp: Any, dtype: Any = np.float32) -> T:
    """A deep copy of `thing` whose arrays belong to `xp`, with `dtype` for their floats."""
    return _place(thing, xp, dtype, {})


def _place(item: Any, xp: Any, dtype: Any, copies: dict[int, Any]) -> Any:
    if isinstance(item, np.ndarray):
        return xp.asarray(item.astype(dtype if item.dtype.kind == "f" else item.dtype))
    if scipy.sparse.issparse(item):
        if item.shape[0] * item.shape[1] <= 4096:  # too small to repay a sparse product's overhead
            return xp.asarray(item.toarray().astype(dtype))
        sparse = scipy.sparse if xp is np else importlib.import_module("cupyx.scipy.sparse")
        return sparse.csr_matrix(scipy.sparse.csr_matrix(item, dtype=dtype))
    if type(item) in (list, tuple):
        return type(item)(_place(part, xp, dtype, copies) for part in item)
    if hasattr(item, "__dict__") and not callable(item):
        if id(item) not in copies:  # an object that is held twice is copied once
            copies[id(item)] = twin = copy.copy(item)
            for name, part in vars(item).items():
                vars(twin)[name] = _place(part, xp, dtype, copies)
        return copies[id(item)]
    return item


def standard_normal(xp: Any, rng: Any, shape: tuple[int, ...]) -> Array:
    """Float32 Gaussian noise by the Box–Muller transform.

    Whole-array logarithms and sines take half the time of NumPy's own one-at-a-time sampler.
    """
    size = math.prod(shape)
    radius, angle = rng.random((2, (size + 1) // 2))
    radius = xp.sqrt(-2 * xp.log((1 - radius).astype(np.float32)))
    angle = angle.astype(np.float32) * (2 * math.pi)
    noise = xp.empty((2, len(radius)), np.float32)
    xp.multiply(radius, xp.cos(angle), out=noise[0])
    xp.multiply(radius, xp.sin(angle), out=noise[1])
    return noise.reshape(-1)[:size].reshape(shape)
