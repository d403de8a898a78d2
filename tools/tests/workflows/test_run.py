"""Run folders: what is written, what is never overwritten, and what opens."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from helpers import QUICK, diffsim, history, model_points

from diffsim_tools import load_bias
from diffsim_tools.runs import files

LONGER = [*QUICK, "--epochs", "12", "--steps", "600"]


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    diffsim("example", "mb2d", "--out", out := tmp_path_factory.mktemp("run"), *LONGER)
    return out


def test_a_run_folder_has_everything(unbroken):
    summary, rows = json.loads((unbroken / "summary.json").read_text("utf-8")), history(unbroken)
    assert [int(row["epoch"]) for row in rows] == list(range(1, 13))
    assert summary["force_evaluations"] == sum(int(row["force_evaluations"]) for row in rows)
    assert int(rows[0]["force_evaluations"]) == 8 * 600 + 8 * 190
    for name in "success_forward", "success_backward":
        low, high = summary[f"{name}_interval"]
        assert low <= summary[name] <= high and summary[f"{name}_unbiased"] == 0
    figures = {path.stem for path in unbroken.glob("*.png")}
    assert figures == {"training", "density", "bias", "coordinate"}
    assert np.ptp(load_bias(unbroken).energy(model_points(2))) > 0.5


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
    np.savez(path, **{**np.load(path), "format_version": files.FORMAT + 1})
    assert "newer format" in refused("free-energy", path.parent)
    for content in whole[: len(whole) // 2], b"", b"text":
        path.write_bytes(content)
        assert "damaged" in refused("free-energy", path.parent)
    path.unlink()
    assert "missing" in refused("free-energy", path.parent)
