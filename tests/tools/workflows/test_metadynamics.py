"""`diffsim metadynamics`."""

import json
import shutil

import pytest
from helpers import FIXTURES, diffsim


def test_metadynamics_needs_a_molecule(refused):
    assert "two dihedrals" in refused("metadynamics", FIXTURES / "format1/mb2d")


@pytest.mark.slow
def test_metadynamics_on_alanine(tmp_path):
    run = shutil.copytree(FIXTURES / "format1/alanine", tmp_path / "run")
    diffsim("free-energy", run, "--steps", 2000)
    diffsim("metadynamics", run, "--nanoseconds", 8)
    assert (
        abs(json.loads((run / "metadynamics.json").read_text("utf-8"))["delta_f"] - 2.64) < 0.6
    )  # a short run
