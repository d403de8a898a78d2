"""Step control and force matching."""

import numpy as np
from numpy.testing import assert_allclose
from small_systems import Recorder, grid_bias, model_points, network_bias

from mlp import Adam
from step_control import MATCHING_LENGTH, Step, match_forces


def test_force_matching_sets_out_along_the_gradient():
    f, rng, recorder = network_bias().f, np.random.default_rng(0), Recorder()
    xi, v = model_points(5, 500), rng.normal(size=(500, 5))
    match_forces(f, recorder, xi, v, 3.0 * MATCHING_LENGTH, 120, rng)
    scale = 3.0 / np.sqrt((v**2).mean())
    assert_allclose(sum(recorder.gradients), scale * f.parameter_gradient(xi, v), atol=1e-10)


def test_force_matching_moves_rare_frames_as_far_as_common_ones(monkeypatch):
    f, rng = grid_bias().f, np.random.default_rng(0)
    points, pushes = np.array([[10.0, 10], [30, 35]]), np.array([[1.0, -1], [-1, -1]])
    before = f.gradient(points)
    xi, v = (rows.repeat([19_000, 1000], axis=0) for rows in (points, pushes))
    monkeypatch.setattr("step_control.MATCHING_RATE", 0.05 / (0.2 * MATCHING_LENGTH))
    match_forces(f, Adam(0), xi, v, 0.2 * MATCHING_LENGTH, 40, rng)
    assert_allclose(f.gradient(points) - before, -0.2 * pushes, atol=0.01)


def test_a_step_is_measured_on_every_replica():
    """Rows cycle through 64 replicas, and there are so many that a stride would be 64 too."""
    f, replicas = grid_bias().f, np.linspace([0, 0], [50, 50], 64)
    step, before = (
        Step(f, np.tile(replicas, (2040, 1)), np.random.default_rng(0)),
        f.energy(replicas),
    )
    f.theta[:] *= 2
    assert_allclose(step.size(), before.std(), rtol=0.05)
