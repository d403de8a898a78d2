"""What an export reads from a run, in the units of OpenMM and PLUMED: nm, radians and kJ/mol."""

import itertools
import logging
import math
import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from bias import Bias, Network, PeriodicNetwork
from descriptors import Dihedrals, Distances
from diffsim_tools.dynamics.restraints import DistanceRestraint, RestrainedBias
from diffsim_tools.dynamics.rmsd import DihedralsAndRmsd
from diffsim_tools.engines.system_tables import KJ, NM
from diffsim_tools.errors import InputError
from diffsim_tools.export.periodic import BONDED, Chains, Unwrapper
from diffsim_tools.export.placement import checked, locate
from diffsim_tools.runs.files import reading
from diffsim_tools.runs.storage import load_bias, load_finished, load_flat_bias

log = logging.getLogger(__name__)


@dataclass
class Source:
    bias: Bias
    labels: tuple[str, ...]  # one for each descriptor
    place: list[int]  # of each of the run's atoms in the user's system
    restraint: DistanceRestraint | None  # of a reaction
    well_descriptors: np.ndarray  # (frames, descriptors), in Å or radians
    chains: Chains
    molecule: dict[str, Any] | None  # as it is stored

    @property
    def descriptor(self) -> Any:
        return self.bias.descriptor

    @property
    def periodic(self) -> bool:
        return self.bias.descriptor.periodic

    @property
    def size(self) -> int:
        return len(self.descriptor.atoms)

    @property
    def measured(self) -> list[list[int]]:
        """The atoms of each descriptor, and then of each distance that the restraint needs."""
        xi = self.descriptor
        if isinstance(xi, DihedralsAndRmsd):  # with pairs that link the RMSD's atoms
            rows = xi.dihedrals.atoms.tolist() + [*itertools.pairwise(xi.rmsd.atoms.tolist())]
            if isinstance(self.bias, RestrainedBias):
                rows += self.bias.restraint.descriptor.atoms.tolist()
            return rows
        restrained = self.restraint.descriptor.atoms.tolist() if self.restraint else []
        return xi.atoms.tolist() + restrained

    def chains_of(self, atoms: Sequence[int]) -> list[list[int]]:
        """A chain for each vector of a dihedral or a distance; see periodic.py."""
        return [self.chains.between(*pair) for pair in itertools.pairwise(atoms)]

    def is_direct(self, atoms: Sequence[int]) -> bool:
        return all(len(chain) == 2 for chain in self.chains_of(atoms))

    def unwrapper(self) -> Unwrapper:
        chains = [chain for atoms in self.measured for chain in self.chains_of(atoms)]
        return Unwrapper(chains, len(self.place))

    def has_bonds(self, positions: np.ndarray) -> bool:
        """Whether the descriptors' bonded atoms are bonded in these (frames, atoms, 3) too."""
        pairs = (pair for atoms in self.measured for pair in itertools.pairwise(atoms))
        return all(
            np.median(np.linalg.norm(positions[:, i] - positions[:, j], axis=1)) < 1.1 * BONDED
            for i, j in pairs
            if self.chains.bonded[i, j]
        )

    def placed(self, atoms: Sequence[int]) -> list[int]:
        return [self.place[atom] for atom in atoms]

    def energy(self, xi: np.ndarray) -> np.ndarray:
        return KJ * self.bias.f.energy(xi if self.periodic else NM * xi)

    def gradient(self, xi: np.ndarray) -> np.ndarray:
        scale = 1 if self.periodic else NM
        return KJ * scale * self.bias.f.gradient(scale * xi)

    def layers(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """Each (W, b), from the Gaussians of the angles or the distances in nm, to kJ/mol."""
        if not isinstance(self.bias.f, PeriodicNetwork if self.periodic else Network):
            raise InputError(
                f"this form cannot hold a {type(self.bias.f).__name__} of these descriptors; "
                "call diffsim_tools.openmm_force with no form"
            )
        f: Any = self.bias.f
        layers = [(W, b[:, 0]) for W, b in f.mlp.layers()]
        if not self.periodic:  # the input was (ξ − centre)/scale
            W, b = layers[0]
            layers[0] = W * NM / f.scale, b - W @ f.centre / f.scale
        W, b = layers[-1]
        return [*layers[:-1], (KJ * W, KJ * b)]

    def restraint_rows(self) -> tuple[np.ndarray, np.ndarray, float]:
        """(W, limits, κ) of the restraint, κ Σ max(0, q − limit)²: see `FlatBottomDistances`"""
        assert self.restraint
        return self.restraint.f.W, self.restraint.f.limits / NM, KJ * NM**2 * self.restraint.f.k / 2

    def ranges(self) -> np.ndarray:
        """(descriptors, 2): the whole circle, or from half the least distance to twice the most."""
        if self.periodic:
            return np.tile([-math.pi, math.pi], (self.size, 1))
        xi = self.well_descriptors / NM
        return np.stack([xi.min(axis=0) / 2, xi.max(axis=0) * 2], axis=1)


def load_source(
    run_dir: str | os.PathLike[str],
    bias: str = "crossing",
    atoms: Sequence[int] | None = None,
    topology: Any = None,
    in_python: bool = False,
) -> Source:
    """A bias on an RMSD can only be evaluated `in_python`."""
    source = _stored(Path(run_dir), _chosen(Path(run_dir), bias))
    if isinstance(source.descriptor, DihedralsAndRmsd) and not in_python:
        raise InputError(
            f"{run_dir} has a one-way bias on an RMSD, which only runs in OpenMM from Python; "
            "call diffsim_tools.openmm_force with no form"
        )
    if atoms is not None:
        source.place = atoms = checked(atoms, len(source.place))
    if topology is not None:
        if not source.molecule:
            raise InputError(f"{run_dir} holds no molecule to match; give `atoms`, not `topology`")
        used = sorted({atom for row in source.measured for atom in row})
        source.place = locate(source.molecule, used, topology, atoms)
    return source


def warn_if_crossing(bias: str) -> None:
    if bias == "crossing":
        log.warning("This bias is for crossing, not for reweighting; for that give `bias` sampling")


def _chosen(folder: Path, bias: str) -> Bias:
    if bias == "crossing":
        return load_finished(folder)
    if bias != "sampling":
        raise InputError(f"there is no bias for {bias}; give `bias` crossing or sampling")
    if not (flattening := load_flat_bias(folder)):
        load_bias(folder)  # which refuses what is no run at all
        raise InputError(
            f"{folder} has no bias for sampling, as it has had no stage of adaptive biasing force; "
            "train the molecule to its end with the default recipe"
        )
    return flattening


def _stored(folder: Path, bias: Bias) -> Source:
    """Not through `load_case`, which builds the potential and so needs the run's engine."""
    descriptor: Any = bias.descriptor
    path = folder / "system.npz"
    if not isinstance(bias.descriptor, Dihedrals | Distances | DihedralsAndRmsd):
        raise InputError(f"{folder} is a model potential with no atoms; export a molecule's run")
    place = list(range(descriptor.atom_count))
    with reading(path) as (meta, arrays):
        rows = meta["labels"] if "rmsd" in meta else descriptor.atoms
        labels = tuple(str(name) for name, _ in zip(meta["labels"], rows, strict=True))
        restraint = DistanceRestraint.from_json(meta["walls"]) if meta.get("walls") else None
        frames = np.concatenate([arrays["reactant"], arrays["product"]]).astype(float)
        chains = Chains(frames.reshape(len(frames), len(place), 3) / NM)
        xi = descriptor.at(frames).value
        return Source(bias, labels, place, restraint, xi, chains, meta.get("molecule"))
