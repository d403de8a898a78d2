"""A stand-in for CuPy that computes with NumPy but refuses what CuPy refuses.

It offers only the names and keywords listed here, which a test checks against the real package.
Its arrays do not mix with NumPy's, and `waits` counts each time the host would wait for the device.
"""

import operator
import os
import sys
import types

import numpy as np
import pytest
import scipy.sparse

UFUNCS = "abs arctan2 ceil cos divmod exp exp2 isfinite log log1p maximum minimum multiply sin sqrt"
FUNCTIONS = {
    **dict.fromkeys(UFUNCS.split(), ("out",)),
    **dict.fromkeys("arccos arcsin arctan log2 logaddexp subtract tanh matmul".split(), ("out",)),
    **dict.fromkeys("concatenate stack".split(), ("axis",)),
    **dict.fromkeys(
        "arange ascontiguousarray dot einsum empty empty_like full nonzero".split(), ()
    ),
    **dict.fromkeys("ones ones_like where zeros zeros_like".split(), ()),
}
METHODS = {
    **dict.fromkeys("all any argmin cumsum max mean min repeat std take".split(), ("axis",)),
    **dict.fromkeys("astype copy flatten ravel reshape swapaxes transpose".split(), ()),
    "sum": ("axis", "keepdims"),
    "clip": ("out",),
}
GENERATOR = ("random",)
MOST_COLUMNS = 65535 * 16  # of a dense matrix that a sparse one multiplies
waits = 0


def _wait():
    global waits
    waits += 1


def _inner(item):
    if isinstance(item, ndarray):
        return item._data
    if isinstance(item, np.ndarray):
        raise TypeError("a NumPy array cannot be mixed with device arrays")
    return type(item)(map(_inner, item)) if type(item) in (tuple, list) else item


def _outer(item):
    if isinstance(item, np.ndarray | np.generic):  # even a scalar result stays on the device
        return ndarray(np.asarray(item))
    return tuple(map(_outer, item)) if type(item) is tuple else item


def _wrapped(function, keywords=(), name=""):
    def call(*args, **given):
        if extra := set(given) - set(keywords):
            raise TypeError(f"{name} is not known to take {extra} in CuPy")
        if name == "nonzero":  # the size of its result must reach the host
            _wait()
        return _outer(function(*_inner(args), **{k: _inner(v) for k, v in given.items()}))

    return call


class ndarray:
    __slots__ = ["_data"]
    __array_ufunc__ = None

    def __init__(self, data):
        self._data = data

    shape, dtype, size, ndim, T = (
        property(_wrapped(operator.attrgetter(name))) for name in "shape dtype size ndim T".split()
    )

    def __array__(self, *args, **kwargs):
        raise TypeError("implicit conversion to a NumPy array is not allowed; use .get()")

    def __len__(self):
        return len(self._data)

    def __iter__(self):
        return map(_outer, self._data)

    def _key(self, key):
        key = _inner(key)
        if any(
            getattr(k, "dtype", None) == np.bool_ for k in (key if type(key) is tuple else [key])
        ):
            _wait()
        return key

    def __getitem__(self, key):
        return _outer(self._data[self._key(key)])

    def __setitem__(self, key, value):
        self._data[self._key(key)] = _inner(value)

    def get(self):
        _wait()
        return self._data.copy()


for _kind in bool, int, float:
    setattr(ndarray, f"__{_kind.__name__}__", lambda self, kind=_kind: kind(self.get()))
for _name, _keywords in METHODS.items():
    setattr(ndarray, _name, _wrapped(getattr(np.ndarray, _name), _keywords, _name))
for _name in "add sub mul truediv pow mod matmul and or".split():
    for _form in "", "r", "i":
        setattr(
            ndarray, f"__{_form}{_name}__", _wrapped(getattr(np.ndarray, f"__{_form}{_name}__"))
        )
for _name in "neg invert lt le gt ge eq ne".split():
    setattr(ndarray, f"__{_name}__", _wrapped(getattr(np.ndarray, f"__{_name}__")))


class csr_matrix:
    __slots__ = ["_matrix"]

    def __init__(self, matrix):
        assert scipy.sparse.issparse(matrix) and matrix.dtype.kind == "f"
        self._matrix = matrix

    def __matmul__(self, dense):
        assert dense.ndim <= 2
        if dense.shape[-1] > MOST_COLUMNS:
            raise ValueError("older CUDA silently gives zeros for so many columns")
        return _outer(self._matrix @ _inner(dense))


def default_rng(seed):
    assert type(seed) is int
    rng = np.random.default_rng(seed)
    return types.SimpleNamespace(**{name: _wrapped(getattr(rng, name)) for name in GENERATOR})


def install(monkeypatch):
    cupy = types.ModuleType("cupy")
    vars(cupy).update(
        {name: _wrapped(getattr(np, name), kw, name) for name, kw in FUNCTIONS.items()}
    )
    cupy.asarray = lambda array: ndarray(np.array(array))
    cupy.result_type = _wrapped(np.result_type)
    cupy.random = types.SimpleNamespace(default_rng=default_rng)
    monkeypatch.setitem(sys.modules, "cupy", cupy)
    monkeypatch.setitem(
        sys.modules, "cupyx.scipy.sparse", types.SimpleNamespace(csr_matrix=csr_matrix)
    )
    return cupy


def real_cupy():
    if os.environ.get("DIFFSIM_TEST_EXTRAS"):
        return __import__("cupy")
    return pytest.importorskip("cupy", exc_type=ImportError)


def has_gpu(cupy):
    try:
        return cupy.cuda.runtime.getDeviceCount() > 0
    except RuntimeError:
        return False


def backend(which, monkeypatch):
    """The "stand-in", or the "real" CuPy if there is a GPU."""
    if which == "stand-in":
        return install(monkeypatch)
    if not has_gpu(module := real_cupy()):
        pytest.skip("no GPU")
    return module
