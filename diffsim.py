"""Train a bias by differentiating through Langevin dynamics (§2.1, §2.2 and §4).

One epoch: run replicas from both wells (`simulate`), find where each came closest to its target
(`PathLoss`), carry the loss's gradient back from there (`explore`), and update the bias (`train`).

Units are Å, kcal/mol, g/mol and K, with times in fs and friction in 1/ps.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtri

from adjoint import exact_adjoints, match_forces, minibatch_update, partial_adjoints
from array_module import (
    Array,
    get_module,
    module_of,
    place,
    replicas_last,
    standard_normal,
    to_host,
)
from bias import Bias
from descriptors import Coordinates, Descriptor, difference
from mlp import Adam
from potentials import Potential, biased

KB = 0.001987204259  # kcal/mol/K
TIME_UNIT = 48.88821  # fs: the unit of time that Å, kcal/mol and g/mol imply
STRETCH = 200  # steps between one look at the trajectories and the next
MATCHING_LENGTH = 0.2  # rad or Å: to change B by `aim`, force matching changes ∇f by aim/this
MATCHING_RATE = 0.006  # the learning rate that its fit starts at, for each kcal/mol of `aim`


class BlowUp(ArithmeticError):
    """The dynamics or the bias stopped being finite."""


@dataclass(frozen=True)
class Langevin:
    """Eq. 3 as a leapfrog: momenta live half a step behind the positions."""

    masses: Array  # one for each coordinate
    temperature: float
    friction: float
    launch_temperature: float | None = None  # of the first momenta, if not the bath's
    time_step: float = 1.0

    @property
    def dt(self) -> float:
        return self.time_step / TIME_UNIT

    @property
    def decay(self) -> float:
        """c = e^(−γ dt): the share of the momentum that friction leaves after a step."""
        return math.exp(-self.friction * self.time_step / 1000)

    def step(self, U: Potential, x: Array, p: Array, noise: Array) -> tuple[Array, Array]:
        p = self.decay * p - self.dt * U.gradient(x) + noise
        return x + self.dt / self.masses * p, p

    def launch(self, rng: Any, replicas: int) -> Array:
        """Fresh momenta."""
        T = self.temperature if self.launch_temperature is None else self.launch_temperature
        return self._thermal(rng, 1, replicas, T)[0]

    def noise(self, rng: Any, steps: int, replicas: int) -> Array:
        """Random kicks that give back the variance that friction takes, (1 − c²) m k_B T."""
        return self._thermal(rng, steps, replicas, (1 - self.decay**2) * self.temperature)

    def _thermal(self, rng: Any, count: int, replicas: int, temperature: float) -> Array:
        """Momenta of variance m k_B T, as (count, replicas, dof) with the replicas contiguous."""
        xp = module_of(self.masses)
        normal = standard_normal(xp, rng, (len(self.masses), count, replicas))
        return normal.transpose(1, 2, 0) * xp.sqrt(self.masses * (KB * temperature))

    def run(self, U: Potential, x: Array, p: Array, steps: int, rng: Any) -> tuple[Array, Array]:
        """The next `steps` positions, as (steps, replicas, dof), and the last momenta."""
        frames = module_of(x).empty((x.shape[1], steps, len(x)), x.dtype).transpose(1, 2, 0)
        at_once = max(1, 65536 // x.size)  # as much noise as stays in the cache
        with np.errstate(all="ignore"):  # `simulate` reports an overflow, with its step
            for start in range(0, steps, at_once):
                kicks = self.noise(rng, min(at_once, steps - start), len(x))
                for n, noise in enumerate(kicks, start):
                    x, p = self.step(U, x, p, noise)
                    frames[n] = x
        return frames, p


def simulate(U: Potential, dynamics: Langevin, x: Array, steps: int, rng: Any) -> Iterator[Array]:
    """Launch replicas from x and yield x₁ … x_steps, a stretch at a time so as to bound memory."""
    xp = module_of(x)
    x, p = replicas_last(x), dynamics.launch(rng, len(x))
    for done in range(0, steps, STRETCH):
        frames, p = dynamics.run(U, x, p, min(STRETCH, steps - done), rng)
        x = replicas_last(frames[-1])
        if not xp.isfinite(x).all():
            step = done + 1 + int(xp.isfinite(frames).all(axis=(1, 2)).argmin())
            raise BlowUp(f"the dynamics blew up at step {step}")
        yield frames


def describe(descriptor: Descriptor, frames: Array) -> Array:
    """ξ of (steps, replicas, dof) frames, as (steps, replicas, size)."""
    steps, replicas, dof = frames.shape
    xi = descriptor.at(frames.transpose(2, 0, 1).reshape(dof, -1).T).value
    return xi.T.reshape(-1, steps, replicas).transpose(1, 2, 0)


class Well:
    """Eq. 4: the ellipsoid in ξ that holds a share `quantile` of a Gaussian fitted to `frames`."""

    def __init__(self, frames: np.ndarray, descriptor: Descriptor, quantile: float) -> None:
        self.frames, self.descriptor, self.quantile = frames, descriptor, quantile
        xi = descriptor.at(frames).value
        circular_mean = np.angle(np.exp(1j * xi).mean(axis=0))
        self.mean = circular_mean if descriptor.periodic else xi.mean(axis=0)
        d = difference(descriptor, xi, self.mean)
        self.precision = np.linalg.inv(d.T @ d / len(d))  # Σ⁻¹
        self.epsilon = float(chdtri(xi.shape[1], 1 - quantile))

    def contains(self, xi: Array) -> Array:
        d = difference(self.descriptor, xi, self.mean).swapaxes(-1, -2)
        return (d * (self.precision @ d)).sum(axis=-2) < self.epsilon

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        """Random frames of the well, to start from or to aim at."""
        return self.frames[module_of(self.frames).asarray(rng.choice(len(self.frames), count))]


def fit_wells(
    potential: Potential,
    dynamics: Langevin,
    minima: Sequence[Sequence[float]] | np.ndarray,
    descriptor: Descriptor | None = None,
    steps: int = 4200,
    quantile: float = 0.9,
    replicas: int = 128,
    seed: int = 0,
) -> tuple[Well, Well]:
    """Fit the two wells to unbiased runs from `minima`, leaving out their first 1,000 steps."""
    if steps < 1000:
        raise ValueError("the first 1,000 steps are left out, so give more steps than that")
    x = np.repeat(np.asarray(minima, np.float32), replicas, axis=0)
    U, dynamics = place((potential, dynamics), np)
    stretches = simulate(U, dynamics, x, steps, np.random.default_rng(seed))
    frames = np.stack([frames[-1].astype(float) for frames in stretches][1000 // STRETCH - 1 :])
    reactant, product = (
        Well(half.reshape(-1, x.shape[1]), descriptor or Coordinates(), quantile)
        for half in np.split(frames, 2, axis=1)
    )
    return reactant, product


@dataclass(frozen=True)
class System:
    """What is to be sampled: U₀, its dynamics, and the wells of reactant and product."""

    potential: Potential
    dynamics: Langevin
    wells: tuple[Well, Well]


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
    window: int = 190  # steps that the adjoint goes back
    exact: bool = False  # Eq. 11 in place of Eq. 15
    delta_tau: float = 1.0  # Δτ of Eq. 14, in time steps
    batch: int | None = 120  # frames in a mini-batch; None for one update an epoch
    bias_step: float = 0.8  # kcal/mol by which an epoch with no success may change the bias
    annealing: int | None = 15  # epochs with crossings after which that is halved; None for never
    learning_rate: float | None = None  # plain Adam at this rate, in place of step control
    block: int = 300  # the most replicas that are simulated as one array
    backend: str = "numpy"
    force_matching: bool = False  # `match_forces` in place of the paper's mini-batches

    @classmethod
    def paper(cls, steps: int, epochs: int) -> "Settings":
        """The paper's loss and replicas. Step control stays, a little gentler."""
        return cls(steps, epochs, replicas=600, power=2, bias_step=0.6)


class Visits:
    """Which replicas have entered the other well (Eq. 6), and which have come home since."""

    def __init__(self, home: Well, away: Well, replicas: int) -> None:
        self.home, self.away = home, away
        self.arrived, self.returned = module_of(home.mean).zeros((2, replicas), bool)

    def watch(self, xi: Array) -> None:
        arrived = self.arrived | (self.away.contains(xi).cumsum(axis=0) > 0)  # by each step
        self.returned |= (arrived & self.home.contains(xi)).any(axis=0)
        self.arrived = arrived[-1]


class PathLoss:
    """Eq. 8 for each replica: its least distance to its target, or zero if it entered the well.

    It watches the frames go by, leaving out the first `after`, and keeps only each replica's
    closest frame so far with the window before it.
    """

    def __init__(self, well: Well, target: Array, after: int, settings: Settings) -> None:
        xp, (replicas, dof) = module_of(target), target.shape
        self.well, self.after, self.power = well, after, settings.power
        self.target = well.descriptor.at(target).value
        self.entered = xp.zeros(replicas, bool)
        self.closest = xp.full(replicas, math.inf, target.dtype)  # squared distance
        self.step = xp.zeros(replicas, int)  # of the closest frame
        self.frames = xp.zeros((settings.window + 1, replicas, dof), target.dtype)

    def watch(self, recent: Array, xi: Array, done: int) -> None:
        """`xi` describes the steps that follow step `done`; `recent` is the ring of `explore`."""
        xp, skip = module_of(xi), max(0, self.after - done)
        if skip >= len(xi):
            return
        self.entered |= self.well.contains(xi[skip:]).any(axis=0)
        distance = (difference(self.well.descriptor, xi[skip:], self.target) ** 2).sum(axis=2)
        (closer,) = xp.nonzero((distance.min(axis=0) < self.closest) & ~self.entered)
        n = distance.argmin(axis=0)[closer]
        self.closest[closer], self.step[closer] = distance[n, closer], done + skip + n + 1
        rows = xp.arange(-len(self.frames), 0)[:, None] + self.step[closer]
        self.frames[:, closer] = recent[rows % len(recent), closer]

    @property
    def missed(self) -> Array:
        return ~self.entered & (self.step > 0)

    def value(self) -> Array:
        return module_of(self.closest).where(self.missed, self.closest ** (self.power / 2), 0)

    def gradient(self) -> Array:
        """∂L/∂x where a replica missed. For L = |d|ⁿ with d = ξ − target, it is n |d|ⁿ⁻² Jᵀd."""
        xi = self.well.descriptor.at(self.frames[-1][self.missed])
        d = difference(self.well.descriptor, xi.value, self.target[self.missed])
        return xi.pull(self.power * self.closest[self.missed][:, None] ** (self.power / 2 - 1) * d)


@dataclass(frozen=True)
class Block:
    """Replicas that start in one well: the unit of parallel work."""

    system: System
    bias: Bias | None
    settings: Settings
    start: int  # 0 for the reactant, 1 for the product
    replicas: int
    seed: tuple[int, ...]  # all its randomness comes from this, whoever runs it

    def begin(self) -> tuple[Potential, Langevin, Well, Well, np.random.Generator, Any]:
        """U₀ + B, the dynamics, home and away on the device; generators for picks and noise."""
        xp, system = get_module(self.settings.backend), self.system
        U = biased(system.potential, self.bias) if self.bias else system.potential
        parts = U, system.dynamics, system.wells[self.start], system.wells[1 - self.start]
        rng = np.random.default_rng(self.seed)
        return *place(parts, xp), rng, xp.random.default_rng(int(rng.integers(2**63)))


def blocks(system: System, bias: Bias | None, settings: Settings, epoch: int) -> list[Block]:
    """Half the replicas from each well (§4), in blocks that do not depend on the workers."""
    out: list[Block] = []
    for start, count in enumerate([(settings.replicas + 1) // 2, settings.replicas // 2]):
        for part in np.array_split(np.arange(count), math.ceil(count / settings.block)):
            seed = settings.seed, epoch, len(out) + 1
            out.append(Block(system, bias, settings, start, len(part), seed))
    return out


class Outcome(NamedTuple):
    """What a block sends back: a few numbers for each replica, and the terms of Eq. 12."""

    arrived: np.ndarray
    returned: np.ndarray
    loss_forward: np.ndarray
    loss_start: np.ndarray
    windows: np.ndarray  # how many each replica has: one for each loss to carry back
    xi: np.ndarray  # the bias's descriptors at every frame of every window
    v: np.ndarray  # −dt Ja at those frames


def explore(block: Block) -> Outcome:
    """Steps 1 to 3 of §4 for one block, and the adjoints of step 4."""
    assert block.bias is not None
    U, dynamics, home, away, rng, noise_rng = block.begin()
    x, settings = home.draw(rng, block.replicas), block.settings
    xp = module_of(x)
    forward = PathLoss(away, away.draw(rng, len(x)), settings.forward_after, settings)
    start = PathLoss(home, home.draw(rng, len(x)), settings.start_after, settings)
    visits = Visits(home, away, len(x))

    # A ring that outlasts a window and a stretch. x₁ goes in row 0, and x₀ pads the time before.
    rows = STRETCH * (math.ceil(settings.window / STRETCH) + 1)
    recent, done = replicas_last(x[None].repeat(rows, axis=0)), 0
    for frames in simulate(U, dynamics, x, settings.steps, noise_rng):
        recent[done % rows :][: len(frames)] = frames
        xi = describe(home.descriptor, frames)
        visits.watch(xi)
        forward.watch(recent, xi, done)
        start.watch(recent, xi, done)
        done += len(frames)

    descriptor, windows = place(block.bias.descriptor, xp), xp.zeros(len(x), int)
    terms = [(descriptor.at(x).value[:0],) * 2]  # none yet
    for loss, weight in (forward, 1.0), (start, settings.start_weight):
        if weight and loss.missed.any():
            frames, adjoints = carry_back(loss, U, dynamics, settings)
            at = descriptor.at(frames)
            terms.append((at.value, -weight * dynamics.dt * at.push(adjoints)))
            windows += loss.missed
    xi, v = (xp.concatenate(parts) for parts in zip(*terms, strict=True))
    results = visits.arrived, visits.returned, forward.value(), start.value(), windows, xi, v
    return Outcome(*(to_host(result) for result in results))


def carry_back(
    loss: PathLoss, U: Potential, dynamics: Langevin, settings: Settings
) -> tuple[Array, Array]:
    """The frames of every window that has a loss, and their adjoints. Both are (frames, dof)."""
    frames, dL_dx = replicas_last(loss.frames[:-1, loss.missed]), replicas_last(loss.gradient())
    if settings.exact:
        adjoints = exact_adjoints(U, dynamics, frames, dL_dx)
    else:
        adjoints = partial_adjoints(U, dynamics, frames, dL_dx, settings.delta_tau * dynamics.dt)
    steps = module_of(frames).arange(-settings.window, 0)[:, None] + loss.step[loss.missed]
    return frames[steps >= 0], adjoints[steps >= 0]  # without the padding


@dataclass
class Progress:
    """All that training remembers besides θ. With it, a run goes on as if it had never stopped."""

    adam: Adam = field(default_factory=lambda: Adam(1e-3))
    history: list[dict[str, float]] = field(default_factory=list)


def train(
    system: System,
    bias: Bias,
    settings: Settings,
    progress: Progress | None = None,
    map: Callable[..., Iterable[Any]] = map,
) -> Iterator[dict[str, float]]:
    """The epoch loop of §4. It updates `bias` in place and yields each epoch's record.

    To run the blocks in parallel, pass an executor's `map`.
    """
    progress = progress or Progress()
    for epoch in range(len(progress.history) + 1, settings.epochs + 1):
        outcomes = map(explore, blocks(system, bias, settings, epoch))
        out = Outcome(*(np.concatenate(parts) for parts in zip(*outcomes, strict=True)))
        half = [(settings.replicas + 1) // 2]
        success = [float(side.mean()) for side in np.split(out.arrived, half)]
        failure = max(float((side > 0).mean()) for side in np.split(out.loss_forward, half))
        aim = step_aim(failure, progress.history, settings)
        change = update(bias, progress, settings, out.xi, out.v, aim) if len(out.xi) else 0.0
        hvps = int(out.windows.sum()) * settings.window
        progress.history.append(
            {
                "epoch": epoch,
                "loss_forward": float(out.loss_forward.mean()),
                "loss_start": float(out.loss_start.mean()),
                "success_forward": success[0],
                "success_backward": success[1],
                "force_evaluations": settings.replicas * settings.steps + hvps,
                "round_trips": float(out.returned.mean()),
                "bias_change": change,
            }
        )
        yield progress.history[-1]


def step_aim(failure: float, history: list[dict[str, float]], settings: Settings) -> float:
    """Steps shrink as the weaker direction fails less, so that they do not undo what works, and
    with each epoch that crossed both ways, so that the gradient's noise averages out."""
    crossing = sum(min(row["success_forward"], row["success_backward"]) > 0.1 for row in history)
    damping = crossing / settings.annealing if settings.annealing else 0
    return settings.bias_step * (max(failure, 0.1) / (1 + damping))


def update(
    bias: Bias, progress: Progress, settings: Settings, xi: Array, v: Array, aim: float
) -> float:
    """Step 4 of §4, under step control. Returns the size of the step in kcal/mol.

    The size is the spread of the change in B over the frames; a constant would exert no force.
    A step past `aim` is scaled back, and the next learning rate is set to land nearer it,
    except that force matching starts afresh each time.
    """
    f, adam, xi, v = place((bias.f, progress.adam, xi, v), get_module(settings.backend))
    controlled = settings.learning_rate is None
    if settings.learning_rate is not None:
        adam.learning_rate = settings.learning_rate
    rng = np.random.default_rng([settings.seed, len(progress.history) + 1])
    visited = xi[:: len(xi) // 2048 + 1]
    theta, before = f.theta.copy(), f.energy(visited)
    with np.errstate(all="ignore"):  # reported just below
        if settings.force_matching and settings.batch and controlled:
            adam.learning_rate = MATCHING_RATE * aim
            match_forces(f, adam, xi, v, aim / MATCHING_LENGTH, settings.batch, rng)
        else:
            minibatch_update(f, adam, xi, v, settings.batch, rng)
        change = float((f.energy(visited) - before).std())
    if not math.isfinite(change + float(adam.v.max())):
        raise BlowUp(f"the bias blew up in its update, after step {settings.steps}")
    if controlled and change > 0:
        adam.learning_rate *= min(max(aim / change, 0.25), 2.0)
        if change > aim:
            f.theta[:] = theta + aim / change * (f.theta - theta)
            change = float((f.energy(visited) - before).std())
    bias.f.theta[:] = to_host(f.theta)
    progress.adam = replace(adam, m=to_host(adam.m), v=to_host(adam.v))
    return change
