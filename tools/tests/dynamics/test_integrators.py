"""The dynamics of sampling may be as odd as it likes, but must keep the Boltzmann distribution."""

import numpy as np
from helpers import FIXTURES
from numpy.testing import assert_allclose

from diffsim_tools.dynamics.integrators import PHASE, Baoab, for_sampling
from diffsim_tools.runs.storage import load_case
from langevin import KB, TIME_UNIT
from potentials import Harmonic


def test_a_long_step_keeps_the_spread_of_a_stiff_spring():
    U, dynamics = Harmonic([1.0], [0.0]), Baoab(np.ones(1), 300, 3, time_step=1.5 * TIME_UNIT)
    x, rng = np.zeros((2000, 1)), np.random.default_rng(0)
    frames, _ = dynamics.run(U, x, x, 150, rng)
    assert_allclose(frames[50:].var(), KB * 300, rtol=0.02)


def test_masses_that_couple_two_atoms_leave_their_positions_independent():
    k, S = np.array([1.0, 2, 3, 4, 2, 1]), np.array([[1, 0.6], [0.6, 0.8]])
    dynamics = Baoab(np.ones(6), 300, 10, time_step=0.5 * TIME_UNIT, S=S)
    x, rng = np.zeros((1000, 6)), np.random.default_rng(0)
    frames, _ = dynamics.run(Harmonic(k, np.zeros(6)), x, x, 400, rng)
    scaled = frames[200:].reshape(-1, 6) * np.sqrt(k / (KB * 300))
    assert_allclose(np.cov(scaled.T), np.eye(6), atol=0.04)


def test_the_masses_suit_the_step_and_a_whole_molecule_is_light():
    system = load_case(FIXTURES / "format1/alanine").system
    dynamics = for_sampling(system, 300, molecule=True)
    S, x = dynamics.S, system.wells[1].frames[-1].astype(float)
    rows = np.kron(S, np.eye(3))
    omega2 = np.linalg.eigvalsh(system.potential.hvp(np.tile(x, (66, 1)), rows) @ rows).max()
    assert_allclose(np.sqrt(omega2) * dynamics.time_step / TIME_UNIT, PHASE, rtol=0.1)
    M = np.linalg.inv(S @ S)
    assert M.sum() < system.dynamics.masses[::3].sum() / 3
