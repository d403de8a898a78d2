"""`plot` and a run's figures, read back from the axes that they draw on."""

from types import SimpleNamespace

import numpy as np
import pytest
from helpers import DIHEDRALS, periodic_bias
from matplotlib.contour import ContourSet
from numpy.testing import assert_allclose

from bias import Bias, Network
from descriptors import Angles, Coordinates, Dihedrals, Distances, Selection
from diffsim import Langevin, Settings, System, Well
from diffsim_tools import InputError, plot
from diffsim_tools.analysis.bins import View
from diffsim_tools.case import Case
from diffsim_tools.figures import maps, training
from diffsim_tools.training.evaluation import evaluate
from diffsim_tools.workflows.result import Result
from langevin import KB
from potentials import Harmonic

BRIEF = {"steps": 100, "replicas": 8}


class DoubleWell:
    """A barrier of 6 along one axis and springs about 3 along the rest, all scaled and shifted."""

    def __init__(self, dof, axis=0, length=1.0, height=1.0, offset=0.0):
        self.on, self.length = np.arange(dof) == axis, length
        self.height, self.offset = height, offset

    def energy(self, x):
        u = x / self.length
        terms = np.where(self.on, 6 * (u**2 - 1) ** 2, 5 * (u - 3) ** 2)
        return self.height * terms.sum(axis=1) + self.offset

    def gradient(self, x):
        u = x / self.length
        return self.height / self.length * np.where(self.on, 24 * u * (u**2 - 1), 10 * (u - 3))


def system_of(U, descriptor=None):
    """With wells that are drawn, not simulated, at k_BT = 0.6 in the potential's own scale."""
    noise = np.random.default_rng(0).normal(size=(2, 200, len(U.on))) * np.where(U.on, 0.11, 0.24)
    frames = [(np.where(U.on, side, 3) + noise[n]) * U.length for n, side in enumerate((-1, 1))]
    masses = np.full(len(U.on), 12.0) * U.height / U.length**2
    wells = tuple(Well(part, descriptor or Coordinates(), 0.9) for part in frames)
    return System(U, Langevin(masses, 0.6 * U.height / KB, 5), wells)


def flat_bias(dof):
    return Bias(Network(np.zeros(dof), 1, [4]))


@pytest.fixture
def drawn(monkeypatch):
    """Each figure's axes by its name. Nothing is rendered, which would take most of the time."""
    figures = {}
    for module in maps, training:
        monkeypatch.setattr(module, "save", lambda f, path: figures.update({path.stem: f.axes}))
    return figures


def test_one_dimension_gives_curves(tmp_path):
    paths = plot(system_of(DoubleWell(1)), flat_bias(1), str(tmp_path / "a" / "b"), **BRIEF)
    assert [path.name for path in paths] == ["density.png", "bias.png"]
    assert all(path.read_bytes().startswith(b"\x89PNG") for path in paths)


@pytest.mark.parametrize(
    "scale",
    [{}, {"length": np.array([300, 0.01]), "height": 1e3, "offset": -1e6}, {"height": 1e-3}],
)
def test_scales_are_measured(scale, drawn, tmp_path):
    U = DoubleWell(2, **scale)
    plot(system_of(U), None, tmp_path, **BRIEF)
    ax = drawn["potential"][0]
    assert_allclose(
        (np.array(ax.collections[0].get_clim()) - U.offset) / U.height, [0, 12], atol=0.3
    )
    (contours,) = (part for part in ax.collections if isinstance(part, ContourSet))
    assert 5 < sum(0 < level < 12.1 for level in (contours.levels - U.offset) / U.height)
    (left, bottom), (right, top) = np.transpose([ax.get_xlim(), ax.get_ylim()]) / U.length
    assert -2 < left < -1.3 and 1.3 < right < 2 and 1 < bottom < 2.4 and 3.6 < top < 5


@pytest.mark.parametrize("descriptor", [Coordinates(), Selection([4, 3, 1], 5), Selection([3], 5)])
def test_a_slice_of_many_dimensions_passes_through_the_wells(descriptor, drawn, tmp_path):
    plot(system_of(DoubleWell(5, axis=3), descriptor), flat_bias(5), tmp_path, **BRIEF)
    ax = drawn["bias"][1]
    assert "x[3] (Å)" in (ax.get_xlabel(), ax.get_ylabel())
    top = ax.collections[0].get_clim()[1] if ax.collections else ax.get_ylim()[1] / 1.12
    assert top == pytest.approx(12, abs=0.5)


def test_the_slice_follows_coordinates_that_are_not_shown():
    rng, minima = np.random.default_rng(0), np.array([[0.0, 0, 5], [2, 1, 9]])
    wells = tuple(Well(x + rng.normal(0, 0.02, (200, 3)), Coordinates(), 0.9) for x in minima)
    case = Case("", System(Harmonic(1, 0), None, wells), ("x", "y", "z"), (0, 1), 0)
    distance = np.linalg.norm(View.of(case).positions(100)[:, None] - minima, axis=2)
    assert distance.min(axis=0).max() < 0.1


@pytest.mark.parametrize(
    "descriptor, label",
    [
        (Dihedrals(DIHEDRALS[:2], 22), "dihedral of atoms 4, 6, 8, 14 (°)"),
        (Distances([(5, 17), (4, 18)], 22), "distance of atoms 5, 17 (Å)"),
        (Angles([(4, 8, 16)], 22), "angle of atoms 4, 8, 16 (°)"),
    ],
)
def test_a_bias_may_have_other_descriptors(
    descriptor, label, alanine, alanine_wells, drawn, tmp_path
):
    wells = tuple(Well(well.frames, descriptor, 0.9) for well in alanine_wells)
    system = System(alanine.potential, Langevin(alanine.masses.repeat(3), 300, 1), wells)
    bias = periodic_bias()
    plot(system, bias, tmp_path, steps=20, replicas=8)
    ax, B = drawn["bias"][0], bias.energy(np.concatenate([well.frames for well in wells]))
    values = (
        ax.collections[0].get_array().compressed() if ax.collections else ax.lines[0].get_ydata()
    )
    assert ax.get_xlabel() == label and B.min() < np.nanmean(values) < B.max()


@pytest.mark.parametrize("descriptor", [Coordinates(), Distances([(0, 1)], 2)])
def test_a_run_with_one_descriptor_and_a_long_label(descriptor, drawn, tmp_path):
    dof = 1 if isinstance(descriptor, Coordinates) else 6
    case = Case("", system_of(DoubleWell(dof), descriptor), ("$CH3 of a $ " * 40,), (0, 0), 100)
    bias, settings = flat_bias(dof), Settings(100, 0, 8)
    before, after = (evaluate(case, B, settings, map) for B in (None, bias))
    summary = {"settings": vars(settings)}
    run = SimpleNamespace(
        state=SimpleNamespace(recipe=None), case=case, bias=bias, history=[], folder=tmp_path
    )
    training.draw_run(Result(run, before, after, summary))
    for ax in drawn["density"]:
        assert np.nansum(10 ** ax.lines[0].get_ydata()) == pytest.approx(1, abs=0.02)
    ax = drawn["bias"][0]
    assert np.nanmax(np.abs(ax.lines[0].get_ydata())) == 0 and not ax.collections
    assert [len(line) < 50 for line in ax.get_xlabel().splitlines()] == [True] * 2


def test_bad_arguments_are_named(tmp_path):
    system = system_of(DoubleWell(2))
    (tmp_path / "file").touch()
    for out, more, name in [
        (tmp_path / "file", {}, "out"),
        (tmp_path, {"labels": ["x"]}, "labels"),
        (tmp_path, {"steps": 0}, "steps"),
    ]:
        with pytest.raises(InputError, match=f"`{name}`"):
            plot(system, None, out, **more)
