"""Path-loss training in one direction, for the gentlest bias that arrives in time.

With no replicas coming back, nothing opposes a bias that grows. Two things take their place. The
loss counts only the descriptors that are behind a schedule, and it counts what the bias costs:

    L = Σₖ lagₖ(x_N) + λ Σₙ ½ |∇f(ξₙ)|².
"""

import copy
from dataclasses import dataclass, replace

import numpy as np

from adjoint import cost_of_bias, terms_of
from array_module import Array, place, replicas_last, to_host
from bookkeeping import Map, Outcome
from descriptors import Descriptor, describe, difference
from diffsim import Langevin, Settings, System, Well, adjoints, update
from diffsim_tools.analysis.one_way import PathProfiles
from diffsim_tools.case import Case
from diffsim_tools.dynamics.blocks import Replicas, Seed, take
from diffsim_tools.dynamics.propagator import Propagator
from diffsim_tools.dynamics.rmsd import Rmsd
from diffsim_tools.engines.all_pairs import OfAllPairs
from diffsim_tools.states import PRODUCT
from diffsim_tools.training.attempts import Attempts
from diffsim_tools.training.evaluation import Evaluation, trajectories
from diffsim_tools.training.path_loss import Explored, Explorer, calls_of_a_product
from diffsim_tools.training.recipe import Recipe, Training, _Tally
from langevin import KB
from potentials import Harmonic, Potential, Sum

PRICE = 0.01  # λ
DUE = 0.7  # of the duration, by which the schedule reaches the product
FRAMES = 12  # of an epoch, that the partial adjoint goes through
PASSES = 8  # of force matching over those frames
LEAST_EPOCHS = 200
STEP = 1.0
ANNEALING = 50


def plan_one_way(
    dynamics: Langevin, duration: float, budget: int, size: int
) -> tuple[Recipe, Settings]:
    steps = int(np.clip(duration / dynamics.time_step / 10, FRAMES, 200))
    settings = Settings(
        steps=steps,
        epochs=10 * LEAST_EPOCHS,
        replicas=int(np.clip(budget / LEAST_EPOCHS / steps / 1.5, 4, 32)),
        window=steps,
        delta_tau=0.5,
        batch=32,
        bias_step=STEP * KB * dynamics.temperature * size**0.5,
        annealing=None,
        force_matching=True,
    )
    return Recipe(dynamics, duration, budget, in_abf=False), settings


class Schedule:
    """How far each descriptor may be from the product: at first as far as the reactant is, and when
    it is `DUE` by the product's standard deviation σ."""

    def __init__(
        self, descriptor: Descriptor, wells: tuple[Well, Well], target: Array, masses: Array
    ) -> None:
        self.descriptor = descriptor
        start, end = (descriptor.at(well.frames).value for well in wells)
        self.mean = descriptor.at(target[None]).value[0]
        self.gap = np.sqrt((difference(descriptor, start, self.mean) ** 2).mean(axis=0))
        self.sigma = np.sqrt((difference(descriptor, end, self.mean) ** 2).mean(axis=0))
        J = descriptor.at(wells[0].frames[[0] * len(self.mean)]).pull(np.eye(len(self.mean)))
        self.inertia = 1 / (J * J / masses).sum(axis=1)

    def lag(self, xi: Array, elapsed: Array) -> Array:
        """How far ξ is beyond that, with its sign, after a share `elapsed` of the duration."""
        d, left = difference(self.descriptor, xi, self.mean), (1 - elapsed / DUE).clip(0)
        allowed = self.sigma + left[:, None] * (self.gap - self.sigma)
        return d - d.clip(-allowed, allowed)

    def gradient(self, lag: Array) -> Array:
        """∂L/∂ξ of Huber's loss, which is quadratic up to a lag of σ and then linear. A kick moves
        a descriptor in inverse proportion to its inertia, so with that weight all count alike."""
        return self.inertia * (lag / self.sigma).clip(-1, 1)


class EverySecondStep(Sum):
    """A slow force, applied as an impulse of twice the size at every second step (r-RESPA:
    Tuckerman, Berne and Martyna, 1992). The adjoint leaves out its small Hessian."""

    calls = 0

    def gradient(self, x: Array) -> Array:
        self.calls += 1
        return 2 * super().gradient(x) if self.calls % 2 else 0

    def hvp(self, x: Array, v: Array) -> Array:
        return 0


def with_slow_solvent(U: Potential) -> Potential:
    if not (isinstance(U, Sum) and any(isinstance(term, OfAllPairs) for term in U.terms)):
        return U
    return Sum(*(EverySecondStep(t) if isinstance(t, OfAllPairs) else t for t in U.terms))


@dataclass(frozen=True, kw_only=True)
class OneWayExplorer(Explorer):
    schedule: Schedule
    elapsed: np.ndarray  # the share of the duration that each replica will have used

    def _block(self, every: Replicas, rows: np.ndarray, seed: Seed) -> Explored:
        settings, system = self.settings, self.system.under(self.bias, self.settings.backend)
        replicas, product = take(every, rows), system.wells[PRODUCT]
        propagator = Propagator(system.potential, system.dynamics, replicas.x, replicas.p, seed)
        xp, frames = propagator.xp, propagator.advance(settings.steps)
        arrived = product.contains(describe(product.descriptor, frames)).any(axis=0)
        bias, schedule, elapsed = place((self.bias, self.schedule, self.elapsed[rows]), xp)
        end = bias.descriptor.at(propagator.x)
        lag = schedule.lag(end.value, elapsed)

        stride = 1 if settings.exact else max(settings.steps // FRAMES, 1)
        frames = replicas_last(frames[:-1][::-stride][::-1])
        flat, dt = frames.reshape(-1, frames.shape[2]), system.dynamics.dt
        scale = dt * dt * (len(frames) / 2 if settings.exact else settings.delta_tau)
        dC_dx, slope = cost_of_bias(bias, flat)
        if not (calls := calls_of_a_product(system)):
            system = System(place(Harmonic(0, 0), xp), system.dynamics, system.wells)
        dL_dx = replicas_last(end.pull(schedule.gradient(lag) / scale))
        a = adjoints(system, frames, dL_dx, settings, PRICE * dC_dx.reshape(frames.shape))
        xi, v = terms_of(bias.descriptor, flat, a.reshape(flat.shape), dt)
        return Explored(
            replicas=Replicas(to_host(propagator.x), to_host(propagator.p), replicas.goal),
            arrived=to_host(arrived),
            lost=to_host(propagator.lost),
            distance=np.linalg.norm(to_host(lag), axis=1),
            xi=to_host(xi),
            v=to_host(v + PRICE * slope),
            evaluations=propagator.evaluations + calls * len(flat),
        )


class OneWayTraining(Training):
    def step(self, map: Map) -> None:
        recipe, settings, latest = self.state, self.settings, copy.deepcopy(self.bias)
        count, epochs = settings.replicas, self._deadline() / settings.steps
        attempts = recipe.attempts or Attempts.begin(self.bias.f.theta, count)
        latest.f.theta[:] = attempts.theta
        system = self.case.restrained(recipe.dynamics)
        explorer = OneWayExplorer(
            replace(system, potential=with_slow_solvent(system.potential)),
            latest,
            settings,
            schedule=Schedule(
                latest.descriptor, system.wells, self.case.target, recipe.dynamics.masses
            ),
            elapsed=(attempts.age + 1) / epochs,
        )
        fresh = Replicas.start(system, count, (*self._seed(), 0, 1), one_way=True)
        explored = self._explore(explorer, attempts.carried_on(fresh), map)

        done = len(self.progress.history)
        passes = max(1, PASSES * FRAMES * count // len(explored.xi))
        xi, v = (np.tile(rows, (passes, 1)) for rows in (explored.xi, explored.v))
        one = np.ones(2)
        step = settings.bias_step / (1 + done / ANNEALING)
        change = update(
            latest,
            Outcome(one, one, one, one, xi, v, one),
            replace(settings, bias_step=step),
            self.progress,
        )
        self.bias.f.theta[:] += 8 / (done + 8) * (latest.f.theta - self.bias.f.theta)

        # The first attempts end in turn, so that later epochs see all parts of the path.
        there = (attempts.there if attempts.there is not None else False) | explored.arrived
        over = explored.lost | (attempts.age + 1 >= round(epochs))
        over |= np.arange(count) * round(epochs) // count == done
        arrivals = np.array([0, (there & over).sum()])
        arrived, ended = 0.9 * attempts.arrived + arrivals, 0.9 * attempts.ended + over.sum()
        recipe.attempts = Attempts(
            latest.f.theta,
            (attempts.age + 1) * ~over,
            arrived,
            ended,
            attempts.tilt,
            explored.replicas,
            there & ~over,
        )
        success = recipe.attempts.success
        self._record(_Tally.of(explored)._replace(arrivals=arrivals), success, change)
        recipe.crossed = bool(
            done + 1 >= LEAST_EPOCHS and success[PRODUCT] >= self._target_success()
        )


def path_profiles(case: Case, paths: Evaluation) -> PathProfiles:
    """The RMSD from the product, and the unbiased energy, at the kept frames of each path."""
    assert case.molecule and case.target is not None
    rmsd = Rmsd.of_heavy_atoms([atom.element for atom in case.molecule.atoms], case.target)
    frames, U = trajectories(paths), place(case.system.potential, np)
    energy = np.array([U.energy(replicas_last(x)) for x in frames], float)
    distance = np.array([rmsd.at(x).value[:, 0] for x in frames])
    return PathProfiles(distance, energy - energy[:, 0].mean())
