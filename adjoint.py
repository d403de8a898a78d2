"""The backward pass: adjoints, exact and partial (§2.3, §3.2), and updates of θ from them (§3.3).

Both recursions undo the step of `Langevin.step`, in which c is the friction's decay:

    pₙ₊₁ = c pₙ − dt ∇U(xₙ) + noise,        xₙ₊₁ = xₙ + dt pₙ₊₁/m.

They take the frames x₀ … x_{N−1}, as (N, replicas, dof), and ∂L/∂x_N, the gradient of a loss on
the frame that follows. They return aₙ = ∂L/∂pₙ₊₁ for each frame. The parameters enter only
through the kick −dt ∇B(xₙ, θ), so Eq. 12 becomes

    ∂L/∂θ = −dt Σₙ ∂/∂θ [aₙ·∇B(xₙ, θ)].
"""

from typing import TYPE_CHECKING

import numpy as np

from array_module import Array, module_of
from bias import Trainable
from mlp import Adam
from potentials import Potential

if TYPE_CHECKING:
    from diffsim import Langevin


def exact_adjoints(U: Potential, dynamics: "Langevin", frames: Array, dL_dx: Array) -> Array:
    """Eq. 11, for the discrete step: the true gradient of the simulation at fixed noise."""
    dt, c, m = dynamics.dt, dynamics.decay, dynamics.masses
    adjoints = module_of(frames).empty_like(frames)
    a_x, a_p = dL_dx, 0.0
    for n in reversed(range(len(frames))):
        a_p = c * a_p + dt * a_x / m  # pₙ₊₁ feeds pₙ₊₂ and xₙ₊₁
        adjoints[n] = a_p
        a_x = a_x - dt * U.hvp(frames[n], a_p)  # xₙ feeds xₙ₊₁ and, by the force, pₙ₊₁
    return adjoints


def partial_adjoints(
    U: Potential, dynamics: "Langevin", frames: Array, dL_dx: Array, delta_tau: float
) -> Array:
    """Eq. 15: the gradient when xₙ₊₁ = detach(xₙ) + Δτ pₙ₊₁/m (Eq. 14).

    This is the recursion above with a_x forgotten after one step, so it does not ring.
    Δτ is in the units of `dynamics.dt`; the paper takes Δτ = dt.
    """
    dt, c, m = dynamics.dt, dynamics.decay, dynamics.masses
    adjoints = module_of(frames).empty_like(frames)
    a_x, a_p = dL_dx, 0.0
    for n in reversed(range(len(frames))):
        a_p = c * a_p + delta_tau * a_x / m
        adjoints[n] = a_p
        a_x = -dt * U.hvp(frames[n], a_p)  # xₙ feeds only the force
    return adjoints


def minibatch_update(
    f: Trainable, adam: Adam, xi: Array, v: Array, batch: int | None, rng: np.random.Generator
) -> None:
    """Graph mini-batching (Appendix B): one Adam step on θ for each random batch of frames.

    Row n of `xi` is ξ(xₙ), and row n of `v` is −dt Jaₙ with J = ∂ξ/∂x, so each row is one term
    of the sum in Eq. 12. With `batch=None` the terms add up to a single step.
    """
    order = module_of(xi).asarray(rng.permutation(len(xi)))
    xi, v, size = xi[order], v[order], batch or 4096  # in pieces either way, to bound the memory
    gradients = (
        f.parameter_gradient(xi[start : start + size], v[start : start + size])
        for start in range(0, len(xi), size)
    )
    for gradient in gradients if batch else [sum(gradients)]:
        f.theta[:] += adam.step(gradient)


def match_forces(
    f: Trainable, adam: Adam, xi: Array, v: Array, size: float, batch: int, rng: np.random.Generator
) -> None:
    """Ours: step ∇f itself down the gradient, and fit θ to that in one pass of mini-batches.

    Row n of `v` is ∂L/∂(∇f) at frame n, so the step leads to t = ∇f − size · v/rms(v). The misfit
    ½ Σ |∇f − t|² has the gradient of Eq. 12 with ∇f − t in place of v. At first that is along v,
    as in `minibatch_update`. But it vanishes at frames that have moved far enough, so what many
    frames share cannot crowd out what only a few of them need.
    """
    xp, starts, rate = module_of(xi), range(0, len(xi), batch), adam.learning_rate
    order = xp.asarray(rng.permutation(len(xi)))
    xi, step = xi[order], v[order] * (size / xp.sqrt((v * v).mean()))
    targets = [f.gradient(xi[n : n + batch]) - step[n : n + batch] for n in starts]
    for n, target in zip(starts, targets, strict=True):
        frames = xi[n : n + batch]
        adam.learning_rate = rate * (1 - n / len(xi))  # falls to zero, so that the fit settles
        f.theta[:] += adam.step(f.parameter_gradient(frames, f.gradient(frames) - target))
