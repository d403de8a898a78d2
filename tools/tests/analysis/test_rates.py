import math
from types import SimpleNamespace

import numpy as np
import pytest
from barriers import Curve, on_a_line, on_the_hill
from numpy.testing import assert_allclose

from diffsim_tools.analysis.basins import committors, find_states
from diffsim_tools.analysis.lifetimes import duration
from diffsim_tools.analysis.mixing import closure_warnings, overlap_warnings
from diffsim_tools.analysis.rates import eyring
from diffsim_tools.analysis.samples import Samples
from diffsim_tools.analysis.windows import Windows, on_circles


def test_fluxes_join_as_currents_do():
    flux = np.zeros((4, 4))
    flux[0, 1], flux[0, 2], flux[2, 3], flux[3, 1] = 1, 6, 3, 2  # a direct way, and three in series
    q, total = committors(1e-200 * (flux + flux.T))
    assert_allclose(q, [0, 1, 1 / 6, 1 / 2])
    assert_allclose(total, 2e-200)


def test_eyring():
    assert eyring(math.log(6.2510e12), 300) == pytest.approx(0, abs=1e-4)
    assert eyring(0, 298.15) == pytest.approx(17.45, abs=0.01)


def test_a_time_is_in_the_unit_that_a_person_would_use():
    times = 2.5e-9, 0.99e-3, 0.999e-3, 90, 3e5, 3.2e12
    words = "2.5 ns", "990 µs", "1 ms", "1.5 minutes", "3.5 days", "1e+05 years"
    assert tuple(map(duration, times)) == words


@pytest.mark.parametrize("heaviest", [0, 1])  # one frame's weight, over that of the state's others
def test_a_state_between_the_wells_is_found(heaviest):
    case, rng = on_the_hill()[0], np.random.default_rng(0)
    x = rng.uniform([-1.25, -1.5], [1.25, 1.5], (20_000, 2))
    u = -case.system.potential.energy(x)[None] / 0.596  # a bias that is exactly flat
    (between,) = np.nonzero((np.abs(x) < 0.3).all(axis=1))
    u[0, between[0]] = np.log(np.exp(u[0, between[0]]) + heaviest * np.exp(u[0, between]).sum())
    states, state = find_states(case, Samples(x, x, u, np.arange(len(x)) % 8))
    assert states.count == 3
    assert list(states.of(np.array([[-1.0, 0], [1, 0], [0, 0], [0.58, 0]]))) == [0, 1, 2, -1]
    assert (state[(np.abs(x) < 0.2).all(axis=1)] == 2).all()


def test_an_intermediate_is_no_part_of_a_well_for_a_saddle_that_seems_only_3_kT_lower():
    x = np.random.default_rng(0).uniform(-1.3, 1.3, (20_000, 1))
    u = -np.interp(x[:, 0], np.linspace(-1.5, 1.5, 7), [15, 0, 15, 5, 12, 0, 15])[None]
    states = find_states(on_a_line(Curve(0)), Samples(x, x, u, np.arange(len(x)) % 8))[0]
    assert list(states.of(np.array([[-1.0], [1], [0]]))) == [0, 1, 2]


def test_a_shallow_basin_halfway_is_in_no_core():
    curve = Curve(30, 0, -60, 0, 30, 0, 0)
    x = np.random.default_rng(0).uniform(-1.3, 1.3, (20_000, 1))
    u = -(0.5 * curve.energy(x) + 0.9 * np.exp(-8 * x[:, 0] ** 2))[None] / 0.596
    states = find_states(on_a_line(curve), Samples(x, x, u, np.arange(len(x)) % 8))[0]
    assert list(states.of(np.array([[-1.0], [1], [-0.4], [0], [0.4]]))) == [0, 1, -1, -1, -1]


def turned_by(xi):
    """Frames of four atoms for each dihedral, with the angles of (frames, dihedrals)."""
    fixed = np.broadcast_to([1, 0, 0, 0, 0, 0, 0, 0, 1], (*xi.shape, 9))
    return np.dstack([fixed, np.cos(xi), np.sin(xi), xi**0]).reshape(len(xi), -1)


def test_a_window_claims_no_frame_beyond_a_barrier_that_it_is_blind_to():
    """Two windows differ in a dihedral that only the first is bounded in."""
    middle, one, zero = np.array([[0, 0], [0, math.pi]]), np.ones(2), np.zeros(2)
    bound = 0.01 * np.array([[1, 1, 1, 1], [1, 0, 1, 0]])
    parts = on_circles(middle, one), 0 * bound, bound, zero, zero, zero, zero
    W = Windows(np.arange(8).reshape(2, 4), one, *parts)
    xi = np.random.default_rng(0).normal(middle, 0.1, (100, 2, 2)).reshape(-1, 2)
    claimed = W.truncated(turned_by(xi)).tocoo()
    assert claimed.col.tolist() == list(range(200)) and (claimed.row == claimed.col % 2).all()
    assert_allclose(claimed.data, W.tiled(100).energy(xi), atol=1e-9)


@pytest.mark.parametrize("allowed", [False, True])
def test_a_window_that_allows_a_well_and_never_reaches_it_is_noticed(allowed):
    x = np.random.default_rng(0).normal(np.arange(8), 0.5, (500, 8)).ravel()
    u = 2 * (x - np.arange(8)[:, None]) ** 2
    u[7] = np.minimum(u[7], u[0] - 5) if allowed else u[7]
    samples = Samples(x[:, None], x[:, None], u, np.arange(4000) // 500, np.zeros(8))
    W = SimpleNamespace(kappa=np.array([0, *[4] * 6, 0]))
    assert bool(closure_warnings(W, samples)) == allowed


def test_windows_in_two_minima_do_not_swap():
    middle, one, zero = np.array([[0], [0.6], [1.2], [1.2], [3]]), np.ones(1), np.zeros(5)
    kappa, none = np.array([0, 9, 0, 0, 0]), np.zeros((5, 2))
    W = Windows(np.arange(4)[None], one, on_circles(middle, one), none, none, kappa, *[zero] * 3)
    assert W.joined().tolist() == [True, True, True, False]


def test_the_force_of_windows():
    rng, symmetry = np.random.default_rng(0), np.array([1.0, 2, 3])
    middle, vectors = rng.uniform(-3, 3, (4, 3)), rng.uniform(0, 1, (2, 4, 6))
    parts = on_circles(middle, symmetry), *vectors, *rng.uniform(5, 20, (4, 4))
    W = Windows(np.zeros((3, 4), int), symmetry, *parts)
    xi, v = np.tile(middle, (2, 1)) + rng.normal(0, 0.3, (8, 3)), rng.normal(size=(8, 3))
    both = W.tiled(2)
    change = (both.energy(xi + 1e-6 * v) - both.energy(xi - 1e-6 * v)) / 2e-6
    assert_allclose((both.gradient(xi) * v).sum(axis=1), change, rtol=1e-6)
    assert_allclose(W.at(*W.offsets(xi))[np.arange(8), np.arange(8) % 4], both.energy(xi))


@pytest.mark.parametrize(
    ("steps", "sound"),
    [
        ([[0, 1, 2, 3]], True),
        ([[0, 1, 8, 9]], False),
        ([[0, 1, 2], [8, 9]], False),
        ([[0, 1, 8, 9], range(10)], False),  # another path goes round the gap
    ],
)
def test_windows_that_leave_a_gap_are_noticed(steps, sound):
    middle = np.concatenate(steps)
    x = np.random.default_rng(0).normal(middle, 0.5, (200, len(middle))).ravel()
    u = 2 * (x - middle[:, None]) ** 2
    W = SimpleNamespace(kappa=np.concatenate([np.pad(np.full(len(s) - 2, 4), 1) for s in steps]))
    assert (
        overlap_warnings(W, Samples(x[:, None], x[:, None], u, 0 * x, 0 * u[:, 0])) == []
    ) == sound
