"""The paper's examples."""

import json

import numpy as np
import pytest
from helpers import QUICK, diffsim
from numpy.testing import assert_allclose

from diffsim_tools import load_bias
from diffsim_tools.checks import central_difference

rng = np.random.default_rng(0)


def test_brachistochrone_adjoint():
    from diffsim_examples.brachistochrone import descent_time

    widths, slope, v = rng.uniform(0.1, 0.3, 12), rng.uniform(0.2, 2, 12), rng.normal(size=12)
    ramp = descent_time(np.ones(12), widths)[0]
    assert_allclose(ramp, 2 * np.sqrt(widths.sum() / 9.81))
    assert descent_time(slope, widths)[0] > 0
    numeric = central_difference(lambda h: descent_time(slope + h * v, widths)[0])
    assert_allclose(descent_time(slope, widths)[1] @ v, numeric, rtol=1e-6)


@pytest.mark.parametrize("name", ["mb5d", "alanine"])
@pytest.mark.slow
def test_the_papers_networks(name, tmp_path, no_figures):
    diffsim("example", name, "--paper", "--out", tmp_path, *QUICK)
    sizes = {"mb5d": (5, 150, 150, 150, 150, 1), "alanine": (250, 150, 150, 150, 1)}
    assert load_bias(tmp_path).f.mlp.sizes == sizes[name]


def test_brachistochrone(tmp_path):
    diffsim("example", "brachistochrone", "--out", tmp_path)
    time = json.loads((tmp_path / "summary.json").read_text("utf-8"))["time"]
    assert 1 < time / (np.pi / 9.81**0.5) < 1.001


@pytest.mark.slow
def test_ablations(tmp_path):
    diffsim("example", "adjoints", "--out", tmp_path, "--seeds", 1, "--epochs", 1, "--workers", 1)
    assert set(json.loads((tmp_path / "summary.json").read_text("utf-8"))) == {
        "mini-batched",
        "one-time",
    }


@pytest.mark.slow
@pytest.mark.parametrize("name", ["mb2d", "mb5d", "alanine"])
def test_the_examples_succeed_as_they_are(name, tmp_path):
    diffsim("example", name, "--out", tmp_path, "--evaluation-replicas", 120)
    summary = json.loads((tmp_path / "summary.json").read_text("utf-8"))
    assert min(summary["success_forward"], summary["success_backward"]) >= 0.9
    # In 5D about 3% cross unaided, and 60 replicas can show three times that.
    assert max(summary["success_forward_unbiased"], summary["success_backward_unbiased"]) < 0.15
    assert summary.get("unphysical_replicas", 0) < 3
