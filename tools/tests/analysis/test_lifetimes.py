"""Half-lives, and a verdict that is never more than was shown."""

import math

import pytest

from diffsim_tools.analysis.lifetimes import laplante_class, lifetime, verdict


def motion(barrier, **more):
    row = {"kind": "axis", "label": "axis", "exchange": False, "half_life_of": "turn"}
    row |= dict.fromkeys(["barrier", "refined_barrier", "reverse_barrier"], barrier)
    return row | {"barrier_error": 4, "entropy": 0} | more


def test_half_lives_and_classes():
    turn = lifetime(motion(23), 300)
    racemisation = lifetime(motion(23, half_life_of="racemisation"), 300)
    assert turn["rate"] == pytest.approx(6.251e12 * math.exp(-23 / 0.59616), rel=0.01)
    assert turn["half_life"] == 2 * racemisation["half_life"] == math.log(2) / turn["rate"]
    assert turn["half_life_range"] == [lifetime(motion(b), 300)["half_life"] for b in (19, 27)]
    assert [*map(laplante_class, (19.9, 20, 30, 30.1))] == [1, 2, 2, 3]
    assert lifetime(motion(21, entropy=-20), 400)["laplante_class"] == 1


@pytest.mark.parametrize(
    "row, temperature, left_out, start",
    [
        (motion(15), 300, [], "One compound"),
        (motion(17), 300, [], "Borderline, and more likely one"),
        (motion(23), 300, [], "Borderline, and more likely two"),
        (motion(25), 300, [], "Two forms"),
        (motion(35), 300, [], "Two compounds"),
        (motion(25, reverse_barrier=12), 300, [], "One compound"),
        (motion(25, exchange=True), 300, [], "One compound"),
        (motion(19, kind="amide"), 300, [], "One compound: its rotamers"),
        (motion(26, kind="amide"), 300, [], "Two forms"),
        (motion(18), 195, [], "Two forms that interconvert slowly at 195 K"),
        (motion(25), 500, [], "One compound at 500 K"),
        (motion(15), 300, ["a ring"], "Not assessed: a ring"),
        (motion(35), 300, ["a ring"], "Two compounds"),
        (motion(35, refined_barrier=None), 300, ["it failed"], "Not assessed"),
    ],
)
def test_verdicts(row, temperature, left_out, start):
    said = verdict([row], temperature, left_out, "Try this.")
    assert said.startswith(start) and said.endswith("Try this.") == ("Borderline" in start)
