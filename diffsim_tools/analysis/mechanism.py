"""From a trained bias to the mechanism, in the five stages of docs/mechanism.md."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from bias import Bias
from bookkeeping import Map
from descriptors import describe, mean_of, wrap
from diffsim import Langevin
from diffsim_tools.analysis.bins import framed, plane_points
from diffsim_tools.analysis.channels import (
    SETTLING,
    Channel,
    Ruler,
    path_weights,
    stays,
    with_shares,
)
from diffsim_tools.analysis.committor import Committor, Rank, rank
from diffsim_tools.case import Case
from diffsim_tools.errors import InputError
from diffsim_tools.molecules.bond_graph import BondGraph
from diffsim_tools.sampling.aimless import Paths, paths_of, slide
from diffsim_tools.sampling.roaming import WELL_STEPS, reactant_energies, roam
from diffsim_tools.sampling.scouting import scout
from diffsim_tools.sampling.shooting import Forces, Range, Shooter, Shots, tally
from diffsim_tools.sampling.states import LOST, NEITHER, States
from langevin import KB
from potentials import Composed

STAGES = "walkers", "committor", "paths", "channels", "transition states"
LONGEST = 10_000  # steps in a shot
UNDECIDED = 0.1  # the share of shots in neither well, above which it colours every result
BINS = 40  # along each side of a model potential's plane
NO_PATHS = (
    "this bias gives no reactive paths at {:g} K; train it until it succeeds, "
    "or raise `effort` or `temperature`"
)


class TransitionState(NamedTuple):
    x: np.ndarray
    counts: np.ndarray  # of its shots that ended in the reactant, the product and neither
    channel: int


@dataclass(frozen=True)
class Mechanism:
    case: Case  # with limits that take in the paths
    spread: bool  # whether walkers roamed under the spread bias, and not the trained one
    shooter: Shooter
    xi: np.ndarray  # the frames that the ranking rests on,
    counts: np.ndarray  # and where their shots ended
    ranking: list[Rank]
    channels: list[Channel]
    no_shares: str | None  # why the channels have none
    plane: np.ndarray | None  # of a model potential: (BINS, BINS, 3) counts, 0 where not shot
    outcomes: np.ndarray  # of the shots of stages 2 and 3: reactant, product, neither, lost
    resting: np.ndarray | None  # where the shots in neither well gather, if they are many
    failures: int  # of the forces, in all stages
    force_evaluations: int

    @property
    def transition_states(self) -> list[TransitionState]:
        """The tops from which a third or more of 32 shots ended on each side."""
        return [
            TransitionState(x, counts, n)
            for n, channel in enumerate(self.channels)
            for x, counts in zip(channel.paths.top, channel.counts, strict=True)
            if counts[channel.joins].min() >= 11
        ]

    @property
    def names(self) -> tuple[str, ...]:
        """The labels, without the residue if the molecule has only one."""
        atoms = self.case.molecule.atoms if self.case.molecule else ()
        residues = {f"{atom.residue}{atom.number}:" for atom in atoms}
        needless = residues.pop() if len(residues) == 1 else ""
        return tuple(label.replace(needless, "") for label in self.case.labels)

    @property
    def shown(self) -> list[int]:
        """The two descriptors that say most: the first of the ranking, and what adds most to it."""
        first, *rest = self.ranking
        if not self.case.molecule:
            return list(dict.fromkeys(self.case.plane))
        if not rest:
            return [first.descriptor]
        return [first.descriptor, max(rest, key=lambda rank: rank.added).descriptor]


def study(
    case: Case,
    bias: Composed,
    dynamics: Langevin,
    effort: float = 1.0,
    steps: int | None = None,
    seed: int = 0,
    map: Map = map,
    stage: Callable[[str], object] = lambda name: None,
    levelled: Bias | None = None,
) -> Mechanism:
    """The mechanism under `dynamics`, from shots of at most `steps`. `stage` is told of each.

    A `levelled` bias takes the place of the trained one, if it shows more of the barrier.
    """
    forces, states, rng = Forces.of(case), States(case), np.random.default_rng(seed)
    budget = effort * 1.4e7 / math.sqrt(forces.cost)  # dear forces get fewer calls, but more time
    kT, no_paths = KB * dynamics.temperature, InputError(NO_PATHS.format(dynamics.temperature))
    limit = steps or int(np.clip(budget / 200, 500, LONGEST))
    fire = Range(Shooter(case.system.potential, dynamics, states, forces, limit), seed, map)

    stage("walkers")  # 1. Frames between the wells
    wider, scouting = None, 0
    if levelled:
        wider, scouting = scout(case, levelled, fire.shooter, 0.08 * budget, seed, map)
    bias = wider or bias
    roaming = roam(case, bias, dynamics, 0.3 * budget, seed, map)
    frames, walkers = roaming.x.shape[:2]
    x, xi = (part.reshape(frames * walkers, -1) for part in (roaming.x, roaming.xi))
    time, walker = np.divmod(np.arange(len(x)), walkers)
    progress = states.progress(xi)
    between = np.flatnonzero((states.of(xi) == NEITHER) & _intact(case, x))
    if not (np.abs(progress - walker % 2)[between] > 0.5).any():  # none got even halfway
        raise no_paths

    stage("committor")  # 2. Shots from all along the way
    order = between[_evenly(progress[between], rng)]
    pairs = budget / _pilot(fire, x[order[: int(np.clip(budget / limit / 8, 8, 256))]], not steps)
    surveyed = order[: int(max(32, min(0.15 * pairs, 2000 * effort)))]
    survey = fire.pairs(x[surveyed])
    counts = tally(survey.outcome)
    if counts.any(axis=0).sum() < 2 or len(set(walker[surveyed])) < 3:
        raise no_paths
    fit = Committor(case.descriptor, xi[surveyed], counts, range(xi.shape[1]))

    stage("paths")  # 3. Shots from where the outcome is in doubt

    def s(xi: np.ndarray) -> np.ndarray:
        return fit.doubt(xi) ** 2 + 0.002  # never 0, in case the fit has missed a channel

    if survey.split.any():  # shots from the barrier take longer than most
        pairs = budget / survey.steps[survey.split].sum(axis=1).mean()
    chance = s(xi[between])
    aimed = rng.choice(between, int(max(32, min(0.2 * pairs, 3000))), p=chance / chance.sum())
    shots = fire.pairs(x[aimed], bias)
    if not shots.split.any():
        raise no_paths
    both, split = Shots.join([survey, shots]), paths_of(x[aimed], shots)
    chains = int(max(8, min(0.01 * pairs, 64 * effort)))
    rounds = int(np.clip(0.16 * pairs / chains, 4, 60))

    for kept in _kinds(split):  # a second kind is tried only if the first finds no barrier
        stage("channels")  # 4. Let some paths slide to the passes
        paths, origin = split.take(kept), aimed[shots.split][kept]
        weight, ruler = path_weights(paths, s, kT), Ruler(states, paths)
        starts = _in_turn(ruler.groups(ruler.tops(paths), paths.joins, weight), weight, chains, rng)
        slid, tops = slide(fire, bias, paths.take(starts), rounds)

        stage("transition states")  # 5. Many shots from each top
        moved = (slid.top != paths.top[starts]).any(axis=1)  # one that is stuck was a fluke
        tested = _test(fire, slid, moved)
        if 4 * tested[:, NEITHER].sum() <= tested.sum():  # or else they slid into an intermediate
            break

    undecided = (both.outcome == NEITHER).mean() > UNDECIDED or (paths.joins == NEITHER).any()
    rarer = np.take_along_axis(tested, slid.joins, axis=1).min(axis=1)
    on_barrier = np.flatnonzero(rarer >= 4)
    places = mean_of(case.descriptor, describe(case.descriptor, tops))[on_barrier]
    groups = [
        on_barrier[g] for g in ruler.groups(places, slid.joins[on_barrier], np.ones(len(places)))
    ]
    replicas = int(np.clip(0.02 * budget / WELL_STEPS, 4, 128))
    in_well = reactant_energies(case, dynamics, replicas, seed)
    channels = [_channel(case, slid.take(g), tested[g], tops[:, g], in_well) for g in groups]
    channels.sort(key=lambda channel: channel.barrier or math.inf)
    if undecided:  # the slow paths are missing
        no_shares: str | None = "too many shots reach neither well"
    else:
        weight *= time[origin] >= SETTLING * frames
        stay = stays(channels, ruler, states, roaming.xi)
        channels, no_shares = with_shares(
            channels, ruler, paths, weight, walker[origin], stay, wider is not None
        )

    case = framed(case, np.concatenate(slid.xi))
    plane = None if case.molecule else _plane(fire, case, slid.top, math.ceil(24 * effort))
    others = scouting + roaming.force_evaluations + replicas * WELL_STEPS
    return Mechanism(
        case=case,
        spread=wider is not None,
        shooter=fire.shooter,
        xi=xi[surveyed],
        counts=counts,
        ranking=rank(case.descriptor, xi[surveyed], counts, walker[surveyed]),
        channels=channels,
        no_shares=no_shares,
        plane=plane,
        outcomes=np.bincount(both.outcome.ravel(), minlength=4),
        resting=_resting(both, ruler) if undecided else None,
        failures=roaming.failures + fire.lost + int(np.isnan(in_well).sum()),
        force_evaluations=fire.force_evaluations + others,
    )


def _intact(case: Case, x: np.ndarray) -> np.ndarray:
    """False where the bias has flipped a peptide bond or inverted a stereocentre."""
    if case.molecule and not case.molecule.reactive:
        if rigid := BondGraph(case.molecule).rigid_dihedrals(case.system.wells):
            turn = wrap(rigid.at(x).value - rigid.at(case.system.wells[0].frames[:1]).value)
            return (np.abs(turn) < math.pi / 2).all(axis=1)
    return np.ones(len(x), bool)


def _evenly(progress: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A random order in which each tenth of the way comes up as often, wherever walkers linger."""
    tenth = (10 * progress).astype(int)
    return np.argsort(rng.exponential(np.bincount(tenth)[tenth]))


def _pilot(fire: Range, x: np.ndarray, shorten: bool) -> float:
    """Fit the times of `fire` to those of a few shots. Returns the steps that a pair takes."""
    shots, limit = fire.pairs(x), fire.shooter.limit
    if (shots.outcome == LOST).all():
        raise InputError("the forces failed in every shot; check the run, or lower `temperature`")
    times = shots.steps[shots.outcome < NEITHER] if (shots.outcome < NEITHER).any() else [limit]
    usual, slow = np.quantile(times, [0.5, 0.9])
    if shorten:
        limit = int(np.clip(4 * slow, limit / 5, limit))
    fire.shooter = replace(fire.shooter, limit=limit, shift=max(5, int(usual / 6)))
    return float(2 * np.minimum(shots.steps, limit).mean())


def _kinds(paths: Paths) -> list[np.ndarray]:
    """Which paths to study: first those that join both wells, unless they are few.

    The reaction may have steps. Then a path from one well to neither has crossed a barrier, and
    one that joins both has only been lifted over the intermediate by the bias.
    """
    direct = (paths.joins != NEITHER).all(axis=1)
    kinds = [direct, ~direct] if 4 * direct.sum() >= len(direct) else [~direct]
    return [np.flatnonzero(kind) for kind in kinds if kind.any()]


def _in_turn(
    groups: list[np.ndarray], weight: np.ndarray, count: int, rng: np.random.Generator
) -> np.ndarray:
    """`count` paths, drawn by weight within each group. The n-th group gets 1/√n as many turns."""
    queue = []
    for n, rows in enumerate(groups, 1):
        # Each path comes up at random times, at a rate of its weight, but only so often.
        times = rng.exponential(size=(max(2, count // 8), len(rows))).cumsum(axis=0)
        drawn = rows[np.argsort(-weight[rows] / times, axis=None) % len(rows)]
        queue += [(turn * math.sqrt(n), row) for turn, row in enumerate(drawn)]
    return np.array([row for _, row in sorted(queue)[:count]])


def _channel(
    case: Case, paths: Paths, counts: np.ndarray, tops: np.ndarray, in_well: np.ndarray
) -> Channel:
    """`tops` are (rounds, paths, dof), and `in_well` holds mean energies of the reactant."""
    U, top = (
        case.system.potential,
        mean_of(case.descriptor, np.vstack(describe(case.descriptor, tops))),
    )
    at_top = np.mean([U.energy(frames.astype(float)) for frames in tops], axis=0)
    high, low = (energy[np.isfinite(energy)] for energy in (at_top, in_well))
    if min(len(high), len(low)) < 3:
        return Channel(paths, counts, top, None, None)
    error = math.sqrt(high.var(ddof=1) / len(high) + low.var(ddof=1) / len(low))
    return Channel(paths, counts, top, float(high.mean() - low.mean()), error)


def _test(fire: Range, paths: Paths, wanted: np.ndarray) -> np.ndarray:
    """The tally of 32 shots from each wanted top, or of 8 if those miss a side of its barrier."""
    counts = np.zeros((len(wanted), 3), int)
    counts[wanted] = fire.counts(paths.top[wanted], 4)
    hopeful = np.take_along_axis(counts, paths.joins, axis=1).all(axis=1)
    counts[hopeful] += fire.counts(paths.top[hopeful], 12)
    return counts


def _plane(fire: Range, case: Case, barrier: np.ndarray, pairs: int) -> np.ndarray:
    """Shots from every point of the plane that is not far above the frames `barrier`."""
    x, U = plane_points(case, BINS), case.system.potential
    low = U.energy(x) < np.median(U.energy(barrier)) + 5 * KB * fire.shooter.dynamics.temperature
    counts = np.zeros((len(x), 3), int)
    counts[low] = fire.counts(x[low], pairs)
    return counts.reshape(*[BINS] * len(set(case.plane)), 3)


def _resting(shots: Shots, ruler: Ruler) -> np.ndarray:
    """The end that has the most others near it, among the shots that reached neither well."""
    ends = shots.end[shots.outcome == NEITHER][:1000]
    return ends[np.exp(-8 * ruler.between(ends, ends) ** 2).sum(axis=1).argmax()]
