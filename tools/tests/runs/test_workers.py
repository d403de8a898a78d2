"""Workers, MPI, and runs that are stopped."""

import importlib.util
import multiprocessing
import operator
import os
import shutil
import subprocess
import sys
import time
from concurrent.futures import BrokenExecutor
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from helpers import QUICK, diffsim
from interruptions import TRAIN, assert_same_run, stop_once
from numpy.testing import assert_array_equal
from threadpoolctl import threadpool_info

from diffsim_tools.engines import dft
from diffsim_tools.runs.workers import Machine, parallel_map
from diffsim_tools.workflows.checkpoint import load_checkpoint

linux = pytest.mark.skipif(sys.platform != "linux", reason="uses signals and /proc")
STOPS = [(how, n < 1, 0.04 * n) for how in ("Ctrl-C", "killed worker") for n in range(3)]
STOPS += [("killed parent", False, 0.02)]


@linux
@pytest.mark.slow
def test_a_stopped_run_resumes_bit_for_bit(tmp_path, no_figures):
    for stop in STOPS:
        stop_once(tmp_path / "a", *stop)
    epochs = len(load_checkpoint(tmp_path / "a").progress.history) + 1
    train = *TRAIN[3:], "--epochs", epochs, "--workers", 1
    diffsim(*train, "--out", tmp_path / "a", "--resume")
    diffsim(*train, "--out", tmp_path / "b")
    assert_same_run(tmp_path / "a", tmp_path / "b")


@pytest.mark.parametrize("error", [KeyboardInterrupt, BrokenExecutor])
def test_a_stop_among_large_results_does_not_hang_the_pool(error):
    with pytest.raises(error), parallel_map(2) as pooled:
        results = pooled(bytes, [10**6] * 200)
        next(results)
        if error is KeyboardInterrupt:
            raise KeyboardInterrupt
        multiprocessing.active_children()[0].kill()
        list(results)
        list(pooled(time.sleep, [60, 60]))
    assert multiprocessing.active_children() == []


def test_windows_gets_no_more_workers_than_it_allows(monkeypatch):
    for platform, count in ("linux", 100), ("win32", 61):
        monkeypatch.setattr(sys, "platform", platform)
        assert Machine(workers=100).count(tasks=200) == count


def test_the_command_limits_apples_blas_before_numpy_loads():
    code = """import os, sys
from diffsim_tools.cli import main
assert "numpy" not in sys.modules
os.environ.pop("VECLIB_MAXIMUM_THREADS", None)
try:
    main(["--version"])
finally:
    assert os.environ["VECLIB_MAXIMUM_THREADS"] == "1"
"""
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.slow
def test_loading_pyscf_leaves_later_workers_the_same_blas_kernels(monkeypatch):
    if not importlib.util.find_spec("pyscf"):
        pytest.skip("needs PySCF")
    monkeypatch.delenv("OPENBLAS_CORETYPE", raising=False)
    dft.pyscf()
    with parallel_map(2) as pooled:
        assert list(pooled(os.getenv, ["OPENBLAS_CORETYPE"])) == [None]


def test_the_pool_acts_like_map(monkeypatch):
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "2")
    with parallel_map(2) as pooled:
        failing = pooled(partial(operator.truediv, 1), [1, 0, "2", 4])
        assert next(failing) == 1
        with pytest.raises(ZeroDivisionError):
            next(failing)
        both = zip(pooled(abs, range(-5, 0)), pooled(str, range(5)), strict=True)
        assert list(both) == [(5 - n, str(n)) for n in range(5)] and list(pooled(abs, [])) == []
        assert list(pooled(np.ndim, [1, 2])) == [0, 0]  # both workers load NumPy only now
        assert list(pooled(os.getenv, ["VECLIB_MAXIMUM_THREADS"])) == ["1"]  # for Apple's BLAS
        for libraries in [threadpool_info(), *pooled(operator.call, [threadpool_info] * 2)]:
            assert all(library["num_threads"] == 1 for library in libraries)
            assert libraries or sys.platform == "darwin"  # Apple's BLAS is not listed
    assert os.environ["OPENBLAS_NUM_THREADS"] == "2"


@pytest.mark.slow
def test_the_result_does_not_depend_on_the_workers(tmp_path, no_figures):
    for workers in 1, 3:
        flags = "--out", tmp_path / str(workers), "--block", 2, "--workers", workers
        diffsim("example", "mb5d", *QUICK, *flags)
    assert_same_run(tmp_path / "1", tmp_path / "3")


@pytest.mark.slow
def test_mpi_equals_serial(tmp_path):
    mpiexec = shutil.which("mpiexec", path=Path(sys.executable).parent) or shutil.which("mpiexec")
    assert mpiexec, 'this test needs MPI: pip install -e ".[dev]"'
    launch = [mpiexec, "-n", "3", sys.executable, "-m", "mpi4py.futures", "-m", "diffsim_tools"]
    train, sample = (
        ["example", "alanine", *QUICK, "--block", "2"],
        ["--steps", "2000", "--ladders", "4"],
    )
    subprocess.run([*launch, *train, "--out", tmp_path / "mpi", "--mpi"], check=True, timeout=300)
    subprocess.run(
        [*launch, "free-energy", tmp_path / "mpi", *sample, "--mpi"], check=True, timeout=300
    )
    diffsim(*train, "--out", tmp_path / "serial")
    diffsim("free-energy", tmp_path / "serial", *sample, "--workers", 1)
    assert_same_run(tmp_path / "mpi", tmp_path / "serial")
    assert_array_equal(
        *(np.load(tmp_path / run / "samples.npz")["weights"] for run in ("mpi", "serial"))
    )
