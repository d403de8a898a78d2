"""The examples that a student starts from, and the pictures in the guide and the README."""

import ast
import re

import numpy as np
import pytest
from diffsim_examples import minimal
from helpers import ROOT, diffsim
from numpy.testing import assert_allclose
from PIL import Image

from adjoint import partial_adjoints, terms_of
from bias import Bias, GaussianGrid
from diffsim import Langevin
from langevin import TIME_UNIT
from potentials import biased


class DoubleWell:
    """The U₀ of minimal.py, which is flat in a second coordinate."""

    def gradient(self, r):
        return 4 * minimal.BARRIER * r * (r**2 - 1) * [1, 0]

    def hvp(self, r, v):
        return 4 * minimal.BARRIER * (3 * r**2 - 1) * v * [1, 0]


def test_minimal_has_the_librarys_adjoint_and_gradient():
    rng, centres = np.random.default_rng(0), minimal.CENTRES
    theta, start = rng.normal(size=len(centres)), np.repeat([-1.0, 1.0], 4)
    window, dL_dx = minimal.path_loss(minimal.simulate(start, theta, rng), -start)
    a = minimal.partial_adjoints(window, dL_dx, theta)
    assert window.shape[1] >= 4

    # Along y = 0, the grid's middle column of Gaussians is minimal's bias.
    grid, middle = GaussianGrid(-2, 2, len(centres), minimal.SIGMA), len(centres) // 2
    grid.h[:, middle] = theta
    U = biased(DoubleWell(), bias := Bias(grid))
    dynamics = Langevin(
        np.ones(2), 1, minimal.GAMMA * 1000 / TIME_UNIT, time_step=minimal.DT * TIME_UNIT
    )
    frames, dL_dr = (values[..., None] * [1, 0] for values in (window, dL_dx))
    assert_allclose(U.gradient(frames[0])[:, 0], minimal.slope(window[0], theta))
    ours = partial_adjoints(U, dynamics, frames, dL_dr, dynamics.dt)
    assert_allclose(ours[..., 0], a, rtol=1e-10)

    terms = terms_of(bias.descriptor, frames.reshape(-1, 2), ours.reshape(-1, 2), dynamics.dt)
    gradient = grid.parameter_gradient(*terms).reshape(grid.h.shape)[:, middle]
    assert_allclose(gradient, minimal.gradient(window.ravel(), a.ravel()), atol=1e-12)
    assert np.abs(gradient).max() > 1e-3


def test_minimal_prints_its_success_rising(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    diffsim("example", "minimal")
    before, after = map(int, re.findall(r"(\d+)%", capsys.readouterr().out))
    assert before <= 3 and after >= 85
    assert (tmp_path / "minimal.png").exists()


def imports(example):
    tree = ast.parse((ROOT / "examples" / example).read_text(encoding="utf-8"))
    for node in ast.walk(tree):
        if isinstance(node, ast.Import | ast.ImportFrom):
            yield from ((getattr(node, "module", None), alias.name) for alias in node.names)


def test_minimal_imports_only_numpy_and_matplotlib():
    assert set(imports("minimal.py")) == {(None, "numpy"), (None, "matplotlib.pyplot")}


def test_own_potential_uses_only_public_names():
    reference = (ROOT / "tools/docs/reference.md").read_text(encoding="utf-8")
    for module, name in imports("own_potential.py"):
        if module not in (None, "collections.abc", "pathlib"):
            assert re.search(rf"^\| `{module}` \|.*`{name}`", reference, re.MULTILINE), name


@pytest.mark.slow
def test_own_potential_trains_and_draws(tmp_path, capsys):
    diffsim("example", "own_potential", "--out", tmp_path / "new")
    *_, forward, backward = map(int, re.findall(r"(\d+)%", capsys.readouterr().out))
    assert min(forward, backward) >= 60
    assert {path.name for path in (tmp_path / "new").iterdir()} == {"density.png", "bias.png"}


@pytest.mark.slow
def test_the_pictures_are_drawn_and_the_animation_is_small(tmp_path):
    diffsim("example", "pictures", "--out", tmp_path)
    with Image.open(tmp_path / "growing.gif") as gif, Image.open(tmp_path / "one_replica.png"):
        assert gif.n_frames == 15
    assert (tmp_path / "growing.gif").stat().st_size < 400_000
