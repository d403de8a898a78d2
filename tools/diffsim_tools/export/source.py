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
from diffsim_tools.dynamics.restraints import DistanceRestraint
from diffsim_tools.engines.system_tables import KJ, NM
from diffsim_tools.errors import InputError
from diffsim_tools.export.periodic import Routes, Whole
from diffsim_tools.export.placement import checked, locate
from diffsim_tools.runs.files import reading
from diffsim_tools.runs.storage import load_bias, load_finished, load_flat_bias

log = logging.getLogger(__name__)


@dataclass
class Source:
    bias: Bias
    labels: tuple[str, ...]  # one for each descriptor
    place: list[int]  # of each of the run's atoms in the user's system
    walls: DistanceRestraint | None = None  # of a reaction
    seen: np.ndarray | None = None  # the descriptors in the frames of the wells, in Å or radians
    routes: Routes | None = None
    molecule: dict[str, Any] | None = None  # as it is stored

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
        """The atoms of each descriptor, and then of each distance that the walls need."""
        return self.descriptor.atoms.tolist() + (
            self.walls.descriptor.atoms.tolist() if self.walls else []
        )

    def hops(self, atoms: Sequence[int]) -> list[list[int]]:
        """A route for each vector of a dihedral or a distance; see periodic.py."""
        pairs = itertools.pairwise(atoms)
        return [self.routes.between(*pair) if self.routes else list(pair) for pair in pairs]

    def is_direct(self, atoms: Sequence[int]) -> bool:
        return all(len(route) == 2 for route in self.hops(atoms))

    def whole(self) -> Whole:
        routes = [route for atoms in self.measured for route in self.hops(atoms)]
        return Whole(routes, len(self.place))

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

    def wall_rows(self) -> tuple[np.ndarray, np.ndarray, float]:
        """(W, limits, κ) of the walls' energy, κ Σ max(0, q − limit)²: see `FlatBottomDistances`"""
        assert self.walls
        return self.walls.f.W, self.walls.f.limits / NM, KJ * NM**2 * self.walls.f.k / 2

    def ranges(self) -> np.ndarray:
        """(descriptors, 2): a full turn, or from half the least distance to twice the most."""
        if self.periodic:
            return np.tile([-math.pi, math.pi], (self.size, 1))
        assert self.seen is not None
        return np.stack([self.seen.min(axis=0) / 2, self.seen.max(axis=0) * 2], axis=1) / NM


def load_source(
    run_dir: str | os.PathLike[str],
    bias: str = "crossing",
    atoms: Sequence[int] | None = None,
    topology: Any = None,
) -> Source:
    source = _stored(Path(run_dir), _chosen(Path(run_dir), bias))
    if atoms is not None:
        source.place = atoms = checked(atoms, len(source.place))
    if topology is not None:
        if not source.molecule:
            raise InputError(f"{run_dir} holds no molecule to match; give `atoms`, not `topology`")
        used = sorted({atom for row in source.measured for atom in row})
        source.place = locate(source.molecule, used, topology, atoms)
    return source


def advise(bias: str) -> None:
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
    descriptor, path = bias.descriptor, folder / "system.npz"
    if not isinstance(descriptor, Dihedrals | Distances):
        raise InputError(f"{folder} is a model potential with no atoms; export a molecule's run")
    place = list(range(descriptor.atom_count))
    if descriptor.periodic and not path.exists():  # only a reaction needs more than its bias
        return Source(bias, ("dihedral",) * len(descriptor.atoms), place)
    with reading(path) as (meta, arrays):
        labels = tuple(str(name) for name, _ in zip(meta["labels"], descriptor.atoms, strict=True))
        walls = DistanceRestraint.from_json(meta["walls"]) if meta.get("walls") else None
        frames = np.concatenate([arrays["reactant"], arrays["product"]]).astype(float)
        routes = Routes(frames.reshape(len(frames), len(place), 3) / NM)
        seen = descriptor.at(frames).value
        return Source(bias, labels, place, walls, seen, routes, meta.get("molecule"))
