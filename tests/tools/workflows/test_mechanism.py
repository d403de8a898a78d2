import json
import shutil

import numpy as np
import pytest
from committors import as_studied, brute_force
from helpers import FIXTURES, diffsim

from bias import Bias, GaussianGrid
from diffsim_tools import InputError, find_mechanism
from diffsim_tools.runs import storage
from diffsim_tools.runs.folders import clear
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
def test_mueller_brown_agrees_with_brute_force_whatever_the_workers(untrained, capsys):
    grid = GaussianGrid(0, 55, 16, 3.5)  # heights that take away most of U₀
    x = np.stack(np.meshgrid(*[grid.centres[:, 1]] * 2, indexing="ij"), -1).reshape(-1, 2)
    grid.theta[:] = -0.16 * np.minimum(MuellerBrown().energy(x) + 1, 0)
    storage.save_bias(untrained, Bias(grid))
    diffsim("mechanism", untrained, "--effort", 0.15, "--workers", 2)
    assert "at 300 K and a friction of 5/ps" in capsys.readouterr().out
    text = (untrained / "mechanism.json").read_text("utf-8")
    find_mechanism(untrained, effort=0.15, workers=1)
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
