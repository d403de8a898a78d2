"""What is known of a mechanism, once all its shots are in."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from diffsim import Langevin
from diffsim_tools.analysis.bins import View
from diffsim_tools.analysis.channels import Channel
from diffsim_tools.analysis.committor import Rank
from diffsim_tools.analysis.display import html_table
from diffsim_tools.case import Case
from diffsim_tools.states import States


class TransitionState(NamedTuple):
    x: np.ndarray
    counts: np.ndarray  # of its shots that ended in the reactant, the product and neither
    channel: int


@dataclass(frozen=True)
class Mechanism:
    view: View  # whose limits take in the paths
    bias: str  # that frames were sampled under: "spread" (the flat one), "windows" or "trained"
    dynamics: Langevin  # of the shots
    states: States  # in which shots end
    longest_shot: float  # fs
    xi: np.ndarray  # of the frames that the ranking rests on
    counts: np.ndarray  # of the outcomes of their shots
    ranking: list[Rank]
    channels: list[Channel]
    no_shares: str | None  # why the channels have none
    stepwise: float | None  # the share of transitions that stop in an intermediate, if one is known
    plane: np.ndarray | None  # of a model potential: (BINS, BINS, 3) counts, 0 where not shot
    outcomes: np.ndarray  # of the survey and the aimed shots: reactant, product, neither, lost
    resting: np.ndarray | None  # where the shots in neither well gather, if they are many
    failures: int  # of the forces, in all stages
    force_evaluations: int

    @property
    def case(self) -> Case:
        return self.view.case

    @property
    def transition_states(self) -> list[TransitionState]:
        """The shooting points from which a third or more of 32 shots ended on each side."""
        return [
            TransitionState(x, counts, n)
            for n, channel in enumerate(self.channels)
            for x, counts in zip(channel.paths.shooting_point, channel.counts, strict=True)
            if counts[channel.joins].min() >= 11
        ]

    @property
    def names(self) -> tuple[str, ...]:
        """The labels, without the residue if the molecule has only one."""
        atoms = self.case.molecule.atoms if self.case.molecule else ()
        residues = {f"{atom.residue}{atom.number}:" for atom in atoms}
        needless = residues.pop() if len(residues) == 1 else ""
        return tuple(label.replace(needless, "") for label in self.case.labels)

    @property
    def shown(self) -> list[int]:
        """The two descriptors to show: the first of the ranking, and what adds most to it."""
        first, *rest = self.ranking
        if not self.case.molecule:
            return self.view.over
        if not rest:
            return [first.descriptor]
        return [first.descriptor, max(rest, key=lambda rank: rank.added.value).descriptor]

    def _repr_html_(self) -> str:
        first = self.ranking[0]
        known = first.information.value >= 2 * first.information.error
        best = self.names[first.descriptor] if known else "none"
        rows = {
            "Most informative descriptor": best,
            "Channels": str(len(self.channels)),
            "Transition states": str(len(self.transition_states)),
            "Force evaluations": f"{self.force_evaluations:.1e}",
        }
        return html_table(rows)
