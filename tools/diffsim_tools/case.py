"""A system to train on or to sample, with what is known of it before any training."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from descriptors import Descriptor, difference, mean_of
from diffsim import Langevin, System
from diffsim_tools.dynamics.restraints import (
    LIMIT,
    DistanceRestraint,
    FlatBottomDihedrals,
    IsomerRestraint,
)
from diffsim_tools.molecules.bond_graph import BondGraph
from diffsim_tools.molecules.molecule import Molecule
from diffsim_tools.network.paths import ReactionPath, Step
from potentials import MuellerBrown, MuellerBrown5D, biased

# The model potentials that a run folder can name.
MODELS: dict[str, Any] = {kind.__name__: kind for kind in (MuellerBrown, MuellerBrown5D)}


class PathSearch(NamedTuple):
    """What the search between the two structures of a molecule found."""

    paths: tuple[ReactionPath, ...] = ()  # the lowest, and then any that compete with it
    over: tuple[int, ...] = ()  # the descriptors in which a high barrier's paths guide training
    evaluations: int = 0  # of the forces, that it took

    @property
    def steps(self) -> list[Step]:
        return [step for path in self.paths for step in path.steps]

    def rare_steps(self, kT: float) -> int:
        """How many the lowest path has, and at least 1. Each gets the usual time to be crossed."""
        return max(len(self.paths[0].rare_steps(kT)), 1) if self.paths else 1

    @property
    def frames(self) -> np.ndarray:
        return np.concatenate([path.frames for path in self.paths])


@dataclass(frozen=True)
class Case:
    name: str
    system: System
    labels: tuple[str, ...]  # one for each descriptor
    plane: tuple[int, int]  # the two main descriptors, or one of them twice
    steps: int  # within which a replica must reach the other well, to count as a success
    molecule: Molecule | None = None
    distance_restraint: DistanceRestraint | None = None  # of a reaction; part of `system.potential`
    search: PathSearch = PathSearch()
    target: np.ndarray | None = None  # (dof,): the product's structure, if replicas only go there

    @classmethod
    def of_system(cls, system: System) -> "Case":
        """A case for a script's system. Its plane is where the wells are furthest apart."""
        a, b = system.wells
        first, second, *_ = [*np.argsort(-np.abs(difference(a.descriptor, a.mean, b.mean))), 0]
        labels = tuple(f"descriptor {n + 1}" for n in range(len(a.mean)))
        return cls("own", system, labels, (int(min(first, second)), int(max(first, second))), 0)

    @property
    def descriptor(self) -> Descriptor:
        return self.system.wells[0].descriptor

    @property
    def one_way(self) -> bool:
        return self.target is not None

    @property
    def unit(self) -> str:
        return "rad" if self.descriptor.periodic else "Å"

    @cached_property
    def isomer_restraint(self) -> IsomerRestraint | None:
        """The restraint on the stereocentres and peptide bonds outside the transition."""
        wells, on_path = self.system.wells, self.search.frames if self.search.over else None
        graph = self.molecule and BondGraph(self.molecule)
        if not graph or not (rigid := graph.rigid_dihedrals(wells, on_path, LIMIT)):
            return None
        means = np.array([mean_of(rigid, rigid.at(well.frames).value) for well in wells])
        return IsomerRestraint(
            FlatBottomDihedrals(mean_of(rigid, means)), rigid
        )  # neither well feels it

    def restrained(self, dynamics: Langevin) -> System:
        """The system to train or to sample on. A bias is evaluated without this restraint."""
        U = self.system.potential
        U = biased(U, self.isomer_restraint) if self.isomer_restraint else U
        return replace(self.system, potential=U, dynamics=dynamics)
