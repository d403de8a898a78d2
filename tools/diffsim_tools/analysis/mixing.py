"""What replica exchange gathers, how much of it to keep, and its diagnostics."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from diffsim_tools.analysis import mbar
from diffsim_tools.analysis.samples import Hamiltonians, Samples
from diffsim_tools.analysis.windows import Windows
from diffsim_tools.states import States

SEGMENT = 40  # rounds of swaps in one worker's task, each of which gives a frame
GROUPS = 32  # of independent copies, for the error
WORST = 0.42  # kT: a ΔF with a larger error is withheld


class Copies(NamedTuple):
    """Independent copies of a ladder. Every array starts (copies, Hamiltonians)."""

    x: np.ndarray
    p: np.ndarray
    walker: np.ndarray  # which configuration each Hamiltonian has
    swaps: np.ndarray  # how often each has taken a configuration from the next
    failures: np.ndarray  # of the forces


class Record(NamedTuple):
    """The copies after each round of swaps. Every array starts (rounds, copies, Hamiltonians)."""

    x: np.ndarray
    xi: np.ndarray  # the wells' descriptors
    U0: np.ndarray  # left at zero where no Hamiltonian is hot, since it then cancels
    B: np.ndarray
    walker: np.ndarray


@dataclass
class ExchangeState:
    """The replicas of a replica exchange, and the frames that they have given."""

    hamiltonians: Hamiltonians
    copies: Copies
    every: int  # steps between frames, and between swaps
    time_step: float
    evaluations: int = 0
    segments: int = 0
    stride: int = 1  # rounds between those that are kept
    record: Record | None = None

    @property
    def segment_cost(self) -> int:
        """A hot Hamiltonian needs the energy of each frame too."""
        return SEGMENT * (self.every + bool(self.hamiltonians.hot.any())) * self.copies.walker.size

    def samples(self, start: int = 0) -> Samples:
        """The record from that round on. A group has as many copies that began in either well."""
        assert self.record
        x, xi, U0, B = (part[start:] for part in self.record[:4])
        copy = np.broadcast_to(np.arange(B.shape[1])[:, None], B.shape).ravel()
        ladder, x, xi = self.hamiltonians, x.reshape(B.size, -1), xi.reshape(B.size, -1)
        if W := ladder.windows:  # all copies of these began alike
            return Samples(x, xi, W.truncated(x) / ladder.kT, copy, W.height / ladder.kT)
        u = ladder.energies(U0.ravel().astype(float), B.ravel().astype(float))
        return Samples(x, xi, u, copy // 2 % min(GROUPS, B.shape[1] // 2))


def equilibration(record: Record, states: States) -> tuple[int, bool]:
    """The rounds to discard, and whether that is enough.

    Three signals must settle: the share of the product, the mean bias, and the gap in that share
    between the copies that started in either well. Twice the time of the slowest is discarded,
    between a tenth and a half of the run.
    """
    share = (states.progress(record.xi) > 0.5).mean(axis=2)  # (rounds, copies)
    rounds, gap = len(share), share[:, 1::2].mean(axis=1) - share[:, ::2].mean(axis=1)
    closed = int(np.argmax(np.append(gap <= 0.05, True)))
    signals = share.mean(axis=1), record.B.mean(axis=(1, 2))
    slowest = max(closed, *map(_settling_time, signals))
    return min(max(2 * slowest, rounds // 10), rounds // 2), slowest <= rounds / 3


def _settling_time(signal: np.ndarray) -> int:
    """When a signal first comes within its late scatter of its late mean."""
    late = signal[len(signal) // 2 :]
    return int(np.argmax(np.abs(signal - late.mean()) <= late.std()))


def mixing(gathered: ExchangeState, states: States) -> dict[str, Any]:
    """Swap rates, walkers' round trips over the whole ladder, crossings under the bias, and
    the share of frames that were lost to failed forces."""
    assert (record := gathered.record)
    place, rounds = np.argsort(record.walker, axis=2), gathered.segments * SEGMENT
    where = np.take_along_axis(states.of(record.xi) + 1, place, axis=2)
    where[gathered.hamiltonians.hot[place]] = 3  # a crossing at α < 1 is not due to the bias
    swaps = gathered.copies.swaps.mean(axis=0)[:-1]
    return {
        "swap_rates": (swaps / (rounds / 2)).round(3).tolist(),  # a pair is tried every other round
        "round_trips": passages(np.select([place == 0, place == place.max()], [1, 2])) // 2,
        "crossings": passages(where),
        "failed_share": float(gathered.copies.failures.mean() / rounds),
    }


def passages(states: np.ndarray) -> int:
    """How often a walker's last non-zero state changes from 1 to 2 or from 2 to 1."""
    rounds = np.arange(len(states))[:, None, None]
    last = np.take_along_axis(states, np.maximum.accumulate(rounds * (states > 0)), axis=0)
    return int((last[1:] * last[:-1] == 2).sum())


def overlap_warnings(windows: Windows, samples: Samples) -> list[str]:
    """Why umbrella windows should not be believed. Overlaps must join them all, and those of each
    step among themselves: another path round a gap would hide that its saddle was never sampled."""
    joined = mbar.overlap(samples.u, samples.f) > 0.01
    steps = [slice(a, b + 1) for a, b in np.flatnonzero(windows.kappa == 0).reshape(-1, 2)]
    if all(connected_components(joined[each, each])[0] == 1 for each in [slice(None), *steps]):
        return []
    return ["the umbrella windows leave a gap in the path: train to the end, with another `seed`"]


def mixing_warnings(mixed: dict[str, Any], copies: int, settled: bool) -> list[str]:
    """Why frames under a bias should not be believed, each with what to do."""
    reasons, rates = [], mixed["swap_rates"]
    if mixed["crossings"] < copies:
        reasons.append(
            f"only {mixed['crossings']} crossings under the bias in {copies} independent walkers: "
            "sample for longer, or train it further by repeating `diffsim train` with `resume` and "
            "a larger `budget`"
        )
    if rates and (min(rates) < 0.05 or mixed["round_trips"] < copies // 2):
        reasons.append(
            "walkers rarely cross the ladder: sample for longer, or at a higher `temperature`"
        )
    if not settled:
        reasons.append("the walkers took over a third of the run to equilibrate: sample for longer")
    return reasons


def closure_warnings(windows: Windows, samples: Samples) -> list[str]:
    """The windows of each step must agree with MBAR on that step's ΔF, to within 2 kT.

    They do not if paths form a cycle that fails to close, or a window allows a well that its
    replicas hardly reach. That shifts ΔF alike in every copy, so no error bar shows it. By
    Bennett's relation, two neighbours disagree with it by the log ratio of their mutual overlaps.
    """
    N = mbar.ascribed(samples.u, samples.f) + 1
    off = np.append(0, np.log(N.diagonal(1) / N.diagonal(-1)).cumsum())
    ends = off[windows.kappa == 0]
    if (np.abs(ends[1::2] - ends[::2]) < 2).all():
        return []
    return ["the umbrella windows disagree round a cycle: sample for longer, or try another `seed`"]
