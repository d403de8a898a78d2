"""The examples, as scripts that need nothing but the top level."""

import os
import re
import subprocess
import sys
from pathlib import Path

import mb2d
import minimal
import numpy as np
import pytest
from brachistochrone import descent_time
from finite_differences import central_difference
from numpy.testing import assert_allclose
from PIL import Image

from adjoint import partial_adjoints, terms_of
from bias import Bias, GaussianGrid
from diffsim import Langevin
from langevin import TIME_UNIT
from potentials import biased

EXAMPLES = Path(__file__).parents[1] / "examples"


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


def test_brachistochrone_adjoint():
    rng = np.random.default_rng(0)
    widths, slope, v = rng.uniform(0.1, 0.3, 12), rng.uniform(0.2, 2, 12), rng.normal(size=12)
    ramp = descent_time(np.ones(12), widths)[0]
    assert_allclose(ramp, 2 * np.sqrt(widths.sum() / 9.81))
    assert descent_time(slope, widths)[0] > 0
    numeric = central_difference(lambda h: descent_time(slope + h * v, widths)[0])
    assert_allclose(descent_time(slope, widths)[1] @ v, numeric, rtol=1e-6)


def run(name, *flags, cwd):
    """A script as a student runs it. The toolkit must play no part, so it is barred."""
    (cwd / "diffsim_tools.py").write_text("raise ImportError")
    command = [sys.executable, EXAMPLES / f"{name}.py", *map(str, flags)]
    environment = {**os.environ, "PYTHONPATH": str(cwd), "PYTHONUTF8": "1"}
    return subprocess.run(
        command, cwd=cwd, env=environment, capture_output=True, encoding="utf-8", check=True
    )


def percentages(text):
    return [float(number) for number in re.findall(r"([\d.]+)%", text)]


@pytest.mark.slow
def test_minimal_prints_its_success_rising(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    minimal.main()
    before, after = percentages(capsys.readouterr().out)
    assert before <= 3 and after >= 85
    assert (tmp_path / "minimal.png").exists()


def test_the_brachistochrone_is_the_cycloid(tmp_path):
    assert 0 < percentages(run("brachistochrone", cwd=tmp_path).stdout)[-1] < 0.1
    assert (tmp_path / "results/brachistochrone/brachistochrone.png").exists()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["mb2d", "mb5d", "alanine"])
def test_a_script_trains_evaluates_and_draws(name, tmp_path):
    lines = run(name, "--epochs", 2, "--out", "out", cwd=tmp_path).stdout.splitlines()
    assert [line.split()[0] for line in lines[:4]] == ["epoch", "epoch", "Without", "With"]
    assert max(percentages(lines[2])) < 10 and "nan" not in " ".join(lines).split()
    figures = {"training", "density", "bias", *["coordinate"] * (name != "alanine")}
    assert {path.stem for path in (tmp_path / "out").iterdir()} == figures


@pytest.mark.slow
def test_the_ablations_are_drawn(tmp_path):
    run("adjoints", "--epochs", 1, "--out", "out", cwd=tmp_path)
    assert {path.stem for path in (tmp_path / "out").iterdir()} == {"adjoints", "batching"}


@pytest.mark.slow
def test_the_pictures_are_drawn_and_the_animation_is_small(tmp_path):
    run("pictures", "--out", tmp_path, cwd=tmp_path)
    with Image.open(tmp_path / "growing.gif") as gif, Image.open(tmp_path / "one_replica.png"):
        assert gif.n_frames == 15
    assert (tmp_path / "growing.gif").stat().st_size < 400_000


@pytest.mark.parametrize(
    "flags, remedy",
    [
        ("--resume", "diffsim example mb2d"),
        ("--out run", "holds a run"),
        ("--out run/checkpoint.npz", "a folder that you can write to"),
        ("--backend cupy", "--backend numpy"),
    ],
)
def test_a_slip_in_the_flags_is_one_line(flags, remedy, tmp_path, monkeypatch):
    (tmp_path / "run").mkdir()
    (tmp_path / "run/checkpoint.npz").touch()
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(sys.modules, "cupy", None)
    monkeypatch.setattr("sys.argv", ["mb2d.py", *flags.split()])
    with pytest.raises(SystemExit, match=f"^error: .*{remedy}.*$"):
        mb2d.main()
    assert not (tmp_path / "results").exists()
