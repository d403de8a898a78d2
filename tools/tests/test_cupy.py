"""The toolkit under CuPy: on a strict stand-in everywhere, and on the real one with a GPU."""

import shutil
import sys
import tomllib
from types import SimpleNamespace

import numpy as np
import pytest
import strict_cupy
from helpers import QUICK, TOOLS, diffsim, grid_bias, history, model_points, periodic_bias
from numpy.testing import assert_allclose, assert_array_equal
from strict_cupy import has_gpu, real_cupy

from array_module import place, to_host
from diffsim_tools import load_bias
from diffsim_tools.dynamics.blocks import Replicas
from diffsim_tools.runs.storage import load_case
from diffsim_tools.states import States
from diffsim_tools.training.lower_bound import lower_bounded
from diffsim_tools.training.walkers import Walk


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


def test_abf_sends_the_host_its_samples_and_not_its_frames(monkeypatch):
    case = load_case(TOOLS / "tests/fixtures/format1/alanine")
    cupy, sizes, get = strict_cupy.install(monkeypatch), [], strict_cupy.ndarray.get
    monkeypatch.setattr(strict_cupy.ndarray, "get", lambda a: sizes.append(a.size) or get(a))
    system, bias = case.system, periodic_bias()
    walkers, states = Replicas.start(system, 4, (0,)), States.of_case(case)
    ours, theirs = (
        Walk(system, states, 30, 4, backend).run(walkers, bias, 1.0, (0,), map)[0]
        for backend in ("numpy", cupy.__name__)
    )
    assert sum(sizes) < 30 * walkers.x.size / 4
    for a, b in zip((*ours.rows, ours.distance), (*theirs.rows, theirs.distance), strict=True):
        assert_allclose(b, a, rtol=0.01, atol=0.01)


def test_the_extras_bring_the_cuda_toolkit():
    project = tomllib.loads((TOOLS.parent / "pyproject.toml").read_text("utf-8"))["project"]
    for version in 12, 13:
        (wanted,) = project["optional-dependencies"][f"cuda{version}"]
        assert wanted.startswith(f"cupy-cuda{version}x[ctk]")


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
