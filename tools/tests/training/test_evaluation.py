"""Judging a frozen bias."""

import numpy as np
from helpers import FIXTURES
from numpy.testing import assert_allclose

from bias import Bias
from descriptors import Dihedrals
from diffsim import Settings
from diffsim_tools.runs.storage import load_case
from diffsim_tools.training.evaluation import evaluate, wilson_interval
from forcefield import Torsions


def test_a_flipped_peptide_bond_is_counted():
    to_cis = Torsions(np.array([60.0]), np.ones(1), np.full(1, np.pi))
    case, bias = (
        load_case(FIXTURES / "format1/alanine"),
        Bias(to_cis, Dihedrals([(1, 4, 6, 8)], 22)),
    )
    assert all(side.unphysical.all() for side in evaluate(case, bias, Settings(400, 0, 4), map))


def test_wilson_interval():
    assert_allclose(wilson_interval(np.arange(100) < 90), (0.8256, 0.9448), atol=1e-4)
