"""Train a bias by differentiating through Langevin dynamics: the four steps of §4."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from adjoint import exact_adjoints, minibatch_update, partial_adjoints, terms_of
from array_module import Array, get_module, place, to_host
from bias import Bias
from bookkeeping import Block, Map, Outcome, Progress, by_direction, generators, half_in_each_well
from langevin import KB, BlowUp, Langevin, simulate
from potentials import Composed, Potential, biased
from step_control import Step, match_forces, step_share
from wells import PathLoss, Trail, Visits, Well, fit_wells

__all__ = ["KB", "BlowUp", "Langevin", "Settings", "System", "Well", "fit_wells", "train"]


def train(
    system: System, bias: Bias, settings: Settings, progress: Progress | None = None, map: Map = map
) -> Iterator[dict[str, float]]:
    """Change `bias` in place, and yield a record of each epoch. Nothing runs until you iterate."""
    progress = progress or Progress()
    for epoch in range(len(progress.history) + 1, settings.epochs + 1):
        blocks = half_in_each_well(settings.replicas, settings.block, (settings.seed, epoch))
        outcome = Outcome.join(map(partial(explore, system, bias, settings), blocks))  # below
        change = update(bias, outcome, settings, progress)  # Adam on mini-batches of Eq. 12
        yield progress.record(outcome, settings.steps, change)


def explore(system: System, bias: Bias, settings: Settings, block: Block) -> Outcome:
    """Steps 1 to 3 for the replicas that start in one well, and step 4 up to Eq. 12's terms."""
    system = system.under(bias, settings.backend)  # U = U₀ + B (Eq. 2)
    home, away = system.wells[block.start], system.wells[1 - block.start]
    rng, noise = generators(block.seed, settings.backend)

    x = home.draw(rng, block.replicas)  # 1. Start in a well (Eq. 4)
    trail, visits = Trail(x, home.descriptor, settings.window), Visits(home, away, len(x))
    forward = PathLoss(away, away.draw(rng, len(x)), trail, settings.forward_after, settings.power)
    start = PathLoss(home, home.draw(rng, len(x)), trail, settings.start_after, settings.power)

    for frames in simulate(system.potential, system.dynamics, x, settings.steps, noise):  # 2. Eq. 3
        trail.extend(frames)
        visits.watch(trail.xi)
        forward.watch()  # 3. How close did each come to the other well (Eq. 8),
        start.watch()  # and later on to its own?

    terms, hvps = [], 0
    descriptor = place(bias.descriptor, get_module(settings.backend))
    for loss, weight in (forward, 1.0), (start, settings.start_weight):
        if weight and loss.missed.any():
            frames, kept = loss.window(), loss.after_launch()
            a = adjoints(system, frames, loss.gradient(), settings)  # 4. Go back in time (Eq. 15)
            terms.append(terms_of(descriptor, frames[kept], a[kept], weight * system.dynamics.dt))
            hvps += kept.size
    return Outcome.of(visits, [forward, start], terms, hvps)


def adjoints(
    system: System, frames: Array, dL_dx: Array, settings: Settings, running: Array = None
) -> Array:
    """How the loss depends on a kick at each frame: by Eq. 15, or on request by Eq. 11."""
    U, dynamics = system.potential, system.dynamics
    if settings.exact:
        return exact_adjoints(U, dynamics, frames, dL_dx, running)
    return partial_adjoints(U, dynamics, frames, dL_dx, settings.delta_tau * dynamics.dt, running)


def update(bias: Bias, outcome: Outcome, settings: Settings, progress: Progress) -> float:
    """The end of step 4: move θ down the gradient. Returns the change in B, in kcal/mol."""
    if not len(outcome.xi):
        return 0.0  # every replica arrived
    parts = bias.f, progress.adam, outcome.xi, outcome.v
    f, adam, xi, v = place(parts, get_module(settings.backend))
    rng = np.random.default_rng([settings.seed, len(progress.history) + 1])
    step, aim = Step(f, xi, rng.spawn(1)[0]), None

    if settings.learning_rate is not None:  # the paper: plain Adam
        adam.learning_rate = settings.learning_rate
    else:  # ours: step control
        failure = max(by_direction(outcome.loss_forward > 0))
        aim = settings.bias_step * step_share(failure, progress.history, settings.annealing)

    with np.errstate(all="ignore"):  # `limit` reports an overflow
        if aim is not None and settings.force_matching and settings.batch:  # ours
            match_forces(f, adam, xi, v, aim, settings.batch, rng)
        else:
            minibatch_update(f, adam, xi, v, settings.batch, rng)  # Eq. 12, Appendix B
        change = step.limit(aim, adam)
    bias.f.theta[:] = to_host(f.theta)
    progress.adam = replace(adam, m=to_host(adam.m), v=to_host(adam.v))
    return change


@dataclass(frozen=True)
class System:
    """What is to be sampled: U₀, its dynamics, and the wells of reactant and product."""

    potential: Potential
    dynamics: Langevin
    wells: tuple[Well, Well]

    def under(self, bias: Composed | None, backend: str = "numpy") -> System:
        """A copy that is ready to run: its potential is U₀ + B, in float32 on the device."""
        U = biased(self.potential, bias) if bias else self.potential
        return place(replace(self, potential=U), get_module(backend))


@dataclass(frozen=True)
class Settings:
    """How to train. docs/differences.md explains where the defaults leave the paper."""

    steps: int  # of each trajectory
    epochs: int
    replicas: int = 128  # both directions together
    seed: int = 0
    power: int = 1  # of the distance in the loss; Eq. 8 has 2
    forward_after: int = 0  # steps before the forward loss counts
    start_after: int = 1200  # steps before the start loss counts: N of §4
    start_weight: float = 1.0  # of the start loss beside the forward one
    window: int = 190  # steps that the adjoint goes back from the closest approach
    exact: bool = False  # Eq. 11 in place of Eq. 15
    delta_tau: float = 1.0  # Δτ of Eq. 14, in time steps
    batch: int | None = 120  # frames in a mini-batch; None for one update an epoch
    # The rest is ours: see step_control.py and bookkeeping.py.
    bias_step: float = 0.8  # kcal/mol by which an epoch with no success may change the bias
    annealing: int | None = 15  # epochs with crossings after which that is halved; None for never
    learning_rate: float | None = None  # plain Adam at this rate, in place of step control
    block: int = 300  # the most replicas that are simulated as one array
    backend: str = "numpy"
    force_matching: bool = False  # `match_forces` in place of the paper's mini-batches

    @classmethod
    def paper(cls, steps: int, epochs: int) -> Settings:
        """The paper's loss and replicas. Step control stays, a little gentler."""
        return cls(steps, epochs, replicas=600, power=2, bias_step=0.6)
