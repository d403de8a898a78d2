"""Run folders: what is written, what is never overwritten, and how a stopped run goes on."""

import json
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from helpers import PROGRAM, QUICK, ROOT, diffsim, history, model_points
from numpy.testing import assert_allclose, assert_array_equal

from diffsim_tools import load_bias, storage
from diffsim_tools.evaluation import wilson_interval

FIXTURES = ROOT / "tests" / "fixtures"
LONGER = [*QUICK, "--epochs", "12", "--steps", "600"]
linux = pytest.mark.skipif(sys.platform != "linux", reason="uses signals and /proc")


def assert_same_run(a, b):
    assert_array_equal(load_bias(a).f.theta, load_bias(b).f.theta)
    assert history(a) == history(b)


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    diffsim("example", "mb2d", "--out", out := tmp_path_factory.mktemp("run"), *LONGER)
    return out


def test_a_run_folder_has_everything(unbroken):
    summary, rows = json.loads((unbroken / "summary.json").read_text()), history(unbroken)
    assert [int(row["epoch"]) for row in rows] == list(range(1, 13))
    assert summary["force_evaluations"] == sum(int(row["force_evaluations"]) for row in rows)
    assert int(rows[0]["force_evaluations"]) == 8 * 600 + 8 * 190
    for name in "success_forward", "success_backward":
        low, high = summary[f"{name}_interval"]
        assert low <= summary[name] <= high and summary[f"{name}_unbiased"] == 0
    figures = {path.stem for path in unbroken.glob("*.png")}
    assert figures == {"training", "density", "bias", "coordinate"}
    assert np.ptp(load_bias(unbroken).energy(model_points(2))) > 0.5


def test_wilson_interval():
    assert_allclose(wilson_interval(np.arange(100) < 90), (0.8256, 0.9448), atol=1e-4)


@pytest.mark.parametrize("name", ["mb5d", "alanine"])
def test_the_papers_networks(name, tmp_path, no_figures):
    diffsim("example", name, "--paper", "--out", tmp_path, *QUICK)
    sizes = {"mb5d": (5, 150, 150, 150, 150, 1), "alanine": (250, 150, 150, 150, 1)}
    assert load_bias(tmp_path).f.mlp.sizes == sizes[name]


def test_brachistochrone(tmp_path):
    diffsim("example", "brachistochrone", "--out", tmp_path)
    time = json.loads((tmp_path / "summary.json").read_text())["time"]
    assert 1 < time / (np.pi / 9.81**0.5) < 1.001


def test_ablations(tmp_path):
    diffsim("example", "adjoints", "--out", tmp_path, "--seeds", 1, "--epochs", 1, "--workers", 1)
    assert set(json.loads((tmp_path / "summary.json").read_text())) == {"mini-batched", "one-time"}


def test_a_run_is_overwritten_only_on_request(tmp_path, monkeypatch, refused, no_figures):
    monkeypatch.chdir(tmp_path)
    for seed in 1, 2:
        diffsim("example", "mb2d", *QUICK, "--seed", seed)
    first, second = Path("runs/mb2d"), Path("runs/mb2d-2")
    before = history(first)
    assert "already holds a run" in refused("example", "mb2d", "--out", first)
    diffsim("example", "mb2d", "--resume", "--epochs", 3, "--workers", 1)
    assert history(first) == before and len(history(second)) == 3
    (first / "notes.txt").write_text("mine")
    diffsim("example", "mb2d", *QUICK, "--out", first, "--overwrite")
    assert history(first) != before and (first / "notes.txt").exists()


def start(out, *flags):
    """A run in a process of its own, once it has saved an epoch."""
    command = [*PROGRAM, "example", "mb2d", "--out", out, *LONGER, "--epochs", "9999", *flags]
    process = subprocess.Popen(command, stderr=subprocess.PIPE, text=True, start_new_session=True)
    while not (out / "history.csv").exists():
        assert process.poll() is None
        time.sleep(0.005)
    return process


def workers_of(process):
    children = Path(f"/proc/{process.pid}/task/{process.pid}/children").read_text().split()
    return [
        int(pid) for pid in children if b"spawn_main" in Path(f"/proc/{pid}/cmdline").read_bytes()
    ]


@linux
@pytest.mark.parametrize("how", ["SIGKILL", "Ctrl-C", "dead worker"])
def test_a_stopped_run_resumes_bit_for_bit(how, tmp_path, no_figures):
    process = start(tmp_path / "a", "--workers", "2")
    if how == "SIGKILL":
        process.kill()
    elif how == "Ctrl-C":
        os.killpg(process.pid, signal.SIGINT)
    else:
        os.kill(workers_of(process)[0], signal.SIGKILL)
    errors = process.communicate(timeout=30)[1]  # an orphaned worker would hold the pipe open
    assert process.returncode == {"SIGKILL": -9, "Ctrl-C": 130, "dead worker": 1}[how]
    assert "Traceback" not in errors and (how == "SIGKILL" or "--resume" in errors)
    epochs = len(history(tmp_path / "a")) + 3
    diffsim(
        "example", "mb2d", "--out", tmp_path / "a", "--resume", "--epochs", epochs, "--workers", 1
    )
    diffsim("example", "mb2d", "--out", tmp_path / "b", *LONGER, "--epochs", epochs)
    assert_same_run(tmp_path / "a", tmp_path / "b")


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


def test_a_blow_up_keeps_the_last_good_bias(tmp_path, refused, no_figures):
    line = refused("example", "mb2d", "--out", tmp_path, *QUICK, "--learning-rate", 1e6)
    assert "blew up at step" in line and "--learning-rate" in line and "--resume" in line
    diffsim(
        "example", "mb2d", "--out", tmp_path, "--resume", "--learning-rate", 1e-3, "--workers", 1
    )
    assert len(history(tmp_path)) == 2


@pytest.mark.parametrize(
    "flags, cause",
    [
        ("--epochs -1", "--epochs"),
        ("--replicas 1", "--replicas"),
        ("--steps 0", "--steps"),
        ("--steps many", "--steps"),
        ("--temperature nan", "--temperature"),
        ("--learning-rate -1", "--learning-rate"),
        ("--workers 0", "--workers"),
        ("--seed -3", "--seed"),
        ("--backend torch", "--backend"),
        ("--replicas 100000000", "memory"),
        ("--resume", "no checkpoint"),
        ("--resume --overwrite", "only one"),
    ],
)
def test_senseless_settings(flags, cause, tmp_path, refused):
    assert cause in refused("example", "mb2d", "--out", tmp_path / "run", *flags.split())
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize(
    "name, flags, cause",
    [("mb2d", ["--temperature", 50], "--temperature 10"), ("mb5d", [], "another system")],
)
def test_resume_keeps_the_physics(name, flags, cause, unbroken, refused):
    before = history(unbroken)
    assert cause in refused("example", name, "--out", unbroken, "--resume", *flags)
    assert history(unbroken) == before


@pytest.mark.parametrize("name", ["bias.npz", "system.npz"])
def test_damaged_and_newer_folders(name, unbroken, tmp_path, refused):
    path = shutil.copytree(unbroken, tmp_path / "run") / name
    whole = path.read_bytes()
    np.savez(path, **{**np.load(path), "format_version": storage.FORMAT + 1})
    assert "newer format" in refused("free-energy", path.parent)
    for content in whole[: len(whole) // 2], b"", b"text":
        path.write_bytes(content)
        assert "damaged" in refused("free-energy", path.parent)
    path.unlink()
    assert "missing" in refused("free-energy", path.parent)


def test_a_failed_write_leaves_the_old_file(tmp_path):
    storage.write_text(path := tmp_path / "file", "old")
    with pytest.raises(KeyboardInterrupt), storage.atomic(path) as file:
        file.write(b"new")
        raise KeyboardInterrupt
    assert path.read_text() == "old" and list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("name", ["mb2d", "mb5d", "alanine"])
def test_format_1_still_opens_and_resumes(name, tmp_path, no_figures):
    run = shutil.copytree(FIXTURES / "format1" / name, tmp_path / name)
    case, expected = storage.load_case(run), json.loads((run / "expected.json").read_text())
    x = case.system.wells[0].frames[:3]
    assert_allclose(load_bias(run).energy(x), expected["bias"], rtol=1e-9)
    assert_allclose(case.system.potential.energy(x), expected["potential"], rtol=1e-9)
    diffsim("example", name, "--out", run, "--resume", "--epochs", 3, "--workers", 1)
    assert len(history(run)) == 3


@pytest.mark.slow
@pytest.mark.parametrize("name", ["mb2d", "mb5d", "alanine"])
def test_the_examples_succeed_with_no_flags(name, tmp_path):
    diffsim("example", name, "--out", tmp_path)
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert min(summary["success_forward"], summary["success_backward"]) >= 0.9
    assert max(summary["success_forward_unbiased"], summary["success_backward_unbiased"]) < 0.05
    assert summary.get("unphysical_replicas", 0) < 6
