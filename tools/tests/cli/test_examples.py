"""`diffsim example`."""

import ast
import json
import re
from dataclasses import replace

import numpy as np
import pytest
from helpers import QUICK, TOOLS, diffsim, history
from numpy.testing import assert_allclose

from diffsim import train
from diffsim_examples import alanine, mb2d
from diffsim_tools import load_bias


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
def test_the_2d_example_succeeds_as_it_is(tmp_path):
    """The others take minutes, and are in the benchmark `paper`."""
    diffsim("example", "mb2d", "--out", tmp_path, "--evaluation-replicas", 120)
    summary = json.loads((tmp_path / "summary.json").read_text("utf-8"))
    assert min(summary["success_forward"], summary["success_backward"]) >= 0.9
    assert max(summary["success_forward_unbiased"], summary["success_backward_unbiased"]) < 0.05


@pytest.mark.parametrize("name", ["mb2d", pytest.param("alanine", marks=pytest.mark.slow)])
def test_the_command_trains_the_bias_that_the_script_does(name, tmp_path, no_figures):
    flags = "--seed 3 --epochs 1 --evaluation-replicas 2 --evaluation-steps 10 --workers 1"
    diffsim("example", name, "--out", tmp_path, *flags.split())
    if name == "mb2d":
        (system, bias), settings = mb2d.build(3), mb2d.OURS
    else:
        (system, bias), settings = alanine.build(3, paper=False), alanine.OURS
        system = alanine.with_equal_masses(system)
    (epoch,) = train(system, bias, replace(settings, seed=3, epochs=1))
    assert float(history(tmp_path)[0]["loss_forward"]) == pytest.approx(epoch["loss_forward"])
    assert_allclose(load_bias(tmp_path).f.theta, bias.f.theta, atol=1e-5)


def test_minimal(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("diffsim_examples.minimal.EPOCHS", 1)
    diffsim("example", "minimal")
    assert (tmp_path / "minimal.png").exists()


def imports(example):
    tree = ast.parse((TOOLS / "examples" / example).read_text(encoding="utf-8"))
    for node in ast.walk(tree):
        if isinstance(node, ast.Import | ast.ImportFrom):
            yield from ((getattr(node, "module", None), alias.name) for alias in node.names)


def test_own_potential_uses_only_public_names():
    reference = (TOOLS / "docs/reference.md").read_text(encoding="utf-8")
    for module, name in imports("own_potential.py"):
        if module not in (None, "collections.abc", "pathlib"):
            assert re.search(rf"^\| `{module}` \|.*`{name}`", reference, re.MULTILINE), name


@pytest.mark.slow
def test_own_potential_trains_and_draws(tmp_path, capsys):
    diffsim("example", "own_potential", "--out", tmp_path / "new")
    *_, forward, backward = map(int, re.findall(r"(\d+)%", capsys.readouterr().out))
    assert min(forward, backward) >= 60
    assert {path.name for path in (tmp_path / "new").iterdir()} == {"density.png", "bias.png"}
