"""A slip of the hand gets its true cause and the remedy, and loses no work."""

import csv
import itertools
import json
import math
import os
import shutil
import subprocess
import sys

import numpy as np
import pytest
from helpers import FIXTURES, QUICK, diffsim
from structure_files import embedded, write

from bias import Bias, Network
from descriptors import Coordinates
from diffsim import BlowUp, Langevin, System, Well
from diffsim_tools import (
    InputError,
    estimate_free_energy,
    find_bias,
    find_free_energy,
    load_bias,
    train_molecule,
)
from diffsim_tools.analysis.samples import Hamiltonians
from diffsim_tools.runs import files, storage
from diffsim_tools.sampling import exchange
from diffsim_tools.workflows.free_energy import basin_range
from potentials import MuellerBrown

BRIEF = {"temperature": 300, "ladders": 4}


@pytest.fixture
def run(tmp_path):
    return shutil.copytree(FIXTURES / "format1/mb2d", tmp_path / "run")


@pytest.mark.parametrize(
    "ends, advice", [("-80 -76", "as in -80deg"), ("2.5 -2.5", "add 2π to the upper")]
)
def test_a_basin_that_cannot_be_meant(ends, advice, refused):
    assert advice in refused(
        "free-energy", FIXTURES / "format1/alanine", "--basin", 1, *ends.split()
    )


def test_a_basin_in_degrees():
    found = basin_range(storage.load_case(FIXTURES / "format1/alanine"), [1, "-90deg", "180°"])
    assert (found.low, found.high) == (-math.pi / 2, math.pi)


HOLDER = """
import pathlib, sys
from diffsim_tools.runs.folders import locked
with locked(pathlib.Path(sys.argv[1])):
    print(flush=True)
    input()
"""


@pytest.mark.skipif(os.name != "posix", reason="Windows cannot lock a folder")
def test_one_command_writes_at_a_time_and_a_killed_one_leaves_no_lock(run, refused):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", HOLDER, run], **pipes) as holder:
        holder.stdout.readline()
        for command in "free-energy", "rate", "mechanism":
            assert "another command is writing" in refused(command, run)
        assert "another command" in refused("example", "mb2d", "--out", run, "--overwrite")
        holder.kill()
    assert find_free_energy(run, **BRIEF, steps=2000).force_evaluations


@pytest.mark.skipif(os.name != "posix", reason="Windows cannot lock a folder")
def test_a_folder_stays_locked_while_it_is_sampled(run):
    def second_command(*_):
        with pytest.raises(InputError, match="another command is writing"):
            find_free_energy(run, **BRIEF, steps=2000)
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        find_free_energy(run, **BRIEF, steps=2000, watch=second_command)


def test_a_folder_that_cannot_be_written_is_refused_before_any_work(run, refused, monkeypatch):
    monkeypatch.setattr(os, "access", lambda *_: False)  # a superuser could write anywhere
    assert "cannot be written to" in refused("free-energy", run)
    assert "can be written to" in refused("train", "no.pdb", "files.pdb", "--out", run / "a/b")


def test_a_new_bias_keeps_no_mechanism_of_the_old(tmp_path, no_figures):
    diffsim("example", "mb2d", "--out", tmp_path, *QUICK)
    for flags in ["--resume", "--epochs", 3], ["--overwrite"]:
        old = [write(tmp_path / name, "old") for name in ("mechanism.json", "committor.csv")]
        diffsim("example", "mb2d", "--out", tmp_path, *QUICK, *flags)
        assert not any(path.exists() for path in old)


@pytest.mark.slow
def test_the_budget_is_kept_and_a_short_try_leaves_the_unfinished_sampling(run):
    for budget in 3e5, 4e5:
        found = find_free_energy(run, **BRIEF, tolerance=1e-4, budget=budget)
        assert budget / 2 < found.force_evaluations <= budget
    unfinished = (run / "sampling.npz").read_bytes()
    find_free_energy(run, **BRIEF, steps=2000)
    assert (run / "sampling.npz").read_bytes() == unfinished


def test_a_budget_too_small_for_one_frame_is_refused_and_not_overspent(run, monkeypatch):
    sound, spent = MuellerBrown.gradient, []
    monkeypatch.setattr(MuellerBrown, "gradient", lambda U, x: spent.append(len(x)) or sound(U, x))
    with pytest.raises(InputError, match="`budget` is spent before any frame"):
        find_free_energy(run, **BRIEF, budget=3e4)
    assert sum(spent) <= 3e4


def test_collisions_in_a_hot_run_are_not_met_with_advice_to_heat_it(run, refused, monkeypatch):
    centre, calls = np.array([30, 20]), itertools.count(1)

    def with_collisions(_, x):
        gradient = x - centre
        gradient[0] += 1e8 * (next(calls) % 200 == 0)
        return gradient

    # In a bowl, every number stays finite however far a replica is thrown.
    monkeypatch.setattr(MuellerBrown, "energy", lambda _, x: ((x - centre) ** 2).sum(axis=1) / 2)
    monkeypatch.setattr(MuellerBrown, "gradient", with_collisions)
    flags = "--temperature 3000 --ladders 4 --steps 2000 --workers 1".split()
    assert "lower --time-step or --temperature" in refused("free-energy", run, *flags)


def test_a_name_is_never_a_formula(tmp_path):
    files.write_csv(tmp_path / "a.csv", [{"=1+1": -1.5, "@A": "-2.5", "F": "+cmd"}])
    with open(tmp_path / "a.csv", encoding="utf-8") as file:
        assert list(csv.reader(file)) == [["'=1+1", "'@A", "F"], ["-1.5", "-2.5", "'+cmd"]]


@pytest.mark.parametrize(
    "change, cause",
    [
        (lambda old: {"x": np.zeros(3)}, "not written by diffsim"),
        (lambda old: {**old, "theta": old["theta"][:5]}, "damaged"),
        (lambda old: {**old, "theta": old["theta"] * np.nan}, "not finite"),
        (lambda old: {**old, "meta": json.dumps({"kind": "Network"})}, "damaged"),
    ],
)
def test_an_archive_that_is_not_a_bias(change, cause, run):
    np.savez(run / "bias.npz", **change(dict(np.load(run / "bias.npz"))))
    with pytest.raises(InputError, match=cause):
        load_bias(run)


@pytest.mark.slow
def test_a_bias_that_is_no_archive_or_another_runs_is_refused_and_written_again(run, refused):
    good = load_bias(run).f.theta
    for content, cause in (
        (b"hello", "no whole .npz"),
        ((FIXTURES / "format1/alanine/bias.npz").read_bytes(), "another system"),
    ):
        (run / "bias.npz").write_bytes(content)
        line = refused("free-energy", run, "--steps", 200, "--workers", 1)
        assert cause in line and "--resume" in line and "pickle" not in line
    quick = "--evaluation-replicas", 2, "--evaluation-steps", 10, "--workers", 1
    diffsim("example", "mb2d", "--out", run, "--resume", *quick)
    assert (load_bias(run).f.theta == good).all()


class Wells:
    """Stiff along x and soft along y."""

    minima = [[-1, 0], [1, 0]]

    def energy(self, r):
        return 20 * (r[:, 0] ** 2 - 1) ** 2 + r[:, 1] ** 2 / 2

    def gradient(self, r):
        return np.stack([80 * r[:, 0] * (r[:, 0] ** 2 - 1), r[:, 1]], axis=1)

    def hvp(self, r, v):
        return np.stack([(240 * r[:, 0] ** 2 - 80) * v[:, 0], v[:, 1]], axis=1)


def spoilt(name, change):
    U, sound = Wells(), getattr(Wells(), name)
    setattr(U, name, lambda r, *v: change(sound(r, *v), r))
    return U


@pytest.mark.parametrize(
    "name, change, cause",
    [
        ("gradient", lambda g, r: -g, "gradient is off"),
        ("hvp", lambda h, r: h / 2, "hvp is off"),
        ("energy", lambda U, r: U + r[:, 1] ** 2 / 2, "along a soft direction"),
        ("energy", lambda U, r: U[:, None], r"is \(6, 1\); return an array of the shape \(6,\)"),
        ("gradient", lambda g, r: g.tolist(), "is list; return an array"),
        ("energy", lambda U, r: np.where(r[:, 1] < 0, np.nan, U), "energy is not finite"),
    ],
)
def test_a_potential_that_is_written_wrongly(name, change, cause):
    with pytest.raises(InputError, match=cause):
        find_bias(spoilt(name, change), Wells.minima)


def test_a_saddle_is_no_minimum_and_a_class_is_no_potential():
    with pytest.raises(InputError, match="first of the `minima` is on a saddle"):
        find_bias(Wells(), [[0, 0], [1, 0]])
    with pytest.raises(InputError, match=r"give an instance, Wells\(\)"):
        find_bias(Wells, Wells.minima)


def system_of(U):
    rng = np.random.default_rng(0)
    wells = (Well(rng.normal(x, 0.05, (50, 2)), Coordinates(), 0.9) for x in Wells.minima)
    return System(U, Langevin(np.full(2, 12.0), 300, 5), tuple(wells))


@pytest.mark.parametrize("change", [lambda U, r: U[:, None], lambda U, r: U * np.nan])
def test_a_system_made_by_hand_has_its_energy_checked_too(change):
    bias = Bias(Network(np.zeros(2), 1.0, (4,), 0))
    with pytest.raises(InputError, match="the energy"):
        estimate_free_energy(system_of(spoilt("energy", change)), bias)


def test_a_replica_that_is_thrown_far_is_a_blow_up_though_it_stays_finite():
    system, ladder = system_of(Wells()), Hamiltonians(np.ones(1), np.ones(1), 0.6)
    copies, bias = (
        exchange.start(system, ladder, 2, 1, 0).copies,
        Bias(Network(np.zeros(2), 1.0, (4,), 0)),
    )
    copies.p[0, 0, 1] = 1000
    with pytest.raises(BlowUp):
        exchange._exchange(
            copies, (0,), system=system, bias=bias, ladder=ladder, every=1, backend="numpy"
        )


def test_a_script_picks_two_conformers_of_one_file_and_a_solvent(tmp_path, monkeypatch):
    Chem = pytest.importorskip("rdkit.Chem.AllChem")
    drawn = [embedded("ClCCBr", seed) for seed in (1, 2, 3)]
    path = write(tmp_path / "a.sdf", "".join(Chem.MolToMolBlock(m) + "$$$$\n" for m in drawn))

    def stop(molecule, given, *_):
        assert molecule.engine.dielectric == 4.8
        wanted = [drawn[n].GetConformer().GetPositions().ravel() for n in (2, 1)]
        np.testing.assert_allclose(given, wanted, atol=1e-4)
        raise KeyboardInterrupt

    monkeypatch.setattr("diffsim_tools.workflows.train.prepare", stop)
    with pytest.raises(KeyboardInterrupt):
        train_molecule(path, None, tmp_path / "run", models=(3, 2), dielectric=4.8)
    with pytest.raises(InputError, match="`temperature` is -20"):
        train_molecule(path, None, tmp_path / "run", temperature=-20)
