"""The paper's `explore`, for replicas that are already under way and stop once they arrive."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from adjoint import terms_of
from array_module import Array, module_of, place, replicas_last, to_host
from bias import Bias
from bookkeeping import Map
from descriptors import difference
from diffsim import Settings, System, adjoints
from diffsim_tools.dynamics.blocks import Replicas, Seed, in_blocks, take
from diffsim_tools.dynamics.propagator import Propagator, engine_in, is_fallible
from diffsim_tools.states import States
from diffsim_tools.training.path_restraint import PathRestraint
from potentials import Harmonic
from wells import Trail

LOOK_EVERY = 50  # steps; it must divide a stretch, for the sake of `Trail`
EVERY = 3  # steps between the frames of an adjoint. Those between would say nearly the same.
LOCATE = 10  # steps between searches for a replica's nearest point on a path
LEAST_WEIGHT = 0.2  # on a path: of a replica still in its well. One at its goal has 1 more.


class Approach:
    """`PathLoss` with a goal for each replica: L = minₙ √(dᵀMd), with d = ξ(xₙ) − μ of the goal.

    To arrive is to get inside the ellipsoid of Eq. 4, so it counts more to be off where that is
    narrow. M = Σ^(−½) is halfway between that measure, in which the narrowest axis dominates the
    rest, and the plain distance.

    With a reaction `path`, the closest approach is the frame with least of the path left, and μ
    is a point a little further along it.
    """

    def __init__(
        self, states: States, goal: Array, trail: Trail, x: Array, path: PathRestraint | None = None
    ) -> None:
        xp, self.path = module_of(x), path
        self.states, self.goal, self.trail, self.mean = states, goal, trail, states.means[goal]
        e, V = np.linalg.eigh(to_host(states.precisions))
        self.M = xp.asarray((V * np.sqrt(e)[:, None]) @ V.swapaxes(1, 2))[goal]
        self.arrived, self.step = xp.zeros(len(x), bool), xp.zeros(len(x), int)
        self.closest = xp.full(len(x), np.inf, x.dtype)
        self.frames = x[None].repeat(trail.window + 1, axis=0)

    def watch(self, counts: bool) -> None:
        """Look at the trail's newest frames: for an arrival, and if it `counts`, for the loss."""
        trail, xp = self.trail, module_of(self.step)
        self.arrived |= self.states.reached(trail.xi, self.goal).any(axis=0)
        if counts:
            away = self._away(trail.xi)
            (closer,) = xp.nonzero((away.min(axis=1) < self.closest) & ~self.arrived)
            n = away.argmin(axis=1)[closer]
            self.closest[closer] = away[closer, n]
            self.step[closer] = trail.steps - len(trail.xi) + n + 1
            self.frames[:, closer] = trail.up_to(self.step[closer], closer)

    def _away(self, xi: Array) -> Array:
        """How far each frame is from the goal, as (replicas, frames)."""
        mean, M, left = self.mean, self.M, module_of(xi).zeros(1, xi.dtype)
        if self.path:
            # The search over all points would take most of an epoch, and its answer changes slowly.
            at = self.goal, self.path.nearest(xi[::LOCATE]).repeat(LOCATE, axis=0)[: len(xi)]
            mean, M, left = (
                self.path.ahead[at],
                self.states.precisions[self.goal],
                self.path.left[at].T,
            )
        d = difference(self.trail.descriptor, xi, mean).swapaxes(0, 1)
        return module_of(d).sqrt(((d @ M) * d).sum(axis=2)) + left

    def offset(self, whole: bool = False) -> Array:
        """d at each replica's closest approach, or the `whole` of what parts it from the goal."""
        xi, mean = self.trail.descriptor.at(self.frames[-1]).value, self.mean
        if self.path and not whole:
            mean = self.path.ahead[self.goal, self.path.nearest(xi)]
        return difference(self.trail.descriptor, xi, mean)

    def gradient(self, which: Array) -> Array:
        """∂L/∂x, normalised for each replica.

        L² = dᵀMd and ∂d/∂x = J, so ∂L/∂x = JᵀMd / L. Md is given unit length instead.

        On a path, equal weights would dig a minimum at the saddle: at a share s of the path there
        are 1 − s replicas that ask for a push on, and only s that ask for one back. But diffusion
        leaves a time 1 − s² to go, so a push is worth s to the first and 1 − s to the second. With
        those weights a flat profile stays flat.
        """
        xi = self.trail.descriptor.at(self.frames[-1][which])
        w = (self.offset()[:, None] @ self.M)[which][:, 0]
        w = w / module_of(w).sqrt((w * w).sum(axis=1, keepdims=True))
        if self.path:
            w *= (
                LEAST_WEIGHT
                + self.path.done[self.goal[which], self.path.nearest(xi.value)][:, None]
            )
        return xi.pull(w)


class Explored(NamedTuple):
    """For each replica, and then for all."""

    replicas: Replicas
    arrived: np.ndarray
    lost: np.ndarray  # to a force that failed
    distance: np.ndarray  # |d| at the closest approach, or 0 on arrival
    xi: np.ndarray  # the terms of Eq. 12
    v: np.ndarray
    evaluations: int

    @property
    def arrivals(self) -> np.ndarray:
        """For each goal."""
        return np.bincount(self.replicas.goal[self.arrived], minlength=2)


@dataclass(frozen=True)
class Explorer:
    """What replicas do in one epoch: `settings.steps` steps, unless they arrive first."""

    system: System
    bias: Bias
    settings: Settings
    weights: np.ndarray | None = None  # of each replica's loss; None if no gradient is wanted
    path: PathRestraint | None = None

    def explore(self, replicas: Replicas, seed: Seed, map: Map) -> Explored:
        rows = np.arange(len(replicas.x))
        return in_blocks(partial(self._block, replicas), rows, self.settings.block, seed, map)

    def _block(self, every: Replicas, rows: np.ndarray, seed: Seed) -> Explored:
        settings, system = self.settings, self.system.under(self.bias, self.settings.backend)
        replicas, weights = take(every, rows), None if self.weights is None else self.weights[rows]
        propagator = Propagator(system.potential, system.dynamics, replicas.x, replicas.p, seed)
        states, goal = place((States.of_wells(self.system.wells), replicas.goal), propagator.xp)
        trail = Trail(propagator.x, states.descriptor, settings.window)
        loss = Approach(states, goal, trail, propagator.x, place(self.path, propagator.xp))
        while propagator.moving.any() and propagator.steps < settings.steps:
            trail.extend(propagator.advance(min(LOOK_EVERY, settings.steps - propagator.steps)))
            # An earlier approach would have too little of its window within this epoch.
            loss.watch(
                counts=propagator.steps >= min(settings.window // 2 + LOOK_EVERY, settings.steps)
            )
            propagator.stop(loss.arrived)

        xi, v, calls = self._terms(system, loss, propagator.moving, weights)
        distance = propagator.xp.sqrt((loss.offset(whole=True) ** 2).sum(axis=1)) * ~loss.arrived
        moved = Replicas(to_host(propagator.x), to_host(propagator.p), replicas.goal)
        return Explored(
            replicas=moved,
            arrived=to_host(loss.arrived),
            lost=to_host(propagator.lost),
            distance=to_host(distance),
            xi=to_host(xi),
            v=to_host(v),
            evaluations=propagator.evaluations + calls,
        )

    def _terms(
        self, system: System, loss: Approach, missed: Array, weights: np.ndarray | None
    ) -> tuple[Array, Array, int]:
        """The rows (ξ, v) of Eq. 12, and the force evaluations that they took."""
        xp, settings = module_of(missed), self.settings
        descriptor = place(self.bias.descriptor, xp)
        if weights is None or not missed.any():
            none = descriptor.at(loss.frames[0]).value[:0]
            return none, none, 0
        if not (calls := hvp_cost(system)):
            system = System(place(Harmonic(0, 0), xp), system.dynamics, system.wells)
        back = backward_steps(settings.window)
        frames = replicas_last(loss.frames[:-1, missed][xp.asarray(back)])
        dL_dx = place(weights, xp)[missed][:, None] * loss.gradient(missed)
        a = adjoints(system, frames, replicas_last(dL_dx), settings)
        a *= xp.asarray(fading(len(a)))[:, None, None]
        # A window that reaches back past the start of the epoch has no frames there.
        real = xp.asarray(back)[:, None] + loss.step[missed] >= 0
        return *terms_of(descriptor, frames[real], a[real], system.dynamics.dt), calls * real.size


def backward_steps(window: int) -> np.ndarray:
    """The frames of a window that the adjoint goes through, counted from its end."""
    return np.arange(-1, -window - 1, -EVERY)[::-1]


def fading(frames: int) -> np.ndarray:
    """The weight of each frame's adjoint. The further back, the more of it is noise, which bends
    the bias all over."""
    return np.linspace(0, 1, frames)


def hvp_cost(system: System) -> int:
    """The force evaluations in one Hessian-vector product. Where forces can fail, one failure would
    spoil a whole window, so the adjoint takes the Hessian as zero, and makes none."""
    return 0 if is_fallible(system.potential) else 2 if engine_in(system.potential) else 1
