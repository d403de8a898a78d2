"""The toolkit under CuPy: on a strict stand-in everywhere, and on the real one with a GPU."""

import shutil
import sys
from types import SimpleNamespace

import numpy as np
import pytest
import strict_cupy
from helpers import QUICK, TOOLS, diffsim, grid_bias, history, model_points
from numpy.testing import assert_allclose, assert_array_equal
from strict_cupy import has_gpu, real_cupy

from array_module import place, to_host
from diffsim_tools import load_bias
from diffsim_tools.training.lower_bound import lower_bounded


@pytest.fixture(params=["stand-in", "real"])
def cupy(request, monkeypatch):
    return strict_cupy.backend(request.param, monkeypatch)


def test_a_bias_with_a_lower_bound_agrees_with_numpy(cupy):
    U, x = lower_bounded(grid_bias(), 0.0, 0.6), model_points(2)
    V, y = place((U, x), cupy, np.float64)
    pairs = (U.energy(x), V.energy(y)), (U.gradient(x), V.gradient(y)), (U.hvp(x, x), V.hvp(y, y))
    for ours, theirs in pairs:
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


def test_no_gpu_is_one_line(refused, tmp_path):
    if has_gpu(real_cupy()):
        pytest.skip("there is a GPU")
    assert "no GPU" in refused("example", "mb2d", "--backend", "cupy", "--out", tmp_path)


@pytest.mark.parametrize("failure", [RuntimeError, OSError, ImportError])
def test_a_driver_without_the_toolkit_is_one_line(failure, refused, monkeypatch, tmp_path):
    def kernel(x):
        raise failure("libnvrtc.so.12: cannot open shared object file")

    driver_only = SimpleNamespace(zeros=np.zeros, random=np.random, exp=kernel)
    monkeypatch.setitem(sys.modules, "cupy", driver_only)
    line = refused("example", "mb2d", "--backend", "cupy", "--out", tmp_path / "run")
    assert "libnvrtc" in line and "toolkit" in line and not (tmp_path / "run").exists()


def test_no_cupy_is_one_line(refused, monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "cupy", None)
    assert 'pip install "cupy' in refused("example", "mb2d", "--backend", "cupy", "--out", tmp_path)
