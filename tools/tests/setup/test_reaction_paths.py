"""The saddles between two conformers, the route over them, and the descriptors that it needs."""

import functools
from dataclasses import replace

import numpy as np
import pytest
from helpers import TOOLS
from numpy.testing import assert_allclose, assert_array_equal

from descriptors import difference
from diffsim_tools import InputError
from diffsim_tools.case import SaddleSearch
from diffsim_tools.checks import central_difference
from diffsim_tools.cli.advice import obstacle
from diffsim_tools.dynamics.time_step import hessian
from diffsim_tools.molecules.bond_graph import BondGraph
from diffsim_tools.molecules.pairs import load_pair, relaxed_pair
from diffsim_tools.runs.storage import load_case, save_case
from diffsim_tools.sampling.umbrella import PlaceWindows
from diffsim_tools.setup.dihedrals import Pair
from diffsim_tools.setup.motions import motions_of
from diffsim_tools.setup.prepare import prepare
from diffsim_tools.setup.saddles import Search
from diffsim_tools.states import PRODUCT, REACTANT, States, differing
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


def test_an_exchange_over_a_barrier_counts_and_a_pucker_gets_a_second_dihedral(amide):
    first, _, second = amide.descriptor.atoms.tolist()
    assert first[1:3] == second[1:3] == [1, 3] and not {*first[::3]} & {*second[::3]}
    assert amide.search.path.over == (0, 1, 2) and amide.isomer is None


def test_a_methyl_that_slips_a_cog_on_the_way_is_a_descriptor(amide):
    assert amide.descriptor.atoms[1, 1:3].tolist() == [3, 4]  # on the carbonyl, and not those on N
    assert amide.descriptor.symmetry.tolist() == [1, 3, 1]
    assert not differing(amide.system.wells)[1]


def test_the_pushes_of_the_two_directions_leave_a_flat_way_flat(amide):
    """Where a share s of the way is done, diffusion has 1 − s of the replicas that go forward."""
    tube, states = PathRestraint(amide), States.of_wells(amide.system.wells)
    x, s = tube.frames, tube.done[PRODUCT]
    assert_allclose(s[tube.nearest(states.means)], [0, 1], atol=0.1)

    def pushes(goal):
        goal = np.full(len(x), goal)
        loss = Approach(states, goal, Trail(x, amide.descriptor, 1), x, tube)
        xi = amide.descriptor.at(x)
        w = np.linalg.solve(metric(xi), xi.push(loss.gradient(goal >= 0))[..., None])[..., 0]
        return np.linalg.norm(w, axis=1)

    on, back = (1 - s) * pushes(PRODUCT), s * pushes(REACTANT)
    assert np.abs(on - back).max() < on.max() * 0.6  # with equal says, it would be all of it


@pytest.mark.slow
def test_a_turned_methyl_is_no_transition():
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
def test_a_run_folder_keeps_the_route_and_an_older_one_finds_it_again(amide, tmp_path):
    save_case(tmp_path, amide)
    stored = load_case(tmp_path)
    assert_array_equal(stored.search.path.frames, amide.search.path.frames)
    assert_array_equal(stored.search.saddles[-1].mode, amide.search.saddles[-1].mode)
    assert stored.search.path.over == amide.search.path.over
    assert stored.search.evaluations == amide.search.evaluations
    save_case(tmp_path, replace(amide, search=SaddleSearch()))
    older = upgraded_case(load_case(tmp_path))
    assert older.search.saddles == () and path_restraint_of(older).over.tolist() == [0, 1, 2]


def test_the_wall_is_the_slope_of_its_restraint(amide):
    tube, rng = PathRestraint(amide), np.random.default_rng(0)
    xi, v = rng.normal(rng.choice(tube.points, 50), 0.3), rng.normal(size=(50, 3))

    def W(xi):
        d = difference(amide.descriptor, xi[:, None], tube.points)
        r = np.linalg.norm(d @ tube.whitening, axis=2).min(axis=1)
        return np.maximum(r - RADIUS, 0) ** 2 / 2

    slope = central_difference(lambda h: W(xi + h * v), step=1e-7)  # short, since W has creases
    assert slope.any() and not tube.gradient(tube.points).any()
    assert_allclose((tube.gradient(xi) * v).sum(axis=1), slope, rtol=1e-4, atol=1e-6)


@pytest.mark.slow
def test_the_search_is_counted(amide, tmp_path):
    run = new_run(tmp_path, amide, budget=20_000)
    training = Training(run.state.recipe, amide, run.bias, replace(run.settings, steps=18))
    due = training.cost()
    training.step(map)
    assert amide.search.evaluations > 0 and training.evaluations == due + amide.search.evaluations


@pytest.mark.slow
def test_a_hindered_axis_gets_dihedrals_across_it_and_is_led_over_its_lower_pass():
    case = prepared("aryl-thiazolinone")
    assert len(case.search.path.over) > 1 and {round(s.energy) for s in case.search.saddles} >= {
        18,
        26,
    }
    assert "18.5 kcal/mol" in obstacle(case) and "come within" in obstacle(case)
    tube, xi = PathRestraint(case), case.system.wells[0].mean
    for _ in range(30):
        xi = tube.ahead[PRODUCT, tube.nearest(xi)]
        assert abs(xi[0]) > 1  # its twist goes through π, though 0 is not much further
    assert_allclose(xi, case.system.wells[1].mean)


@pytest.mark.slow
def test_an_amide_that_turns_on_the_way_is_a_descriptor_and_is_not_held():
    case = prepared("aryl-amide")
    about_amide = [row[1:3] == [1, 3] for row in case.descriptor.atoms.tolist()]
    assert any(about_amide) and (case.descriptor.symmetry[about_amide] == 2).all()
    assert case.isomer_restraint is None


@pytest.mark.slow
def test_a_ring_that_heat_can_flip_is_not_held_to_the_few_passes_that_were_found():
    case = prepare(*pair("cyclohexane"))
    assert case.search.saddles and case.search.path is None and len(case.labels) == 6


@pytest.mark.slow
def test_the_saddle_of_an_easy_motion_is_not_taken_for_a_tall_barriers():
    """From the top of this axis's scan, a climb can slide down to where the butyl turns."""
    molecule, given = pair("aryl-imide")
    graph, minima = BondGraph(molecule), relaxed_pair(molecule, given)
    (motion,) = motions_of(Pair(graph, minima))
    scans = Search(molecule.potential, graph, minima).over(motion)
    assert scans[0].top and 16 < scans[0].height < 17


def test_umbrella_windows_leave_a_methyl_free(amide):
    stage = PlaceWindows(amide, kT=0.6)
    assert {tuple(row[1:3]) for row in stage.dihedrals.atoms.tolist()} == {(1, 3)}
    assert stage.differing_rows.sum() == 2
