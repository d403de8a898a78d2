"""`find_bias`: the recipe for a script's own potential."""

import pytest
from helpers import Ring
from numpy.testing import assert_array_equal

from diffsim import Settings
from diffsim_tools import InputError, find_bias
from diffsim_tools.case import Case
from diffsim_tools.training.evaluation import evaluate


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
