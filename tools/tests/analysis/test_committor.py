"""The ranking of descriptors by what they tell of the committor."""

import numpy as np
import pytest
from scipy.special import expit

from descriptors import Dihedrals, wrap
from diffsim_tools.analysis.committor import rank
from diffsim_tools.analysis.paths import tally


def test_the_ranking_tells_a_cause_from_its_copy_its_helper_and_noise():
    rng, angles = np.random.default_rng(0), Dihedrals([(0, 1, 2, 3)] * 4, 4)
    angles.symmetry = np.array([1.0, 1.0, 2.0, 1.0])
    noise, helper, cause = rng.uniform(-np.pi, np.pi, (3, 600))
    xi = np.column_stack([noise, wrap(2 * cause + rng.normal(0, 0.6, 600)), cause, helper])
    q = expit(8 * np.sin(2 * cause) + 3 * np.cos(helper))
    counts = tally((rng.random((600, 2)) < q[:, None]).astype(int))
    first, copy, *rest = rank(angles, xi, counts, np.arange(600) % 40)
    helps, idle = sorted(rest, key=lambda r: -r.descriptor)
    assert (first.descriptor, copy.descriptor) == (2, 1) and not copy.tied
    assert 0.4 < first.information.value < 0.75 and 0.005 < first.information.error < 0.05
    assert helps.added.value > 0.08
    assert max(copy.added.value, idle.added.value, idle.information.value) < 0.02


@pytest.mark.parametrize("seed", range(3))
def test_two_dihedrals_about_one_bond_that_tie_keep_the_order_of_the_run(seed):
    rng, angles = np.random.default_rng(seed), Dihedrals([(0, 1, 2, 3), (4, 2, 1, 0)], 5)
    turn = rng.uniform(-1, 1, (300, 1))
    counts = tally((rng.random((300, 2)) < expit(5 * turn)).astype(int))
    xi = turn + rng.normal([0, 2], 0.05, (300, 2))
    first, second = rank(angles, xi, counts, np.arange(300) % 30)
    assert first.descriptor == 0 and second.tied
