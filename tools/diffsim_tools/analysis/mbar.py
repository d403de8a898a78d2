"""MBAR (Shirts and Chodera, J. Chem. Phys. 129, 124105, 2008): pool samples of several states."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.sparse import csc_array, issparse

# (states, samples). Among hundreds of umbrella windows a sample matters to few, so their energies
# are a `csc_array`, in which an entry that is left out is infinite.
Matrix = Any


def _denominator(u: Matrix, f: np.ndarray) -> tuple[np.ndarray, Matrix]:
    """ln Σₖ exp(fₖ − uₖₙ) for each sample, and each state's share pₖₙ of that sum."""
    if issparse(u):
        p, first, count = f[u.indices] - u.data, u.indptr[:-1], np.diff(u.indptr)
        top = np.maximum.reduceat(p, first)
        total = np.add.reduceat(p := np.exp((p - top.repeat(count)).clip(-60)), first)
        shares = csc_array((p / total.repeat(count), u.indices, u.indptr), u.shape)
        return top + np.log(total), shares
    p = f[:, None] - u
    top = p.max(axis=0)
    p -= top
    np.exp(p.clip(-60, out=p), out=p)  # tinier shares count for nothing, and are slow to multiply
    total = p.sum(axis=0)
    return top + np.log(total), np.divide(p, total, out=p)


def _mean_products(p: Matrix) -> np.ndarray:
    """⟨pⱼ pₖ⟩ over the samples."""
    products = p @ p.T / p.shape[1]
    return products.toarray() if issparse(p) else products


def solve(u: Matrix, f: np.ndarray | None = None) -> np.ndarray:
    """The states' free energies over kT, with f₀ = 0, from a first guess `f` if there is one.

    u[k, n] is the energy over kT of sample n in state k; each state gave equally many samples.
    The answer minimises the convex ⟨ln Σₖ exp(fₖ − uₖₙ)⟩ − ⟨fₖ⟩, whose gradient is ⟨pₖ⟩ − 1/K.
    """
    states = u.shape[0]
    f = u.mean(axis=1) - u[0].mean() if f is None else f
    log_sum, p = _denominator(u, f)
    for _ in range(500):
        share = p.mean(axis=1)
        if np.abs(share * states - 1).max() < 1e-6:
            return f - f[0]
        hessian = np.diag(share) - _mean_products(p)
        newton = f - np.linalg.lstsq(hessian, share - 1 / states, rcond=1e-10)[0]
        value = log_sum.mean() - f.mean()
        log_sum, p = _denominator(u, newton)
        if log_sum.mean() - newton.mean() <= value + 1e-12:
            f = newton
        else:  # far from the answer Newton can overshoot; this step is slow but always downhill
            f = f - np.log(np.maximum(share * states, 1e-300))
            log_sum, p = _denominator(u, f)
    raise ArithmeticError("MBAR did not converge")


def ascribed(u: Matrix, f: np.ndarray) -> np.ndarray:
    """At [k, j], how many samples of state j are ascribed to state k, if the states gave theirs
    in turn. At equilibrium this is symmetric."""
    p, states = csc_array(_denominator(u, f)[1]).tocoo(), u.shape[0]
    return csc_array((p.data, (p.row, p.col % states)), (states, states)).toarray()


def overlap(u: Matrix, f: np.ndarray) -> np.ndarray:
    """For each two states, the chance that a sample of the one is taken for one of the other."""
    return u.shape[0] * _mean_products(_denominator(u, f)[1])


def weights(u: Matrix, f: np.ndarray) -> np.ndarray:
    """Each sample's normalised weight in the state of zero energy, as `u` is measured from it."""
    log_weight = -_denominator(u, f)[0]
    w = np.exp(log_weight - log_weight.max())
    return w / w.sum()


def weights_of_subsets(u: Matrix, f: np.ndarray, subsets: np.ndarray) -> Iterator[np.ndarray]:
    """The `weights` if MBAR is solved again for each row of the mask `subsets`, as by a jackknife.

    A change δ in f multiplies each sample's denominator by Σₖ pₖ exp(δₖ). So while δ is small,
    Newton's method needs no new exponential of u, and can keep the Hessian of the whole.
    """
    (log_sum, p), states = _denominator(u, f), u.shape[0]
    whole = np.exp(log_sum.min() - log_sum)
    inverse = np.linalg.pinv(np.eye(states) / states - _mean_products(p), 1e-5, hermitian=True)
    for kept in subsets:
        delta = np.zeros(states)
        for _ in range(12):
            factor = kept / (np.exp(delta) @ p)
            gradient = np.exp(delta) * (p @ factor) / kept.sum() - 1 / states
            if np.abs(gradient * states).max() < 1e-6:
                w = whole * factor
                break
            delta = (delta - inverse @ gradient).clip(-5, 5)
        else:
            w, part = np.zeros(len(kept)), u[:, kept]
            w[kept] = weights(part, solve(part, f))
        yield w / w.sum()
