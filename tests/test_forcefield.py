"""The force field: its derivatives and symmetries."""

import numpy as np
import pytest
from finite_differences import assert_derivatives
from numpy.testing import assert_allclose
from small_systems import all_round_the_plane, periodic_bias

from array_module import place
from descriptors import Dihedrals, wrap
from diffsim import Langevin
from forcefield import ForceField, Parameters
from langevin import KB
from potentials import Sum, biased

TERMS = [["bonds"], ["angles"], ["torsions"], ["cmaps", "cmap_tables"], ["pairs"]]


@pytest.mark.parametrize("tables", TERMS, ids=lambda tables: tables[0])
def test_term_derivatives(tables, alanine, frames):
    term = Parameters(22, **{name: getattr(alanine.parameters, name) for name in tables})
    assert_derivatives(ForceField(term), frames)


def test_torsions_with_any_phase(alanine, frames):
    torsions = alanine.parameters.torsions + [0, 0, 0, 0, 0, 0, 0.4]
    U, phi = ForceField(Parameters(22, torsions=torsions)), Dihedrals(torsions[:, :4], 22)
    k, n, delta = torsions[:, 4:].T
    assert_allclose(U.energy(frames), (k * (1 + np.cos(n * phi.at(frames).value - delta))).sum(1))
    assert_derivatives(U, frames)


def test_hessian_is_symmetric_and_net_force_and_torque_vanish(alanine, frames):
    U, x = biased(ForceField(alanine.parameters), periodic_bias()), all_round_the_plane(frames)
    u, v = np.random.default_rng(0).normal(size=(2, *x.shape))
    assert_allclose((u * U.hvp(x, v)).sum(axis=1), (v * U.hvp(x, u)).sum(axis=1), rtol=1e-9)
    g = U.gradient(x).reshape(len(x), 22, 3)
    assert_allclose(g.sum(axis=1), 0, atol=1e-8)
    assert_allclose(np.cross(x.reshape(g.shape), g).sum(axis=1), 0, atol=1e-8)


def test_sharing_dihedrals_with_the_bias_changes_nothing(alanine, frames):
    shared, plain = (
        biased(ForceField(alanine.parameters), periodic_bias()),
        Sum(ForceField(alanine.parameters), periodic_bias()),
    )
    assert_allclose(shared.gradient(frames), plain.gradient(frames), atol=1e-10)


def test_float32_holds_its_temperature(alanine, alanine_wells):
    bath = Langevin(alanine.masses.repeat(3), 300, friction=5)
    U, bath, x = place(
        (biased(ForceField(alanine.parameters), periodic_bias()), bath, alanine_wells[0].frames), np
    )
    rng, temperatures = np.random.default_rng(0), []
    p = bath.launch(rng, len(x))
    for _ in range(30):
        path, p = bath.run(U, x, p, 50, rng)
        x = path[-1]
        temperatures.append((p**2 / bath.masses).mean() / KB)
    assert p.dtype == U.hvp(x, p).dtype == np.float32
    assert_allclose(np.mean(temperatures[10:]), 300, rtol=0.05)


def test_the_wells_are_beta_and_c7ax(alanine_wells):
    means = np.array([well.mean[:2] for well in alanine_wells])
    assert np.abs(wrap(means - [(-2.2, 2.2), (1.3, -0.95)])).max() < 0.7
