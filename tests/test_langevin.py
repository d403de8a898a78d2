"""The integrator and its noise."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import kstest
from small_systems import model_points

from array_module import place, standard_normal
from diffsim import BlowUp, Langevin
from langevin import KB, simulate
from potentials import Harmonic, MuellerBrown


def test_energy_is_conserved_without_friction():
    U, dynamics = MuellerBrown(), Langevin(np.array([0.1, 0.2]), 300, friction=0)
    rng, x = np.random.default_rng(0), model_points(2)
    p, energies = dynamics.launch(rng, len(x)), []
    for noise in dynamics.noise(rng, 3000, len(x)):
        moved, later = dynamics.step(U, x, p, noise)
        energies.append(U.energy(x) + (((p + later) / 2) ** 2 / (2 * dynamics.masses)).sum(axis=1))
        x, p = moved, later
    assert np.ptp(energies, axis=0).max() < 0.02  # of some 10 kcal/mol that change hands


def test_boltzmann_statistics_in_a_harmonic_well():
    k, dynamics = np.array([0.5, 2.0]), Langevin(np.array([0.1, 1.0]), 300, friction=10)
    runs = simulate(
        Harmonic(k, [1, 2]), dynamics, np.zeros((1000, 2)), 3000, np.random.default_rng(0)
    )
    z = (np.array([frames[-1] for frames in runs][5:]) - [1, 2]) * np.sqrt(k / (KB * 300))
    assert_allclose(z.var(axis=(0, 1)), 1, rtol=0.04)
    assert kstest(z[-1].ravel(), "norm").pvalue > 0.01


def test_units_give_the_period_of_a_spring():
    # 1 g/mol on 1 kcal/mol/Å² = 4.184e-4 g/mol/fs² swings in 2π/√4.184e-4 = 307.2 fs.
    x, p, dynamics = np.ones((1, 1)), np.zeros((1, 1)), Langevin(np.ones(1), 300, 0)
    frames, _ = dynamics.run(Harmonic([1], [0]), x, p, 400, np.random.default_rng(0))
    assert 100 + frames[100:].argmax() + 1 == 307


def test_noise_is_gaussian_and_independent():
    z = standard_normal(np, np.random.default_rng(0), (2, 50_001))
    assert z.dtype == np.float32 and kstest(z.ravel(), "norm").pvalue > 0.01
    assert abs(np.corrcoef(z)[0, 1]) < 0.02 and abs(np.corrcoef(z**2)[0, 1]) < 0.02


def test_launch_temperature():
    p = Langevin(np.full(2, 0.1), 10, 0.1, 300).launch(np.random.default_rng(0), 20_000)
    assert_allclose((p**2).mean() / 0.1 / KB, 300, rtol=0.03)
    assert not Langevin(np.full(2, 0.1), 10, 0.1, 0).launch(np.random.default_rng(0), 5).any()


def test_a_blow_up_names_its_step():
    U, dynamics = place((Harmonic([1e6], [0]), Langevin(np.ones(1), 300, 1)), np)
    with pytest.raises(BlowUp, match=r"step 1\d$"):
        list(simulate(U, dynamics, np.ones((2, 1), np.float32), 500, np.random.default_rng(0)))
