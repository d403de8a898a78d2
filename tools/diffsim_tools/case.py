"""A system to train on, with the names that reports and figures need."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from descriptors import Descriptor, difference, mean_of
from diffsim import Langevin, System
from diffsim_tools.dynamics.restraints import LIMIT, DistanceRestraint, IsomerRestraint, Overtwist
from diffsim_tools.molecules.bond_graph import BondGraph
from diffsim_tools.molecules.molecule import Molecule
from potentials import MuellerBrown, MuellerBrown5D, biased

# The model potentials that a run folder can name.
MODELS: dict[str, Any] = {kind.__name__: kind for kind in (MuellerBrown, MuellerBrown5D)}


class Saddle(NamedTuple):
    """A first-order saddle of the potential."""

    x: np.ndarray  # (dof,)
    energy: float  # kcal/mol above the reactant's minimum
    mode: np.ndarray  # (dof,): the Hessian's one unstable eigenvector, of unit length


@dataclass(frozen=True)
class Case:
    name: str
    system: System
    labels: tuple[str, ...]  # one for each descriptor
    plane: tuple[int, int]  # the two descriptors that figures show
    steps: int  # success is judged on trajectories of this length
    molecule: Molecule | None = None
    structures: str | None = None  # a digest of the files' coordinates, to tell runs apart
    walls: DistanceRestraint | None = None  # of a reaction; part of the system's potential
    limits: np.ndarray | None = None  # (descriptors, 2): the range of figures and surfaces
    saddles: tuple[Saddle, ...] = ()  # between two conformers, each way round, the lowest first
    searched: int = 0  # the force evaluations that finding them took
    route: np.ndarray | None = None  # (points, dof): the way over a tall barrier, in no order
    guided: tuple[int, ...] = ()  # the descriptors in which a crossing keeps close to that

    @classmethod
    def of_system(cls, system: System) -> "Case":
        """A script's own, shown over the two descriptors in which its wells are furthest apart."""
        a, b = system.wells
        first, second, *_ = [*np.argsort(-np.abs(difference(a.descriptor, a.mean, b.mean))), 0]
        labels = tuple(f"descriptor {n + 1}" for n in range(len(a.mean)))
        return cls("own", system, labels, (int(min(first, second)), int(max(first, second))), 0)

    @property
    def descriptor(self) -> Descriptor:
        return self.system.wells[0].descriptor

    @property
    def unit(self) -> str:
        return "rad" if self.descriptor.periodic else "Å"

    @cached_property
    def isomer(self) -> IsomerRestraint | None:
        """On the stereocentres and peptide bonds that the transition leaves alone."""
        wells = self.system.wells
        graph = self.molecule and BondGraph(self.molecule)
        if not graph or not (held := graph.rigid_dihedrals(wells, self.route, LIMIT)):
            return None
        means = np.array([mean_of(held, held.at(well.frames).value) for well in wells])
        return IsomerRestraint(Overtwist(mean_of(held, means)), held)  # so that neither feels it

    def restrained(self, dynamics: Langevin) -> System:
        """The system to train or to sample on. A bias is judged without the restraint."""
        U = self.system.potential
        U = biased(U, self.isomer) if self.isomer else U
        return replace(self.system, potential=U, dynamics=dynamics)
