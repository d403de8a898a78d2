"""The same physics in JAX: energies only, with `jit`, `scan` and autodiff doing the rest.

It is given the same advantages as our code: float32, replicas on the last axis, a separable grid,
tabulated CMAP polynomials, and each dihedral measured once.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from bias import Bias, GaussianGrid, Network
from diffsim import Langevin
from diffsim_tools.molecules.molecule import Molecule
from forcefield import COULOMB, Cmap
from langevin import KB
from potentials import MuellerBrown

Energy = Callable[[Any, Any], Any]  # of θ and x as (dof, replicas), summed over the replicas


def f32(array: Any) -> Any:
    return jnp.asarray(array, jnp.float32)


def bias_parameters(f: Any) -> Any:
    return (
        f32(f.h) if isinstance(f, GaussianGrid) else [(f32(W), f32(b)) for W, b in f.mlp.layers()]
    )


def bias_energy(f: Any) -> Energy:
    """Of θ and the descriptors."""

    def mlp(layers: Any, h: Any) -> Any:
        for W, b in layers[:-1]:
            h = jax.nn.silu(W @ h + b)
        return (layers[-1][0] @ h + layers[-1][1]).sum()

    def grid(h: Any, xi: Any) -> Any:
        gx, gy = (jnp.exp(-((x - f32(f.centres[:, 1:])) ** 2) / (2 * f.sigma**2)) for x in xi)
        return (gx * (h @ gy)).sum()

    def network(layers: Any, xi: Any) -> Any:
        return mlp(layers, (xi - f32(f.centre)[:, None]) / f.scale)

    def periodic(layers: Any, xi: Any) -> Any:
        cos, sin = f32(f.waves).T[:, None, :, None]
        exponent = cos * jnp.cos(xi)[:, None] + sin * jnp.sin(xi)[:, None] - f.sigma**-2
        return mlp(layers, jnp.exp(exponent).reshape(-1, xi.shape[1]))

    return grid if isinstance(f, GaussianGrid) else network if isinstance(f, Network) else periodic


def model_energy(bias: Bias) -> Energy:
    U, B = MuellerBrown(), bias_energy(bias.f)
    terms = list(
        zip(U.height.ravel().tolist(), U.centre[..., 0].tolist(), U.Q.tolist(), strict=True)
    )

    def energy(theta: Any, x: Any) -> Any:
        total = B(theta, x) + (
            0.1 * (x[1] ** 2 + x[3] ** 2 + x[4] ** 2).sum() if len(x) == 5 else 0
        )
        for height, (x0, y0), ((xx, xy), (_, yy)) in terms:
            dx, dy = x[0] - x0, x[len(x) // 2] - y0
            total += height * jnp.exp(xx / 2 * dx * dx + xy * dx * dy + yy / 2 * dy * dy).sum()
        return total

    return energy


def molecule_energy(molecule: Molecule, bias: Any, gather: bool) -> Energy:
    """Atoms' differences come from indexing, or from a product with an incidence matrix."""
    p, B, cmap = molecule.parameters, bias_energy(bias.f), Cmap(molecule.parameters.cmap_tables[0])
    rows = np.concatenate([bias.descriptor.atoms, p.cmaps[0, :8].reshape(2, 4), p.torsions[:, :4]])
    quads, use = np.unique(rows.astype(int), axis=0, return_inverse=True)

    def vectors(r: Any, atoms: np.ndarray) -> list[list[Any]]:
        atoms, eye = atoms.astype(int).T, np.eye(p.atom_count)
        return [
            [c[j] - c[i] if gather else f32(eye[j] - eye[i]) @ c for c in r]
            for i, j in zip(atoms, atoms[1:], strict=False)
        ]

    def dot(a: Any, b: Any) -> Any:
        return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]

    def cross(a: Any, b: Any) -> Any:
        return [a[j] * b[k] - a[k] * b[j] for j, k in ((1, 2), (2, 0), (0, 1))]

    def energy(theta: Any, x: Any) -> Any:
        r = x[0::3], x[1::3], x[2::3]
        (u,), (k, r0) = vectors(r, p.bonds[:, :2]), f32(p.bonds[:, 2:].T[..., None])
        total = (k / 2 * (jnp.sqrt(dot(u, u)) - r0) ** 2).sum()
        (u, v), (k, theta0) = vectors(r, p.angles[:, :3]), f32(p.angles[:, 3:].T[..., None])
        angle = jnp.arccos(-dot(u, v) * jax.lax.rsqrt(dot(u, u) * dot(v, v)))
        total += (k / 2 * (angle - theta0) ** 2).sum()
        (u,), (qq, sigma, epsilon) = vectors(r, p.pairs[:, :2]), f32(p.pairs[:, 2:].T[..., None])
        s = jax.lax.rsqrt(dot(u, u))
        s6 = (sigma * s) ** 6
        total += (4 * epsilon * s6 * (s6 - 1) + COULOMB * qq * s).sum()
        u, v, w = vectors(r, quads)
        m, n = cross(u, v), cross(v, w)
        phi = jnp.arctan2(jnp.sqrt(dot(v, v)) * dot(u, n), dot(m, n))[use.ravel()]
        k, periodicity, delta = f32(p.torsions[:, 4:].T[..., None])
        total += (k * (1 + jnp.cos(periodicity * phi[7:] - delta))).sum()
        cell = jnp.floor(phi[5:7] / cmap.width)
        (i, j), (s, t) = cell.astype(int) % cmap.size, phi[5:7] - cell * cmap.width
        c = f32(cmap.value[:, 0])[i * cmap.size + j]
        total += jnp.sum(sum(c[:, a, b] * s**a * t**b for a in range(4) for b in range(4)))
        return total + B(theta, phi[:5])

    return energy


def forward(energy: Energy, dynamics: Langevin, steps: int) -> Callable[..., Any]:
    m, c, dt = f32(dynamics.masses)[:, None], dynamics.decay, dynamics.dt
    spread = jnp.sqrt((1 - c * c) * m * KB * dynamics.temperature)

    @jax.jit
    def run(theta: Any, x: Any, key: Any) -> Any:
        def step(state: Any, noise: Any) -> Any:
            x, p = state
            p = c * p - dt * jax.grad(energy, 1)(theta, x) + noise
            return (x + dt / m * p, p), x

        return jax.lax.scan(step, (x, 0 * x), spread * jax.random.normal(key, (steps, *x.shape)))[1]

    return run


def adjoint(energy: Energy, dynamics: Langevin) -> Callable[..., Any]:
    m, c, dt = f32(dynamics.masses)[:, None], dynamics.decay, dynamics.dt

    @jax.jit
    def run(theta: Any, frames: Any, dL_dx: Any) -> Any:
        def step(state: Any, x: Any) -> Any:
            a_p = c * state[1] + dt * state[0] / m
            hvp = jax.jvp(lambda x: jax.grad(energy, 1)(theta, x), (x,), (a_p,))[1]
            return (-dt * hvp, a_p), a_p

        return jax.lax.scan(step, (dL_dx, 0 * dL_dx), frames, reverse=True)[1]

    return run


def update(f: Any) -> Callable[..., Any]:
    """Adam over mini-batches, given as (batches, descriptors, frames)."""
    B, each = bias_energy(f), jax.tree.map

    @jax.jit
    def run(theta: Any, xi: Any, v: Any) -> Any:
        def step(state: Any, batch: Any) -> Any:
            theta, m, s = state
            g = jax.grad(lambda t: jax.jvp(lambda x: B(t, x), batch[:1], batch[1:])[1])(theta)
            m = each(lambda m, g: 0.9 * m + 0.1 * g, m, g)
            s = each(lambda s, g: 0.999 * s + 0.001 * g * g, s, g)
            return (each(lambda t, m, s: t - 1e-6 * m / (jnp.sqrt(s) + 1e-8), theta, m, s), m, s), 0

        zeros = each(jnp.zeros_like, theta)
        return jax.lax.scan(step, (theta, zeros, zeros), (xi, v))[0][0]

    return run
