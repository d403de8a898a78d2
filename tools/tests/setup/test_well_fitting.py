"""The wells of two structures, from unbiased frames."""

import numpy as np
import pytest
from helpers import TOOLS

from descriptors import Coordinates
from diffsim_tools import InputError
from diffsim_tools.molecules.pairs import load_pair
from diffsim_tools.setup.prepare import prepare
from diffsim_tools.setup.well_fitting import own_wells

MINIMA = np.array([[-1.0], [1.0]])


def frames(*strayed):
    """Of each well, with that share in the other."""
    rng = np.random.default_rng(0)
    sides = [np.where(rng.random((500, 1)) < share, -1, 1) for share in strayed]
    return [rng.normal(x * side, 0.1) for x, side in zip(MINIMA, sides, strict=True)]


@pytest.mark.parametrize("shares", [(0.33, 0.15), (0, 0.1)])
def test_a_replica_that_escapes_over_a_low_barrier_is_left_out(shares):
    for well, x in zip(own_wells(frames(*shares), MINIMA, Coordinates(), 32), MINIMA, strict=True):
        assert abs(well.mean - x) < 0.02 and not well.contains(x[None] / 2)[0]


def test_one_that_escapes_to_a_third_state_is_left_out_too():
    reactant, product = frames(0, 0)
    product[:100] += 2
    _, well = own_wells([reactant, product], MINIMA, Coordinates(), 32, [[], [np.array([2.0])]])
    assert len(well.frames) == 400 and not well.contains(np.array([[1.5]]))[0]
    with pytest.raises(InputError, match="product is not stable"):
        own_wells([reactant, product + 2], MINIMA, Coordinates(), 32, [[], [np.array([2.0])]])


@pytest.mark.slow
def test_the_shallow_well_of_an_e_ester_ends_short_of_its_barrier():
    pytest.importorskip("rdkit")
    case = prepare(
        *load_pair(*(TOOLS / "benchmarks/pairs" / "methyl-acetate" / f"{end}.sdf" for end in "ab"))
    )
    well, saddles = case.system.wells[1], np.array([s.frames[s.top] for s in case.search.steps])
    top = np.abs(case.descriptor.at(saddles).value).min()
    assert np.abs(case.descriptor.at(well.frames).value).max() < top
    assert not well.contains(np.array([[-top], [top]]) / 2).any()


def test_wells_that_mix_freely_are_one():
    with pytest.raises(InputError, match="same well"):
        own_wells(frames(0.5, 0.5), MINIMA, Coordinates(), 32)
