"""The walls of a reaction."""

import numpy as np
from diffsim_tools.molecules.walls import Overshoot, Walls
from numpy.testing import assert_allclose

from descriptors import Distances
from diffsim_tools import check_derivatives


def test_walls_act_only_past_their_limits():
    walls = Walls(Overshoot([[1, 0], [1, 1]], [1.5, 3.0], 10), Distances([(0, 1), (1, 2)], 3))
    x = np.array([[0, 0, 0, a, 0, 0, a, b, 0] for a, b in [(1, 1), (1, 2.5), (2.5, 1.5)]], float)
    assert_allclose(Walls.from_json(walls.to_json()).energy(x), [0, 1.25, 10])
    assert max(check_derivatives(walls, x).values()) < 1e-6


def test_a_wall_on_the_shorter_distance_and_one_from_below():
    f = Overshoot([[1, 1], [-1, 0]], [1.4, -0.9], 10, powers=[-8, 1])
    walls = Walls(f, Distances([(0, 1), (1, 2)], 3))
    x = np.array(
        [[0, 0, 0, a, 0, 0, a, b, 0] for a, b in [(1, 9), (2, 9), (0.5, 2), (2, 2)]], float
    )
    expected = [0, 5 * 0.6**2, 5 * 0.4**2, 5 * (2 ** (7 / 8) - 1.4) ** 2]
    assert_allclose(Walls.from_json(walls.to_json()).energy(x), expected, atol=1e-4)
    assert max(check_derivatives(walls, x).values()) < 1e-6
