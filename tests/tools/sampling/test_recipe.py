"""The recipe's parts, each against a known answer, and `find_bias` as a whole."""

from dataclasses import replace

import numpy as np
import pytest
from diffsim_tools.runs.evaluation import evaluate
from diffsim_tools.sampling.levelling import Rows, fit, least_force_gradient, metric
from diffsim_tools.sampling.recipe import Training, plan, spent
from helpers import DIHEDRALS, Ring, periodic_bias
from numpy.testing import assert_allclose, assert_array_equal

from bias import Bias, Network
from descriptors import Coordinates, Dihedrals
from diffsim import BlowUp, Langevin, Settings, System, Well, fit_wells
from diffsim_tools import InputError, find_bias
from diffsim_tools.case import Case
from diffsim_tools.checks import central_difference
from diffsim_tools.sampling import flights, levelling, pace, strain
from langevin import KB
from mlp import Adam
from potentials import Harmonic


def test_the_least_force_gradient(alanine, frames):
    bias, rng = periodic_bias(), np.random.default_rng(0)
    at, a, g = (
        bias.descriptor.at(frames),
        rng.normal(size=frames.shape),
        alanine.potential.gradient(frames),
    )
    rows = Rows(at.value, metric(at), at.push(g), at.push(a), np.arange(len(frames)) % 2)
    c = np.array([2.0, 5.0])[rows.goal, None] * np.einsum("rii", rows.G).mean() / 5
    theta, w = bias.f.theta.copy(), rng.normal(size=len(bias.f.theta))
    gradient = least_force_gradient(bias.f, rows.xi, rows.G, rows.offsets(0.8, [2.0, 5.0]))

    def misfit(h):
        bias.f.theta[:] = theta + h * w
        return ((bias.gradient(frames) + 0.8 * g - c * a) ** 2).sum() / 2

    assert_allclose(gradient @ w, central_difference(misfit), rtol=1e-5)


def test_levelling_leaves_a_pucker_alone(alanine, alanine_wells, frames):
    assert levelling.puckers(alanine_wells) == [(0, 4)]  # φ, and the methyl about the same bond
    at, g = alanine_wells[0].descriptor.at(frames), alanine.potential.gradient(frames)
    along = at.pull(np.tile([1.0, 0, 0, 0, -1], (len(frames), 1)))
    rest = g - along * ((g * along).sum(axis=1) / (along**2).sum(axis=1))[:, None]
    found = levelling.without_puckers(at.push(g), metric(at), [(0, 4)])
    assert_allclose(found, at.push(rest), atol=1e-8)


def test_levelling_cancels_its_share_of_a_well():
    x, bias = np.linspace(-1, 1, 200, dtype="f4")[:, None], Bias(Network([0], 0.5, [16]))
    rows = Rows(x, np.ones((200, 1, 1), "f4"), 4 * x, 0 * x, np.zeros(200, int))
    fit(
        bias,
        Adam(0),
        rows,
        rows.offsets(0.75, [0, 0]),
        200,
        600,
        np.random.default_rng(0),
        rate=0.03,
    )
    assert_allclose(bias.gradient(x), -3 * x, atol=0.1)


def test_the_strain_gradient(alanine_wells, frames, monkeypatch):
    monkeypatch.setattr(strain, "LIMIT", 0.01)
    rigid = strain.Rigid(Dihedrals(DIHEDRALS[2:3], 22), alanine_wells[0])
    v = np.random.default_rng(0).normal(size=frames.shape)
    numeric = central_difference(
        lambda h: np.maximum(rigid.twist((frames + h * v)[None])[0] - 0.01, 0)
    )
    assert_allclose((rigid.gradient(frames) * v).sum(axis=1), numeric, atol=1e-6)


def test_the_pace_of_two_springs():
    U, dynamics = Harmonic([1.0, 100.0], [0, 0]), Langevin(np.ones(2), 300, 1)
    x = np.random.default_rng(0).normal(size=(5000, 2)) * np.sqrt(KB * 300 / U.k)
    well = Well(x, Coordinates(), 0.9)
    assert_allclose(pace.slowest_period(well, dynamics, molecule=False), 307.2, rtol=0.03)
    quick = pace.quickened(System(U, dynamics, (well, well)), np.full(2, 4.0))
    assert_allclose(quick.time_step, pace.PHASE * 61.4 / (2 * np.pi), rtol=0.03)


def test_tumbling_is_no_swing(alanine, alanine_wells):
    from scipy.spatial.transform import Rotation

    well, dynamics = alanine_wells[1], Langevin(alanine.masses.repeat(3), 300, 1)
    turns = Rotation.random(len(well.frames), 0).as_matrix()
    x = (well.frames.reshape(-1, 22, 3) @ turns + 5 * turns[:, :1]).reshape(well.frames.shape)
    periods = [
        pace.slowest_period(w, dynamics, True) for w in (well, Well(x, well.descriptor, 0.9))
    ]
    assert_allclose(*periods)


class FailsOnTheRight(Harmonic):
    def gradient(self, x):
        return np.where(x > 5, np.nan, super().gradient(x))


def test_a_failed_force_costs_one_replica_and_a_stopped_one_costs_nothing(monkeypatch):
    x = np.array([[0.0], [6.0], [1.0]])
    parts = FailsOnTheRight([1.0], [0.0]), Langevin(np.ones(1), 300, 1), x, np.random.default_rng(0)
    with pytest.raises(BlowUp, match="step 1$"):
        flights.Flight(*parts).advance(10)
    monkeypatch.setattr(flights, "is_fallible", lambda U: True)
    (flight := flights.Flight(*parts)).stop(np.array([False, False, True]))
    frames = np.concatenate([flight.advance(10), flight.advance(10)])
    assert flight.lost.tolist() == [False, True, False] and flight.evaluations == 20 + 10
    assert (frames[:, 1:] == x[1:]).all() and np.ptp(frames[:, 0]) > 0


def ring_training(time_step, budget):
    U, dynamics = Ring(), Langevin(np.full(2, 12.0), 300, 5, time_step=2)
    system = System(U, dynamics, fit_wells(U, dynamics, U.minima, steps=1400, replicas=16))
    recipe, settings = plan(
        system, replace(dynamics, time_step=time_step), 300, 600 * time_step, budget
    )
    return Training(recipe, system, Bias(Network([0, 0], 0.3, [16, 16])), settings)


def test_a_blow_up_shortens_the_step():
    training = ring_training(time_step=32, budget=200_000)
    row = next(training.epochs())
    assert training.recipe.dynamics.time_step < 32 and len(training.progress.history) == 1
    assert np.isfinite(row["bias_change"]) and row["bias_change"] > 0


def test_it_stops_within_its_budget():
    training = ring_training(time_step=2, budget=40_000)
    rows = list(training.epochs())
    assert rows[0]["levelling"] and not rows[-1]["levelling"] and not training.recipe.crossed
    assert 20_000 < spent(training.progress) <= 40_000


@pytest.mark.slow
def test_find_bias_crosses_both_ways_at_any_scale():
    U = Ring(length=20.0, height=0.1)
    found = find_bias(U, U.minima, temperature=30, masses=[3, 3])
    case = Case("ring", found.system, ("x", "y"), (0, 1), 2000)
    biased, unbiased = (evaluate(case, b, Settings(2000, 0, 100), map) for b in (found.bias, None))
    assert min(side.arrived.mean() for side in biased) >= 0.9 and found.force_evaluations < 2e6
    assert max(side.arrived.mean() for side in unbiased) <= 0.05
    assert found.system.dynamics.temperature == 30
    assert_array_equal(found.system.dynamics.masses, [3, 3])


@pytest.mark.parametrize(
    "change, cause",
    [
        ({"minima": [(0, 0)] * 3}, "two `minima`"),
        ({"minima": [(1, 0), (1, 0)]}, "same point"),
        ({"minima": [(1, 0), (1.05, 0)]}, "same place"),
        ({"masses": [1, 2, 3]}, "shapes"),
        ({"temperature": -1}, "above zero"),
        ({"potential": object()}, "no energy"),
    ],
)
def test_find_bias_refuses(change, cause):
    with pytest.raises(InputError, match=cause):
        find_bias(**{"potential": Ring(), "minima": Ring().minima, **change})
