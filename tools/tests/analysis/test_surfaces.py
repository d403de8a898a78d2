"""The sides of ΔF and the pass between them."""

import numpy as np
import pytest
from helpers import FIXTURES

from descriptors import wrap
from diffsim_tools.analysis.bins import View
from diffsim_tools.analysis.sides import sides
from diffsim_tools.analysis.surfaces import BINS, Grid, delta_f
from diffsim_tools.runs import storage
from diffsim_tools.states import NEITHER, REACTANT


def test_flooding_finds_the_lowest_pass_round_the_circle():
    grid = Grid(View.of(storage.load_case(FIXTURES / "format1/alanine"), over=[0]))
    reactant, product = grid.wells
    F = np.zeros(BINS)
    F[(reactant + product) // 2], F[product + 5] = 9, 6
    owner, level = grid.flood(F, kT=1)
    assert level == 6 and owner[[product + 4, product + 6, 0]].tolist() == [1, 0, 0]
    F[product + 5] = F[(reactant + product) // 2] = np.nan
    assert np.isnan(grid.flood(F, kT=1)[1])


@pytest.mark.parametrize(
    "passes, owner, forward",
    [((6, 6), NEITHER, 6), ((5, 6), NEITHER, 6), ((9, 9), NEITHER, 8), ((3, 6), REACTANT, 7)],
)
def test_a_third_basin_counts_for_a_well_only_if_it_is_far_easier_to_reach(passes, owner, forward):
    # As butane's anti form lies between its gauche forms, which are equal by symmetry.
    grid = Grid(View.of(storage.load_case(FIXTURES / "format1/alanine"), over=[0]))
    grid.wells, F = [8, 40], np.full(BINS, 2.0)
    F[[0, 8, 24, 40]], F[[16, 32]] = [8, 0, -1, 0], passes
    side, _ = grid.flood(F, kT=1)
    assert side[24] == owner and grid.barriers(F, kT=1)["barrier_forward"] == forward
    assert (abs(delta_f(np.exp(-F), side, kT=1)) < 0.01) == (owner == NEITHER)


def test_a_thinly_sampled_well_keeps_its_frames():
    case = storage.load_case(FIXTURES / "format1/alanine")
    rng, ends = np.random.default_rng(0), np.array([well.mean for well in case.system.wells])
    side = (np.arange(3150) >= 3000).astype(int)
    xi = wrap(ends[side] + rng.normal(0, 0.3, (len(side), ends.shape[1])))
    side_of, _ = sides(case, None, xi, np.ones(len(xi)), kT=1)
    assert (side_of(xi) == side).all()
