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
    closure_warnings,
    equilibration,
    mixing,
    mixing_warnings,
    overlap_warnings,
)
from diffsim_tools.analysis.samples import Samples, effective_count
from diffsim_tools.analysis.sides import Range, delta_f, sides
from diffsim_tools.analysis.surfaces import barriers, surface
from diffsim_tools.case import Case
from diffsim_tools.errors import InputError
from diffsim_tools.states import NEITHER, States, differing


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
    view: View
    surface: np.ndarray  # F over that
    rough: np.ndarray  # the same, with the bins that have too few frames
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
            "ΔF (product − reactant)": with_error(self.delta_f, self.delta_f_error),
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
) -> FreeEnergy:
    """`evaluations` were spent in all, on ABF too."""
    assert (record := gathered.record)
    ladder, states, size = gathered.hamiltonians, States.of_case(case), len(case.labels)
    unheated, kT = record.xi[:, :, ~ladder.hot].reshape(-1, size), ladder.kT
    discard, settled = equilibration(record, states)
    samples = gathered.samples(discard)
    try:
        side, _, definition, unvisited = sides(case, basin, samples.xi, samples.weights)
        found = samples.sequential_estimate(lambda weights: delta_f(weights, side, kT))
    except ArithmeticError as failure:
        raise InputError(
            f"sampling is too poor for a number ({failure}); give a higher `temperature`"
        ) from failure
    mixed = mixing(gathered, states)
    windows, copies = ladder.windows, record.B.shape[1]
    if windows:
        warnings = overlap_warnings(windows, samples) or closure_warnings(windows, samples)
    else:
        warnings = mixing_warnings(mixed, copies, settled)
    warnings += unvisited
    if (failed := mixed["failed_share"]) > 0.05:
        warnings.append(f"the forces failed in {failed:.0%} of the frames: lower `time_step`")
    if not found.error < (most := (1 if ladder.windows else WORST) * kT):
        warnings.append(
            f"the error is over {most:.2g} kcal/mol: sample for longer, or give more `ladders`"
        )

    differ = differing(case.system.wells)
    main = [n for n in sorted(case.plane) if differ[n] or not case.molecule]
    view = View.of(case, unheated, over or main)
    F, rough = surface(view, samples.xi, samples.weights, kT)
    left_out = [case.labels[n] for n in np.flatnonzero(differ) if n not in view.over]
    # A projection that drops a slow descriptor hides its barrier, so give it only if asked for.
    withheld = warnings or (left_out and not over)
    forward, backward = (None, None) if withheld else barriers(view, rough, kT)
    details = {
        "basins": definition,
        "share_in_neither": float(samples.weights[side == NEITHER].sum()),
        "surface_over": [case.labels[index] for index in view.over],
        "surface_leaves_out": left_out,
        "barrier_forward": forward,
        "barrier_backward": backward,
        "effective_samples": effective_count(samples.weights),
        "frames": len(side),
        "discarded_share": discard / len(record.B),
        **mixed,
        "rungs": {"alpha": ladder.alpha.tolist(), "lambda": ladder.lam.tolist()},
        "umbrella_windows": len(ladder.lam) if ladder.windows else 0,
        "time_step": gathered.time_step,
        "failed_forces": int(gathered.copies.failures.sum()),
    }
    return FreeEnergy(
        delta_f=None if warnings else found.value,
        delta_f_error=None if warnings else float(found.error),
        delta_f_interval=None if warnings else found.interval,
        warnings=warnings,
        force_evaluations=evaluations,
        samples=samples,
        side=side,
        view=view,
        surface=F,
        rough=rough,
        details=details,
    )


def convergence(found: FreeEnergy, gathered: ExchangeState) -> list[dict[str, float]]:
    """ΔF from the earlier frames alone, with the force evaluations that were spent by then."""
    kept = (1 - found.details["discarded_share"]) * gathered.segments * gathered.segment_cost
    rows = []
    for share in [] if found.warnings else [1 / 8, 1 / 4, 1 / 2, 1]:
        try:
            weights = found.samples.first(share).weights
        except ArithmeticError:  # so early, neighbours may not overlap: there was no number yet
            continue
        value = delta_f(weights, found.side[: len(weights)], gathered.hamiltonians.kT)
        if math.isfinite(value):
            spent = found.force_evaluations - int((1 - share) * kept)
            rows.append({"force_evaluations": spent, "delta_f": value})
    return rows
