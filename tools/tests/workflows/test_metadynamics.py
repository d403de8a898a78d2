"""`diffsim metadynamics`."""

import json
import shutil
from dataclasses import replace

import pytest
from helpers import FIXTURES, diffsim

from diffsim_tools.runs import storage


def test_metadynamics_needs_a_molecule(refused):
    assert "two dihedrals" in refused("metadynamics", FIXTURES / "format1/mb2d")


@pytest.mark.slow
def test_metadynamics_on_alanine(tmp_path):
    run = shutil.copytree(FIXTURES / "format1/alanine", tmp_path / "run")
    storage.save_case(run, replace(storage.load_case(run), steps=200))  # of the mean bias's figure
    diffsim("free-energy", run, "--steps", 2000)
    diffsim("metadynamics", run, "--nanoseconds", 8)
    found = json.loads((run / "metadynamics.json").read_text("utf-8"))
    assert abs(found["delta_f"] - 2.64) < 0.6  # a short run
    assert (run / "metadynamics.png").exists() and not (run / "hills.npz").exists()
