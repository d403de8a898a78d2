"""A system to train on, with the names that reports and figures need."""

from dataclasses import dataclass

from descriptors import Descriptor
from diffsim import System
from diffsim_tools.molecule import Molecule


@dataclass(frozen=True)
class Case:
    name: str
    system: System
    labels: tuple[str, ...]  # one for each descriptor
    plane: tuple[int, int]  # the two descriptors that figures show
    steps: int  # success is judged on trajectories of this length
    molecule: Molecule | None = None
    structures: str | None = None  # a digest of the files' coordinates, to tell runs apart

    @property
    def descriptor(self) -> Descriptor:
        return self.system.wells[0].descriptor

    @property
    def unit(self) -> str:
        return "rad" if self.descriptor.periodic else "Å"
