"""From weighted transition paths to channels and transition states. See docs/mechanism.md."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from array_module import place
from descriptors import describe, mean_of
from diffsim import Langevin
from diffsim_tools.analysis.bins import View
from diffsim_tools.analysis.channels import (
    Channel,
    ChannelMetric,
    reactive_flux,
    residence_times,
    with_shares,
    without_outliers,
)
from diffsim_tools.analysis.committor import rank
from diffsim_tools.analysis.mechanism import Mechanism
from diffsim_tools.analysis.paths import Paths, Shots, crossing, paths_of
from diffsim_tools.case import Case
from diffsim_tools.dynamics.blocks import Seed, join, take
from diffsim_tools.dynamics.propagator import Propagator
from diffsim_tools.runs.driver import Driver, Once
from diffsim_tools.sampling.aimless import Relaxed, relax
from diffsim_tools.sampling.shooting import Shooting
from diffsim_tools.sampling.transition_paths import NoPaths, PathSampler, shooting_budget
from diffsim_tools.states import LOST, NEITHER, NOWHERE
from langevin import KB

STAGES = "walkers", "committor", "paths", "channels", "transition states"
UNDECIDED = 0.1  # the share of shots in neither well, above which it colours every result
BINS = 40  # along each side of a model potential's plane


def study(
    case: Case,
    sampler: PathSampler,
    walks: np.ndarray,
    driver: Driver,
    *,
    flat: bool,
    effort: float,
    seed: int = 0,
    stage: Callable[[str], object] = lambda name: None,
) -> Mechanism:
    """`walks` are the (frames, walkers, descriptors) under the whole bias, which may be `flat`."""
    samples, shooter = sampler.samples, sampler.shooting.shooter
    rng = np.random.default_rng([seed, 2])
    shooting, budget = Shooting(shooter, driver, (seed, 2)), shooting_budget(case, effort)

    stage("paths")
    for _ in range(4):
        aimed = sampler.aim()
    split, pairs = paths_of(samples.x[aimed.origin], aimed.shots), budget / sampler.pair_cost
    flux, direct = reactive_flux(aimed, samples.weights, shooter.states.count)
    if not (ensembles := _path_ensembles(split, flux, direct)):
        raise NoPaths(shooter.dynamics.temperature)
    steps = len(np.unique(split.joins[ensembles[0]], axis=0))  # elementary; each needs some chains
    chains = int(max(8 * steps, min(0.01 * pairs, 64 * effort)))
    rounds = int(np.clip(0.16 * pairs / chains, 4, 60))

    for kept in ensembles:  # the second is tried only if the first finds no barrier
        stage("channels")  # Let some paths relax to the saddles
        paths, weight = take(split, kept), flux[kept] / flux[kept].sum()
        metric = ChannelMetric(case, paths)
        starts = _starting_paths(
            metric.groups(metric.shooting_points(paths), paths.joins, weight), weight, chains, rng
        )
        ensemble = relax(shooting, sampler.bias, take(paths, starts), rounds)
        relaxed = ensemble.paths

        stage("transition states")  # Many shots from each shooting point
        # A path from which no trial was accepted crossed by chance, away from the barrier.
        moved = (relaxed.shooting_point != paths.shooting_point[starts]).any(axis=1)
        tested = _committor_test(shooting, relaxed, moved)
        if 4 * tested[:, NEITHER].sum() <= tested.sum():  # or else they fell into an intermediate
            break

    on_barrier = np.flatnonzero(np.take_along_axis(tested, relaxed.joins, axis=1).min(axis=1) >= 4)
    places = mean_of(case.descriptor, describe(case.descriptor, ensemble.points))[on_barrier]
    groups = metric.groups(places, relaxed.joins[on_barrier], np.ones(len(places)))
    groups = without_outliers(groups, relaxed.joins[on_barrier])
    replicas, none = int(np.clip(budget / 60_000, 4, 128)), Energies(np.zeros(0))
    well = Once(none, lambda map: _in_reactant(case, shooter.dynamics, replicas, (seed, 0, 0, 1)))
    driver.run(well)
    in_well = well.state.energies
    channels = [_channel(case, ensemble, on_barrier[rows], tested, in_well) for rows in groups]
    channels.sort(key=lambda channel: channel.barrier or math.inf)
    both, stepwise = join([sampler.survey, aimed.shots]), (paths.joins == NEITHER).any()
    if undecided := stepwise or (both.outcome == NOWHERE).mean() > UNDECIDED:
        no_shares: str | None = (
            "each is only one step of several" if stepwise else "too many shots reach neither well"
        )
    else:
        group = samples.group[aimed.origin[crossing(aimed.shots)][kept]]
        residence = residence_times(channels, metric, shooter.states, walks)
        weight *= direct or 1
        channels, no_shares = with_shares(
            channels, metric, paths, weight=weight, group=group, residence=residence, flat=flat
        )

    view, xi = View.of(case, np.concatenate(relaxed.xi)), samples.xi[sampler.surveyed]
    return Mechanism(
        view=view,
        bias="windows" if sampler.ladder.windows else "spread" if flat else "trained",
        dynamics=shooter.dynamics,
        states=shooter.states,
        longest_shot=shooter.limit * shooter.dynamics.time_step,
        xi=xi,
        counts=sampler.counts,
        ranking=rank(case.descriptor, xi, sampler.counts, samples.group[sampler.surveyed]),
        channels=channels,
        no_shares=no_shares,
        stepwise=None if direct is None else 1 - direct,
        plane=None
        if case.molecule
        else _plane(shooting, view, relaxed.shooting_point, math.ceil(24 * effort)),
        outcomes=(both.sides.ravel() == np.array([0, 1, NEITHER, LOST])[:, None]).sum(axis=1),
        resting=_resting(both, metric) if undecided else None,
        failures=sampler.shooting.lost + shooting.lost,
        force_evaluations=sampler.shooting.driver.evaluations + driver.evaluations,
    )


@dataclass
class Energies:
    energies: np.ndarray
    evaluations: int = 0


def _in_reactant(case: Case, dynamics: Langevin, replicas: int, seed: Seed) -> Energies:
    """The mean U₀ of each of some unbiased replicas."""
    U, bath = case.system.potential, replace(dynamics, friction=20.0)
    x = case.system.wells[0].draw(np.random.default_rng(seed), replicas)
    mover = Propagator(place(U, np), place(bath, np), x, None, seed)
    settled = [mover.advance(40)[-1].astype(float) for _ in range(30)][10:]
    energies = np.mean([U.energy(frames) for frames in settled], axis=0)
    return Energies(energies[np.isfinite(energies) & ~mover.lost], mover.evaluations)


def _path_ensembles(paths: Paths, flux: np.ndarray, share: float | None) -> list[np.ndarray]:
    """Which paths to study: first those that join both wells, unless they are too few.

    The reaction may have steps, and then the barriers are between a well and an intermediate. With
    no `share` of the flux to go by, the paths are counted.
    """
    direct = (paths.joins != NEITHER).all(axis=1)
    enough = 4 * direct.sum() >= len(direct) if share is None else share >= 0.5
    ensembles = [rows & (flux > 0) for rows in ([direct, ~direct] if enough else [~direct])]
    return [np.flatnonzero(rows) for rows in ensembles if rows.any()]


def _starting_paths(
    groups: list[np.ndarray], weight: np.ndarray, count: int, rng: np.random.Generator
) -> np.ndarray:
    """`count` paths, drawn by weight within each group. The n-th group gives 1/√n as many."""
    queue = []
    for n, rows in enumerate(groups, 1):
        # Each path comes up at random times, at a rate of its weight, but only so often.
        times = rng.exponential(size=(max(2, count // 8), len(rows))).cumsum(axis=0)
        drawn = rows[np.argsort(-weight[rows] / times, axis=None) % len(rows)]
        queue += [(turn * math.sqrt(n), row) for turn, row in enumerate(drawn)]
    return np.array([row for _, row in sorted(queue)[:count]])


def _channel(
    case: Case, ensemble: Relaxed, rows: np.ndarray, counts: np.ndarray, low: np.ndarray
) -> Channel:
    """The channel of those `rows` of the paths. `low` holds mean energies of the reactant."""
    paths, counts = take(ensemble.paths, rows), counts[rows]
    top = mean_of(case.descriptor, np.vstack(describe(case.descriptor, ensemble.points[:, rows])))
    high = ensemble.energies[:, rows].mean(axis=0)
    high = high[np.isfinite(high)]
    if min(len(high), len(low)) < 3 or not ensemble.stationary:
        return Channel(paths, counts, top, None, None)
    error = math.sqrt(high.var(ddof=1) / len(high) + low.var(ddof=1) / len(low))
    return Channel(paths, counts, top, float(high.mean() - low.mean()), error)


def _committor_test(shooting: Shooting, paths: Paths, wanted: np.ndarray) -> np.ndarray:
    """The outcomes of 32 shots from each wanted shooting point, or of 8 if those miss a side."""
    counts = np.zeros((len(wanted), 3), int)
    counts[wanted] = shooting.counts(paths.shooting_point[wanted], 4)
    reactive = np.take_along_axis(counts, paths.joins, axis=1).all(axis=1)
    counts[reactive] += shooting.counts(paths.shooting_point[reactive], 12)
    return counts


def _plane(shooting: Shooting, view: View, barrier: np.ndarray, pairs: int) -> np.ndarray:
    """Shots from every point of the plane that is not far above the frames `barrier`."""
    x, U = view.positions(BINS), view.case.system.potential
    kT = KB * shooting.shooter.dynamics.temperature
    low = U.energy(x) < np.median(U.energy(barrier)) + 5 * kT
    counts = np.zeros((len(x), 3), int)
    counts[low] = shooting.counts(x[low], pairs)
    return counts.reshape(*[BINS] * len(view.over), 3)


def _resting(shots: Shots, metric: ChannelMetric) -> np.ndarray:
    """The end that has the most others near it, among the shots that reached neither well."""
    ends = shots.end[shots.sides == NEITHER][:1000]
    return ends[np.exp(-8 * metric.between(ends, ends) ** 2).sum(axis=1).argmax()]
