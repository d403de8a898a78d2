"""Flat-bottom restraints: on the distances of a reaction, and on a molecule's isomer."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import FIXTURES, periodic_bias
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

from descriptors import Distances
from diffsim import Well
from diffsim_tools import check_derivatives
from diffsim_tools.dynamics.restraints import DistanceRestraint, FlatBottomDistances
from diffsim_tools.runs.storage import load_case
from potentials import biased


def acetyl_turned(x, angles):
    """Frames of alanine, with the acetyl turned about its C–N bond."""
    xyz = x.reshape(len(x), -1, 3).astype(float)
    for frame, angle in zip(xyz, angles, strict=True):
        axis = (frame[6] - frame[4]) / np.linalg.norm(frame[6] - frame[4])
        frame[:6] = Rotation.from_rotvec(angle * axis).apply(frame[:6] - frame[4]) + frame[4]
    return xyz.reshape(len(x), -1)


def test_a_restraint_acts_only_past_its_limits():
    walls = DistanceRestraint(
        FlatBottomDistances([[1, 0], [1, 1]], [1.5, 3.0], 10), Distances([(0, 1), (1, 2)], 3)
    )
    x = np.array([[0, 0, 0, a, 0, 0, a, b, 0] for a, b in [(1, 1), (1, 2.5), (2.5, 1.5)]], float)
    assert_allclose(DistanceRestraint.from_json(walls.to_json()).energy(x), [0, 1.25, 10])
    assert max(check_derivatives(walls, x).values()) < 1e-6


def test_a_limit_on_the_shorter_distance_and_one_from_below():
    f = FlatBottomDistances([[1, 1], [-1, 0]], [1.4, -0.9], 10, powers=[-8, 1])
    walls = DistanceRestraint(f, Distances([(0, 1), (1, 2)], 3))
    x = np.array(
        [[0, 0, 0, a, 0, 0, a, b, 0] for a, b in [(1, 9), (2, 9), (0.5, 2), (2, 2)]], float
    )
    expected = [0, 5 * 0.6**2, 5 * 0.4**2, 5 * (2 ** (7 / 8) - 1.4) ** 2]
    assert_allclose(DistanceRestraint.from_json(walls.to_json()).energy(x), expected, atol=1e-4)
    assert max(check_derivatives(walls, x).values()) < 1e-6


def test_a_twisted_peptide_bond_is_restrained_and_the_wells_feel_nothing():
    case, bias = load_case(FIXTURES / "format1/alanine"), periodic_bias()
    U0, U = case.system.potential, case.restrained(case.system.dynamics).potential
    x = case.system.wells[0].frames[:4].astype(float)
    assert_allclose(U.energy(x), U0.energy(x))

    x = acetyl_turned(x, [1.3, -2.2, 2.2, -1.3])
    held = case.isomer_restraint.energy(x)
    assert held.min() > 0.5
    assert case.isomer_restraint.flipped(x[None]).any(axis=1).tolist() == [False, True, True, False]
    assert_allclose(biased(U, bias).energy(x), U0.energy(x) + held + bias.energy(x))
    assert max(check_derivatives(case.isomer_restraint, x).values()) < 1e-6


@pytest.mark.parametrize(("twist", "held"), [(0.7, 3), (1.2, 2)])
def test_a_well_in_which_such_a_dihedral_is_bent_does_not_feel_it(twist, held):
    case = load_case(FIXTURES / "format1/alanine")
    a, b = case.system.wells
    twisted = Well(acetyl_turned(b.frames, np.full(len(b.frames), twist)), b.descriptor, 0.9)
    case = replace(case, system=replace(case.system, wells=(a, twisted)))
    assert len(case.isomer_restraint.f.rest) == held
    assert max(case.isomer_restraint.energy(well.frames).mean() for well in (a, twisted)) < 0.01
