"""One-way training: the gradient of its loss, its schedule, and the command."""

import json
import shutil
from dataclasses import replace

import numpy as np
import pytest
from finite_differences import along_theta, assert_derivatives
from helpers import diffsim, history, openmm_values, periodic_bias
from numpy.testing import assert_allclose, assert_array_equal

from bias import Bias
from descriptors import Coordinates, Dihedrals
from diffsim import Langevin, Settings, System, Well
from diffsim_tools import load_bias, openmm_force, train_molecule
from diffsim_tools.case import Case, PathSearch
from diffsim_tools.dynamics.multiple_time_step import EverySecondStep
from diffsim_tools.dynamics.restraints import FlatBottomDihedrals, IsomerRestraint, RestrainedBias
from diffsim_tools.dynamics.rmsd import Additive, DihedralsAndRmsd, Rmsd
from diffsim_tools.network.paths import ReactionPath, Step
from diffsim_tools.runs import storage
from diffsim_tools.training.one_way import terms
from diffsim_tools.training.schedule import Schedule
from forcefield import ForceField
from potentials import Harmonic, Sum, biased


@pytest.fixture
def folding_bias(alanine):
    """Five of alanine's dihedrals and its RMSD, with a restraint that is far from its rest."""
    rmsd = Rmsd.of_heavy_atoms([atom.element for atom in alanine.atoms], alanine.positions)
    f = Additive(5, reach=2.0)
    f.theta[:] += np.random.default_rng(0).normal(0, 0.5, len(f.theta))
    restraint = IsomerRestraint(FlatBottomDihedrals(np.ones(1)), Dihedrals([[1, 4, 6, 8]], 22))
    return RestrainedBias(f, DihedralsAndRmsd(periodic_bias().descriptor, rmsd), restraint)


def test_derivatives_of_a_bias_on_dihedrals_and_an_rmsd(folding_bias, frames):
    assert folding_bias.restraint.energy(frames).min() > 0
    assert_derivatives(folding_bias, frames)


def test_a_stored_bias_keeps_its_restraint(folding_bias, frames, tmp_path):
    storage.save_bias(tmp_path, folding_bias)
    assert_allclose(load_bias(tmp_path).gradient(frames), folding_bias.gradient(frames))


# The work's gradient is by the trapezoidal rule, and so not exact.
@pytest.mark.parametrize(
    "lag, prices, rtol", [(1, (0, 0), 1e-6), (0, (0.3, 0), 1e-6), (0, (0, 0.7), 1e-3)]
)
def test_each_term_of_the_loss_has_its_gradient(lag, prices, rtol, alanine, frames, folding_bias):
    bias, rng = Bias(folding_bias.f, folding_bias.descriptor), np.random.default_rng(0)
    dynamics = Langevin(alanine.masses.repeat(3), 300, friction=1)
    U, x = biased(ForceField(alanine.parameters), bias), frames[::4]
    p, dL_dxi = dynamics.launch(rng, len(x)), lag * rng.normal(size=(len(x), 6))

    def path():
        return np.concatenate([x[None], dynamics.run(U, x, p, 25, np.random.default_rng(1))[0]])

    def loss():
        xs = path()
        force = bias.f.gradient(bias.descriptor.at(xs[:-1].reshape(-1, 66)).value)
        costs = (force**2).sum() / 2, (bias.energy(xs[0]) - bias.energy(xs[-1])).sum()
        return (dL_dxi * bias.descriptor.at(xs[-1]).value).sum() + np.dot(prices, costs)

    rows = terms(System(U, dynamics, ()), bias, path(), dL_dxi, prices, Settings(25, 1, exact=True))
    w = rng.normal(size=len(bias.f.theta))
    assert_allclose(bias.f.parameter_gradient(*rows) @ w, along_theta(bias.f, w, loss), rtol=rtol)


def test_a_slow_force_gives_the_same_motion_at_half_the_calls():
    stiff, soft, x = Harmonic(300, 0), Harmonic(1, 5), np.zeros((1, 1))
    dynamics, rng = Langevin([12], 0, friction=0), np.random.default_rng(0)
    plain, split = (
        dynamics.run(Sum(stiff, slow), x, x, 200, rng)[0] for slow in (soft, EverySecondStep(soft))
    )
    assert_allclose([split.mean(), split.max()], [plain.mean(), plain.max()], rtol=0.03)


class Angle(Coordinates):
    periodic = True


@pytest.mark.parametrize("knows_path", [True, False])
def test_the_schedule_follows_a_known_path_the_long_way_round(knows_path):
    path = Step(np.linspace([-2.5], [1.5], 9), np.zeros(9))  # through 0, though π is nearer
    wells = tuple(Well(x + np.array([[-0.1], [0.1]]), Angle(), 0.9) for x in path.frames[[0, -1]])
    search = PathSearch((ReactionPath((path,)),) * knows_path)
    case = Case.of_system(System(None, None, wells))
    schedule = Schedule(replace(case, search=search, target=np.array([1.5])), Angle(), np.ones(1))

    def lag(xi, elapsed):
        return schedule.lag(np.array([[xi]]), np.array([elapsed])).item()

    assert lag(-2.5, 0) == lag(1.5, 0) == lag(1.55, 1) == 0
    assert lag(-2.5, 1) == pytest.approx(-3.9 if knows_path else 2 * np.pi - 4.1)
    assert 0 < lag(-2.5, 0.3) / lag(-2.5, 1) < 1
    assert lag(0.0, 1) == pytest.approx(-1.4)


@pytest.mark.slow
def test_alanine_arrives_gently(pdbs, tmp_path, refused):
    ends, out = (pdbs / "beta.pdb", pdbs / "c7ax.pdb"), tmp_path / "run"
    summary = train_molecule(*ends, out, one_way=True, duration=1, friction=1, budget=200_000)
    assert summary["success_forward"] > 0.85 and summary["success_forward_unbiased"] == 0
    assert summary["rmsd"] < 0.4 and summary["unphysical_replicas"] == 0
    assert 8 < summary["highest_energy"] < 25  # the barrier; and three times that
    assert (out / "paths.png").exists() and (out / "transition_forward_1.pdb").exists()
    for command in "free-energy", "rate", "mechanism":
        assert "without --one-way" in refused(command, out)


@pytest.mark.slow
def test_a_peptide_trains_with_no_search_resumes_and_runs_in_openmm(tmp_path, no_figures):
    openmm = pytest.importorskip("openmm")
    from peptides import write_pdb

    ends = tmp_path / "a.pdb", tmp_path / "b.pdb"
    for path, angles in zip(ends, ([-140, 155], [-60, -45]), strict=True):
        write_pdb(path, ["ALA"] * 7, angles * 7)
    flags = "--one-way --duration 0.2 --replicas 4 --evaluation-replicas 2 --workers 1".split()
    whole, broken = tmp_path / "whole", tmp_path / "broken"
    diffsim("train", *ends, *flags, "--epochs", 1, "--out", broken)
    shutil.copytree(broken, whole)
    for out, epochs in (whole, 3), (broken, 2), (broken, 3):
        diffsim("train", *ends, *flags, "--epochs", epochs, "--out", out, "--resume")
    bias, case = load_bias(whole), storage.load_case(whole, one_way_too=True)
    assert history(broken) == history(whole) and not case.search.evaluations
    assert_array_equal(load_bias(broken).f.theta, bias.f.theta)
    assert json.loads((whole / "summary.json").read_text("utf-8"))["rmsd"] > 1

    system = openmm.System()
    for mass in case.molecule.masses:
        system.addParticle(mass)
    system.addForce(openmm_force(whole))
    x = case.system.wells[0].frames[:2].astype(float)
    x += np.random.default_rng(0).normal(0, 0.3, x.shape)
    assert bias.restraint.energy(x).max() > 0
    assert_allclose(openmm_values(system, x)[1], bias.gradient(x), atol=1e-6)
