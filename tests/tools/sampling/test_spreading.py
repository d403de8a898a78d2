"""How far a levelled bias is spread, what holds its walkers, and when the mechanism may use it."""

import numpy as np
import pytest
from barriers import Curve, on_a_line
from diffsim_tools.runs.conformers import prepare
from diffsim_tools.sampling.levelling import Rows, metric
from diffsim_tools.sampling.scouting import scout
from diffsim_tools.sampling.states import States
from diffsim_tools.sampling.strain import Rigid
from helpers import FIXTURES, ROOT, periodic_bias
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

from bias import Bias, Network
from descriptors import wrap
from diffsim_tools import check_derivatives
from diffsim_tools.analysis.basins import left_out, telling
from diffsim_tools.checks import central_difference
from diffsim_tools.molecules.pairs import load_pair
from diffsim_tools.runs.storage import load_case
from diffsim_tools.sampling import spreading
from diffsim_tools.sampling.equilibrium import sampling_system
from diffsim_tools.sampling.shooting import Forces, Shooter
from potentials import biased


def pair(name):
    folder = ROOT / "benchmarks/pairs" / name
    return prepare(*load_pair(folder / "a.pdb", folder / "b.pdb", *folder.glob("*.prmtop")))


@pytest.mark.slow
@pytest.mark.parametrize(
    "name, plan, hidden", [("methylcyclohexane", (6, 1), 4), ("proline", (16, 1.5), 1)]
)
def test_a_ring_is_levelled_gently_and_a_surface_says_what_it_hides(name, plan, hidden):
    case = pair(name)
    assert spreading.plan(case) == plan
    assert len(left_out(case, telling(case))) == hidden


def test_a_wall_stops_a_peptide_bond_that_twists_and_is_not_felt_in_the_wells():
    case = load_case(FIXTURES / "format1/alanine")
    U0, U, bias = case.system.potential, sampling_system(case, 300).potential, periodic_bias()
    x = case.system.wells[0].frames[:4].astype(float)
    assert_allclose(U.energy(x), U0.energy(x))

    xyz = x.reshape(4, -1, 3).copy()  # turn the acetyl about its C–N bond, one way or the other
    for frame, angle in zip(xyz, [1.4, -1.7, 1.3, -1.3], strict=True):
        axis = (frame[6] - frame[4]) / np.linalg.norm(frame[6] - frame[4])
        frame[:6] = Rotation.from_rotvec(angle * axis).apply(frame[:6] - frame[4]) + frame[4]
    x = xyz.reshape(4, -1)
    wall = 50 * (Rigid.of(case).twist(x[None])[0] - 0.9) ** 2
    assert wall.min() > 0.5
    assert_allclose(U.energy(x) - U0.energy(x), wall)
    assert_allclose(biased(U, bias).energy(x), U0.energy(x) + wall + bias.energy(x))
    check_derivatives(U, x)


@pytest.mark.parametrize("slack", [0, 0.1])
def test_a_spring_holds_a_pucker_to_its_width(slack, alanine_wells, frames):
    well, u = alanine_wells[0], np.array([1, 0, 0, 0, -1])
    at = well.descriptor.at(frames)
    rows = Rows(at.value, metric(at), 0 * at.value, 0 * at.value, np.zeros(len(frames), int))
    found = spreading.springs(well, [(0, 4)], slack, rows)

    def W(x):
        p = wrap((well.descriptor.at(x).value - well.mean) @ u)
        return np.maximum(abs(p) - slack, 0) ** 2 / 2 / (u @ np.linalg.solve(well.precision, u))

    v = np.random.default_rng(0).normal(size=found.shape)  # v · J∇W is W's slope along Jᵀv
    slope = central_difference(lambda h: W(frames + h * at.pull(v)))
    assert_allclose((found * v).sum(axis=1), slope, rtol=1e-5)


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
