"""The saddles between two conformers, the reaction path, and the descriptors that it needs."""

import functools
import json
from dataclasses import replace

import numpy as np
import pytest
from helpers import TOOLS
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import null_space

from descriptors import difference
from diffsim_tools import InputError
from diffsim_tools.case import PathSearch
from diffsim_tools.checks import central_difference
from diffsim_tools.cli.advice import obstacle
from diffsim_tools.dynamics.time_step import hessian
from diffsim_tools.molecules.bond_graph import BondGraph
from diffsim_tools.molecules.pairs import load_pair, relaxed_pair
from diffsim_tools.network.paths import ReactionPath, Step
from diffsim_tools.network.surface import vibrations
from diffsim_tools.runs import files
from diffsim_tools.runs.storage import load_case, save_case
from diffsim_tools.sampling.umbrella import PlaceWindows
from diffsim_tools.setup.prepare import prepare
from diffsim_tools.states import PRODUCT, REACTANT, States
from diffsim_tools.training.least_force import metric
from diffsim_tools.training.path_loss import Approach
from diffsim_tools.training.path_restraint import RADIUS, PathRestraint
from diffsim_tools.training.recipe import Training
from diffsim_tools.workflows.older_formats import open_case
from diffsim_tools.workflows.profile import write_profile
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


def top_of(case):
    step = case.search.paths[0].highest
    return step.frames[step.top]


def test_a_path_leads_downhill_from_a_first_order_saddle_to_both_structures(amide):
    U, (a, b) = amide.system.potential, amide.system.wells
    assert 14 < amide.search.paths[0].barriers[0] < 18
    for path in amide.search.paths:
        xi, energies = amide.descriptor.at(path.frames).value, U.energy(path.frames)
        assert a.contains(xi[:1])[0] and b.contains(xi[-1:])[0]
        assert np.abs(difference(amide.descriptor, xi[1:], xi[:-1])).max() < 0.5
        assert_allclose(path.energies, energies - energies[0], atol=0.01)
    for step in amide.search.steps:
        x, rise = step.frames[step.top], np.diff(step.energies)
        assert rise[: step.top].min() > -0.01 and rise[step.top :].max() < 0.01
        assert np.abs(U.gradient(x[None])).max() < 0.5
        assert (np.linalg.eigvalsh(hessian(U, x)) < -0.05).sum() == 1


def test_the_profile_gives_the_same_barrier_both_ways_between_equivalent_structures(
    amide, tmp_path
):
    write_profile(tmp_path, amide)
    found = json.loads((tmp_path / "path.json").read_text("utf-8"))
    assert [point["kind"] for point in found["points"]] == [
        "minimum",
        "transition state",
        "minimum",
    ]
    assert 14 < found["barrier_forward"] < 18
    assert found["barrier_backward"] == pytest.approx(found["barrier_forward"], abs=0.1)
    assert (tmp_path / "path.pdb").read_text("utf-8").count("ENDMDL") == 3


@pytest.mark.parametrize("converged, lowered", [(False, 0), (True, 20)])
def test_no_scans_top_or_negative_number_is_given_as_a_barrier(
    amide, converged, lowered, tmp_path, caplog
):
    step = amide.search.paths[0].highest
    energies = step.energies - lowered * (np.arange(len(step.frames)) > 0)
    path = ReactionPath((Step(step.frames, energies, converged),))
    case = replace(amide, search=PathSearch((path,)))
    with caplog.at_level("INFO"):
        write_profile(tmp_path, case)
    assert "minimum" in caplog.text and "ΔG‡" not in caplog.text and "15.9" not in caplog.text
    assert "15.9" in obstacle(amide) and not obstacle(case)


def softest_with_fixed(case, x):
    """The lowest curvature of U₀ at x, among the motions that change no descriptor."""
    Q = vibrations(x)
    Q = Q @ null_space(case.descriptor.at(np.tile(x, (Q.shape[1], 1))).push(Q.T).T)
    return np.linalg.eigvalsh(Q.T @ hessian(case.system.potential, x) @ Q)[0]


def is_unrestrained(case):
    restraint = case.isomer_restraint
    return restraint is None or not restraint.energy(case.search.frames).any()


def test_an_exchange_of_equivalent_atoms_over_a_barrier_is_a_transition(amide):
    a, b = amide.system.wells
    assert not a.contains(amide.descriptor.at(b.frames).value).any() and is_unrestrained(amide)


def test_with_its_descriptors_fixed_the_molecule_stays_on_the_saddle(amide):
    assert softest_with_fixed(amide, top_of(amide)) > 0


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
    assert_array_equal(stored.search.frames, amide.search.frames)
    assert_array_equal(stored.search.paths[-1].energies, amide.search.paths[-1].energies)
    assert stored.search[1:] == amide.search[1:]

    with files.reading(tmp_path / "system.npz") as (meta, arrays):
        del meta["paths"], arrays["path_energies"]
    files.write_npz(tmp_path / "system.npz", meta, route=arrays.pop("path_frames"), **arrays)
    assert not load_case(tmp_path).search.paths
    for older in open_case(tmp_path), load_case(tmp_path):  # which is now rewritten
        assert older.search[1:] == amide.search[1:]
        assert_allclose(older.search.paths[0].barriers, amide.search.paths[0].barriers, atol=0.05)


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
    assert softest_with_fixed(case, top_of(case)) > 0
    assert "18.5 kcal/mol" in obstacle(case) and "come within" in obstacle(case)
    path, xi = PathRestraint(case), case.system.wells[0].mean
    for _ in range(30):
        xi = path.ahead[PRODUCT, path.nearest(xi)]
        assert abs(xi[0]) > 1  # its twist goes through π, though 0 is not much further
    assert_allclose(xi, case.system.wells[1].mean)


@pytest.mark.slow
def test_an_amide_that_rotates_along_the_path_is_free_to():
    case = prepared("aryl-amide")
    assert is_unrestrained(case) and softest_with_fixed(case, top_of(case)) > 0


@pytest.mark.slow
def test_a_chair_flips_in_two_steps_through_a_twist_boat_and_gets_twice_the_time():
    case = prepare(*pair("cyclohexane"))
    path = case.search.paths[0]
    assert_allclose(path.energies[path.stationary], [0, 10.6, 5.9, 10.6, 0], atol=0.2)
    assert case.steps == 20_000
    # A twist-boat is symmetric, so an image of the second step leads back to the first chair.
    ends = case.descriptor.at(np.array([path.frames[-1] for path in case.search.paths])).value
    assert len(ends) == 6 and case.system.wells[PRODUCT].contains(ends).all()


@pytest.mark.slow
def test_a_chiral_transition_state_between_enantiomers_has_its_mirror_image_as_a_rival():
    case = prepared("hydrazide")
    tops = np.array([path.highest.frames[path.highest.top] for path in case.search.paths])
    a, b = case.descriptor.at(tops).value[:, 0]  # the axis
    assert abs(a) > 0.4 and b == pytest.approx(-a, abs=0.01)


@pytest.mark.slow
def test_the_saddle_of_an_easy_motion_is_not_taken_for_a_tall_barriers():
    """From the top of this axis's scan, a climb can slide down to where the butyl turns."""
    path = prepared("aryl-imide").search.paths[0]
    assert path.highest.converged and 16 < path.barriers[0] < 17


@pytest.mark.slow
def test_the_window_in_a_twist_boat_shuts_out_the_chairs():
    W = PlaceWindows(prepared("decalin"), 0.6)(map).windows
    ends = np.flatnonzero(W.kappa == 0)
    half = W.centre.shape[1] // 2
    xi = np.arctan2(W.centre[ends, half:], W.centre[ends, :half]) / W.symmetry
    felt = W.height[ends, None] + W.at(*W.offsets(xi))[:, ends]  # by minimum, and then by window
    chair = W.height[ends] < W.height.min() + 1
    assert (felt[chair][:, ~chair] > W.height[ends][~chair] + 3).all()


def test_umbrella_windows_leave_a_methyl_free(amide):
    atoms = PlaceWindows(amide, kT=0.6).dihedrals.atoms
    assert atoms.size and all(amide.molecule.atoms[n].element != "H" for n in atoms.flat)


@pytest.mark.slow
def test_a_path_is_found_where_two_geared_bonds_must_slip():
    """The amide follows any scan of the aryl, so scans of one bond never join the two ends."""
    assert 14 < prepared("chlorobenzamide").search.paths[0].barriers[0] < 20


@pytest.mark.slow
def test_no_descriptor_spans_an_amide_bond_that_only_training_restrains():
    case = prepared("formanilide")
    ((oxygen, carbon, _, _),) = case.isomer_restraint.descriptor.atoms
    beyond = {oxygen} | {n for n in BondGraph(case.molecule).neighbours[carbon] if n > 11}
    assert len(beyond) == 2 and not beyond & set(case.descriptor.atoms.flat)
