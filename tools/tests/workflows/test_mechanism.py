"""`diffsim mechanism`, on run folders."""

import json
import shutil

import numpy as np
import pytest
from barriers import Detour, with_a_detour
from committors import as_studied, brute_force
from helpers import FIXTURES, diffsim

from bias import Bias, GaussianGrid, Network
from diffsim_tools import InputError, find_mechanism, find_rate
from diffsim_tools.case import MODELS
from diffsim_tools.runs import storage
from diffsim_tools.runs.driver import Once
from diffsim_tools.runs.folders import clear
from diffsim_tools.sampling.equilibrium import Sampler
from diffsim_tools.sampling.transition_paths import shooting_budget
from diffsim_tools.setup.effort import SamplingEffort
from potentials import MuellerBrown


@pytest.fixture
def untrained(tmp_path):
    return shutil.copytree(FIXTURES / "format1" / "mb2d", tmp_path / "run")


def test_a_bias_with_no_paths_and_bad_arguments_get_one_line(untrained, refused):
    line = refused("mechanism", untrained, "--effort", 0.01, "--temperature", 50, "--workers", 1)
    assert "no reactive paths at 50 K" in line and not (untrained / "mechanism.json").exists()
    assert "is missing" in refused("mechanism", untrained / "nothing")
    with pytest.raises(InputError, match="`friction` is -1"):
        find_mechanism(untrained, friction=-1)


@pytest.mark.slow
def test_mueller_brown_agrees_with_brute_force_whatever_the_workers(untrained, capsys, monkeypatch):
    grid = GaussianGrid(0, 55, 16, 3.5)  # heights that take away most of U₀
    x = np.stack(np.meshgrid(*[grid.centres[:, 1]] * 2, indexing="ij"), -1).reshape(-1, 2)
    grid.theta[:] = -0.16 * np.minimum(MuellerBrown().energy(x) + 1, 0)
    storage.save_bias(untrained, Bias(grid))
    diffsim("mechanism", untrained, "--effort", 0.4, "--workers", 2)  # less gives few chains
    assert "at 300 K and a friction of 5/ps" in capsys.readouterr().out
    text = (untrained / "mechanism.json").read_text("utf-8")
    find_mechanism(untrained, effort=0.4, workers=1)
    assert (untrained / "mechanism.json").read_text("utf-8") == text

    (channel,) = json.loads(text)["channels"]
    assert channel["descriptors"] == pytest.approx([18.8, 18.0], abs=2.5)  # the saddle,
    assert channel["barrier"] == pytest.approx(9.15 - 0.3, abs=0.7)  # less kT/2 for its free axis
    table = np.genfromtxt(
        untrained / "committor.csv", delimiter=",", skip_header=1, encoding="utf-8"
    )
    table = table[np.isfinite(table[:, 2])]
    error = table[:, 2] - brute_force(as_studied(untrained), table[:, :2], 20)
    assert abs(error.mean()) < 0.02 and error.std() < 0.12

    # As on another CPU, the walkers go elsewhere. The stored shots are not theirs.
    monkeypatch.setattr(
        "diffsim_tools.workflows.mechanism.Sampler", lambda *given: Sampler(*given[:3], seed=1)
    )
    find_mechanism(untrained, effort=0.4, workers=1)
    again = json.loads((untrained / "mechanism.json").read_text("utf-8"))
    assert again["ranking"][0]["information"] > 0.5

    clear(untrained, overwrite=True)
    assert [path.name for path in untrained.iterdir()] == ["expected.json"]


@pytest.mark.slow
def test_a_molecule_gets_its_atoms_ranked_and_a_model_for_each_transition_state(tmp_path):
    run = shutil.copytree(FIXTURES / "format1" / "alanine", tmp_path / "run")
    flags = "--temperature 1200 --friction 20 --effort 0.1 --steps 600 --workers 1"  # heat, no bias
    diffsim("mechanism", run, *flags.split())
    found = json.loads((run / "mechanism.json").read_text("utf-8"))
    atoms = storage.load_case(run).descriptor.atoms.tolist()
    assert sorted(rank["atoms"] for rank in found["ranking"]) == sorted(atoms)
    models = (run / "transition_states.pdb").read_text("utf-8").count("ENDMDL")
    assert models == len(found["transition_states"]) > 0


EFFORT = 1 / 16


@pytest.fixture
def detour(tmp_path, monkeypatch):
    """A run whose flat bias has yet to be fitted, with budgets that suit so simple a potential."""
    monkeypatch.setitem(MODELS, "Detour", Detour)
    monkeypatch.setattr("diffsim_tools.sampling.mechanism.BINS", 4)
    small = SamplingEffort(6_000_000, 64)
    monkeypatch.setattr("diffsim_tools.workflows.equilibrium.sampling_effort", lambda *_: small)
    (folder := tmp_path / "run").mkdir()
    storage.save_case(folder, with_a_detour())
    for name in "bias", "levelled":
        storage.save_bias(folder, Bias(Network([0, 0], 0.3, [24, 24])), name)
    return folder


def written(folder):
    return json.loads((folder / "mechanism.json").read_text("utf-8"))


@pytest.mark.slow
def test_the_route_through_a_side_basin_is_found_and_an_interruption_changes_nothing(
    detour, tmp_path
):
    def interrupt(name):
        if name == "transition states":
            raise KeyboardInterrupt

    whole = shutil.copytree(detour, tmp_path / "whole")
    find_mechanism(whole, friction=50, effort=4 * EFFORT)
    found = written(whole)
    assert found["share_through_intermediates"] > 0.9 and found["undecided_gather_at"][0] < -0.7
    assert sorted(c["joins"][0] for c in found["channels"]) == ["product", "reactant"]
    for channel in found["channels"]:
        assert channel["descriptors"][0] == pytest.approx(-0.3, abs=0.15) and channel["barrier"] < 4

    with pytest.raises(KeyboardInterrupt):
        find_mechanism(detour, friction=50, effort=4 * EFFORT, stage=interrupt)
    assert (detour / "mechanism.npz").exists()
    find_mechanism(detour, friction=50, effort=4 * EFFORT)
    assert written(detour) == found and not (detour / "mechanism.npz").exists()


@pytest.mark.slow
def test_the_samples_and_the_shots_of_a_rate_are_used_again(detour, monkeypatch):
    def until_the_paths(name):
        if name == "paths":
            raise KeyboardInterrupt

    budget = EFFORT * shooting_budget(with_a_detour())
    assert find_rate(detour, friction=50, budget=budget).details["pairs"]
    before = {path: path.read_bytes() for path in detour.iterdir()}
    monkeypatch.delattr(Once, "step")
    with pytest.raises(KeyboardInterrupt):
        find_mechanism(detour, friction=50, effort=EFFORT, stage=until_the_paths)
    assert {path: path.read_bytes() for path in detour.iterdir()} == before
