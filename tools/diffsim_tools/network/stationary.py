"""One minimum or transition state, converged with few forces: quasi-Newton eigenvector following
(Cerjan and Miller, 1981) in delocalised internal coordinates (Baker, Kessi and Delley, 1996)."""

from typing import NamedTuple

import numpy as np

from diffsim_tools.dynamics.time_step import hessian
from diffsim_tools.engines.adapter import Failed
from diffsim_tools.network.surface import CARTESIAN, Surface, vibrations

SOFTEST = 0.02  # curvature in y, under which a mode is a nearly free rotor's
TRUST = 0.8  # the longest step in y, which is about 0.25 rad of a torsion


class Stationary(NamedTuple):
    x: np.ndarray
    energy: float
    mode: np.ndarray  # of a transition state, the unstable one, of unit length in y


class DelocalisedCoordinates:
    """Coordinates y near `start`, in which the model Hessian is 1. They follow bonds, angles and
    dihedrals, so that a rotation stretches no bond."""

    def __init__(self, surface: Surface, start: np.ndarray) -> None:
        self.internals, self.start, self.x = surface.internals, start, start
        B, self.basis = self.internals.wilson(start[None])[0], vibrations(start)
        model = self.basis.T @ (B.T @ B) @ self.basis + CARTESIAN * np.eye(self.basis.shape[1])
        curvature, modes = np.linalg.eigh(model)
        self.S = self.basis @ modes / np.sqrt(curvature)  # x = start + Sy, to first order
        self.U = B @ self.S
        self.inverse = self.S  # ∂x/∂y at x

    def move_to(self, y: np.ndarray) -> bool:
        """False if y is out of the range in which these coordinates hold."""
        for n in range(20):  # Newton's method, whose Jacobian is renewed now and then
            now = self.U.T @ self.internals.change(self.x, self.start)
            step = self.inverse @ (y - now - CARTESIAN * self.S.T @ (self.x - self.start))
            self.x = self.x + step / max(np.abs(step).max() / 0.5, 1)
            if (close := np.abs(step).max() < 1e-4) or n % 3 == 0:
                J = self.U.T @ self.internals.wilson(self.x[None])[0] + CARTESIAN * self.S.T
                self.inverse = self.S @ np.linalg.inv(J @ self.S)
            if close:
                return True
        return False

    def direction(self, dx: np.ndarray) -> np.ndarray:
        dy = np.linalg.lstsq(self.inverse, dx)[0]
        return dy / np.linalg.norm(dy)


def transition_state(surface: Surface, x: np.ndarray, along: np.ndarray) -> Stationary:
    """Up the mode that is most like the displacement `along`, and down all others.

    A force field's own Hessian shows that the result is of first order. Under a costlier energy
    only Bofill's update (1994) of it is known, so the caller follows the result down."""
    for _ in range(2 if surface.expensive else 8):
        found, steps = _optimise(surface, x, along, 35 if surface.expensive else 10)
        if found.energy < np.inf and (surface.expensive or steps == 0):
            return found
        x, along = found.x, found.mode
    raise Failed("the optimiser reached no transition state")


def minimum(surface: Surface, x: np.ndarray) -> Stationary:
    x = x + np.random.default_rng(0).normal(0, 0.003, len(x))  # off any plane of symmetry
    for _ in range(3):
        if (found := _optimise(surface, x, None, 35)[0]).energy < np.inf:
            return found
        x = found.x
    raise Failed("the optimiser reached no minimum")


def downhill(surface: Surface, top: Stationary, steps: int) -> np.ndarray:
    """Where some steps of descent lead on the two sides of a transition state, as (2, dof)."""
    return np.array(
        [_optimise(surface, side, None, steps, top.x)[0].x for side in beside(surface, top)]
    )


def beside(surface: Surface, top: Stationary) -> np.ndarray:
    """Two structures a little way down a transition state's unstable mode, as (2, dof)."""
    return np.array([top.x - 0.4 * top.mode, top.x + 0.4 * top.mode])


def _optimise(
    surface: Surface,
    x: np.ndarray,
    along: np.ndarray | None,
    most: int,
    guess_at: np.ndarray | None = None,
) -> tuple[Stationary, int]:
    """The last structure, whose energy is ∞ unless it has converged, and the steps taken."""
    local = DelocalisedCoordinates(surface, x)
    H = local.S.T @ hessian(surface.guide, x if guess_at is None else guess_at) @ local.S
    curvature, modes = np.linalg.eigh(H)
    up, y, trust = None, np.zeros(len(H)), TRUST
    if along is not None:
        overlap = np.abs(local.direction(along) @ modes)
        up = modes[:, np.argmax(overlap * np.where(curvature < 0, 3, 1))]
    if surface.expensive or up is None:  # the guide's signs are not to be trusted
        H = modes * np.maximum(np.abs(curvature), 5 * SOFTEST) @ modes.T
        H = H if up is None else H - 2 * (up @ H @ up) * np.outer(up, up)

    def evaluate() -> tuple[float, np.ndarray]:
        (energy,), (gradient,) = surface(local.x[None])
        if not np.isfinite(energy):
            raise Failed("the energy could not be computed")
        return float(energy), gradient @ local.inverse

    energy, g = evaluate()
    for n in range(most + 1):
        curvature, modes = np.linalg.eigh(H)
        slope = g @ modes
        if up is not None:
            k = np.argmax(np.abs(up @ modes) * np.where(curvature < 0, 3, 1))
            up, curvature[k], slope[k] = modes[:, k], -curvature[k], -slope[k]
        # A rational function step (Banerjee et al., 1985), mode by mode.
        stiffness = np.maximum(np.abs(curvature), SOFTEST)
        step = -2 * slope / (stiffness + np.hypot(stiffness, 2 * slope / TRUST))
        ridges = curvature < -SOFTEST
        settled = -slope @ step < (0.01 if surface.expensive else 1e-3)
        mode = 0 * x if up is None else local.inverse @ up
        if settled and guess_at is None and (surface.expensive or not ridges.any()):
            return Stationary(local.x, energy, mode), n
        if n == most:
            break
        if not surface.expensive:  # leave a ridge, however flat its top
            step[ridges] = np.copysign(np.maximum(np.abs(step[ridges]), 0.2), step[ridges])
        s = modes @ step * trust / max(trust, np.linalg.norm(step))
        before = local.x
        if not local.move_to(y := y + s):  # the caller goes on, in coordinates about that point
            return Stationary(before, np.inf, mode), most
        last, (energy, new_g), expected = energy, evaluate(), g @ s + s @ H @ s / 2
        wrong = abs(energy - last - expected) > max(0.1, 0.7 * abs(expected))
        trust = max(np.linalg.norm(s) / 2, 0.1) if wrong else min(1.5 * trust, TRUST)
        H, g = _updated(H, s, new_g - g, up is None), new_g
    return Stationary(local.x, np.inf, mode), most


def _updated(H: np.ndarray, s: np.ndarray, dg: np.ndarray, positive: bool) -> np.ndarray:
    """Damped BFGS (Powell, 1978) for a minimum, and Bofill's mixture for a transition state."""
    Hs = H @ s
    if positive:
        if s @ dg < 0.2 * s @ Hs:
            dg = Hs + (dg - Hs) * 0.8 * (s @ Hs) / (s @ Hs - s @ dg)
        return H + np.outer(dg, dg) / (s @ dg) - np.outer(Hs, Hs) / (s @ Hs)
    r = dg - Hs
    rs, ss, rr = r @ s, s @ s, r @ r + 1e-30
    powell = (np.outer(r, s) + np.outer(s, r) - rs / ss * np.outer(s, s)) / ss
    return H + rs / (rr * ss) * np.outer(r, r) + (1 - rs**2 / (rr * ss)) * powell
