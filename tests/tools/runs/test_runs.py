"""Run folders: what is written, what is never overwritten, and what opens."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from diffsim_tools.runs.evaluation import wilson_interval
from diffsim_tools.runs.training import Run
from helpers import QUICK, ROOT, diffsim, history, model_points
from numpy.testing import assert_allclose

from diffsim_tools import find_free_energy, load_bias
from diffsim_tools.runs import files, storage
from langevin import KB

FIXTURES = ROOT / "tests" / "fixtures"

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


def test_wilson_interval():
    assert_allclose(wilson_interval(np.arange(100) < 90), (0.8256, 0.9448), atol=1e-4)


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


def test_a_failed_write_leaves_the_old_file(tmp_path):
    files.write_text(path := tmp_path / "file", "old")
    with pytest.raises(KeyboardInterrupt), files.atomic(path) as file:
        file.write(b"new")
        raise KeyboardInterrupt
    assert path.read_text("utf-8") == "old" and list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("name", ["mb2d", "mb5d", "alanine"])
def test_format_1_still_opens_and_resumes(name, tmp_path, no_figures):
    run = shutil.copytree(FIXTURES / "format1" / name, tmp_path / name)
    case, expected = storage.load_case(run), json.loads((run / "expected.json").read_text("utf-8"))
    x = case.system.wells[0].frames[:3]
    assert_allclose(load_bias(run).energy(x), expected["bias"], rtol=1e-9)
    assert_allclose(case.system.potential.energy(x), expected["potential"], rtol=1e-9)
    diffsim("example", name, "--out", run, "--resume", "--epochs", 3, "--workers", 1)
    assert len(history(run)) == 3


@pytest.mark.parametrize("name", ["2/paracetamol", "2/reaction", "3/paracetamol"])
def test_formats_2_and_3_open(name):
    run = FIXTURES / f"format{name}"
    if name == "2/reaction":
        pytest.importorskip("tblite")
    case, expected = storage.load_case(run), json.loads((run / "expected.json").read_text("utf-8"))
    x = case.system.wells[0].frames[:3]
    assert_allclose(load_bias(run).energy(x), expected["bias"], rtol=1e-9)
    assert_allclose(storage.load_levelled(run).energy(x), expected["levelled"], rtol=1e-9)
    assert_allclose(case.system.potential.energy(x), expected["potential"], rtol=1e-6)
    assert storage.load_checkpoint(run).recipe.levelling == (name == "2/paracetamol")


@pytest.mark.parametrize("version", [2, 3])
def test_formats_2_and_3_resume_and_finish(version, tmp_path, no_figures):
    """The first was stopped while it levelled, and the second while it finished."""
    pytest.importorskip("openmm")
    run = shutil.copytree(FIXTURES / f"format{version}/paracetamol", tmp_path / "run")
    pair = ROOT / "benchmarks/pairs/paracetamol"
    files = pair / "a.pdb", pair / "b.pdb", "--topology", pair / "mol.prmtop"
    diffsim("train", *files, "--out", run, "--resume", "--epochs", 8, "--workers", 1)
    assert len(history(run)) == 8 and storage.load_case(run).descriptor.symmetry[2] == 2
    assert storage.load_checkpoint(run).recipe.attempts.age.max() > 1


@pytest.mark.parametrize("step", [3.7, 4.3])
def test_sampling_that_was_stored_without_a_floor_goes_on(step, tmp_path):
    """Its momenta are for other masses, and its step was measured for each molecule."""

    def first_look(sampling, goal, found):
        seen.append(sampling)
        raise KeyboardInterrupt

    run, seen = shutil.copytree(FIXTURES / "format3/paracetamol", tmp_path / "run"), []
    with files.reading(run / "sampling.npz") as (meta, stored):
        meta["key"][2] = meta["time_step"] = step
    files.write_npz(run / "sampling.npz", meta, **stored)
    with pytest.raises(KeyboardInterrupt):
        find_free_energy(run, ladders=4, steps=1200, watch=first_look)
    assert (seen[0].record.x[:40] == stored["x"]).all() and seen[0].segments > 1
    assert seen[0].ladder.system.dynamics.time_step == min(step, 4)
    assert_allclose(seen[0].state.p.var(), KB * 300, rtol=0.3)


@pytest.mark.slow
def test_format_2_goes_on_finishing_with_fresh_attempts(tmp_path, no_figures):
    pytest.importorskip("tblite")
    run = Run.resumed(shutil.copytree(FIXTURES / "format2/reaction", tmp_path / "run"), {})
    recipe, before = run.state.recipe, run.bias.f.theta.copy()
    assert recipe.attempts is None and not recipe.levelling
    recipe.stops, run.state.settings = False, replace(run.settings, epochs=len(run.history) + 1)
    assert len(list(run.epochs())) == 1
    assert recipe.attempts.age.max() == 1 and (run.bias.f.theta != before).any()
