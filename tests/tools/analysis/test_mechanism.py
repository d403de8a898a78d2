import json

import numpy as np
import pytest
from barriers import CALLS, Bond, Curve, on_a_line, on_the_hill, stretching
from committors import PARTING, three_holes, upper_share_by_counting
from diffsim_tools.runs.mechanism import report
from diffsim_tools.sampling.states import States
from scipy.special import expit

from bias import Bias
from descriptors import Dihedrals, wrap
from diffsim_tools.analysis import mechanism
from diffsim_tools.analysis.channels import Channel, Ruler, stays, with_shares
from diffsim_tools.analysis.committor import rank
from diffsim_tools.analysis.mechanism import study
from diffsim_tools.figures.mechanism import draw_mechanism
from diffsim_tools.sampling.aimless import Paths
from diffsim_tools.sampling.shooting import tally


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
    assert 0.4 < first.information < 0.75 and 0.005 < first.error < 0.05
    assert helps.added > 0.08 and copy.added < 0.02 and idle.added < 0.02 > idle.information


def test_an_intermediate_is_reported_with_both_its_barriers_and_no_shares():
    # U = 40 x² (x² − 1)² has a well at 0 too, and barriers of 5.9 at ±0.58.
    U = np.array([40, 0, -80, 0, 40, 0, 0])
    case = on_a_line(Curve(*U), friction=50)
    found = report(study(case, Bias(Curve(*-0.9 * U)), case.system.dynamics, 0.02, steps=200))
    assert abs(found["undecided_gather_at"][0]) < 0.1 and "intermediate" in found["summary"][3]
    left, right = sorted(found["channels"], key=lambda c: c["descriptors"])
    assert left["joins"] == ["reactant", "neither"] and right["joins"] == ["product", "neither"]
    assert [*left["descriptors"], *right["descriptors"]] == pytest.approx([-0.58, 0.58], abs=0.08)
    assert left["share"] is None and left["barrier"] == pytest.approx(5.9 - 0.6, abs=0.5)
    assert {state["committor"] for state in found["transition_states"]} == {None}


def test_a_bias_that_leads_over_a_hill_does_not_hide_the_intermediate_beside_it(monkeypatch):
    # As a ring may be pressed flat, where it would rather pass through a twist-boat.
    monkeypatch.setattr(mechanism, "BINS", 4)
    case, bias = on_the_hill()
    found = report(study(case, bias, case.system.dynamics, 0.05, steps=600))
    assert {channel["joins"][1] for channel in found["channels"]} == {"neither"}
    assert abs(found["undecided_gather_at"][0]) < 0.15


def test_a_reaction_whose_forces_sometimes_fail(tmp_path):
    case, bias = stretching(Bond(fails_every=1000))
    CALLS.clear()
    m = study(case, bias, case.system.dynamics, effort=0.02)
    found = json.loads(json.dumps(report(m), allow_nan=False))
    assert found["ranking"][0]["atoms"] == [0, 1] and "that training took" in found["summary"][1]
    assert found["force_evaluations"] == pytest.approx(len(CALLS), rel=0.15)
    assert found["failed_forces"] > found["shots"]["lost"] > 0 and "lost" in found["summary"][3]
    lengths = [state["descriptors"][0] for state in found["transition_states"]]
    assert lengths and np.abs(np.array(lengths) - 1.5).max() < 0.08
    draw_mechanism(m, tmp_path / "mechanism.png")
    assert (tmp_path / "mechanism.png").stat().st_size > 10_000


@pytest.mark.slow
def test_shares_are_those_of_unbiased_transitions_though_the_bias_favours_one(monkeypatch):
    monkeypatch.setattr(mechanism, "BINS", 4)
    case, bias = three_holes(friction=20, tilt=0.6)
    counted, _ = upper_share_by_counting(case, 2000, 10_000)
    lower, upper = sorted(
        study(case, bias, case.system.dynamics, 0.2).channels, key=lambda c: c.top[1]
    )
    assert lower.top[1] < PARTING < upper.top[1] and upper.share_error < 0.05
    assert upper.share == pytest.approx(counted, abs=0.08)


def test_no_shares_if_walkers_keep_to_their_channels_or_few_reach_one():
    case = three_holes(friction=20)[0]
    states, tops = States(case), np.array([[0, -0.4], [0, 1.4]])
    lines = [np.array([[-1, 0], top, [1, 0]]) for top in tops] * 20
    paths = Paths(np.tile(tops, (20, 1)), None, np.tile([0, 1], (40, 1)), lines, None)
    ruler, channels = Ruler(states, paths), [Channel(paths, None, top, 3.0, 0.1) for top in tops]

    def shares(visits, walker, weights=(3, 1), spread=False):
        stay, weight = stays(channels, ruler, states, tops[visits]), np.tile(weights, 20)
        found, why_not = with_shares(channels, ruler, paths, weight, walker, stay, spread)
        return why_not or [channel.share for channel in found]

    frame, walker = np.indices((100, 40))
    assert shares((frame // 5 + walker) % 2, walker[0]) == [0.75, 0.25]
    assert "seldom pass" in shares((frame // 50 + walker) % 2, walker[0])
    assert "seldom brings" in shares((frame // 5 + walker) % 2, walker[0] % 6)

    visits, few = (frame // 5 + walker) % 2, np.where(walker[0] % 2, 1, walker[0])  # at the second
    assert "seldom brings" in shares(visits, few, (9, 1))
    assert "seldom brings" in shares(visits, few, (3, 1), spread=True)
    assert shares(visits, few, (9, 1), spread=True) == [0.9, 0.1]


@pytest.mark.parametrize("seed", range(3))
def test_two_dihedrals_about_one_bond_that_tie_keep_the_order_of_the_run(seed):
    rng, angles = np.random.default_rng(seed), Dihedrals([(0, 1, 2, 3), (4, 2, 1, 0)], 5)
    turn = rng.uniform(-1, 1, (300, 1))
    counts = tally((rng.random((300, 2)) < expit(5 * turn)).astype(int))
    xi = turn + rng.normal([0, 2], 0.05, (300, 2))
    first, second = rank(angles, xi, counts, np.arange(300) % 30)
    assert first.descriptor == 0 and second.tied
