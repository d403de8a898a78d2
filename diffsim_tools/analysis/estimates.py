"""From a ladder's record to ΔF with an error bar, and to reasons for doubting it."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.stats import t as student

from diffsim_tools.analysis import mbar
from diffsim_tools.analysis.surfaces import delta_f
from diffsim_tools.sampling.equilibrium import Sampling
from diffsim_tools.sampling.ladder import SEGMENT, Record, Rungs
from diffsim_tools.sampling.states import NEITHER, States

GROUPS = 32  # of independent ladders, for the error


def equilibration(record: Record, nearer_product: np.ndarray) -> tuple[int, bool]:
    """The rounds to discard, and whether that is enough.

    Three signals must settle: the share of the product, the mean bias, and the gap in that share
    between the ladders that started in either well. Twice the time of the slowest is discarded,
    between a tenth and a half of the run.
    """
    share = nearer_product.mean(axis=2)  # (rounds, ladders)
    rounds, gap = len(share), share[:, 1::2].mean(axis=1) - share[:, ::2].mean(axis=1)
    closed = int(np.argmax(np.append(gap <= 0.05, True)))
    settled = [
        _settling_time(signal) for signal in (share.mean(axis=1), record.B.mean(axis=(1, 2)))
    ]
    slowest = max(closed, *settled)
    return min(max(2 * slowest, rounds // 10), rounds // 2), slowest <= rounds / 3


def _settling_time(signal: np.ndarray) -> int:
    """When a signal first comes within its late scatter of its late mean."""
    late = signal[len(signal) // 2 :]
    return int(np.argmax(np.abs(signal - late.mean()) <= late.std()))


def unbiased_weights(record: Record, rungs: Rungs) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """MBAR's weight of each frame under U₀, with the energies and free energies behind it."""
    u = rungs.energies(record.U0.ravel().astype(float), record.B.ravel().astype(float))
    f = mbar.solve(u)
    return mbar.weights(u, f), u, f


@dataclass
class Estimate:
    value: float
    error: float  # one standard error
    interval: tuple[float, float]  # 95%


def estimate(record: Record, rungs: Rungs, side: np.ndarray) -> Estimate:
    """ΔF, with a jackknife error: leave out each group of ladders in turn and solve MBAR again."""
    weights, u, f = unbiased_weights(record, rungs)
    value, side = delta_f(weights, side.ravel(), rungs.kT), side.ravel()
    ladder = np.broadcast_to(np.arange(record.B.shape[1])[:, None], record.B.shape).ravel()
    groups = min(GROUPS, record.B.shape[1] // 2)
    others = []
    for group in range(groups):
        kept = ladder // 2 % groups != group  # a group has as many starts in either well
        part = u[:, kept]
        weights = mbar.weights(part, mbar.solve(part, f))
        others.append(delta_f(weights, side[kept], rungs.kT))
    error = math.sqrt((groups - 1) * np.var(others)) if np.isfinite(others).all() else math.inf
    half = float(student.ppf(0.975, groups - 1)) * error
    return Estimate(value, error, (value - half, value + half))


def mixing(sampling: Sampling, states: States) -> dict[str, Any]:
    """Swap rates, walkers' round trips over the whole ladder, crossings under the bias, and
    the share of frames that were lost to failed forces."""
    assert (record := sampling.record)
    rung, hot = np.argsort(record.walker, axis=2), (sampling.ladder.rungs.alpha < 1).sum()
    inside = states.of(record.xi.reshape(-1, record.xi.shape[3])).reshape(rung.shape)
    where = np.take_along_axis(np.where(inside == NEITHER, 0, inside + 1), rung, axis=2)
    where[rung < hot] = 3  # a passage by way of a hot rung is not the bias's doing
    tries = sampling.segments * SEGMENT / 2  # a pair is tried every other round
    return {
        "swap_rates": (sampling.state.swaps.mean(axis=0)[:-1] / tries).round(3).tolist(),
        "round_trips": _passages(np.select([rung == 0, rung == rung.max()], [1, 2])) // 2,
        "crossings": _passages(where),
        "failed_share": float(sampling.state.failures.mean() / (sampling.segments * SEGMENT)),
    }


def _passages(states: np.ndarray) -> int:
    """How often a walker's last non-zero state changes from 1 to 2 or from 2 to 1."""
    rounds = np.arange(len(states))[:, None, None]
    last = np.take_along_axis(states, np.maximum.accumulate(rounds * (states > 0)), axis=0)
    return int((last[1:] * last[:-1] == 2).sum())


def doubts(
    found: Estimate, mixed: dict[str, Any], ladders: int, settled: bool, kT: float
) -> list[str]:
    """Why the numbers should not be believed, each with what to do."""
    reasons, rates = [], mixed["swap_rates"]
    if mixed["crossings"] < ladders:
        reasons.append(
            f"only {mixed['crossings']} crossings under the bias in {ladders} ladders: "
            "train it further, or sample for longer"
        )
    if rates and (min(rates) < 0.05 or mixed["round_trips"] < ladders // 2):
        reasons.append(
            "walkers rarely cross the ladder: sample for longer, or at a higher `temperature`"
        )
    if (failed := mixed["failed_share"]) > 0.05:
        reasons.append(f"the forces failed in {failed:.0%} of the frames: lower `time_step`")
    if not settled:
        reasons.append("the ladders took over a third of the run to settle: sample for longer")
    if not found.error < 0.42 * kT:
        reasons.append(
            f"the error is over {0.42 * kT:.2g} kcal/mol: sample for longer, or give more `ladders`"
        )
    return reasons
