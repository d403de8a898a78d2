"""What an export reads from a run, in the units of OpenMM and PLUMED: nm, radians and kJ/mol."""

import math
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from bias import Bias, Network, PeriodicNetwork
from descriptors import Dihedrals, Distances
from diffsim_tools.errors import InputError
from diffsim_tools.molecules.openmm_system import KJ, NM
from diffsim_tools.molecules.walls import Walls
from diffsim_tools.runs.files import reading
from diffsim_tools.runs.storage import load_finished


@dataclass(frozen=True)
class Source:
    bias: Bias
    labels: tuple[str, ...]  # one for each descriptor
    walls: Walls | None = None  # of a reaction
    seen: np.ndarray | None = None  # a reaction's distances in the frames of its wells, in Å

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
    def usual(self) -> bool:
        """Is it one of the two networks that diffsim trains? A script may have saved another."""
        return isinstance(self.bias.f, PeriodicNetwork if self.periodic else Network)

    def energy(self, xi: np.ndarray) -> np.ndarray:
        return KJ * self.bias.f.energy(xi if self.periodic else NM * xi)

    def gradient(self, xi: np.ndarray) -> np.ndarray:
        scale = 1 if self.periodic else NM
        return KJ * scale * self.bias.f.gradient(scale * xi)

    def layers(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """Each (W, b), from the Gaussians of the angles or the distances in nm, to kJ/mol."""
        if not self.usual:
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
        """(W, limits, κ) of the walls' energy, κ Σ max(0, q − limit)²; see `Overshoot`."""
        assert self.walls
        return self.walls.f.W, self.walls.f.limits / NM, KJ * NM**2 * self.walls.f.k / 2

    def ranges(self) -> np.ndarray:
        """(descriptors, 2): a full turn, or from half the least distance to twice the most."""
        if self.periodic:
            return np.tile([-math.pi, math.pi], (self.size, 1))
        assert self.seen is not None
        return np.stack([self.seen.min(axis=0) / 2, self.seen.max(axis=0) * 2], axis=1) / NM


def load_source(run_dir: str | os.PathLike[str]) -> Source:
    """Not through `load_case`, which builds the potential and so needs the run's engine."""
    bias, path = load_finished(Path(run_dir)), Path(run_dir) / "system.npz"
    descriptor = bias.descriptor
    if not isinstance(descriptor, Dihedrals | Distances):
        raise InputError(f"{run_dir} is a model potential with no atoms; export a molecule's run")
    if descriptor.periodic and not path.exists():  # only a reaction needs more than bias.npz
        return Source(bias, ("dihedral",) * len(descriptor.atoms))
    with reading(path) as (meta, arrays):
        labels = tuple(str(name) for name, _ in zip(meta["labels"], descriptor.atoms, strict=True))
        walls = Walls.from_json(meta["walls"]) if meta.get("walls") else None
        if descriptor.periodic:
            return Source(bias, labels, walls)
        frames = np.concatenate([arrays["reactant"], arrays["product"]]).astype(float)
        return Source(bias, labels, walls, descriptor.at(frames).value)
