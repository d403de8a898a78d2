"""The CuPy path: on a strict stand-in everywhere, and on real CuPy where there is a GPU."""

import inspect
import re
from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse
import strict_cupy
from numpy.testing import assert_allclose, assert_array_equal
from small_systems import grid_bias, model_points, model_system, network_bias, periodic_bias

from array_module import place, to_host
from descriptors import Selection, describe
from diffsim import Langevin, Settings, train
from forcefield import ForceField
from potentials import MuellerBrown, MuellerBrown5D, biased


@pytest.fixture(params=["stand-in", "real"])
def cupy(request, monkeypatch):
    return strict_cupy.backend(request.param, monkeypatch)


def test_potentials_agree_with_numpy(cupy, alanine, frames):
    for U, x in [
        (biased(MuellerBrown(), grid_bias()), model_points(2)),
        (biased(MuellerBrown5D(), network_bias()), model_points(5)),
        (biased(ForceField(alanine.parameters), periodic_bias()), frames),
    ]:
        V, y = place((U, x), cupy, np.float64)
        for ours, theirs in (
            (U.energy(x), V.energy(y)),
            (U.gradient(x), V.gradient(y)),
            (U.hvp(x, x), V.hvp(y, y)),
        ):
            assert_allclose(to_host(theirs), ours, rtol=1e-8, atol=1e-8)


def test_training_runs_on_the_device(cupy):
    """The stand-in has NumPy's noise and arithmetic, so it must give NumPy's very result."""
    system, settings = model_system(), Settings(300, 2, replicas=16, start_after=200)
    host, device = (
        list(train(system, grid_bias(), replace(settings, backend=backend)))
        for backend in ("numpy", "cupy")
    )
    assert device[-1]["bias_change"] > 0 and (hasattr(cupy, "cuda") or device == host)


def test_the_step_loop_never_waits(monkeypatch, alanine, frames):
    cupy = strict_cupy.install(monkeypatch)
    U, bath = (
        biased(ForceField(alanine.parameters), periodic_bias()),
        Langevin(alanine.masses.repeat(3), 300, 1),
    )
    U, bath, x = place((U, bath, frames), cupy)
    before = strict_cupy.waits
    path, _ = bath.run(U, x, 0 * x, 30, cupy.random.default_rng(0))
    U.hvp(x, x)
    assert strict_cupy.waits == before and path.dtype == np.float32
    assert float(path.sum()) and strict_cupy.waits == before + 1


def test_the_stand_in_is_strict(monkeypatch):
    cupy = strict_cupy.install(monkeypatch)
    x = cupy.ones(3)
    for misuse in (
        lambda: x + np.ones(3),
        lambda: np.ones(3) * x,
        lambda: np.asarray(x),
        lambda: np.exp(x),
        lambda: cupy.exp(x, where=True),
        lambda: x.take(cupy.arange(2), mode="wrap"),
        lambda: cupy.random.default_rng(0).normal(),
        lambda: cupy.vecdot(x, x),
    ):
        with pytest.raises((TypeError, AttributeError)):
            misuse()


def test_the_stand_in_offers_only_what_cupy_has():
    cupy = strict_cupy.real_cupy()
    from cupyx.scipy import sparse

    for owner, names in (cupy, strict_cupy.FUNCTIONS), (cupy.ndarray, strict_cupy.METHODS):
        for name, keywords in names.items():
            function = getattr(owner, name)
            if isinstance(function, cupy.ufunc):
                assert keywords == ("out",)
            elif keywords and inspect.isfunction(function):
                assert set(keywords) <= set(inspect.signature(function).parameters), name
            elif keywords:  # compiled, with its signature as the first line of its documentation
                assert set(keywords) <= set(re.findall(r"\w+", function.__doc__.splitlines()[0])), (
                    name
                )
    assert all(hasattr(cupy.random.Generator, name) for name in strict_cupy.GENERATOR)
    assert all(map(callable, [cupy.asarray, cupy.result_type, sparse.csr_matrix.__matmul__]))


def test_a_sparse_product_stays_under_the_limit_of_older_cuda(monkeypatch):
    cupy, steps = strict_cupy.install(monkeypatch), strict_cupy.MOST_COLUMNS // 2 + 3
    matrix = strict_cupy.csr_matrix(scipy.sparse.csr_matrix([[0.0, 2.0]]))
    frames, second = np.random.default_rng(0).random((steps, 2, 2)), Selection([1], 2)
    second.matrices = matrix, None
    with pytest.raises(ValueError, match="zeros"):
        matrix @ cupy.asarray(frames.reshape(-1, 2).T)
    assert_array_equal(to_host(describe(second, cupy.asarray(frames))), 2 * frames[..., 1:])
