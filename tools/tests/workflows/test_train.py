"""`diffsim train`, from two files to a run folder."""

import json
import re
import shlex
import shutil
import sys

import numpy as np
import pytest
from helpers import QUICK, TOOLS, diffsim, history
from numpy.testing import assert_allclose, assert_array_equal

from diffsim_tools import InputError, train_molecule
from diffsim_tools.runs import storage
from diffsim_tools.training.evaluation import Evaluation
from diffsim_tools.workflows.checkpoint import load_checkpoint
from diffsim_tools.workflows.result import write_transitions

app = pytest.importorskip("openmm.app")


@pytest.mark.slow
def test_train_reports_its_dihedrals_and_model(pdbs, tmp_path, capsys, no_figures):
    product = tmp_path / "models.pdb"
    atoms = "".join(re.findall(r"(?m)^(?:ATOM|HETATM).*\n", (pdbs / "c7ax.pdb").read_text("utf-8")))
    product.write_text("".join(f"MODEL     {n:4d}\n{atoms}ENDMDL\n" for n in (1, 2)), "utf-8")
    flags = "--dihedral", 5, 7, "ALA2:CA", "ALA2:C", "--out", tmp_path / "run"
    diffsim("train", pdbs / "beta.pdb", product, *flags, *QUICK)
    out = capsys.readouterr().out
    assert "Model 1 of 2" in out
    assert re.search(r"ACE1:C ALA2:N ALA2:CA ALA2:C +-2\.4\d +1\.2", out)
    assert "also differ in ALA2:N ALA2:CA ALA2:C NME3:N" in out  # ψ, which was left out
    assert storage.load_case(tmp_path / "run").descriptor.atoms.tolist() == [[4, 6, 8, 14]]


@pytest.mark.slow
def test_a_run_that_stops_in_abf_and_after_it_resumes_bit_for_bit(
    pair, molecule_run, tmp_path, capsys, no_figures
):
    broken, whole = shutil.copytree(molecule_run, tmp_path / "broken"), tmp_path / "whole"
    command = "train", *pair, *QUICK, "--epochs", 9
    diffsim(*command, "--out", whole)
    for _ in range(2):
        diffsim(*command, "--out", broken, "--resume", "--levelling-only")
        assert history(broken) == [row for row in history(whole) if row["levelling"] == "1"]
    assert len(history(molecule_run)) < len(history(broken)) < len(history(whole))
    assert not (broken / "summary.json").exists()
    assert_array_equal(*(storage.load_flat_bias(f).f.theta for f in (broken, whole)))

    def export_warns():
        capsys.readouterr()
        diffsim("export", broken, "--plumed", tmp_path / "bias.dat")
        return "train on with --resume" in capsys.readouterr().out

    assert export_warns()
    diffsim(*command, "--out", broken, "--resume", "--workers", 2)
    assert history(broken) == history(whole) and not export_warns()
    assert json.loads((broken / "summary.json").read_text("utf-8"))["unphysical_replicas"] == 0


def test_a_molecule_resumes_only_as_itself(pair, molecule_run, refused):
    line = refused("train", *pair[::-1], "--out", molecule_run, "--resume")
    assert "another pair of structures" in line


@pytest.mark.parametrize(
    "flags, cause", [("--levelling-only --exact", "skips ABF"), ("--replicas 100000000", "memory")]
)
def test_a_training_that_cannot_be_done_writes_nothing(flags, cause, pair, tmp_path, refused):
    assert cause in refused("train", *pair, *flags.split(), "--out", tmp_path / "run")
    assert not (tmp_path / "run").exists()


@pytest.mark.slow
def test_a_script_can_stop_after_abf(pair, tmp_path):
    cost = train_molecule(*pair, tmp_path, budget=60_000, levelling_only=True)
    assert {row["levelling"] for row in history(tmp_path)} == {"1"}
    assert 0 < cost["force_evaluations"] <= 60_000 and storage.load_flat_bias(tmp_path)


@pytest.mark.slow
def test_the_command_resumes_a_scripts_run_with_its_seed(pair, tmp_path, refused):
    train_molecule(*pair, tmp_path, seed=5, budget=20_000, levelling_only=True)
    command = "train", *pair, "--out", tmp_path, "--resume", "--levelling-only"
    assert "--seed 5" in refused(*command, "--seed", 0)
    diffsim(*command, "--workers", 1)
    assert load_checkpoint(tmp_path).settings.seed == 5


@pytest.mark.slow
@pytest.mark.parametrize(
    "name, suffix, calculator, steps",
    [("cyclohexane", "sdf", None, 2), ("formaldehyde", "xyz", "gfn2-xtb", 1)],
)
def test_a_trained_bias_crosses_a_path_of_two_steps_and_a_reaction(
    name, suffix, calculator, steps, tmp_path, no_figures
):
    pytest.importorskip("tblite" if calculator else "rdkit")
    files = (TOOLS / "benchmarks/pairs" / name / f"{end}.{suffix}" for end in "ab")
    flags = ["--calculator", calculator, "--budget", 1.5e5] if calculator else []
    diffsim("train", *files, *flags, "--evaluation-replicas", 20, "--workers", 1, "--out", tmp_path)
    summary = json.loads((tmp_path / "summary.json").read_text("utf-8"))
    assert summary["rare_steps"] == steps
    for direction in "forward", "backward":
        assert (
            summary[f"success_{direction}"] >= 0.7 > 0 == summary[f"success_{direction}_unbiased"]
        )


@pytest.mark.slow
def test_a_spent_budget_is_said_and_can_be_raised(pair, tmp_path, capsys, no_figures):
    command = "train", *pair, "--out", tmp_path, *QUICK[2:]
    diffsim(*command, "--budget", 20_000)
    out, first = capsys.readouterr().out, history(tmp_path)
    assert "fell short" in out and "over a transition state" in out
    diffsim(*shlex.split(re.findall(r"(?m)^ +diffsim (train .*)", out)[0]))
    assert len(history(tmp_path)) > len(first) and history(tmp_path)[: len(first)] == first


@pytest.mark.slow
def test_alanine_crosses_with_no_flags_and_has_its_free_energy(pair, tmp_path):
    diffsim("train", *pair, "--out", tmp_path, "--evaluation-replicas", 120)
    summary = json.loads((tmp_path / "summary.json").read_text("utf-8"))
    assert min(summary["success_forward"], summary["success_backward"]) >= 0.9
    assert summary["recipe"]["passed_its_test"] and summary["unphysical_replicas"] <= 4
    diffsim("free-energy", tmp_path, "--basin", 1, 0, 2.3, "--tolerance", 0.1)
    found = json.loads((tmp_path / "free_energy.json").read_text("utf-8"))
    assert abs(found["delta_f"] - 2.64) < 0.3


@pytest.mark.slow
def test_a_scripts_calculator_trains_a_reaction_and_is_given_again(tmp_path):
    calculator = pytest.importorskip("tblite.ase").TBLite(verbosity=0)
    from diffsim_tools.examples.reaction import STRUCTURES

    for name, text in STRUCTURES.items():
        (tmp_path / name).write_text(text, encoding="utf-8")
    arguments = *(tmp_path / name for name in STRUCTURES), tmp_path / "run"
    with pytest.MonkeyPatch.context() as patch:  # a fraction of the usual effort
        patch.setattr("diffsim_tools.setup.effort.SECONDS", 1)
        patch.setattr("diffsim_tools.setup.prepare.STEPS", 50)
        patch.setattr("diffsim_tools.workflows.train.DEADLINE", 10)
        patch.setattr("diffsim_tools.setup.well_fitting.WELL_STEPS", 1200)
        first = train_molecule(*arguments, calculator=calculator, budget=5000)
        with pytest.raises(InputError, match="the same `calculator`"):
            train_molecule(*arguments, calculator="gfn2-xtb", resume=True)
        second = train_molecule(*arguments, calculator=calculator, budget=8000, resume=True)
    assert 0 < first["epochs"] < second["epochs"] and "lost_replicas" in second
    case = storage.load_case(tmp_path / "run")
    assert (
        len(case.labels) == 3
        and not case.distance_restraint.energy(case.system.wells[0].frames).any()
    )


@pytest.mark.slow
def test_abf_flattens_a_reaction_between_straight_molecules(tmp_path):
    pytest.importorskip("tblite")
    from diffsim_tools.examples.reaction import STRUCTURES

    for name, text in STRUCTURES.items():
        (tmp_path / name).write_text(text, encoding="utf-8")
    files, run = [tmp_path / name for name in STRUCTURES], tmp_path / "run"
    train_molecule(*files, run, calculator="gfn2-xtb", levelling_only=True)
    hcn_saddle_hnc = [0, 0, -1.06, 1.14], [1.08, 0, 0.42, 1.2], [0, 0, 2.15, 1.16]
    x = np.array([[*h, 0, 0, 0, 0, 0, n] for *h, n in hcn_saddle_hnc])
    U = storage.load_case(run).system.potential.energy(x)
    assert np.ptp(U) > 70 and np.ptp(U + storage.load_flat_bias(run).energy(x)) < 8


def test_transitions_open_as_trajectories(molecule_run, tmp_path):
    case = storage.load_case(molecule_run)
    a, b = (w.frames[w.contains(case.descriptor.at(w.frames).value)][:2] for w in case.system.wells)
    sides = [Evaluation(*[None] * 5, np.concatenate(film)[None]) for film in ((a, b), (a[:0], b))]
    write_transitions(tmp_path, case, sides)
    (path,) = tmp_path.iterdir()
    assert app.PDBFile(str(path)).getNumFrames() == 3
    angles = pytest.importorskip("mdtraj").compute_phi(pytest.importorskip("mdtraj").load(path))[1]
    assert_allclose(angles[:, 0], case.descriptor.at(np.array([*a, b[0]])).value[:, 0], atol=5e-3)


@pytest.mark.slow
def test_bad_pairs(pdbs, tmp_path, refused, monkeypatch):
    from peptides import write_pdb

    monkeypatch.chdir(tmp_path)
    beta, c7ax = pdbs / "beta.pdb", pdbs / "c7ax.pdb"
    write_pdb(tmp_path / "glycine.pdb", ["GLY"], [80, -70])
    assert "exists" in refused("train", beta, "nothing.pdb")
    assert "C5H10N2O2" in refused("train", beta, "glycine.pdb")
    assert "same well" in refused("train", beta, beta)
    assert "names 3 atoms" in refused("train", beta, c7ax, "--dihedral", "C", 7, 9, 15)
    assert "not four" in refused("train", beta, c7ax, "--dihedral", 7, 7, 9, 15)
    assert "differ in ACE1:C ALA2:N" in refused("train", beta, c7ax, "--dihedral", 2, 5, 7, 6)
    monkeypatch.setitem(sys.modules, "openmm.app", None)
    assert 'pip install "openmm' in refused("train", beta, c7ax)
