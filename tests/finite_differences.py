"""The yardstick for every hand-written derivative: a finite difference along a random direction."""

import numpy as np


def central_difference(f, step=1e-4):
    """f′(0), to fourth order in the step."""
    return (8 * (f(step) - f(-step)) - (f(2 * step) - f(-2 * step))) / (12 * step)


def along_theta(net, w, f):
    """The derivative of f() as the network's weights move along w."""
    theta = net.theta.copy()

    def moved(h):
        net.theta[:] = theta + h * w
        value = f()
        net.theta[:] = theta
        return value

    return central_difference(moved)


def derivative_errors(U, x):
    """The relative errors of `gradient`, `hvp` and, for a bias, `parameter_gradient` at x."""
    rng = np.random.default_rng(0)
    v = rng.normal(size=x.shape)
    pairs = {
        "gradient": (
            (U.gradient(x) * v).sum(axis=1),
            central_difference(lambda h: U.energy(x + h * v)),
        ),
        "hvp": (U.hvp(x, v), central_difference(lambda h: U.gradient(x + h * v))),
    }
    if hasattr(U, "parameter_gradient"):
        w = rng.normal(size=len(U.f.theta))
        numeric = along_theta(U.f, w, lambda: (U.gradient(x) * v).sum())
        pairs["parameter_gradient"] = U.parameter_gradient(x, v) @ w, numeric
    return {name: np.linalg.norm(a - b) / np.linalg.norm(b) for name, (a, b) in pairs.items()}


def assert_derivatives(U, x):
    errors = derivative_errors(U, x)
    assert all(error < 1e-6 for error in errors.values()), errors
