"""The mechanisms of small systems, whose answers are known."""

import json

import numpy as np
import pytest
from barriers import CALLS, Bond, Curve, on_a_line, on_the_hill, stretching
from committors import PARTING, three_holes, upper_share_by_counting

from bias import Bias
from diffsim_tools.analysis.mechanism_report import report
from diffsim_tools.figures.mechanism import draw_mechanism
from diffsim_tools.sampling import mechanism
from diffsim_tools.workflows.equilibrium import Job
from diffsim_tools.workflows.mechanism import mechanism_of
from diffsim_tools.workflows.shots import ShotSettings


def studied(case, bias, effort, steps=None):
    return mechanism_of(Job(case, 300), bias, ShotSettings(case.system.dynamics, effort, steps))


def test_an_intermediate_is_reported_with_both_its_barriers_and_no_shares():
    # U = 40 x² (x² − 1)² has a well at 0 too, and barriers of 5.9 at ±0.58.
    U = np.array([40, 0, -80, 0, 40, 0, 0])
    case = on_a_line(Curve(*U), friction=50)
    found = report(studied(case, Bias(Curve(*-0.9 * U)), 0.02, steps=200))
    assert abs(found["undecided_gather_at"][0]) < 0.1 and "intermediate" in found["summary"][3]
    left, right = sorted(found["channels"], key=lambda c: c["descriptors"])
    assert left["joins"] == ["reactant", "neither"] and right["joins"] == ["product", "neither"]
    assert [*left["descriptors"], *right["descriptors"]] == pytest.approx([-0.58, 0.58], abs=0.08)
    assert left["share"] is None and left["barrier"] == pytest.approx(5.9 - 0.6, abs=0.5)
    assert {state["committor"] for state in found["transition_states"]} == {None}


@pytest.mark.slow
def test_a_bias_that_leads_over_a_hill_does_not_hide_the_intermediate_beside_it(monkeypatch):
    # As a ring may be pressed flat, where it would rather pass through a twist-boat.
    monkeypatch.setattr(mechanism, "BINS", 4)
    case, bias = on_the_hill()
    found = report(studied(case, bias, 0.05, steps=600))
    assert {channel["joins"][1] for channel in found["channels"]} == {"neither"}
    assert abs(found["undecided_gather_at"][0]) < 0.15


def test_a_reaction_whose_forces_sometimes_fail(tmp_path):
    case, bias = stretching(Bond(fails_every=1000))
    CALLS.clear()
    m = studied(case, bias, effort=0.02)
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
    lower, upper = sorted(studied(case, bias, 0.2).channels, key=lambda c: c.top[1])
    assert lower.top[1] < PARTING < upper.top[1] and upper.share_error < 0.05
    assert upper.share == pytest.approx(counted, abs=0.08)
