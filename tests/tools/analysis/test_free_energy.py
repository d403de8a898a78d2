"""MBAR, the ladder, surfaces and metadynamics, each against a known answer."""

import csv
import json
import shutil
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from diffsim_tools.runs.effort import sampling_effort
from diffsim_tools.sampling.ladder import Rungs, Scaled, short_ladder, swap
from diffsim_tools.sampling.states import NEITHER, REACTANT
from helpers import QUICK, ROOT, Ring, diffsim, grid_bias, model_points
from numpy.testing import assert_allclose
from quadrature import exact_delta_f, surface_error

from descriptors import wrap
from diffsim_tools import check_derivatives, estimate_free_energy, find_bias, find_free_energy
from diffsim_tools.analysis import mbar
from diffsim_tools.analysis.basins import basins
from diffsim_tools.analysis.surfaces import BINS, Grid, delta_f
from diffsim_tools.runs import storage
from diffsim_tools.sampling.metadynamics import DELTA_T, WIDTH, Hills
from langevin import KB

FIXTURES = ROOT / "tests/fixtures/format1"


def test_mbar_on_harmonic_wells():
    k, centre, offset = np.array([[1, 2, 4, 8], [0, 0.5, 1, 1.2], [0, 50, -30, 200]])[:, :, None]
    x = (centre + np.random.default_rng(0).normal(size=(4, 20_000)) / np.sqrt(k)).ravel()
    u = k * (x - centre) ** 2 / 2 + offset
    for guess in None, np.zeros(4):
        f = mbar.solve(u, guess)
        assert_allclose(f, (np.log(k) / 2 + offset).ravel(), atol=0.02)
    weights = mbar.weights(u, f, u[1])
    assert_allclose([weights @ x, weights @ (x - 0.5) ** 2], [0.5, 0.5], atol=0.01)


def test_swaps_obey_the_metropolis_rule():
    rungs, n = Rungs(np.ones(2), np.array([0.0, 1.0]), kT=0.5), 20_000
    uniform = np.random.default_rng(0).random(2 * n)
    for B, rate in ([1.0, 0.0], np.exp(-2)), ([0.0, 1.0], 1):
        source = swap(rungs, np.zeros(2 * n), np.tile(B, n), 0, uniform)
        assert sorted(source) == list(range(2 * n))
        assert_allclose((source[::2] % 2).mean(), rate, atol=0.01)


def test_scaled_derivatives():
    assert (
        max(check_derivatives(Scaled(grid_bias(), np.arange(6.0)), model_points(2)).values()) < 1e-6
    )


def test_hills_are_well_tempered_gaussians():
    hills, centre = Hills(), np.array([[3.1, -1.0]])
    x = wrap(centre + np.random.default_rng(0).normal(0, 0.3, (50, 2)))
    hills.deposit(centre)
    hills.deposit(centre)
    gaussian = np.exp(-(wrap(x - centre) ** 2).sum(axis=1) / (2 * WIDTH**2))
    assert_allclose(hills.energy(x), (1 + np.exp(-1 / (KB * DELTA_T))) * gaussian, atol=2e-4)
    assert max(check_derivatives(hills, x).values()) < 1e-6


def test_flooding_finds_the_lowest_pass_round_the_circle():
    grid = Grid(storage.load_case(FIXTURES / "alanine"), [0])
    reactant, product = grid.wells
    F = np.zeros(BINS)
    F[(reactant + product) // 2], F[product + 5] = 9, 6
    owner, level = grid.flood(F, kT=1)
    assert level == 6 and owner[[product + 4, product + 6, 0]].tolist() == [1, 0, 0]
    F[product + 5] = F[(reactant + product) // 2] = np.nan
    assert np.isnan(grid.flood(F, kT=1)[1])


@pytest.mark.parametrize(
    "passes, owner, forward",
    [((6, 6), NEITHER, 6), ((5, 6), NEITHER, 6), ((9, 9), NEITHER, 8), ((3, 6), REACTANT, 7)],
)
def test_a_third_basin_counts_for_a_well_only_if_it_is_far_easier_to_reach(passes, owner, forward):
    # As butane's anti form lies between its gauche forms, which are equal by symmetry.
    grid = Grid(storage.load_case(FIXTURES / "alanine"), [0])
    grid.wells, F = [8, 40], np.full(BINS, 2.0)
    F[[0, 8, 24, 40]], F[[16, 32]] = [8, 0, -1, 0], passes
    side, _ = grid.flood(F, kT=1)
    assert side[24] == owner and grid.barriers(F, kT=1)["barrier_forward"] == forward
    assert (abs(delta_f(np.exp(-F), side, kT=1)) < 0.01) == (owner == NEITHER)


def test_a_thinly_sampled_well_keeps_its_frames():
    case = storage.load_case(FIXTURES / "alanine")
    rng, ends = np.random.default_rng(0), np.array([well.mean for well in case.system.wells])
    side = (np.arange(3150) >= 3000).astype(int)
    xi = wrap(ends[side] + rng.normal(0, 0.3, (len(side), ends.shape[1])))
    side_of, _ = basins(case, None, xi, np.ones(len(xi)), kT=1)
    assert (side_of(xi) == side).all()


def test_an_engine_never_gets_a_larger_budget_than_our_own_forces(alanine):
    ours = sampling_effort(alanine, levelled=True)
    cheap, dear = (replace(alanine, engine=SimpleNamespace(cost=cost)) for cost in (5, 1000))
    assert sampling_effort(cheap, levelled=True) == ours
    assert sampling_effort(dear, levelled=True).budget < ours.budget / 10


def test_rungs_are_added_only_as_reweighting_thins_the_frames():
    rng = np.random.default_rng(0)
    few, many = (short_ladder(rng.normal(0, spread, 20_000), 10, 1.0).lam for spread in (1, 4))
    assert_allclose(few, [1])
    assert len(many) > 2 and (np.diff(many) > 0).all()
    assert_allclose(1 / (1 - 0.9 * many[[0, -1]]), [2, 10])  # the heats


@pytest.mark.slow
def test_a_scripts_own_potential_matches_quadrature():
    U, x = Ring(), np.stack(np.meshgrid(*[np.linspace(-2, 2, 400)] * 2), -1).reshape(-1, 2)
    weight = np.exp(-U.energy(x) / (KB * 300))
    exact = KB * 300 * np.log(weight[x[:, 0] < 0].sum() / weight[x[:, 0] > 0].sum())
    trained = find_bias(U, U.minima)
    found = estimate_free_energy(trained.system, trained.bias)
    assert abs(found.delta_f - exact) < 0.05 and found.delta_f_error < 0.02
    assert_allclose(found.weights @ found.positions**2, weight @ x**2 / weight.sum(), rtol=0.05)


def test_sampling_goes_on_after_an_interruption(tmp_path):
    def interrupt(sampling, goal, found):
        if sampling.segments == 2:
            raise KeyboardInterrupt

    runs = [shutil.copytree(FIXTURES / "mb2d", tmp_path / name) for name in ("whole", "broken")]
    flags = {"temperature": 300, "ladders": 4, "steps": 6000}
    with pytest.raises(KeyboardInterrupt):
        find_free_energy(runs[1], **flags, watch=interrupt)
    seen = []
    whole = find_free_energy(runs[0], **flags)
    broken = find_free_energy(runs[1], **flags, watch=lambda s, *_: seen.append(s.segments))
    assert seen[0] > 1 and whole.force_evaluations == broken.force_evaluations
    assert (whole.weights == broken.weights).all() and not (runs[1] / "sampling.npz").exists()


def test_a_blow_up_shortens_the_step_for_good(molecule_run, tmp_path, refused, monkeypatch):
    def interrupt(sampling, goal, found):
        if sampling.segments == 2:
            raise KeyboardInterrupt

    monkeypatch.setattr("diffsim_tools.sampling.spreading.ROUNDS", 2)
    run = shutil.copytree(molecule_run, tmp_path / "run")
    flags = {"time_step": 7, "ladders": 4, "steps": 800}
    whole = find_free_energy(run, **flags)
    assert whole.details["time_step"] < 7 and np.isfinite(whole.positions).all()
    with pytest.raises(KeyboardInterrupt):
        find_free_energy(run, **flags, watch=interrupt)
    steps = []
    find_free_energy(
        run, **flags, watch=lambda s, *_: steps.append(s.ladder.system.dynamics.time_step)
    )
    assert set(steps) == {whole.details["time_step"]}
    line = refused("free-energy", run, "--time-step", 100, "--ladders", 4, "--steps", 800)
    assert "lower --time-step" in line


def test_an_earlier_stop_saves_none_of_the_spreading(molecule_run, tmp_path, monkeypatch):
    monkeypatch.setattr("diffsim_tools.sampling.spreading.ROUNDS", 2)
    monkeypatch.setattr("diffsim_tools.analysis.estimates.doubts", lambda *found: [])
    run = shutil.copytree(molecule_run, tmp_path / "run")
    found = find_free_energy(run, ladders=4, steps=400)
    half, whole = (row["force_evaluations"] for row in found.details["convergence"][-2:])
    sampled = 4 * 400 * len(found.details["rungs"]["lambda"])
    assert whole == found.force_evaluations > sampled and whole - half == sampled / 2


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


def test_metadynamics_needs_a_molecule(refused):
    assert "two dihedrals" in refused("metadynamics", FIXTURES / "mb2d")


@pytest.mark.slow
def test_metadynamics_on_alanine(tmp_path):
    run = shutil.copytree(FIXTURES / "alanine", tmp_path / "run")
    diffsim("free-energy", run, "--steps", 2000)
    diffsim("metadynamics", run, "--nanoseconds", 8)
    assert (
        abs(json.loads((run / "metadynamics.json").read_text("utf-8"))["delta_f"] - 2.64) < 0.6
    )  # a short run
