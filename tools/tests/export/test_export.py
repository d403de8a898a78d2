"""The exported bias, in real OpenMM and a real `plumed driver`."""

import logging
import math
import os
import re
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from helpers import DIHEDRALS, FIXTURES, assert_matches, diffsim, openmm_values, rough
from numpy.testing import assert_allclose

from bias import Bias, GaussianGrid, Network, PeriodicNetwork
from descriptors import Dihedrals, Distances
from diffsim_tools import InputError, export_plumed, load_bias, openmm_force
from diffsim_tools.dynamics.restraints import DistanceRestraint, FlatBottomDistances
from diffsim_tools.export import custom_forces, tables
from diffsim_tools.export.plumed_grid import plumed_spline
from diffsim_tools.export.source import load_source
from diffsim_tools.runs import storage
from diffsim_tools.runs.files import write_npz
from diffsim_tools.workflows.train import untrained_bias
from potentials import Sum

openmm = pytest.importorskip("openmm")
ALANINE = FIXTURES / "format1" / "alanine"
VAST = 990 * np.eye(3)  # boxes are in Å
TRICLINIC = np.array([[12.0, 0, 0], [-4, 11.5, 0], [5, 3, 11]])  # under twice the molecule's length
HOSTILE = ["a\nPRINT FILE=stolen", "b ... {", "c #$(x) ENDPLUMED", "é\r", *"efgh"]
PAIRS = [(1, 8), (6, 16), (5, 17)]
# Of the frames, some are past the first two walls, none is near the third, and
# the last two are of the other kinds.
WALLS = DistanceRestraint(
    FlatBottomDistances(
        [[1, 0, 0], [0.5, 1, 0], [0, 0, 1], [1, 1, 0], [0, -1, 0]],
        [3.8, 5.0, 9.0, 2.0, -4.0],
        20,
        [1, 1, 1, -8, 1],
    ),
    Distances([(1, 8), (6, 16), (0, 21)], 22),
)


def angles(size, hidden=(7, 5)):
    return Bias(rough(PeriodicNetwork(size, 6, 0.8, hidden)), Dihedrals(DIHEDRALS[:size], 22))


def distances(size):
    return Bias(rough(Network([3.8, 3, 4][:size], 1.5, [7, 5])), Distances(PAIRS[:size], 22))


BIASES = {
    "1 angle": angles(1, [4]),
    "2 angles": angles(2),
    "3 angles": angles(3, [6, 5, 4]),
    "5 angles": angles(5),
    "1 distance": distances(1),
    "3 distances": distances(3),
}
TABULATED = [name for name in BIASES if name != "5 angles"]


@pytest.fixture(autouse=True)
def small_tables(monkeypatch, request):
    if not request.node.get_closest_marker("slow"):
        monkeypatch.setattr(tables, "TOLERANCE", dict.fromkeys([1, 2, 3], 0.1))
        for size, cells in {1: 64, 2: 32, 3: 16}.items():
            monkeypatch.setitem(tables.CELLS, size, [cells])
        monkeypatch.setattr(tables, "TEST_POINTS", 300)


@pytest.fixture
def save(tmp_path, frames):
    """Make tmp_path a run with this bias and hostile names, and return what must be exported.

    It names an engine that does not exist, which an export has no need of.
    """

    def save(bias):
        walls = None if bias.descriptor.periodic else WALLS
        meta = {"labels": HOSTILE[: len(bias.descriptor.atoms)], "walls": walls and walls.to_json()}
        meta["molecule"] = {"engine": "not installed"}
        write_npz(tmp_path / "system.npz", meta, reactant=frames[:4], product=frames[4:])
        storage.save_bias(tmp_path, bias)
        return Sum(bias, walls) if walls else bias

    return save


def in_openmm(force, x, box=None):
    """With one atom more than the frames have, and after a trip through XML."""
    system = openmm.System()
    if box is not None:
        system.setDefaultPeriodicBoxVectors(*box / 10)
    for _ in range(x.shape[1] // 3 + 1):
        system.addParticle(1)
    system.addForce(force)
    energy, gradient = openmm_values(
        openmm.XmlSerializer.clone(system), np.pad(x, [(0, 0), (0, 3)])
    )
    assert not gradient[:, -3:].any()
    return energy, gradient[:, :-3]


def in_plumed(file, x, box=VAST, units="", kcal=4.184):
    """`kcal` is 1 kcal/mol in the `units`."""
    plumed = shutil.which("plumed", path=Path(sys.executable).parent) or shutil.which("plumed")
    if not plumed and not os.environ.get("DIFFSIM_TEST_EXTRAS"):
        pytest.skip("no plumed executable")
    folder, header = file.parent, f"{x.shape[1] // 3}\n" + " ".join(map(str, box.ravel() / 10))
    with open(folder / "frames.xyz", "w", encoding="utf-8") as xyz:
        for frame in x.reshape(len(x), -1, 3) / 10:
            np.savetxt(xyz, frame, "X %.12f %.12f %.12f", header=header, comments="")
    text = f"{units}\n{file.read_text(encoding='ascii')}"
    named = "diffsim.bias,ds_walls.bias" if "ds_walls" in text else "diffsim.bias"
    text += f"PRINT ARG={named} FILE=named FMT=%.10f\nPRINT ARG=*.bias FILE=all FMT=%.10f\n"
    (folder / "plumed.dat").write_text(text, encoding="ascii")
    flags = "driver --ixyz frames.xyz --dump-forces forces --dump-forces-fmt %.10f"
    subprocess.run([plumed, *flags.split()], cwd=folder, check=True, capture_output=True)
    lines = (folder / "forces").read_text(encoding="ascii").splitlines()
    forces = np.array([line.split()[1:] for line in lines if line[0] == "X"], float)
    energy, total = (
        np.loadtxt(folder / name, encoding="ascii")[:, 1:].sum(axis=1) for name in ("named", "all")
    )
    assert_allclose(total, energy, atol=1e-8)
    assert not (folder / "stolen").exists()
    return energy / kcal, -forces.reshape(len(x), -1) / 41.84


def assert_as_reported(U, x, energy, gradient, notes):
    """A table's printed error is small, and is the size of the real one."""
    off, percent = map(float, re.search(r"within (\S+) kcal.* within (\S+)%", notes).groups())
    assert off < 0.05 and percent < 10
    assert abs(energy - U.energy(x)).max() <= 2 * off + 1e-6
    error = np.linalg.norm(gradient - U.gradient(x)) / np.linalg.norm(U.gradient(x))
    assert error <= 4 * percent / 100 + 1e-5


def assert_same_spline(spline, run, U, x, energy):
    """The grid is chosen by our copy of the program's spline, so that must be the same spline."""
    source = load_source(run)
    xi = source.descriptor.at(x).value / (1 if source.periodic else 10)
    error = spline(tables.tabulate(source, spline), xi) - source.energy(xi)
    assert_allclose(energy - U.energy(x), error / 4.184, atol=1e-6)


def test_the_walls_are_felt(frames):
    past = WALLS.f._past(WALLS.descriptor.at(frames).value) > 0
    assert past[:, :2].any(axis=0).all() and not past[:, 0].all() and not past[:, 2].any()


@pytest.mark.parametrize("name", BIASES)
def test_openmm_forces(name, save, tmp_path, frames, monkeypatch):
    if name in ("3 angles", "3 distances"):  # as a sum of formulas, like a large network
        monkeypatch.setattr(custom_forces, "_fewest_formulas", lambda *sizes: 3)
    U = save(BIASES[name])
    assert_matches(U, frames, *in_openmm(openmm_force(tmp_path), frames))
    energy, gradient = in_openmm(openmm_force(tmp_path, "network"), frames)
    assert_allclose(energy, U.energy(frames), atol=1e-7)
    assert np.linalg.norm(gradient - U.gradient(frames)) < 1e-5 * np.linalg.norm(gradient)


@pytest.mark.parametrize("name", TABULATED)
def test_openmm_table(name, save, tmp_path, frames, caplog):
    U = save(BIASES[name])
    with caplog.at_level(logging.INFO):
        force = openmm_force(tmp_path, "table")
    energy, gradient = in_openmm(force, frames)
    assert_as_reported(U, frames, energy, gradient, caplog.text)
    assert_same_spline(custom_forces.openmm_spline, tmp_path, U, frames, energy)


def test_the_default_network_of_eight_dihedrals_is_not_too_large(save, tmp_path):
    eight = Dihedrals([range(n, n + 4) for n in range(8)], 22)
    save(untrained_bias(SimpleNamespace(descriptor=eight, labels=range(8)), seed=0))
    assert openmm_force(tmp_path, "network").getEnergyFunction() == "part0+part1+part2"


def test_the_network_form_holds_far_from_the_wells(save, tmp_path, frames):
    bias = distances(3)
    bias.f.theta[:] *= 4  # neurons now reach far past where the activation bends
    x = np.concatenate([frames * 0.3, frames * 6])
    assert_matches(save(bias), x, *in_openmm(openmm_force(tmp_path, "network"), x, VAST))


def test_a_bias_of_another_kind_runs_in_python_alone(save, tmp_path, frames):
    U = save(Bias(rough(GaussianGrid(-4, 4, 9, 1)), Dihedrals(DIHEDRALS[:2], 22)))
    assert_matches(U, frames, *in_openmm(openmm_force(tmp_path), frames))
    with pytest.raises(InputError, match="cannot hold a GaussianGrid"):
        openmm_force(tmp_path, "network")


def test_the_openmm_file_runs_without_diffsim(save, tmp_path, frames):
    U = save(BIASES["3 distances"])
    diffsim("export", tmp_path, "--openmm", tmp_path / "bias.xml")
    script = f"""
import sys, openmm
system = openmm.System()
for _ in range(22):
    system.addParticle(1)
system.addForce(openmm.XmlSerializer.deserialize(sys.stdin.read()))
platform = openmm.Platform.getPlatformByName("Reference")
context = openmm.Context(system, openmm.VerletIntegrator(1), platform)
context.setPositions({(frames[0].reshape(-1, 3) / 10).tolist()})
print(context.getState(getEnergy=True).getPotentialEnergy()._value / 4.184)
assert "bias" not in sys.modules and "diffsim_tools" not in sys.modules
"""
    xml = (tmp_path / "bias.xml").read_bytes()
    printed = subprocess.check_output([sys.executable, "-c", script], input=xml)
    assert b"Python" not in xml and float(printed) == pytest.approx(U.energy(frames)[0], rel=1e-6)


@pytest.mark.parametrize("name", ["1 angle", "5 angles", "1 distance"])
@pytest.mark.parametrize("form", ["matrix", "scalar"])
def test_plumed_forces(form, name, save, tmp_path, frames):
    U = save(BIASES[name])
    diffsim("export", tmp_path, "--plumed", tmp_path / "bias.dat", "--form", form)
    assert_matches(U, frames, *in_plumed(tmp_path / "bias.dat", frames))


@pytest.mark.parametrize("name", TABULATED)
def test_plumed_table(name, save, tmp_path, frames, capsys):
    U, file = save(BIASES[name]), tmp_path / "é {a} #.dat"
    diffsim("export", tmp_path, "--plumed", file, "--form", "table")
    energy, gradient = in_plumed(file, frames)
    assert_as_reported(U, frames, energy, gradient, capsys.readouterr().out)
    assert_same_spline(plumed_spline, tmp_path, U, frames, energy)


def test_the_grid_is_refined_until_it_meets_the_tolerance(save, tmp_path, monkeypatch):
    save(BIASES["2 angles"])
    source = load_source(tmp_path)
    monkeypatch.setitem(tables.TOLERANCE, 2, 1e-3)
    monkeypatch.setitem(tables.CELLS, 2, [4, 8, 64, 128])
    assert tables.tabulate(source, plumed_spline).cells == 64
    monkeypatch.setitem(tables.CELLS, 2, [4, 8])
    with pytest.raises(InputError, match="too rough for a table"):
        tables.tabulate(source, plumed_spline)


@pytest.mark.slow
@pytest.mark.parametrize("program", ["openmm", "plumed"])
def test_the_table_of_a_trained_bias_has_the_accuracy_that_the_docs_state(program, tmp_path):
    run = FIXTURES / "format4" / "paracetamol"
    bias, x = load_bias(run), np.random.default_rng(1).normal(0, 1, (5000, 60))  # any dihedrals
    if program == "openmm":
        system = openmm.System()
        for _ in range(20):
            system.addParticle(1)
        system.addForce(openmm_force(run, "table"))
        energy, _ = openmm_values(system, x)
    else:
        export_plumed(run, tmp_path / "bias.dat", "table")
        energy, _ = in_plumed(tmp_path / "bias.dat", x)
    assert "0.03 kcal/mol" in (FIXTURES.parents[1] / "docs" / "export.md").read_text("utf-8")
    assert abs(energy - bias.energy(x)).max() < 0.03


def wrapped_after_waters(x):
    """The atoms backwards after 100 waters, each in a cell of its own, and their indices."""
    rng, place = np.random.default_rng(0), np.arange(300, 322)[::-1]
    system = rng.uniform(0, 11, (len(x), 322, 3))
    system[:, place] = x.reshape(-1, 22, 3) + rng.integers(-2, 3, (len(x), 22, 3)) @ TRICLINIC
    return system.reshape(len(x), -1), place


def assert_same(whole, found, place):
    assert_allclose(found[0], whole[0], rtol=1e-7, atol=1e-7)
    gradient = found[1].reshape(len(found[1]), -1, 3)
    assert_allclose(gradient[:, place].reshape(whole[1].shape), whole[1], rtol=1e-6, atol=1e-6)
    assert not np.delete(gradient, place, axis=1).any()


# The second dihedral and some of the distances span more than half of the box.
IN_A_BOX = {
    "angles": Bias(angles(2).f, Dihedrals([DIHEDRALS[0], (0, 21, 5, 18)], 22)),
    "distances": Bias(distances(2).f, Distances([(1, 8), (1, 18)], 22)),
}


@pytest.mark.parametrize("name", IN_A_BOX)
@pytest.mark.parametrize("form", ["python", "network", "table"])
def test_openmm_wrapped_and_after_waters(form, name, save, tmp_path, frames):
    U, (x, place) = save(IN_A_BOX[name]), wrapped_after_waters(frames)
    whole = in_openmm(openmm_force(tmp_path, form), frames)
    assert_allclose(whole[0], U.energy(frames), atol=0.01)
    assert np.linalg.norm(whole[1] - U.gradient(frames)) < 0.02 * np.linalg.norm(whole[1])
    assert_same(whole, in_openmm(openmm_force(tmp_path, form, atoms=place), x, TRICLINIC), place)


def test_an_old_openmm_is_told_to_upgrade(monkeypatch):
    monkeypatch.delattr(openmm.PythonForce, "setParticles")
    with pytest.raises(InputError, match="openmm>=8.6"):
        openmm_force(ALANINE)


@pytest.mark.parametrize("name", IN_A_BOX)
@pytest.mark.parametrize("form", ["matrix", "scalar", "table"])
def test_plumed_wrapped_after_waters_and_in_other_units(form, name, save, tmp_path, frames):
    U, (x, place), file = save(IN_A_BOX[name]), wrapped_after_waters(frames), tmp_path / "bias.dat"
    whole = U.energy(frames), U.gradient(frames)
    if form == "table":
        export_plumed(tmp_path, file, form)
        whole = in_plumed(file, frames)
        assert_allclose(whole[0], U.energy(frames), atol=0.01)
    atoms = ",".join(map(str, place + 1))
    diffsim("export", tmp_path, "--plumed", file, "--form", form, "--atoms", atoms)
    units = "UNITS ENERGY=kcal/mol LENGTH=A TIME=fs CHARGE=2"
    assert_same(whole, in_plumed(file, x, TRICLINIC, units, kcal=1), place)


def test_plumed_stops_in_natural_units(save, tmp_path, frames):
    save(BIASES["1 angle"])
    export_plumed(tmp_path, tmp_path / "bias.dat")
    with pytest.raises(subprocess.CalledProcessError) as stopped:
        in_plumed(tmp_path / "bias.dat", frames, units="UNITS NATURAL")
    assert b"natural units" in stopped.value.stdout


def test_the_bias_for_sampling(save, tmp_path, frames, capsys, refused):
    crossing, file = save(BIASES["1 angle"]), tmp_path / "bias.dat"
    flags = "export", tmp_path, "--plumed", file, "--bias"
    assert "no bias for sampling" in refused(*flags, "sampling")
    assert "crossing or sampling" in refused(*flags, "flat")
    storage.save_bias(tmp_path, sampling := angles(1, [3]), "levelled")
    for name, U in ("crossing", crossing), ("sampling", sampling):
        diffsim(*flags, name)
        diffsim("export", tmp_path, "--openmm", tmp_path / "bias.xml", "--bias", name)
        assert capsys.readouterr().out.count("not for reweighting") == 2 * (name == "crossing")
        force = openmm.XmlSerializer.deserialize((tmp_path / "bias.xml").read_text("utf-8"))
        assert_allclose(in_openmm(force, frames)[0], U.energy(frames), atol=1e-7)
    assert_matches(sampling, frames, *in_plumed(file, frames))


def test_a_table_holds_a_distance_at_its_edge(save, tmp_path, frames):
    bias = BIASES["1 distance"]
    save(bias)
    x, edges = frames[:1] * [[0.1], [5]], load_source(tmp_path).ranges().T * 10
    export_plumed(tmp_path, tmp_path / "bias.dat", "table")
    for energy, gradient in (
        in_plumed(tmp_path / "bias.dat", x),
        in_openmm(openmm_force(tmp_path, "table"), x, VAST),
    ):
        assert_allclose(energy - WALLS.energy(x), bias.f.energy(edges), atol=1e-4)
        assert_allclose(gradient, WALLS.gradient(x), atol=1e-6)


def test_a_reaction_is_exported_as_a_run_stores_it(tmp_path, frames):
    case, bias = storage.load_case(ALANINE), BIASES["3 distances"]
    storage.save_case(tmp_path, replace(case, labels=("a", "b", "c"), distance_restraint=WALLS))
    storage.save_bias(tmp_path, bias)
    assert_matches(Sum(bias, WALLS), frames, *in_openmm(openmm_force(tmp_path), frames))
    (tmp_path / "system.npz").unlink()
    with pytest.raises(InputError, match="system.npz is missing"):  # walls are never dropped
        openmm_force(tmp_path)


def test_the_default_for_plumed_is_exact_and_one_file(save, tmp_path, capsys):
    for name, has_table in ("3 angles", True), ("5 angles", False):
        save(BIASES[name])
        diffsim("export", tmp_path, "--plumed", tmp_path / "bias.dat")
        out = capsys.readouterr().out
        assert "in the matrix form" in out and ("--form table" in out) == has_table
    assert not list(tmp_path.glob("*.grid"))


def test_the_papers_network_runs_or_is_refused_at_once(save, tmp_path, frames, refused):
    f = rough(PeriodicNetwork(5, 50, math.pi / 10, [150] * 3), 0.02)
    U, file = save(Bias(f, Dihedrals(DIHEDRALS, 22))), tmp_path / "bias.dat"
    assert "--form matrix" in refused("export", tmp_path, "--plumed", file, "--form", "scalar")
    assert "would hang" in refused("export", tmp_path, "--openmm", file)
    assert "at most 3" in refused("export", tmp_path, "--plumed", file, "--form", "table")
    assert not file.exists()
    assert_matches(U, frames, *in_openmm(openmm_force(tmp_path), frames))
    diffsim("export", tmp_path, "--plumed", file)
    assert_matches(U, frames, *in_plumed(file, frames))


def test_a_run_of_the_first_release(tmp_path, frames):
    diffsim("export", ALANINE, "--plumed", tmp_path / "bias.dat")
    assert_matches(load_bias(ALANINE), frames, *in_plumed(tmp_path / "bias.dat", frames))
    assert_matches(load_bias(ALANINE), frames, *in_openmm(openmm_force(ALANINE), frames))


@pytest.mark.parametrize("flag", ["--plumed", "--openmm"])
def test_export_refusals(flag, save, tmp_path, refused):
    save(BIASES["2 angles"])
    path = tmp_path / "bias"
    assert "no atoms" in refused("export", FIXTURES / "format1" / "mb2d", flag, path)
    assert "folder that exists" in refused("export", tmp_path, flag, tmp_path / "no" / "file")
    assert "no python form" in refused("export", tmp_path, flag, path, "--form", "python")
    for _ in range(2):
        diffsim("export", tmp_path, flag, path)
    added = path.read_bytes() + b"PRINT ARG=diffsim.bias FILE=mine\n"
    path.write_bytes(mine := added if flag == "--plumed" else b'<?xml version="1.0" ?><System/>')
    assert "--overwrite" in refused("export", tmp_path, flag, path)
    assert path.read_bytes() == mine
    diffsim("export", tmp_path, flag, path, "--overwrite")
    assert path.read_bytes() != mine


def test_a_table_does_not_replace_another_grid(save, tmp_path, refused):
    save(BIASES["2 angles"])
    (grid := tmp_path / "bias.dat.grid").write_bytes(mine := b"#! FIELDS phi metad.bias der_phi\n")
    assert "bias.dat.grid exists" in refused(
        "export", tmp_path, "--plumed", tmp_path / "bias.dat", "--form", "table"
    )
    assert grid.read_bytes() == mine and not (tmp_path / "bias.dat").exists()
