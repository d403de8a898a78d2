"""Müller–Brown's free energies by quadrature, as a reference for the tests."""

from pathlib import Path

import numpy as np

from langevin import KB
from potentials import MuellerBrown

KT = KB * 300


def exact_delta_f() -> float:
    """The basins part along the line through the main saddle, across its unstable direction."""
    U, saddle = MuellerBrown(), np.array([18.827, 17.988])
    x = np.stack(np.meshgrid(*[np.arange(-10, 65, 0.1)] * 2), -1).reshape(-1, 2)
    unstable = np.linalg.eigh(U.hvp(np.array([saddle, saddle]), np.eye(2)))[1][:, 0]
    side = (x - saddle) @ unstable * np.sign(unstable @ [1, -1]) > 0
    weight = np.exp(-U.energy(x) / KT)
    return float(KT * np.log(weight[~side].sum() / weight[side].sum()))


def surface_error(run: Path) -> tuple[float, float]:
    """The RMS error of surface.csv up to 8 kcal/mol, and the share of those bins that it fills."""
    table = np.genfromtxt(run / "surface.csv", delimiter=",", skip_header=1, encoding="utf-8")
    centres, F = table[:, :2], table[:, 2]
    width = [np.diff(np.unique(axis))[0] for axis in centres.T]
    inside = np.stack(np.meshgrid(*[np.linspace(-0.45, 0.45, 10)] * 2), -1).reshape(-1, 2) * width
    P = np.sum([np.exp(-MuellerBrown().energy(centres + d) / KT) for d in inside], axis=0)
    low = P > P.max() * np.exp(-8 / KT)
    error = F[low] + KT * np.log(P[low] / P.max())
    return float(np.sqrt(np.nanmean(error**2))), float(np.isfinite(error).mean())
