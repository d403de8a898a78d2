"""ΔF, a surface and the height of its barrier, from what replica exchange has gathered."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from diffsim_tools.analysis.bins import View
from diffsim_tools.analysis.display import html_table, with_error
from diffsim_tools.analysis.mixing import (
    WORST,
    ExchangeState,
    equilibration,
    mixing,
    mixing_warnings,
    overlap_warnings,
)
from diffsim_tools.analysis.samples import Samples, effective_count
from diffsim_tools.analysis.sides import Range, left_out, sides, telling
from diffsim_tools.analysis.surfaces import Grid, delta_f
from diffsim_tools.case import Case
from diffsim_tools.errors import InputError
from diffsim_tools.states import NEITHER, States


@dataclass(frozen=True)
class FreeEnergy:
    """Energies are in kcal/mol. Where there are `warnings`, no number is given."""

    delta_f: float | None  # F(product) − F(reactant)
    delta_f_error: float | None  # one standard error
    delta_f_interval: tuple[float, float] | None  # 95%
    warnings: list[str]
    force_evaluations: int
    samples: Samples
    side: np.ndarray  # of each frame
    grid: Grid
    surface: np.ndarray  # F on that grid
    details: dict[str, Any]  # the rest of free_energy.json

    @property
    def positions(self) -> np.ndarray:
        """(frames, dof)"""
        return self.samples.x

    @property
    def weights(self) -> np.ndarray:
        """Of each frame without the bias. They add up to 1."""
        return self.samples.weights

    def within(self, tolerance: float) -> bool:
        return self.delta_f_error is not None and self.delta_f_error < tolerance

    def _repr_html_(self) -> str:
        rows = {
            "ΔF (product − reactant)": with_error(self.delta_f, self.delta_f_error, "kcal/mol"),
            "Basins": self.details["basins"],
            "Effective samples": f"{self.details['effective_samples']:.0f}",
            "Force evaluations": f"{self.force_evaluations:.1e}",
        }
        return html_table(rows, self.warnings)


def analyse(
    case: Case,
    gathered: ExchangeState,
    evaluations: int,
    over: Sequence[int] = (),
    basin: Range | None = None,
    history: bool = True,
) -> FreeEnergy:
    """`evaluations` were spent in all, on ABF too. The `history` of ΔF takes as long again."""
    assert (record := gathered.record)
    ladder, states, size = gathered.hamiltonians, States.of_case(case), len(case.labels)
    unheated, kT = record.xi[:, :, ~ladder.hot].reshape(-1, size), ladder.kT
    discard, settled = equilibration(record, states)
    samples, share = gathered.samples(discard), discard / len(record.B)
    try:
        side_of, definition = sides(case, basin, samples.xi, samples.weights, kT)
        every_side = side_of(record.xi.reshape(-1, size)).reshape(len(record.B), -1)
        side = every_side[discard:].ravel()
        found = samples.estimate(lambda weights: delta_f(weights, side, kT))
    except ArithmeticError as failure:
        raise InputError(
            f"sampling is too poor for a number ({failure}); give a higher `temperature`"
        ) from failure
    mixed = mixing(gathered, states)
    windows, copies = ladder.windows, record.B.shape[1]
    warnings = (
        overlap_warnings(windows, samples) if windows else mixing_warnings(mixed, copies, settled)
    )
    if (failed := mixed["failed_share"]) > 0.05:
        warnings.append(f"the forces failed in {failed:.0%} of the frames: lower `time_step`")
    if not found.error < (most := (1 if ladder.windows else WORST) * kT):
        warnings.append(
            f"the error is over {most:.2g} kcal/mol: sample for longer, or give more `ladders`"
        )

    grid = Grid(View.of(case, unheated, over or telling(case)))
    F = grid.surface(samples.xi, samples.weights, kT)
    rough = grid.surface(samples.xi, samples.weights, kT, fewest=0)
    details = {
        "basins": definition,
        "share_in_neither": float(samples.weights[side == NEITHER].sum()),
        "surface_over": [case.labels[index] for index in grid.over],
        "surface_leaves_out": [case.labels[n] for n in left_out(case, grid.over)],
        **grid.barriers(F * np.nan if warnings else rough, kT),
        "effective_samples": effective_count(samples.weights),
        "frames": len(side),
        "discarded_share": share,
        **mixed,
        "rungs": {"alpha": ladder.alpha.tolist(), "lambda": ladder.lam.tolist()},
        "umbrella_windows": len(ladder.lam) if ladder.windows else 0,
        "time_step": gathered.time_step,
        "failed_forces": int(gathered.copies.failures.sum()),
    }
    early = (
        _convergence(gathered, evaluations, every_side, share) if history and not warnings else []
    )
    details["convergence"] = early
    numbers = found.value, float(found.error), found.interval
    value, error, interval = (None,) * 3 if warnings else numbers
    return FreeEnergy(
        value, error, interval, warnings, evaluations, samples, side, grid, F, details
    )


def _convergence(
    gathered: ExchangeState, evaluations: int, side: np.ndarray, discard: float
) -> list[dict[str, float]]:
    """ΔF as it would have been, had the run stopped early. ABF would have cost as much."""
    rows = []
    for share in 1 / 8, 1 / 4, 1 / 2, 1:
        end = math.ceil(share * len(side))
        try:
            weights = gathered.samples(start := int(discard * end), end).weights
        except ArithmeticError:  # so early, neighbours may not overlap: there was no number yet
            continue
        value = delta_f(weights, side[start:end].ravel(), gathered.hamiltonians.kT)
        if math.isfinite(value):
            saved = int((1 - share) * gathered.segments * gathered.segment_cost)
            rows.append({"force_evaluations": evaluations - saved, "delta_f": value})
    return rows
