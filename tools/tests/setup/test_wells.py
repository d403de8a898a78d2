"""The wells of two structures, from unbiased frames."""

import numpy as np
import pytest

from descriptors import Coordinates
from diffsim_tools import InputError
from diffsim_tools.setup.prepare import _wells_of

MINIMA = np.array([[-1.0], [1.0]])


def frames(*strayed):
    """Of each well, with that share in the other."""
    rng = np.random.default_rng(0)
    sides = [np.where(rng.random((500, 1)) < share, -1, 1) for share in strayed]
    return [rng.normal(x * side, 0.1) for x, side in zip(MINIMA, sides, strict=True)]


def test_a_replica_that_strays_over_a_low_barrier_is_left_out():
    for well, x in zip(
        _wells_of(frames(0.33, 0.15), MINIMA, Coordinates(), 32), MINIMA, strict=True
    ):
        assert abs(well.mean - x) < 0.02 and not well.contains(-x[None])[0]


def test_wells_that_mix_freely_are_one():
    with pytest.raises(InputError, match="same well"):
        _wells_of(frames(0.5, 0.5), MINIMA, Coordinates(), 32)
