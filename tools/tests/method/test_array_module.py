"""The CuPy path: on a strict stand-in everywhere, and on real CuPy where there is a GPU."""

import inspect
import os
import re
import shutil
import sys

import numpy as np
import pytest
import scipy.sparse
import strict_cupy
from helpers import (
    QUICK,
    TOOLS,
    diffsim,
    grid_bias,
    history,
    model_points,
    network_bias,
    periodic_bias,
)
from numpy.testing import assert_allclose, assert_array_equal

from array_module import place, to_host
from descriptors import Selection, describe
from diffsim import Langevin
from diffsim_tools import load_bias
from diffsim_tools.training.floor import floored
from potentials import MuellerBrown, MuellerBrown5D, biased


def real_cupy():
    if os.environ.get("CI"):
        return __import__("cupy")
    return pytest.importorskip("cupy", exc_type=ImportError)


def has_gpu(cupy):
    try:
        return cupy.cuda.runtime.getDeviceCount() > 0
    except RuntimeError:
        return False


@pytest.fixture(params=["stand-in", "real"])
def cupy(request, monkeypatch):
    if request.param == "stand-in":
        return strict_cupy.install(monkeypatch)
    if not has_gpu(module := real_cupy()):
        pytest.skip("no GPU")
    return module


def test_potentials_agree_with_numpy(cupy, alanine, frames):
    for U, x in [
        (biased(MuellerBrown(), grid_bias()), model_points(2)),
        (floored(grid_bias(), 0.0, 0.6), model_points(2)),
        (biased(MuellerBrown5D(), network_bias()), model_points(5)),
        (biased(alanine.potential, periodic_bias()), frames),
    ]:
        V, y = place((U, x), cupy, np.float64)
        for ours, theirs in (
            (U.energy(x), V.energy(y)),
            (U.gradient(x), V.gradient(y)),
            (U.hvp(x, x), V.hvp(y, y)),
        ):
            assert_allclose(to_host(theirs), ours, rtol=1e-8, atol=1e-8)


@pytest.mark.parametrize("name", ["mb2d", "mb5d"])
def test_training_and_free_energy_run(cupy, name, tmp_path, no_figures):
    """The stand-in has NumPy's noise and arithmetic, so it must give NumPy's very result."""
    for backend in "numpy", "cupy":
        run = shutil.copytree(TOOLS / "tests/fixtures/format1" / name, tmp_path / backend)
        flags = f"--resume --epochs 3 --workers 1 --backend {backend}".split()
        diffsim("example", name, "--out", run, *flags)
    if not hasattr(cupy, "cuda"):
        assert history(tmp_path / "numpy") == history(run)
        assert_array_equal(load_bias(tmp_path / "numpy").f.theta, load_bias(run).f.theta)
    diffsim("free-energy", run, *"--backend cupy --steps 1 --ladders 4 --temperature 300".split())
    assert_allclose(np.load(run / "samples.npz")["weights"].sum(), 1)


@pytest.mark.slow
@pytest.mark.parametrize("flags", [[], ["--exact"]], ids=["ABF", "path loss"])
def test_a_users_molecule(cupy, flags, pair, tmp_path, no_figures, monkeypatch):
    monkeypatch.setattr("diffsim_tools.sampling.flat_bias.ROUNDS", 1)
    diffsim("train", *pair, "--out", tmp_path, *QUICK, "--epochs", 1, "--backend", "cupy", *flags)
    diffsim("free-energy", tmp_path, *"--backend cupy --steps 1 --ladders 4".split())
    assert len(history(tmp_path)) == 1 and (tmp_path / "samples.npz").exists()


def test_the_step_loop_never_waits(monkeypatch, alanine, frames):
    cupy = strict_cupy.install(monkeypatch)
    U, bath = biased(alanine.potential, periodic_bias()), Langevin(alanine.masses.repeat(3), 300, 1)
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
    cupy = real_cupy()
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


def test_no_gpu_is_one_line(refused, tmp_path):
    if has_gpu(real_cupy()):
        pytest.skip("there is a GPU")
    assert "no GPU" in refused("example", "mb2d", "--backend", "cupy", "--out", tmp_path)


def test_no_cupy_is_one_line(refused, monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "cupy", None)
    assert 'pip install "cupy' in refused("example", "mb2d", "--backend", "cupy", "--out", tmp_path)


def test_a_sparse_product_stays_under_the_limit_of_older_cuda(monkeypatch):
    cupy, steps = strict_cupy.install(monkeypatch), strict_cupy.MOST_COLUMNS // 2 + 3
    matrix = strict_cupy.csr_matrix(scipy.sparse.csr_matrix([[0.0, 2.0]]))
    frames, second = np.random.default_rng(0).random((steps, 2, 2)), Selection([1], 2)
    second.matrices = matrix, None
    with pytest.raises(ValueError, match="zeros"):
        matrix @ cupy.asarray(frames.reshape(-1, 2).T)
    assert_array_equal(to_host(describe(second, cupy.asarray(frames))), 2 * frames[..., 1:])
