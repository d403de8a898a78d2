"""Check hand-written derivatives against finite differences."""

from collections.abc import Callable
from typing import Any

import numpy as np

from diffsim_tools.errors import InputError
from potentials import Potential


def central_difference(f: Callable[[float], Any], step: float = 1e-4) -> Any:
    """f′(0), to fourth order in the step."""
    return (8 * (f(step) - f(-step)) - (f(2 * step) - f(-2 * step))) / (12 * step)


def check_values(
    potential: Potential, x: np.ndarray, names: tuple[str, ...] = ("energy", "gradient", "hvp")
) -> None:
    """Refuse a script's potential unless it gives finite arrays of the right shapes at x."""
    if isinstance(potential, type):
        raise InputError(f"the potential is a class; give an instance, {potential.__name__}()")
    for name in names:
        if not hasattr(potential, name):
            raise InputError(f"the potential has no {name}; give it energy, gradient and hvp")
        value = getattr(potential, name)(*[x] * (2 if name == "hvp" else 1))
        shape = x.shape[:1] if name == "energy" else x.shape
        if (given := getattr(value, "shape", type(value).__name__)) != shape:
            raise InputError(
                f"the {name} of {x.shape} positions is {given}; return an array of the shape "
                f"{shape}, with a row for each replica"
            )
        if not np.isfinite(value).all():
            raise InputError(f"the {name} is not finite in or near a well; check its formula")


def check_derivatives(
    potential: Potential, x: np.ndarray, tolerance: float = 1e-6, step: float = 1e-4
) -> dict[str, float]:
    """Check `gradient`, `hvp` and, for a bias, `parameter_gradient` along random directions.

    x is (replicas, dof). Returns each relative error, or raises AssertionError at the first that
    is past the tolerance.
    """
    U: Any = potential
    x, rng = np.asarray(x, float), np.random.default_rng(0)
    v = rng.normal(size=x.shape)
    pairs = {
        "gradient": ((U.gradient(x) * v).sum(axis=1), lambda h: U.energy(x + h * v)),
        "hvp": (U.hvp(x, v), lambda h: U.gradient(x + h * v)),
    }
    if hasattr(U, "parameter_gradient"):
        theta, w = U.f.theta.copy(), rng.normal(size=len(U.f.theta))

        def moved(h: float) -> float:
            U.f.theta[:] = theta + h * w
            value = (U.gradient(x) * v).sum()
            U.f.theta[:] = theta
            return value

        pairs["parameter_gradient"] = U.parameter_gradient(x, v) @ w, moved

    errors = {}
    for name, (analytic, f) in pairs.items():
        numeric = central_difference(f, step)
        if np.shape(numeric) != np.shape(analytic):  # broadcasting would hide it, or the cause
            raise AssertionError(f"{name}, or what it is the derivative of, has the wrong shape")
        errors[name] = float(np.linalg.norm(analytic - numeric) / (np.linalg.norm(numeric) or 1))
        if not errors[name] <= tolerance:  # a NaN fails too
            raise AssertionError(f"{name} is off by {errors[name]:.1e} of its finite difference")
    return errors
