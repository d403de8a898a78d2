"""The implicit solvent on a longer time step than the rest (r-RESPA: Tuckerman, Berne and Martyna,
1992). It is most of the cost of a peptide's forces, and changes slowly."""

from array_module import Array
from diffsim_tools.engines.all_pairs import OfAllPairs
from potentials import Potential, Sum


class EverySecondStep(Sum):
    """A slow force, applied as an impulse of twice the size at every second step. The adjoint
    leaves out its small Hessian."""

    calls = 0

    def gradient(self, x: Array) -> Array:
        self.calls += 1
        return 2 * super().gradient(x) if self.calls % 2 else 0

    def hvp(self, x: Array, v: Array) -> Array:
        return 0


def with_slow_solvent(U: Potential) -> Potential:
    if not (isinstance(U, Sum) and any(isinstance(term, OfAllPairs) for term in U.terms)):
        return U
    return Sum(*(EverySecondStep(t) if isinstance(t, OfAllPairs) else t for t in U.terms))
