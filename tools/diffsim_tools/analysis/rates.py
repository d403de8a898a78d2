"""Rates from weighted frames and unbiased shots. docs/rates.md derives the estimator.

It is that of Hummer (J. Chem. Phys. 120, 516, 2004) and of Daru and Stirling (J. Chem. Theory
Comput. 10, 1121, 2014), with the states between joined as in transition path theory.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.constants import Boltzmann, Planck, femto

from diffsim_tools.analysis.basins import committors
from diffsim_tools.analysis.display import html_table, with_error
from diffsim_tools.analysis.paths import Shots
from diffsim_tools.analysis.samples import Samples, effective_count
from diffsim_tools.states import LOST, NOWHERE
from langevin import KB

FEWEST_PATHS, FEWEST_GROUPS = 20, 5  # that carry the flux, as effective counts
UNFINISHED = 0.1  # the share of shots that may end in no state


class Aimed(NamedTuple):
    """Shots from frames that were drawn from the samples by importance."""

    origin: np.ndarray  # the frame of each pair
    shots: Shots
    flux: np.ndarray  # of each pair: transitions a femtosecond, per unit of its frame's weight


@dataclass(frozen=True)
class Rate:
    """Rates are in 1/s and barriers, Eyring's ΔG‡, in kcal/mol. Errors are one standard error.
    Where there are `warnings`, no number is given."""

    warnings: list[str]
    force_evaluations: int
    details: dict[str, Any]  # the rest of rate.json
    rate_forward: float | None = None
    rate_forward_error: float | None = None
    rate_forward_interval: tuple[float, float] | None = None  # 95%
    rate_backward: float | None = None
    rate_backward_error: float | None = None
    rate_backward_interval: tuple[float, float] | None = None
    barrier_forward: float | None = None
    barrier_forward_error: float | None = None
    barrier_backward: float | None = None
    barrier_backward_error: float | None = None

    @property
    def reliable(self) -> bool:
        return not self.warnings

    def _repr_html_(self) -> str:
        rows = {
            "Rate forward": with_error(self.rate_forward, self.rate_forward_error, "/s", ".2g"),
            "Rate backward": with_error(self.rate_backward, self.rate_backward_error, "/s", ".2g"),
            "ΔG‡ forward": with_error(self.barrier_forward, self.barrier_forward_error),
            "ΔG‡ backward": with_error(self.barrier_backward, self.barrier_backward_error),
            "Force evaluations": f"{self.force_evaluations:.1e}",
        }
        return html_table(rows, self.warnings)


def fluxes(aimed: Aimed, weights: np.ndarray, count: int) -> np.ndarray:
    """The transitions a femtosecond from each of `count` states to each other, at equilibrium."""
    ended = (aimed.shots.outcome >= 0).all(axis=1)
    flux = np.zeros((count, count))
    np.add.at(
        flux, tuple(aimed.shots.outcome[ended].T), (weights[aimed.origin] * aimed.flux)[ended]
    )
    return flux + flux.T


def committor_steps(aimed: Aimed, q: np.ndarray) -> np.ndarray:
    """Δq between the two states of each pair. The flux by all pathways is the sum over paths of
    their own flux times Δq², so a step into a dead end counts for nothing."""
    outcome = aimed.shots.outcome
    return np.ptp(q[outcome.clip(0)], axis=1) * (outcome >= 0).all(axis=1)


def log_rates(aimed: Aimed, weights: np.ndarray, state: np.ndarray, count: int) -> np.ndarray:
    """ln k forward and backward: the flux by all pathways, over the share of the time for which the
    molecule was last in the well that it leaves. A state's committor q is its chance of that."""
    q, flux = committors(fluxes(aimed, weights, count))
    held = np.bincount(state, weights, count)
    return np.log(flux / femto / np.array([held @ (1 - q), held @ q]))


def eyring(log_rate: float, temperature: float) -> float:
    """ΔG‡ from k = (k_B T/h) exp(−ΔG‡/k_B T)."""
    return KB * temperature * (math.log(Boltzmann * temperature / Planck) - log_rate)


def estimate(
    samples: Samples, state: np.ndarray, aimed: Aimed, temperature: float, evaluations: int
) -> Rate:
    """`state` is that of each frame's basin."""
    count, outcome = int(max(state.max(), aimed.shots.outcome.max())) + 1, aimed.shots.outcome
    found = samples.sequential_estimate(lambda weights: log_rates(aimed, weights, state, count))
    q = committors(fluxes(aimed, samples.weights, count))[0]
    carried = samples.weights[aimed.origin] * aimed.flux * committor_steps(aimed, q) ** 2
    carried /= carried.max() or 1
    details = {
        "pairs": len(outcome),
        "transition_paths": int((carried > 0).sum()),
        "effective_paths": effective_count(carried),
        "effective_groups": effective_count(np.bincount(samples.group[aimed.origin], carried)),
        "unfinished_share": float(np.isin(outcome, [NOWHERE, LOST]).mean()),
        "intermediates": count - 2,
        "relative_error": float(found.error.max()) if np.isfinite(found.error).all() else None,
    }
    if warnings := _warnings(details):
        return Rate(warnings, evaluations, details)
    numbers: dict[str, Any] = {}
    for direction, value, error in zip(
        ("forward", "backward"), found.value, found.error, strict=True
    ):
        low, high = found._replace(value=value, error=error).interval
        numbers[f"rate_{direction}"] = math.exp(value)
        numbers[f"rate_{direction}_error"] = math.exp(value) * float(error)
        numbers[f"rate_{direction}_interval"] = math.exp(low), math.exp(high)
        numbers[f"barrier_{direction}"] = float(eyring(value, temperature))
        numbers[f"barrier_{direction}_error"] = KB * temperature * float(error)
    return Rate([], evaluations, details, **numbers)


def _warnings(found: dict[str, Any]) -> list[str]:
    """Why a rate should not be believed, each with what to do."""
    reasons, more = [], "give a larger `budget`"
    if found["effective_paths"] < FEWEST_PATHS:
        count = int(found["effective_paths"])
        reasons.append(f"only {count} paths carry the flux, of {FEWEST_PATHS} needed: {more}")
    elif found["effective_groups"] < FEWEST_GROUPS or not (found["relative_error"] or 1) < 0.5:
        reasons.append(
            "too few independent walkers reached the barrier: give a smaller `tolerance`"
        )
    if (share := found["unfinished_share"]) > UNFINISHED:
        reasons.append(f"{share:.0%} of the shots ended in no state: allow them more `steps`")
    return reasons
