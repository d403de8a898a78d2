"""`diffsim free-energy` and its functions, against known answers."""

import csv
import json
import shutil

import numpy as np
import pytest
from helpers import QUICK, TOOLS, Ring, diffsim
from numpy.testing import assert_allclose
from quadrature import exact_delta_f, surface_error

from diffsim_tools import estimate_free_energy, find_bias, find_free_energy
from diffsim_tools.analysis.surfaces import BINS
from diffsim_tools.runs.storage import load_case
from langevin import KB

FIXTURES = TOOLS / "tests/fixtures/format1"


def segments(driver):
    return getattr(driver.stages[-1].state, "segments", 0)


def interrupt(driver, goal, found):
    if segments(driver) == 2:
        driver.save()
        raise KeyboardInterrupt


def test_sampling_goes_on_after_an_interruption(tmp_path):
    runs = [shutil.copytree(FIXTURES / "mb2d", tmp_path / name) for name in ("whole", "broken")]
    flags, seen = {"temperature": 300, "ladders": 4, "steps": 6000}, []
    with pytest.raises(KeyboardInterrupt):
        find_free_energy(runs[1], **flags, watch=interrupt)
    whole = find_free_energy(runs[0], **flags)
    broken = find_free_energy(runs[1], **flags, watch=lambda d, *_: seen.append(segments(d)))
    assert seen[0] > 2 and whole.force_evaluations == broken.force_evaluations
    assert (whole.weights == broken.weights).all() and not (runs[1] / "sampling.npz").exists()


@pytest.mark.slow
def test_a_blow_up_shortens_the_step_for_good(molecule_run, tmp_path, refused, monkeypatch):
    monkeypatch.setattr("diffsim_tools.sampling.flat_bias.ROUNDS", 1)
    runs = [shutil.copytree(molecule_run, tmp_path / name) for name in ("whole", "broken")]
    flags = {"time_step": 7, "ladders": 4, "steps": 1200}
    whole = find_free_energy(runs[0], **flags)
    assert whole.details["time_step"] < 7 and np.isfinite(whole.positions).all()
    with pytest.raises(KeyboardInterrupt):
        find_free_energy(runs[1], **flags, watch=interrupt)
    assert (find_free_energy(runs[1], **flags).positions == whole.positions).all()
    line = refused("free-energy", runs[0], "--time-step", 100, "--ladders", 4, "--steps", 800)
    assert "lower --time-step" in line


@pytest.mark.slow
def test_a_scripts_own_potential_matches_quadrature():
    U, x = Ring(), np.stack(np.meshgrid(*[np.linspace(-2, 2, 400)] * 2), -1).reshape(-1, 2)
    weight = np.exp(-U.energy(x) / (KB * 300))
    exact = KB * 300 * np.log(weight[x[:, 0] < 0].sum() / weight[x[:, 0] > 0].sum())
    trained = find_bias(U, U.minima)
    found = estimate_free_energy(trained.system, trained.bias, tolerance=0.04, budget=4e7)
    assert abs(found.delta_f - exact) < 0.1 and found.delta_f_error < 0.04
    assert_allclose(found.weights @ found.positions**2, weight @ x**2 / weight.sum(), rtol=0.05)


def result(run):
    return json.loads((run / "free_energy.json").read_text("utf-8"))


@pytest.mark.slow
def test_mueller_brown_matches_quadrature(tmp_path, no_figures):
    diffsim(
        "example",
        "mb2d",
        "--out",
        tmp_path,
        *QUICK,
        "--epochs",
        30,
        "--replicas",
        64,
        "--steps",
        800,
    )
    diffsim("free-energy", tmp_path, "--temperature", 300, "--workers", 1)
    found, samples = result(tmp_path), np.load(tmp_path / "samples.npz")
    assert found["reliable"] and abs(found["delta_f"] - exact_delta_f()) < min(
        0.15, 4 * found["delta_f_error"]
    )
    assert_allclose(found["barrier_forward"], 9.147, atol=0.6)
    assert_allclose(samples["weights"].sum(), 1)
    assert samples["positions"].shape == (len(samples["weights"]), 2)
    assert surface_error(tmp_path)[0] < 0.15


def test_a_run_whose_replicas_were_launched_hotter_is_sampled_at_that_temperature(tmp_path):
    run = shutil.copytree(FIXTURES / "mb2d", tmp_path / "run")
    find_free_energy(run, ladders=4, steps=2000)
    assert load_case(run).system.dynamics.temperature == 10 and result(run)["temperature"] == 300


def test_an_untrained_bias_gets_a_warning_and_no_number(tmp_path, capsys, no_figures):
    diffsim("example", "mb2d", "--out", tmp_path, *QUICK, "--epochs", 0)
    diffsim(
        "free-energy",
        tmp_path,
        "--temperature",
        300,
        "--steps",
        4000,
        "--over",
        "x",
        "--workers",
        1,
    )
    out = capsys.readouterr().out
    assert "too poor for a number" in out and "train it further" in out and "ΔF" not in out
    assert result(tmp_path)["delta_f"] is None and result(tmp_path)["barrier_forward"] is None
    with open(tmp_path / "surface.csv", encoding="utf-8") as file:
        rows = list(csv.reader(file))
    assert (
        rows[0] == ["x (Å)", "F (kcal/mol) POORLY SAMPLED"]
        and rows[-1][1] == ""
        and len(rows) == BINS + 1
    )


@pytest.mark.parametrize(
    "flags, cause",
    [
        ("--over z", "no descriptor"),
        ("--over x x", "two different"),
        ("--basin x 2 1", "lower first"),
    ],
)
def test_bad_flags(flags, cause, refused):
    assert cause in refused("free-energy", FIXTURES / "mb2d", *flags.split())
