"""ΔF, a surface and its barrier: sample until the error is small enough, or the budget is spent."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bias import Bias
from bookkeeping import Map
from descriptors import difference
from diffsim import System
from diffsim_tools.analysis import estimates
from diffsim_tools.analysis.basins import Range, basins, left_out, telling
from diffsim_tools.analysis.bins import framed
from diffsim_tools.analysis.surfaces import Grid, delta_f
from diffsim_tools.case import Case
from diffsim_tools.errors import InputError
from diffsim_tools.sampling.equilibrium import Sampling, begin, sampling_system
from diffsim_tools.sampling.ladder import Record
from diffsim_tools.sampling.states import NEITHER, States

GROWTH = 1.15  # of the sampling between one look at the error and the next


@dataclass(frozen=True)
class FreeEnergy:
    """Energies are in kcal/mol. Where there are `warnings`, no number is given."""

    delta_f: float | None  # F(product) − F(reactant)
    delta_f_error: float | None  # one standard error
    delta_f_interval: tuple[float, float] | None  # 95%
    positions: np.ndarray  # (frames, dof)
    weights: np.ndarray  # of each frame without the bias; they add up to 1
    warnings: list[str]
    force_evaluations: int
    grid: Grid
    surface: np.ndarray  # F on that grid
    details: dict[str, Any]  # the rest of free_energy.json


@dataclass(frozen=True)
class Goal:
    """When to stop: after `steps` if they are given, and else by the error or the budget."""

    tolerance: float
    budget: float  # force evaluations. A tenth is always spent, since an early error is unsure.
    steps: int | None = None


def estimate_free_energy(
    system: System,
    bias: Bias,
    *,
    temperature: float | None = None,
    tolerance: float | None = None,
    budget: float = 1e8,
    seed: int = 0,
) -> FreeEnergy:
    """ΔF between the wells of `system`, with a bias from `find_bias` or from `train`.

    It samples until the standard error is under `tolerance`: by default kT/35, which is 0.017
    kcal/mol at 300 K.
    """
    dynamics, (a, b) = system.dynamics, system.wells
    temperature = temperature or max(dynamics.temperature, dynamics.launch_temperature or 0)
    if not (
        0 < temperature < math.inf
        and 0 < budget < math.inf
        and (tolerance is None or tolerance > 0)
    ):
        raise InputError(
            "a setting is not above zero; give a positive `temperature`, `tolerance` and `budget`"
        )
    first, second, *_ = [*np.argsort(-np.abs(difference(a.descriptor, a.mean, b.mean))), 0]
    labels = tuple(f"descriptor {n + 1}" for n in range(len(a.mean)))
    case = Case("own", system, labels, (min(first, second), max(first, second)), 0)
    sampling = begin(
        case, sampling_system(case, temperature), bias, False, 32, 0, seed, "numpy", map
    )
    goal = Goal(tolerance or sampling.ladder.rungs.kT / 35, budget)
    *_, found = converge(sampling, goal, lambda: analyse(case, sampling), map)
    assert found is not None
    return found


def converge(
    sampling: Sampling, goal: Goal, look: Callable[[], FreeEnergy], map: Map
) -> Iterator[FreeEnergy | None]:
    """Extend `sampling` bit by bit. Yields what each look at it finds, and None between them."""
    while True:
        more = max(1, int((GROWTH - 1) * sampling.segments))
        if goal.steps:
            length = sampling.steps // sampling.segments if sampling.segments else goal.steps
            last = sampling.steps >= goal.steps
            more = min(more, math.ceil((goal.steps - sampling.steps) / length))
        else:
            affordable = int((goal.budget - sampling.evaluations) // sampling.cost)
            last, more = sampling.segments > 0 and affordable < 1, min(more, max(affordable, 1))
        if last or not goal.steps and sampling.record and sampling.evaluations >= goal.budget / 10:
            yield (found := look())
            if last or found.delta_f_error is not None and found.delta_f_error < goal.tolerance:
                return
        sampling.extend(more, map)
        yield None


def analyse(
    case: Case, sampling: Sampling, over: Sequence[int] = (), basin: Range | None = None
) -> FreeEnergy:
    assert (record := sampling.record)
    rungs, states, size = sampling.ladder.rungs, States(case), len(case.labels)
    case = framed(case, record.xi[:, :, rungs.alpha == 1].reshape(-1, size))
    progress = states.progress(record.xi.reshape(-1, size)).reshape(record.B.shape)
    discard, settled = estimates.equilibration(record, progress > 0.5)
    kept, share = Record(*(part[discard:] for part in record)), discard / len(record.B)
    xi = kept.xi.reshape(-1, size)
    try:
        weights = estimates.unbiased_weights(kept, rungs)[0]
        side_of, definition = basins(case, basin, xi, weights, rungs.kT)
        side = side_of(record.xi.reshape(-1, size)).reshape(record.B.shape)
        found = estimates.estimate(kept, rungs, side[discard:])
    except ArithmeticError as failure:
        raise InputError(
            f"sampling is too poor for a number ({failure}); give a higher `temperature`"
        ) from failure
    mixed = estimates.mixing(sampling, states)
    doubts = estimates.doubts(found, mixed, record.B.shape[1], settled, rungs.kT)

    grid = Grid(case, list(over) or telling(case))
    F, rough = grid.surface(xi, weights, rungs.kT), grid.surface(xi, weights, rungs.kT, fewest=0)
    details = {
        "basins": definition,
        "share_in_neither": float(weights[side[discard:].ravel() == NEITHER].sum()),
        "surface_over": [case.labels[index] for index in grid.over],
        "surface_leaves_out": [case.labels[n] for n in left_out(case, grid.over)],
        **grid.barriers(F * np.nan if doubts else rough, rungs.kT),
        "effective_samples": float(1 / (weights**2).sum()),
        "frames": len(weights),
        "discarded_share": share,
        **mixed,
        "rungs": {"alpha": rungs.alpha.tolist(), "lambda": rungs.lam.tolist()},
        "time_step": sampling.ladder.system.dynamics.time_step,
        "failed_forces": int(sampling.state.failures.sum()),
        "convergence": [] if doubts else _convergence(sampling, side, share),
    }
    value, error, interval = (
        (None, None, None) if doubts else (found.value, found.error, found.interval)
    )
    positions = kept.x.reshape(len(weights), -1)
    return FreeEnergy(
        value, error, interval, positions, weights, doubts, sampling.evaluations, grid, F, details
    )


def _convergence(sampling: Sampling, side: np.ndarray, discard: float) -> list[dict[str, float]]:
    """ΔF as it would have been, had the run stopped early. Spreading would have cost as much."""
    assert (record := sampling.record)
    rows, rungs = [], sampling.ladder.rungs
    for share in 1 / 8, 1 / 4, 1 / 2, 1:
        end = math.ceil(share * len(record.B))
        span = slice(int(discard * end), end)
        try:
            weights = estimates.unbiased_weights(Record(*(part[span] for part in record)), rungs)[0]
        except ArithmeticError:  # so early, the rungs may not overlap: there was no number yet
            continue
        value = delta_f(weights, side[span].ravel(), rungs.kT)
        if math.isfinite(value):
            saved = int((1 - share) * sampling.segments * sampling.cost)
            rows.append({"force_evaluations": sampling.evaluations - saved, "delta_f": value})
    return rows
