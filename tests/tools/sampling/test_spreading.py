"""How far a levelled bias is spread, and when the mechanism may use it."""

import numpy as np
import pytest
from barriers import Curve, on_a_line
from helpers import ROOT

from bias import Bias, Network
from diffsim_tools.analysis.basins import left_out, telling
from diffsim_tools.molecules.pairs import load_pair
from diffsim_tools.runs.conformers import prepare
from diffsim_tools.sampling import spreading
from diffsim_tools.sampling.scouting import scout
from diffsim_tools.sampling.shooting import Forces, Shooter
from diffsim_tools.sampling.states import States


def pair(name):
    folder = ROOT / "benchmarks/pairs" / name
    return prepare(*load_pair(folder / "a.pdb", folder / "b.pdb", *folder.glob("*.prmtop")))


@pytest.mark.slow
@pytest.mark.parametrize(
    "name, plan, surface, hidden",
    [("methylcyclohexane", (6, 1), None, 4), ("proline", (16, 1.5), [0, 2], 1)],
)
def test_a_ring_is_levelled_gently_and_an_amide_takes_one_axis(name, plan, surface, hidden):
    case = pair(name)
    assert spreading.plan(case) == plan
    assert telling(case) == (surface or sorted(case.plane))
    assert len(left_out(case, telling(case))) == hidden


def scouted(curve, evaluations):
    case, flat = on_a_line(curve, friction=50), Bias(Network([0], 0.5, [16, 16]))
    shooter = Shooter(curve, case.system.dynamics, States(case), Forces.of(case), 300)
    bias, cost = scout(case, flat, shooter, evaluations, 0, map)
    assert cost > 0.9 * evaluations and not flat.energy(np.ones((1, 1))).any()
    return bias


def test_the_spread_bias_is_used_only_if_it_crosses_and_finds_no_side_basin(monkeypatch, caplog):
    monkeypatch.setattr(spreading, "ROUNDS", 10)
    caplog.set_level("INFO")
    two_wells = Curve(6, 0, -12, 0, 0)  # 6 (x² − 1)², less a constant
    top, well = scouted(two_wells, 1e5).energy(np.array([[0.0], [1.0]]))
    assert well - top == pytest.approx(6 * 15 / 16, abs=1)
    assert scouted(Curve(40, 0, -80, 0, 40, 0, 0), 1e5) is None and "side basins" in caplog.text
    assert scouted(two_wells, 960) is None and "seldom cross" in caplog.text
