"""For a reaction: the distances to bias, and a restraint that keeps the molecule together."""

import itertools
from dataclasses import replace

import numpy as np

from descriptors import Distances
from diffsim_tools.dynamics.restraints import DistanceRestraint, FlatBottomDistances
from diffsim_tools.molecules.bond_graph import BondGraph
from diffsim_tools.molecules.geometry import Bond, neighbours_of
from diffsim_tools.molecules.molecule import Molecule

STRETCHED = 0.05  # Å: a bond that stays, but whose length changes by more, takes part
MARGIN = 0.1  # Å between a limit and the furthest that a well reaches
NEAREST = -8  # the power that makes a limit act on the shorter of two distances
TRANSFER = 1.15  # the limit on that shorter distance, as a multiple of the bond's length
STIFFNESS = 200.0  # kcal/mol/Å², softer than any bond, so that the time step need not shrink


class Reaction:
    """The bonds of two structures, (2, dof), of which some may be in one alone."""

    def __init__(self, molecule: Molecule, minima: np.ndarray) -> None:
        a, b = (set(BondGraph(replace(molecule, positions=x)).bonds) for x in minima)
        self.changed, self.kept = sorted(a ^ b), sorted(a & b)
        self.broken, self.formed = sorted(a - b), sorted(b - a)
        self.count, self.minima = len(molecule.atoms), minima

    def _transfers(self) -> list[tuple[Bond, Bond]]:
        """Each atom transfer: a bond that breaks and one that forms at the same atom."""
        pairs = itertools.product(self.broken, self.formed)
        return [(old, new) for old, new in pairs if set(old) & set(new)]

    def distances(self) -> list[Bond]:
        """The bonds that change, the donor–acceptor distance of each transfer, and the adjacent
        bonds whose lengths change."""
        gaps = {(min(ends), max(ends)) for ends in (set(a) ^ set(b) for a, b in self._transfers())}
        atoms = {atom for bond in self.changed for atom in bond}
        beside = [bond for bond in self.kept if atoms & set(bond)]
        if beside:
            before, after = Distances(beside, self.count).at(self.minima).value
            gaps.update(itertools.compress(beside, np.abs(after - before) > STRETCHED))
        return self.changed + sorted(gaps - set(self.changed))

    def nearby(self) -> np.ndarray:
        """The pairs of atoms that are one or two bonds apart, by the bonds of either structure."""
        near = neighbours_of(self.count, self.changed + self.kept)
        around = (sorted([atom, *others]) for atom, others in enumerate(near))
        pairs = [pair for atoms in around for pair in itertools.combinations(atoms, 2)]
        return np.unique(pairs, axis=0)

    def restraint(self, frames: np.ndarray) -> DistanceRestraint:
        """A flat-bottom restraint that begins just beyond all the `frames`."""
        pairs = self.distances() + [bond for bond in self.kept if bond not in self.distances()]
        one = dict(zip(pairs, np.eye(len(pairs)), strict=True))
        bonds = [pair for pair in self.distances() if pair in self.changed + self.kept]
        # Nothing dissociates, no bond is crushed, and no atom leaves both donor and acceptor.
        plain = [*one.values(), *(-one[bond] for bond in bonds)]
        either = [one[old] + one[new] for old, new in self._transfers()]
        powers = [1] * len(plain) + [NEAREST] * len(either)
        f = FlatBottomDistances(plain + either, np.zeros(len(powers)), STIFFNESS, powers)
        distances = Distances(pairs, self.count)
        f.limits = f.reach(distances.at(frames).value).max(axis=0) + MARGIN
        # In transit, such an atom is further from both than it ever is in a well.
        stretched = TRANSFER * f.reach(distances.at(self.minima).value).max(axis=0)
        f.limits = np.where(f.powers == 1, f.limits, np.maximum(f.limits, stretched))
        return DistanceRestraint(f, distances)
