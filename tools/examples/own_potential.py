"""A potential of your own: write three methods, check them, train a bias and draw it.

Copy this file, and change the class and its minima. Units are Å, kcal/mol, g/mol, K and fs.
"""

import argparse
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from diffsim_tools import check_derivatives, find_bias, plot


class TwoChannels:
    """U = 16 (x² + y² − 1)² + 8 y²: a ring-shaped valley, lowest at (−1, 0) and (1, 0).

    A hill of 16 kcal/mol blocks the straight way. The two ways round it rise to 7.
    Each method takes many positions at once: r is (replicas, 2).
    """

    minima = [(-1.0, 0.0), (1.0, 0.0)]

    def energy(self, r: np.ndarray) -> np.ndarray:
        x, y = r.T
        return 16 * (x**2 + y**2 - 1) ** 2 + 8 * y**2

    def gradient(self, r: np.ndarray) -> np.ndarray:
        x, y = r.T
        ring = 64 * (x**2 + y**2 - 1)
        return np.stack([ring * x, ring * y + 16 * y], axis=1)

    def hvp(self, r: np.ndarray, v: np.ndarray) -> np.ndarray:
        """The Hessian times v: how the gradient changes as r moves along v."""
        (x, y), (vx, vy) = r.T, v.T
        ring = 64 * (x**2 + y**2 - 1)
        Uxx, Uxy, Uyy = ring + 128 * x**2, 128 * x * y, ring + 128 * y**2 + 16
        return np.stack([Uxx * vx + Uxy * vy, Uxy * vx + Uyy * vy], axis=1)


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser("diffsim example own_potential", description=__doc__)
    parser.add_argument("--out", type=Path, metavar="DIR", help="default: runs/own_potential")
    out = parser.parse_args(argv).out or Path("runs/own_potential")
    try:
        out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        parser.exit(1, f"error: {error}; give --out a folder that you can write to\n")

    # A slip in a derivative stops the script here, and is named.
    potential = TwoChannels()
    errors = check_derivatives(potential, np.random.default_rng(0).normal(size=(10, 2)))
    print(f"The derivatives match finite differences to {max(errors.values()):.0e}")

    # Our recipe, which chooses every setting: see tools/docs/recipe.md.
    found = find_bias(potential, potential.minima, temperature=300, masses=12)
    forward, backward = found.success
    print(f"After {found.force_evaluations:.1e} force evaluations, ", end="")
    print(f"success is {forward:.0%} forward and {backward:.0%} backward")

    for figure in plot(found.system, found.bias, out):
        print(f"Drew {figure}")


if __name__ == "__main__":
    main()
