"""Run folders of every format open, and go on where they stopped."""

import json
import shutil
from dataclasses import replace

import numpy as np
import pytest
from helpers import FIXTURES, TOOLS, diffsim, history
from numpy.testing import assert_allclose

from diffsim_tools import find_free_energy, load_bias
from diffsim_tools.runs import files, storage
from diffsim_tools.workflows import older_formats
from diffsim_tools.workflows.checkpoint import load_checkpoint
from diffsim_tools.workflows.epochs import train_epochs
from diffsim_tools.workflows.older_formats import open_case
from diffsim_tools.workflows.run import Run
from langevin import KB


@pytest.mark.parametrize("name", ["mb2d", "mb5d", pytest.param("alanine", marks=pytest.mark.slow)])
def test_format_1_still_opens_and_resumes(name, tmp_path, no_figures):
    run = shutil.copytree(FIXTURES / "format1" / name, tmp_path / name)
    case, expected = storage.load_case(run), json.loads((run / "expected.json").read_text("utf-8"))
    x = case.system.wells[0].frames[:3]
    assert_allclose(load_bias(run).energy(x), expected["bias"], rtol=1e-9)
    assert_allclose(case.system.potential.energy(x), expected["potential"], rtol=1e-9)
    diffsim("example", name, "--out", run, "--resume", "--epochs", 3, "--workers", 1)
    assert len(history(run)) == 3


@pytest.mark.parametrize(
    "name", ["2/paracetamol", "2/reaction", "3/paracetamol", "4/paracetamol", "5/paracetamol"]
)
def test_later_formats_open(name):
    run = FIXTURES / f"format{name}"
    if name == "2/reaction":
        pytest.importorskip("tblite")
    case, expected = storage.load_case(run), json.loads((run / "expected.json").read_text("utf-8"))
    x = case.system.wells[0].frames[:3]
    assert_allclose(load_bias(run).energy(x), expected["bias"], rtol=1e-9)
    assert_allclose(storage.load_flat_bias(run).energy(x), expected["levelled"], rtol=1e-9)
    assert_allclose(case.system.potential.energy(x), expected["potential"], rtol=1e-6)
    assert load_checkpoint(run).recipe.in_abf == (name == "2/paracetamol")


@pytest.fixture
def searched_once(monkeypatch):
    """These folders hold one molecule, and a search for its paths takes seconds."""
    stored = storage.load_case(FIXTURES / "format5/paracetamol").search
    monkeypatch.setattr(older_formats, "_search_again", lambda case: stored)


@pytest.mark.slow
def test_the_path_over_a_stored_saddle_is_found_again(tmp_path):
    run = shutil.copytree(FIXTURES / "format4/paracetamol", tmp_path / "run")
    saddles = json.loads((run / "expected.json").read_text("utf-8"))["saddles"]
    for case in open_case(run), storage.load_case(run):
        assert case.search.paths and case.steps == 10_000
        assert np.abs(np.ptp(case.search.paths[0].energies) - np.array(saddles)).min() < 0.05


@pytest.mark.parametrize("version", [2, 3, 4, 5])
def test_later_formats_resume_and_finish(version, tmp_path, no_figures, searched_once):
    """The first was stopped in ABF, and the others in path-loss training."""
    pytest.importorskip("openmm")
    run = shutil.copytree(FIXTURES / f"format{version}/paracetamol", tmp_path / "run")
    pair = TOOLS / "benchmarks/pairs/paracetamol"
    files = pair / "a.pdb", pair / "b.pdb", "--topology", pair / "mol.prmtop"
    diffsim("train", *files, "--out", run, "--resume", "--epochs", 8, "--workers", 1)
    assert len(history(run)) == 8 and storage.load_case(run).descriptor.symmetry.max() == 2
    assert load_checkpoint(run).recipe.attempts.age.max() > 1


@pytest.mark.parametrize("step", [3.7, 4.3])
def test_sampling_that_was_stored_without_a_floor_goes_on(step, tmp_path, searched_once):
    """Its momenta are for other masses, and its step was measured for each molecule."""

    def first_look(driver, goal, found):
        seen.append(driver.stages[-1].state)
        raise KeyboardInterrupt

    run, seen = shutil.copytree(FIXTURES / "format3/paracetamol", tmp_path / "run"), []
    with files.reading(run / "sampling.npz") as (meta, stored):
        meta["key"][2] = meta["time_step"] = step
    files.write_npz(run / "sampling.npz", meta, **stored)
    with pytest.raises(KeyboardInterrupt):
        find_free_energy(run, ladders=4, steps=1200, watch=first_look)
    assert (seen[0].record.x[:40] == stored["x"]).all() and seen[0].segments > 1
    assert seen[0].time_step == min(step, 4)
    assert_allclose(seen[0].copies.p.var(), KB * 300, rtol=0.3)


@pytest.mark.slow
def test_format_2_goes_on_with_fresh_attempts(tmp_path, no_figures):
    pytest.importorskip("tblite")
    run = Run.resumed(shutil.copytree(FIXTURES / "format2/reaction", tmp_path / "run"), "molecule")
    recipe, before = run.state.recipe, run.bias.f.theta.copy()
    assert recipe.attempts is None and not recipe.in_abf
    recipe.stops, run.state.settings = False, replace(run.settings, epochs=len(run.history) + 1)
    list(train_epochs(run, map))
    assert recipe.attempts.age.max() == 1 and (run.bias.f.theta != before).any()


def test_a_journal_of_format_4_goes_on(tmp_path, searched_once):
    run = shutil.copytree(FIXTURES / "format4/paracetamol", tmp_path / "run")
    stored = np.load(run / "sampling.npz")["1_record_x"]
    find_free_energy(run, ladders=4, steps=1200)
    (finished,) = run.glob("sampling*.npz")
    frames = np.load(finished)["1_record_x"]
    assert len(frames) == 3 * len(stored) and (frames[: len(stored)] == stored).all()
