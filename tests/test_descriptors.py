"""Distances, angles and dihedrals."""

import numpy as np
import pytest
from finite_differences import assert_derivatives
from numpy.testing import assert_allclose

from descriptors import Angles, Dihedrals, Distances, wrap
from potentials import Composed, Harmonic

rng = np.random.default_rng(0)


@pytest.mark.parametrize("kind, width", [(Distances, 2), (Angles, 3), (Dihedrals, 4)])
@pytest.mark.parametrize("seed", range(15))
def test_internal_coordinates(kind, width, seed):
    zigzag = np.array([[0, 0, 0], [1, 1, 0], [2, 0, 0], [3, 0.5, 1], [4, 1.5, 0]]).ravel()
    x = zigzag + np.random.default_rng(seed).uniform(-0.2, 0.2, (3, 15))
    U = Composed(Harmonic([1, 2], [0.3, -1]), kind([range(width), range(1, width + 1)], 5))
    assert_derivatives(U, x)


def test_dihedral_sign_and_range():
    # Seen along the axis, the far bond is a quarter turn clockwise of the near one.
    x = np.array([[1.0, 0, 0, 0, 0, 0, 0, 0, 1, 0, 1, 1]])
    assert_allclose(Dihedrals([range(4)], 4).at(x).value, np.pi / 2)
    assert_allclose(wrap(np.array([np.pi, -np.pi, 4, -0.1])), [np.pi, np.pi, 4 - 2 * np.pi, -0.1])
    with pytest.raises(ValueError, match="from 0 to 3"):
        Dihedrals([range(1, 5)], 4)


def test_a_straight_angle_has_finite_forces():
    U = Composed(Harmonic([100], [np.pi]), Angles([range(3)], 3))
    x = np.array([[0.0, 0, 0, 1, 0, 0, 2, 0, 0]])
    assert_allclose(U.gradient(x), 0, atol=1e-12)
    v = rng.normal(size=x.shape)
    assert_allclose(U.hvp(x, v), U.gradient(x + 1e-4 * v) / 1e-4, rtol=1e-2, atol=1)
