"""Fit a bias that cancels the mean force.

A bias that cancels the free energy leaves no mean force along ξ: the idea of adaptive biasing force
(Darve and Pohorille, 2001) and of FUNN (Guo et al., 2018). So over the frames visited, minimise

    E = ½ ⟨|∇B + s ∇U₀|²⟩.

With s = 1 − 1/γ a share 1/γ of the landscape is left, as in well-tempered metadynamics. With
∇B = Jᵀ∇f and G = JJᵀ, a change in θ changes E by

    ⟨(∇B + s ∇U₀) · Jᵀ δ∇f⟩ = ⟨v · δ∇f⟩,    v = G ∇f + b,    b = s J∇U₀.

That is Eq. 12 with another v, so `parameter_gradient` serves here too. Nothing is inverted or
binned, so descriptors may be many, and may be redundant, as a ring's dihedrals are.
"""

import math
from typing import NamedTuple

import numpy as np

from array_module import Array, module_of, place
from bias import Bias, Trainable
from descriptors import Descriptor, Measured
from diffsim import BlowUp
from mlp import Adam

BATCH, RATE = 256, 0.01
NEWEST = 0.1  # of each batch, since the newest rows say where the bias is still wrong


class ForceSamples(NamedTuple):
    """What the fit needs of the frames visited. Each row is a few steps of one walker."""

    xi: np.ndarray
    G: np.ndarray  # (rows, descriptors, descriptors)
    force: np.ndarray  # J∇U₀


def metric(xi: Measured) -> Array:
    """G = JJᵀ for each frame, a column at a time."""
    xp, (frames, size) = module_of(xi.value), xi.value.shape
    units = xp.asarray(np.eye(size, dtype=xi.value.dtype))[:, None]
    return xp.stack([xi.push(xi.pull(unit.repeat(frames, axis=0))) for unit in units], axis=1)


def divergence(rows: ForceSamples) -> np.ndarray:
    """∇·G at each row of dihedrals: the geometric part of the mean force, over kT.

    By parts, and as a dihedral's Laplacian is 0, the mean of J∇U₀ at ξ is G∇F − kT ∇·G. Here G is
    fitted as G₀ + Σⱼ (Aʲ cos ξⱼ + Bʲ sin ξⱼ), and so (∇·G)ᵢ = Σⱼ (Bʲᵢⱼ cos ξⱼ − Aʲᵢⱼ sin ξⱼ).
    """
    (count, size), cos, sin = rows.xi.shape, np.cos(rows.xi), np.sin(rows.xi)
    waves = np.hstack([cos - cos.mean(axis=0), sin - sin.mean(axis=0)])
    ridge = 0.01 * count * np.eye(2 * size)  # since a ring's dihedrals move together
    fitted = np.linalg.solve(waves.T @ waves + ridge, waves.T @ rows.G.reshape(count, -1))
    A, B = np.einsum("wjij->wji", fitted.reshape(2, size, size, size))
    return cos @ B - sin @ A


def least_force_gradient(f: Trainable, xi: np.ndarray, G: np.ndarray, b: np.ndarray) -> np.ndarray:
    """∂E/∂θ, summed over the rows."""
    return f.parameter_gradient(xi, np.einsum("rij,rj->ri", G, f.gradient(xi)) + b)


def fit(
    bias: Bias,
    adam: Adam,
    rows: ForceSamples,
    weights: np.ndarray,
    *,
    new: int,
    updates: int,
    rng: np.random.Generator,
) -> None:
    """Adam steps on batches of rows, drawn by their `weights`. Their force is b, the part of J∇U₀
    that is to be cancelled. The last `new` rows are the newest."""
    f, fresh, count = place(bias.f, np), int(NEWEST * BATCH), len(rows.xi)
    total = np.cumsum(weights)
    with np.errstate(all="ignore"):  # reported just below
        for n in range(updates):
            batch = np.searchsorted(total, total[-1] * rng.random(BATCH))
            batch[:fresh] = rng.integers(max(count - max(new, 1), 0), count, size=fresh)
            xi = any_image(bias.descriptor, rows.xi[batch], rng)
            adam.learning_rate = RATE * (1 - n / updates)  # falls to zero, so that the fit settles
            f.theta[:] += adam.step(least_force_gradient(f, xi, rows.G[batch], rows.force[batch]))
    if not np.isfinite(f.theta).all():
        raise BlowUp("the bias blew up in its fit")
    bias.f.theta[:] = f.theta


def any_image(descriptor: Descriptor, xi: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A random symmetry image of each ξ: what holds for a phenyl holds for it flipped.

    The path loss must not do this: it gains by a slope from one image of a well to another.
    """
    if (symmetry := getattr(descriptor, "symmetry", None)) is None:
        return xi
    return xi + (rng.integers(6, size=xi.shape) * 2 * math.pi / symmetry).astype("f4")


def inverse_density(xi: np.ndarray, cell: float) -> np.ndarray:
    """Weights under which each visited cell counts alike. Otherwise the wells' many rows outweigh a
    barrier's few, and it is never flattened."""
    cells = np.floor(xi / cell) @ np.random.default_rng(0).random(xi.shape[1])  # a number for each
    _, which, counts = np.unique(cells, return_inverse=True, return_counts=True)
    return 1 / (counts[which] + 10)
