"""How much work a run may take."""

from dataclasses import replace
from types import SimpleNamespace

from diffsim_tools.setup.effort import sampling_effort


def test_an_engine_never_gets_a_larger_budget_than_our_own_forces(alanine):
    ours = sampling_effort(alanine, flat=True)
    cheap, expensive = (replace(alanine, engine=SimpleNamespace(cost=cost)) for cost in (5, 1000))
    assert sampling_effort(cheap, flat=True) == ours
    assert sampling_effort(expensive, flat=True).budget < ours.budget / 10
