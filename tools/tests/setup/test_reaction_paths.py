"""The saddles between two conformers, the reaction path, and the descriptors that it needs."""

import functools
import re
from dataclasses import replace

import numpy as np
import pytest
from helpers import TOOLS
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import null_space

from descriptors import difference
from diffsim_tools import InputError
from diffsim_tools.case import Saddle, SaddleSearch
from diffsim_tools.checks import central_difference
from diffsim_tools.cli.advice import obstacle
from diffsim_tools.dynamics.time_step import hessian
from diffsim_tools.molecules.bond_graph import BondGraph
from diffsim_tools.molecules.pairs import load_pair, relaxed_pair
from diffsim_tools.runs.storage import load_case, save_case
from diffsim_tools.sampling.umbrella import PlaceWindows
from diffsim_tools.setup.dihedrals import Pair
from diffsim_tools.setup.motions import motions_of
from diffsim_tools.setup.prepare import barrier_in_words, prepare
from diffsim_tools.setup.saddles import Scan, Search, vibrations
from diffsim_tools.states import PRODUCT, REACTANT, States
from diffsim_tools.training.least_force import metric
from diffsim_tools.training.path_loss import Approach
from diffsim_tools.training.path_restraint import RADIUS, PathRestraint, path_restraint_of
from diffsim_tools.training.recipe import Training
from diffsim_tools.workflows.older_formats import upgraded_case
from diffsim_tools.workflows.train import new_run
from wells import Trail

pytest.importorskip("rdkit")


def pair(name):
    return load_pair(*(TOOLS / "benchmarks/pairs" / name / f"{end}.sdf" for end in "ab"))


@functools.cache
def prepared(name):
    return prepare(*pair(name))


@pytest.fixture
def amide():
    """Its two structures are one conformer, with the N-methyls exchanged."""
    return prepared("dimethylacetamide")


def test_each_saddle_is_level_and_falls_away_along_its_mode_alone(amide):
    U, energies = amide.system.potential, [saddle.energy for saddle in amide.search.saddles]
    assert energies == sorted(energies) and 14 < energies[0] < 18
    for x, _, mode in amide.search.saddles:
        curvature, modes = np.linalg.eigh(hessian(U, x))
        assert np.abs(U.gradient(x[None])).max() < 0.2 and (curvature < -0.05).sum() == 1
        assert abs(modes[:, 0] @ mode) > 0.99


@pytest.mark.parametrize(
    "height, saddle, given",
    [(9.0, 9.0, True), (395.2, 26.6, False), (-0.3, -0.3, False), (1.0, 1.0, False)],
)
def test_only_a_saddle_above_both_minima_is_given_as_a_barrier(height, saddle, given, alanine):
    scan = Scan([[4, 6, 8, 14]], height, [Saddle(None, saddle, None)], None, None)
    text = barrier_in_words(scan, alanine, higher_minimum=2.0)
    assert re.findall(r"\S+ kcal/mol", text) == [f"{height} kcal/mol"] * given


def test_no_negative_saddle_is_blamed_for_a_shortfall(amide):
    low = amide.search.saddles[0]._replace(energy=-0.3)
    assert "15.9" in obstacle(amide) and not obstacle(replace(amide, search=SaddleSearch((low,))))


def softest_with_fixed(case, x):
    """The lowest curvature of U₀ at x, among the motions that change no descriptor."""
    Q = vibrations(x)
    Q = Q @ null_space(case.descriptor.at(np.tile(x, (Q.shape[1], 1))).push(Q.T).T)
    return np.linalg.eigvalsh(Q.T @ hessian(case.system.potential, x) @ Q)[0]


def is_unrestrained(case):
    restraint = case.isomer_restraint
    return restraint is None or not restraint.energy(case.search.path.frames).any()


def test_an_exchange_of_equivalent_atoms_over_a_barrier_is_a_transition(amide):
    a, b = amide.system.wells
    assert not a.contains(amide.descriptor.at(b.frames).value).any() and is_unrestrained(amide)


def test_with_its_descriptors_fixed_the_molecule_stays_on_the_saddle(amide):
    assert softest_with_fixed(amide, amide.search.saddles[0].x) > 0


def test_the_pushes_of_the_two_directions_leave_a_flat_profile_flat(amide):
    """Where a share s of the path is done, diffusion has 1 − s of the replicas that go forward."""
    path, states = PathRestraint(amide), States.of_wells(amide.system.wells)
    x, s = path.frames, path.done[PRODUCT]
    assert_allclose(s[path.nearest(states.means)], [0, 1], atol=0.1)

    def pushes(goal):
        goal = np.full(len(x), goal)
        loss = Approach(states, goal, Trail(x, amide.descriptor, 1), x, path)
        xi = amide.descriptor.at(x)
        w = np.linalg.solve(metric(xi), xi.push(loss.gradient(goal >= 0))[..., None])[..., 0]
        return np.linalg.norm(w, axis=1)

    on, back = (1 - s) * pushes(PRODUCT), s * pushes(REACTANT)
    assert np.abs(on - back).max() < on.max() * 0.6  # with equal weights, it would be all of it


@pytest.mark.slow
def test_a_rotated_methyl_is_no_transition():
    molecule, given = pair("dimethylacetamide")
    xyz = given[0].reshape(-1, 3).copy()
    hydrogens = [n for n in BondGraph(molecule).neighbours[4] if n != 3]
    xyz[hydrogens] = xyz[np.roll(hydrogens, 1)]
    with pytest.raises(InputError, match="same well"):
        prepare(molecule, np.array([given[0], xyz.ravel()]))


def test_the_hydrogens_of_a_mirror_image_are_put_in_an_order_that_turns_can_reach():
    molecule, given = pair("butane")
    mirrored = (given[0].reshape(-1, 3) * [-1, 1, 1]).ravel()
    graph, minima = BondGraph(molecule), relaxed_pair(molecule, np.array([given[0], mirrored]))
    for carbon in range(4):
        a, b = (x.reshape(-1, 3) for x in minima)
        near = graph.neighbours[carbon][:3]
        assert np.linalg.det(a[near] - a[carbon]) * np.linalg.det(b[near] - b[carbon]) > 0


@pytest.mark.slow
def test_a_run_folder_keeps_the_path_and_an_older_one_finds_it_again(amide, tmp_path):
    save_case(tmp_path, amide)
    stored = load_case(tmp_path)
    assert_array_equal(stored.search.path.frames, amide.search.path.frames)
    assert_array_equal(stored.search.saddles[-1].mode, amide.search.saddles[-1].mode)
    assert stored.search.path.over == amide.search.path.over
    assert stored.search.evaluations == amide.search.evaluations
    save_case(tmp_path, replace(amide, search=SaddleSearch()))
    older = upgraded_case(load_case(tmp_path))
    assert older.search.saddles == () and older.search.path.over == amide.search.path.over


def test_the_gradient_of_the_path_restraint(amide):
    path, rng = PathRestraint(amide), np.random.default_rng(0)
    xi, v = rng.normal(rng.choice(path.points, 50), 0.3), rng.normal(size=(50, len(amide.labels)))

    def W(xi):
        d = difference(amide.descriptor, xi[:, None], path.points)
        r = np.linalg.norm(d @ path.whitening, axis=2).min(axis=1)
        return np.maximum(r - RADIUS, 0) ** 2 / 2

    slope = central_difference(lambda h: W(xi + h * v), step=1e-7)  # short, since W has creases
    assert slope.any() and not path.gradient(path.points).any()
    assert_allclose((path.gradient(xi) * v).sum(axis=1), slope, rtol=1e-4, atol=1e-6)


@pytest.mark.slow
def test_the_search_is_counted(amide, tmp_path):
    run = new_run(tmp_path, amide, budget=20_000)
    training = Training(run.state.recipe, amide, run.bias, replace(run.settings, steps=18))
    due = training.cost()
    training.step(map)
    assert amide.search.evaluations > 0 and training.evaluations == due + amide.search.evaluations


@pytest.mark.slow
def test_a_hindered_axis_is_led_over_its_lower_saddle():
    case = prepared("aryl-thiazolinone")
    assert softest_with_fixed(case, case.search.saddles[0].x) > 0
    assert {round(s.energy) for s in case.search.saddles} >= {
        18,
        26,
    }
    assert "18.5 kcal/mol" in obstacle(case) and "come within" in obstacle(case)
    path, xi = PathRestraint(case), case.system.wells[0].mean
    for _ in range(30):
        xi = path.ahead[PRODUCT, path.nearest(xi)]
        assert abs(xi[0]) > 1  # its twist goes through π, though 0 is not much further
    assert_allclose(xi, case.system.wells[1].mean)


@pytest.mark.slow
def test_an_amide_that_rotates_along_the_path_is_free_to():
    case = prepared("aryl-amide")
    assert is_unrestrained(case) and softest_with_fixed(case, case.search.saddles[0].x) > 0


@pytest.mark.slow
def test_a_ring_that_heat_can_flip_may_take_saddles_that_were_not_found():
    case = prepare(*pair("cyclohexane"))
    assert case.search.saddles and path_restraint_of(case) is None


@pytest.mark.slow
def test_the_saddle_of_an_easy_motion_is_not_taken_for_a_tall_barriers():
    """From the top of this axis's scan, a climb can slide down to where the butyl turns."""
    molecule, given = pair("aryl-imide")
    graph, minima = BondGraph(molecule), relaxed_pair(molecule, given)
    (motion,) = motions_of(Pair(graph, minima))
    scans = Search(molecule.potential, graph, minima).over(motion)
    assert scans[0].top and 16 < scans[0].height < 17


def test_umbrella_windows_leave_a_methyl_free(amide):
    atoms = PlaceWindows(amide, kT=0.6).dihedrals.atoms
    assert atoms.size and all(amide.molecule.atoms[n].element != "H" for n in atoms.flat)
