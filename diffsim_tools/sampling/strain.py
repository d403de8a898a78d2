"""Keep replicas from flipping what should not flip.

A bias that cancels a crowded spot also rewards any other way to ease it, such as twisting a peptide
bond. In training, a replica that twists one too far is pushed back by a second loss, with the same
adjoint as the path loss. In sampling, it meets a wall.
"""

import numpy as np

from array_module import Array, module_of, place, replicas_last
from descriptors import Dihedrals, describe, mean_of, wrap
from diffsim import Well
from diffsim_tools.case import Case
from potentials import Composed, Potential, biased
from wells import Trail

LIMIT = 0.9  # rad. A peptide bond swings by 0.2, and flips at π/2.
STIFFNESS = 100.0  # of the wall, in kcal/mol/rad²: over 20 kcal/mol at π/2


class Wall:
    """U = ½ k Σ d², where d is how far each twist is past ±LIMIT, with its sign, and 0 within.

    With no bias a molecule hardly ever reaches it.
    """

    def __init__(self, rest: np.ndarray) -> None:
        self.rest = rest

    def _past(self, xi: Array) -> Array:
        away = wrap(xi - self.rest)
        return away - away.clip(-LIMIT, LIMIT)

    def energy(self, xi: Array) -> Array:
        return STIFFNESS / 2 * (self._past(xi) ** 2).sum(axis=1)

    def gradient(self, xi: Array) -> Array:
        # ∂d/∂ξ is 1 past the limit, and within it d is 0. So ∂U/∂ξ = k d everywhere.
        return STIFFNESS * self._past(xi)

    def hvp(self, xi: Array, v: Array) -> Array:
        # k ∂d/∂ξ is diagonal: k past the limit, and 0 within.
        return STIFFNESS * v * (self._past(xi) != 0)


class Rigid:
    """Dihedrals that should stay as they are in the wells."""

    def __init__(self, dihedrals: Dihedrals, well: Well) -> None:
        self.dihedrals, self.rest = dihedrals, mean_of(dihedrals, dihedrals.at(well.frames).value)

    @classmethod
    def of(cls, case: Case) -> "Rigid | None":
        return cls(dihedrals, case.system.wells[0]) if (dihedrals := case.rigid()) else None

    def twist(self, frames: Array) -> Array:
        """The largest departure in each of the (steps, replicas, dof) frames."""
        away = wrap(describe(self.dihedrals, frames) - self.rest)
        return module_of(frames).abs(away).max(axis=2)

    def gradient(self, x: Array) -> Array:
        """∂L/∂x for L = Σ max(0, |twist| − LIMIT), which is Jᵀ sign(twist) for those past it."""
        xi = self.dihedrals.at(x)
        away = wrap(xi.value - self.rest)
        return xi.pull((away > LIMIT).astype(x.dtype) - (away < -LIMIT).astype(x.dtype))


def confined(case: Case) -> Potential:
    """U₀ and the wall, for walkers that must stay the isomer that they are."""
    U, rigid = case.system.potential, Rigid.of(case)
    return biased(U, Composed(Wall(rigid.rest), rigid.dihedrals)) if rigid else U


class StrainLoss:
    """Like `PathLoss`, it keeps a window: the frames before each replica first passed the limit."""

    def __init__(self, rigid: Rigid, trail: Trail, x: Array) -> None:
        xp = module_of(x)
        self.rigid, self.trail = place(rigid, xp), trail
        self.strained = xp.zeros(len(x), bool)
        # A twist builds up faster than a replica travels, so a third of the window is enough.
        self.frames = xp.zeros((trail.window // 3 + 2, *x.shape), np.float32)

    def watch(self, frames: Array) -> None:
        """`frames` are those that the trail has just been given."""
        within = self.rigid.twist(frames) <= LIMIT
        (new,) = module_of(frames).nonzero(~within.all(axis=0) & ~self.strained)
        step = self.trail.steps - len(frames) + 1 + within.argmin(axis=0)[new]
        self.frames[:, new] = self.trail.up_to(step, new)[-len(self.frames) :]
        self.strained |= ~within.all(axis=0)

    def window(self) -> Array:
        return replicas_last(self.frames[:-1, self.strained])

    def gradient(self) -> Array:
        return replicas_last(self.rigid.gradient(self.frames[-1][self.strained]))
