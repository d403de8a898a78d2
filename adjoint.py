"""The backward pass: adjoints, exact and partial (§2.3, §3.2), and updates of θ from them (§3.3).

Both recursions undo the step of `Langevin.step`, in which c is the friction's decay:

    pₙ₊₁ = c pₙ − dt ∇U(xₙ) + noise,        xₙ₊₁ = xₙ + dt pₙ₊₁/m.

They take the frames x₀ … x_{N−1}, as (N, replicas, dof), and ∂L/∂x_N, the gradient of a loss on
the frame that follows. They return aₙ = ∂L/∂pₙ₊₁ for each frame. The parameters enter only
through the kick −dt ∇B(xₙ, θ), so Eq. 12 becomes

    ∂L/∂θ = −dt Σₙ ∂/∂θ [aₙ·∇B(xₙ, θ)].

Ours, for the toolkit: a loss may have a term for each frame, whose gradients in x are `running`.
"""

import numpy as np

from array_module import Array, module_of
from bias import Bias, Trainable
from descriptors import Descriptor
from langevin import Langevin
from mlp import Adam
from potentials import Potential


def exact_adjoints(
    U: Potential, dynamics: Langevin, frames: Array, dL_dx: Array, running: Array = None
) -> Array:
    """Eq. 11, for the discrete step: the true gradient of the simulation at fixed noise."""
    dt, c, m = dynamics.dt, dynamics.decay, dynamics.masses
    adjoints = module_of(frames).empty_like(frames)
    a_x, a_p = dL_dx, 0.0
    for n in reversed(range(len(frames))):
        a_p = c * a_p + dt * a_x / m  # pₙ₊₁ feeds pₙ₊₂ and xₙ₊₁
        adjoints[n] = a_p
        a_x = a_x - dt * U.hvp(frames[n], a_p)  # xₙ feeds xₙ₊₁ and, by the force, pₙ₊₁
        if running is not None:
            a_x += running[n]
    return adjoints


def partial_adjoints(
    U: Potential,
    dynamics: Langevin,
    frames: Array,
    dL_dx: Array,
    delta_tau: float,
    running: Array = None,
) -> Array:
    """Eq. 15: the gradient when xₙ₊₁ = detach(xₙ) + Δτ pₙ₊₁/m (Eq. 14).

    This is the recursion above with a_x forgotten after one step, so it does not ring.
    Δτ is a time. The paper takes one step, which is `dynamics.dt`.
    """
    dt, c, m = dynamics.dt, dynamics.decay, dynamics.masses
    adjoints = module_of(frames).empty_like(frames)
    a_x, a_p = dL_dx, 0.0
    for n in reversed(range(len(frames))):
        a_p = c * a_p + delta_tau * a_x / m
        adjoints[n] = a_p
        a_x = -dt * U.hvp(frames[n], a_p)  # xₙ feeds only the force
        if running is not None:
            a_x += running[n]
    return adjoints


def terms_of(descriptor: Descriptor, frames: Array, a: Array, dt: float) -> tuple[Array, Array]:
    """Eq. 12 as a row (ξ, v) for each frame, so that ∂L/∂θ = `f.parameter_gradient(ξ, v)`.

    The bias is B = f(ξ). With J = ∂ξ/∂x, a·∇B = (Ja)·∇f, and so v = −dt Ja.
    """
    xi = descriptor.at(frames)
    return xi.value, -dt * xi.push(a)


def cost_of_bias(bias: Bias, x: Array) -> tuple[Array, Array]:
    """Ours, for the toolkit: the derivatives of C = ½ |∇f(ξ(x), θ)|², the bias's squared force.

    θ changes C in two ways. It moves the frame, and ∂C/∂x = Jᵀ ∇²f ∇f goes into the adjoint. And at
    a fixed frame ∂C/∂θ = ∇f · ∂∇f/∂θ, which is a row of Eq. 12 with v = ∇f. Returns ∂C/∂x and v.
    """
    xi = bias.descriptor.at(x)
    slope = bias.f.gradient(xi.value)
    return xi.pull(bias.f.hvp(xi.value, slope)), slope


def minibatch_update(
    f: Trainable, adam: Adam, xi: Array, v: Array, batch: int | None, rng: np.random.Generator
) -> None:
    """Graph mini-batching (Appendix B): one Adam step on θ for each random batch of frames.

    Each row of `xi` and `v` is a term of Eq. 12. With `batch=None` they add up to a single step.
    """
    order = module_of(xi).asarray(rng.permutation(len(xi)))
    xi, v, size = xi[order], v[order], batch or 4096  # in pieces either way, to bound the memory
    gradients = (
        f.parameter_gradient(xi[start : start + size], v[start : start + size])
        for start in range(0, len(xi), size)
    )
    for gradient in gradients if batch else [sum(gradients)]:
        f.theta[:] += adam.step(gradient)
