"""The recipe for any potential, from nothing but its two minima."""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from array_module import Array
from bias import Bias, Network
from diffsim import BlowUp, Langevin, System, Well, fit_wells
from diffsim_tools.analysis.display import html_table
from diffsim_tools.case import Case
from diffsim_tools.checks import central_difference, check_derivatives, check_values
from diffsim_tools.dynamics.propagator import with_retries
from diffsim_tools.dynamics.time_step import slowest_period
from diffsim_tools.errors import InputError
from diffsim_tools.runs.driver import Driver
from diffsim_tools.setup.well_fitting import own_wells
from diffsim_tools.training.recipe import Training, plan
from langevin import KB, TIME_UNIT
from potentials import Potential

APART = 3.0  # the distance between the minima, in the units that training works in
DEADLINE = 1500  # steps: some forty periods in a well
REPLICAS = 128  # in each well, to fit it

log = logging.getLogger(__name__)


class Rescaled:
    """A potential in other units: V(y) = U(length · y)/energy."""

    def __init__(self, potential: Potential, length: float, energy: float) -> None:
        self.potential, self.length, self.unit = potential, length, energy

    def energy(self, y: Array) -> Array:
        return self.potential.energy(self.length * y) / self.unit

    def gradient(self, y: Array) -> Array:
        return self.potential.gradient(self.length * y) * (self.length / self.unit)

    def hvp(self, y: Array, v: Array) -> Array:
        return self.potential.hvp(self.length * y, v) * (self.length**2 / self.unit)


@dataclass(frozen=True)
class FoundBias:
    system: System  # with a time step and a friction that suit the potential
    bias: Bias
    force_evaluations: int
    success: tuple[float, float]  # forward and backward, in the last epoch

    def _repr_html_(self) -> str:
        success = "{:.0%} forward and {:.0%} backward, in the last epoch".format(*self.success)
        return html_table(
            {"Success": success, "Force evaluations": f"{self.force_evaluations:.1e}"}
        )


def find_bias(
    potential: Potential,
    minima: Sequence[Sequence[float]] | np.ndarray,
    *,
    temperature: float = 300,
    masses: float | Sequence[float] | np.ndarray = 12,
    seed: int = 0,
) -> FoundBias:
    """Train a bias until replicas cross between the two minima both ways.

    Training works in units in which every potential looks alike: the minima are a set distance
    apart, kT is that of 300 K, and the mean mass is 1.
    """
    points, masses = _checked(potential, minima, temperature, masses)
    length, energy = float(np.linalg.norm(points[0] - points[1])) / APART, temperature / 300
    time = length * math.sqrt(masses.mean() / energy)
    scaled = _system(
        Rescaled(potential, length, energy), points / length, masses / masses.mean(), seed
    )

    bias = Bias(Network(points.mean(axis=0) / length, APART / 15, (48, 48), seed))
    dynamics = scaled.dynamics
    period = max(slowest_period(well, dynamics, molecule=False) for well in scaled.wells)
    recipe, settings = plan(dynamics, period, DEADLINE * dynamics.time_step)
    training = Training(recipe, Case.of_system(scaled), bias, replace(settings, seed=seed))
    Driver(budget=recipe.budget).run(training)
    last = training.progress.history[-1]
    success = last["success_forward"], last["success_backward"]
    if not recipe.crossed:
        log.warning(
            f"find_bias fell short: {success[0]:.0%} of the replicas cross forward and "
            f"{success[1]:.0%} backward; check the derivatives, or try another seed"
        )

    reactant, product = (Well(length * w.frames, w.descriptor, w.quantile) for w in scaled.wells)
    step = time * recipe.dynamics.time_step
    dynamics = Langevin(masses, temperature, dynamics.friction / time, time_step=step)
    system = System(potential, dynamics, (reactant, product))
    return FoundBias(system, _in_units(bias, length, energy), training.evaluations, success)


def _checked(
    potential: Potential, minima: Array, temperature: float, masses: Array
) -> tuple[np.ndarray, np.ndarray]:
    try:
        points = np.array(minima, float)
        points = points[:, None] if points.shape == (2,) else points
        masses = np.broadcast_to(np.array(masses, float), points.shape[1:]).copy()
    except (ValueError, TypeError):
        points = np.zeros(0)
    if points.ndim != 2 or len(points) != 2 or not np.isfinite(points).all():
        raise InputError(
            "the shapes do not fit; give two `minima` of as many coordinates each, and `masses` "
            "as one number or one for each coordinate"
        )
    if (points[0] == points[1]).all():
        raise InputError("the two `minima` are the same point; give one in each well")
    if not (0 < temperature < math.inf and ((0 < masses) & (masses < math.inf)).all()):
        raise InputError("a temperature or a mass is not above zero; give positive numbers")
    check_values(potential, points.repeat(3, axis=0))
    return points, masses


def _check_slopes(U: Potential, minima: np.ndarray) -> None:
    """Near the minima, since at them a wrong gradient is 0 too. A potential may be in float32."""
    x = minima.repeat(8, axis=0)
    x += np.random.default_rng(0).normal(0, APART / 30 / math.sqrt(x.shape[1]), x.shape)
    check_values(U, x)
    failure = None
    for step in 1e-2, 1e-3, 1e-5:  # a wrong derivative is wrong at every step
        try:
            check_derivatives(U, x, tolerance=0.02, step=step)
            return
        except AssertionError as error:
            failure = error
    raise InputError(f"the potential's {failure}; correct it, and see check_derivatives")


def _check_soft_slopes(U: Potential, well: Well) -> None:
    """Along a random direction the stiff motions hide the soft. From one thermal frame toward
    another, each counts for kT."""
    x, others = well.draw(np.random.default_rng(0), 32).astype(float).reshape(2, 16, -1)
    check_values(U, x)
    slopes = (U.gradient(x) * (others - x)).sum(axis=1)
    steps = 1e-1, 1e-2, 1e-4
    numeric = [central_difference(lambda h: U.energy(x + h * (others - x)), h) for h in steps]
    if not np.linalg.norm(numeric - slopes, axis=1).min() <= 0.02 * np.linalg.norm(slopes):
        raise InputError(
            "the potential's gradient is not that of its energy along a soft direction; "
            "correct it, and see check_derivatives"
        )


def _system(U: Potential, minima: np.ndarray, masses: np.ndarray, seed: int) -> System:
    """The wells, under dynamics that resolve their fastest mode and just damp their slowest."""
    _check_slopes(U, minima)
    weights, units = np.sqrt(np.outer(masses, masses)), np.eye(len(masses))
    hessians = [U.hvp(np.tile(x, (len(x), 1)), units) / weights for x in minima]
    # A flat-bottomed well has no curvature, but it cannot be wider than the distance to the other.
    least = KB * 300 / (APART / 6) ** 2
    curvatures = np.linalg.eigvalsh(hessians)
    for name, lowest in zip(("first", "second"), curvatures[:, 0], strict=True):
        if lowest < -least / 10:
            raise InputError(
                f"the {name} of the `minima` is on a saddle or a hill, since the potential curves "
                "down there; give a point at the bottom of a well"
            )
    omega = np.sqrt(np.maximum(curvatures, least)) / TIME_UNIT  # 1/fs
    step = float(min(0.3 / omega.max(), 0.15 / omega.min(axis=1).max()))
    bath = Langevin(masses, 300, 100 * float(omega.min()), time_step=step)
    try:
        wells, step, _ = with_retries(
            lambda d: fit_wells(U, d, minima, steps=2000, replicas=REPLICAS, seed=seed), bath
        )
    except BlowUp as error:
        raise InputError(
            "runs from the minima blow up, in short steps too; check that the potential rises far "
            "away, and check its derivatives with check_derivatives"
        ) from error
    for well in wells:
        _check_soft_slopes(U, well)
    if wells[0].contains(wells[1].mean[None])[0] and wells[1].contains(wells[0].mean[None])[0]:
        raise InputError(
            "unbiased runs from the two minima end in the same place; give `minima` with a "
            "barrier between them, or a lower `temperature`"
        )
    wells = own_wells([well.frames for well in wells], minima, wells[0].descriptor, REPLICAS)
    return System(U, replace(bath, time_step=step), wells)


def _in_units(bias: Bias, length: float, energy: float) -> Bias:
    """B(x) = energy · b(x/length), by scaling the network's inputs and its last layer."""
    assert isinstance(f := bias.f, Network)
    scaled = Network(length * f.centre, length * f.scale, f.mlp.sizes[1:-1])
    scaled.theta[:] = f.theta
    for part in scaled.mlp.layers()[-1]:
        part *= energy
    return Bias(scaled)
