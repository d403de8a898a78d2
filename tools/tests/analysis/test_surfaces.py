"""The sides of ΔF, and the barrier between them."""

from dataclasses import replace

import numpy as np
import pytest
from barriers import wells_at
from helpers import FIXTURES

from descriptors import wrap
from diffsim_tools.analysis.bins import View
from diffsim_tools.analysis.sides import Range, delta_f, sides
from diffsim_tools.analysis.surfaces import BINS, barriers, basins_of
from diffsim_tools.runs import storage
from diffsim_tools.states import NEITHER, PRODUCT, REACTANT


@pytest.fixture(scope="module")
def case():
    return storage.load_case(FIXTURES / "format1/alanine")


def test_the_barrier_is_the_lowest_round_the_circle(case):
    view, F = View.of(case, over=[0]), np.zeros(BINS)
    reactant, product = view.well_bins(BINS)
    F[(reactant + product) // 2], F[product + 5] = 9, 6
    label = basins_of(view, F, kT=1).label
    assert barriers(view, F, kT=1) == (6, 6)
    assert label[[product + 4, product + 6, 0]].tolist() == [PRODUCT, REACTANT, REACTANT]
    F[product + 5] = F[(reactant + product) // 2] = np.nan
    assert barriers(view, F, kT=1) == (None, None)


@pytest.mark.parametrize(
    "saddles, owner, forward",
    [((6, 6), NEITHER, 6), ((5, 6), NEITHER, 6), ((9, 9), NEITHER, 8), ((3, 6), REACTANT, 7)],
)
def test_a_third_basin_counts_for_a_well_only_if_it_is_far_easier_to_reach(
    saddles, owner, forward, case, monkeypatch
):
    # As butane's anti form lies between its gauche forms, which are equal by symmetry.
    monkeypatch.setattr(View, "well_bins", lambda *_: np.array([8, 40]))
    view, F = View.of(case, over=[0]), np.full(BINS, 2.0)
    F[[0, 8, 24, 40]], F[[16, 32]] = [8, 0, -1, 0], saddles
    basins = basins_of(view, F, kT=1)
    side = basins.sides()[basins.label]
    assert side[24] == owner and barriers(view, F, kT=1)[0] == forward
    assert (abs(delta_f(np.exp(-F), side, kT=1)) < 0.01) == (owner == NEITHER)


def test_a_thinly_sampled_well_keeps_its_frames(case):
    rng, ends = np.random.default_rng(0), np.array([well.mean for well in case.system.wells])
    side = (np.arange(3150) >= 3000).astype(int)
    xi = wrap(ends[side] + rng.normal(0, 0.3, (len(side), ends.shape[1])))
    assert (sides(case, None, xi, np.ones(len(xi))).of(xi) == side).all()


@pytest.fixture
def ring(case):
    """A case whose wells differ in four descriptors, and frames around those and a third state,
    which is nearer to the product."""
    places = np.array([[0.0, 0, 0, 0], [2, 2, 2, 2], [2, 2, 2, 3.3]])
    system = replace(case.system, wells=wells_at(places[:2], 0.15))
    state = np.repeat([REACTANT, PRODUCT, NEITHER], [2000, 1000, 6000])
    xi = np.random.default_rng(0).normal(places[state], 0.12)
    return replace(case, system=system, labels=tuple("abcd")), xi, state


def test_another_conformer_does_not_count_for_the_well_that_it_is_nearer_to(ring):
    case, xi, state = ring
    found = sides(case, None, xi, weights := np.ones(len(xi)))
    assert (found.of(xi) == state).all() and not found.warnings
    assert delta_f(weights, found.of(xi), kT=1) == pytest.approx(np.log(2))


def test_a_well_that_was_hardly_visited_gives_no_delta_f_unless_a_range_is_given(ring):
    case, xi, state = ring
    xi = np.concatenate([xi[state != PRODUCT], xi[state == PRODUCT][:3]])
    (warning,) = sides(case, None, xi, np.ones(len(xi))).warnings
    assert "product's well was hardly visited" in warning
    assert not sides(case, Range(0, 1, 3), xi, np.ones(len(xi))).warnings
