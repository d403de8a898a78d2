"""Path-loss training in one direction, for the gentlest bias that arrives in time.

With no replicas coming back, nothing opposes a bias that grows. So the loss counts only the
descriptors that are behind a schedule, and it counts what the bias costs: its squared force, and
the work that it does, which heats the molecule. Over the frames x₀ … x_N of an epoch, Δt apart,

    L = Σₖ lagₖ(x_N) + λ Σₙ ½ |∇f(ξₙ)|² + μ [B(x₀) − B(x_N)]/Δt.
"""

import copy
from dataclasses import dataclass, replace

import numpy as np

from adjoint import cost_of_bias, terms_of
from array_module import Array, module_of, place, replicas_last, to_host
from bias import Bias
from bookkeeping import Map, Outcome
from descriptors import describe, difference
from diffsim import Langevin, Settings, System, adjoints, update
from diffsim_tools.analysis.one_way import PathProfiles
from diffsim_tools.case import Case
from diffsim_tools.dynamics.blocks import Replicas, Seed, take
from diffsim_tools.dynamics.multiple_time_step import with_slow_solvent
from diffsim_tools.dynamics.propagator import Propagator
from diffsim_tools.dynamics.rmsd import Rmsd
from diffsim_tools.states import PRODUCT
from diffsim_tools.training.attempts import Attempts
from diffsim_tools.training.evaluation import Evaluation, trajectories
from diffsim_tools.training.path_loss import Explored, Explorer, hvp_cost
from diffsim_tools.training.recipe import Recipe, Training, _Tally
from diffsim_tools.training.schedule import Schedule
from langevin import KB
from potentials import Harmonic

FORCE_PRICE, POWER_PRICE = 0.02, 0.03  # λ and μ, for kcal/mol, radians or Å, and ps
FRAMES = 12  # of an epoch, that the partial adjoint goes through
PASSES = 8  # of force matching over those frames
EPOCH = 2400  # force evaluations, if the budget has room for twice the least number of epochs
LEAST_EPOCHS = 150  # since the bias goes on getting gentler after replicas arrive
STEP = 1.0  # kT for each descriptor, by which the first epoch may change the bias
ANNEALING = 50  # epochs after which that is halved


def plan_one_way(
    dynamics: Langevin, duration: float, budget: int, size: int
) -> tuple[Recipe, Settings]:
    """For a bias on `size` descriptors. An epoch is a tenth of the `duration`, which is in fs."""
    steps = 2 * int(np.clip(duration / dynamics.time_step / 20, FRAMES / 2, 100))  # even, for RESPA
    settings = Settings(
        steps=steps,
        epochs=20 * LEAST_EPOCHS,
        replicas=int(np.clip(min(EPOCH, budget / LEAST_EPOCHS / 2) / steps, 4, 32)),
        window=steps,
        delta_tau=0.5,
        batch=32,
        bias_step=STEP * KB * dynamics.temperature * size**0.5,
        annealing=None,
        force_matching=True,
    )
    return Recipe(dynamics, duration, budget, in_abf=False), settings


def terms(
    system: System,
    bias: Bias,
    frames: Array,
    dL_dxi: Array,
    prices: tuple[float, float],
    settings: Settings,
) -> tuple[Array, Array]:
    """The rows (ξ, v) of Eq. 12 for the frames x₀ … x_N, given the gradient of the lag at ξ_N.

    The work W = B(x₀) − B(x_N) depends on θ in two ways. The last frame moves, so −∇B(x_N) joins
    the gradient that the adjoint starts from. And on a fixed path W = −∫ ∇f·dξ. By the trapezoidal
    rule, each frame has a row with v = −dξ, for half the step before it and half the step after.
    """
    (force_price, work_price), xp = prices, module_of(frames)
    before, end = frames[:-1].reshape(-1, frames.shape[2]), bias.descriptor.at(frames[-1])
    dC_dx, slope = cost_of_bias(bias, before)
    dL_dx = replicas_last(end.pull(dL_dxi - work_price * bias.f.gradient(end.value)))
    running = force_price * dC_dx.reshape(frames[:-1].shape)
    a = adjoints(system, frames[:-1], dL_dx, settings, running)
    xi, v = terms_of(bias.descriptor, before, a.reshape(before.shape), system.dynamics.dt)

    xi, v = xp.concatenate([xi, end.value]), xp.concatenate([v + force_price * slope, 0 * dL_dxi])
    replicas = frames.shape[1]
    half_step = difference(bias.descriptor, xi[replicas:], xi[:-replicas]) / 2
    v[replicas:] -= work_price * half_step
    v[:-replicas] -= work_price * half_step
    return xi, v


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
        frames, dt = replicas_last(frames[::-stride][::-1]), system.dynamics.dt
        # To the size at which a unit of `gradient` gives a row v of about 1, under either adjoint.
        scale = dt * dt * (len(frames) / 2 if settings.exact else settings.delta_tau)
        if not (calls := hvp_cost(system)):
            system = System(place(Harmonic(0, 0), xp), system.dynamics, system.wells)
        interval = stride * system.dynamics.time_step / 1000  # ps
        prices = FORCE_PRICE, POWER_PRICE / interval
        xi, v = terms(system, bias, frames, schedule.gradient(lag) / scale, prices, settings)
        return Explored(
            replicas=Replicas(to_host(propagator.x), to_host(propagator.p), replicas.goal),
            arrived=to_host(arrived),
            lost=to_host(propagator.lost),
            distance=np.linalg.norm(to_host(lag), axis=1),
            xi=to_host(xi),
            v=to_host(v),
            evaluations=propagator.evaluations + calls * (len(xi) - len(lag)),
        )


class OneWayTraining(Training):
    def step(self, map: Map) -> None:
        # Any restraint of the bias is left to the force field, which measures its dihedrals anyway.
        latest = Bias(copy.deepcopy(self.bias.f), self.bias.descriptor)
        recipe, settings = self.state, self.settings
        count, epochs = settings.replicas, self._deadline() / settings.steps
        attempts = recipe.attempts or Attempts.begin(self.bias.f.theta, count)
        latest.f.theta[:] = attempts.theta
        system = self.case.restrained(recipe.dynamics)
        explorer = OneWayExplorer(
            replace(system, potential=with_slow_solvent(system.potential)),
            latest,
            settings,
            schedule=Schedule(self.case, latest.descriptor, recipe.dynamics.masses),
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
