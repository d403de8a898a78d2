"""ΔF from one trajectory under a fixed bias, by umbrella reweighting (Torrie and Valleau, 1977)."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from diffsim_tools.analysis.display import html_table, with_error
from diffsim_tools.analysis.mixing import WORST, passages
from diffsim_tools.analysis.samples import Samples, effective_count
from diffsim_tools.analysis.sides import Range, delta_f, sides
from diffsim_tools.case import Case
from diffsim_tools.states import PRODUCT, REACTANT

BLOCKS = 16  # stretches of the trajectory, which stand in for independent groups


@dataclass(frozen=True)
class Reweighted:
    """Energies are in kcal/mol. Where there are `warnings`, no ΔF is given."""

    delta_f: float | None  # F(product) − F(reactant)
    delta_f_error: float | None  # one standard error
    delta_f_interval: tuple[float, float] | None  # 95%
    warnings: list[str]
    weights: np.ndarray  # of each frame without the bias. They add up to 1.
    effective_frames: float
    crossings: int  # from one side's well to the other's
    basins: str  # what the product and the reactant are, in words

    def __str__(self) -> str:
        counts = f"{self.effective_frames:.0f} effective frames and {self.crossings} crossings"
        if self.warnings:
            return f"No ΔF from {counts}; {'; '.join(self.warnings)}"
        return f"ΔF = {self.delta_f:.2f} ± {self.delta_f_error:.2f} kcal/mol, from {counts}"

    def _repr_html_(self) -> str:
        rows = {
            "ΔF (product − reactant)": with_error(self.delta_f, self.delta_f_error),
            "Basins": self.basins,
            "Effective frames": f"{self.effective_frames:.0f} of {len(self.weights)}",
            "Crossings": str(self.crossings),
        }
        return html_table(rows, self.warnings)


def reweighted(
    case: Case,
    xi: np.ndarray,
    B: np.ndarray,
    kT: float,
    basin: Range | None = None,
    known: Sequence[str] = (),  # warnings so far
) -> Reweighted:
    """From the descriptors and the bias of each frame, in the order of time."""
    block = np.arange(len(B)) * BLOCKS // len(B)
    samples = Samples(np.empty((len(B), 0)), xi, B[None] / kT, block)
    weights = samples.weights
    side, _, basins, unvisited = sides(case, basin, xi, weights)
    found = samples.estimate(lambda weights: delta_f(weights, side, kT))
    crossings = _crossings(weights, side)
    fewest = min(effective_count(weights[side == well]) for well in (REACTANT, PRODUCT))

    warnings = [*known, *unvisited]
    if 0 < fewest < BLOCKS:  # so few frames can agree by chance, and make the error look small
        warnings.append(
            f"one side has only {fewest:.1f} effective frames: run for longer, under the bias for "
            "sampling"
        )
    if crossings < BLOCKS:  # or else neighbouring blocks are not independent
        warnings.append(f"only {crossings} crossings between the wells: run for longer")
    if not found.error < WORST * kT:
        warnings.append(f"the error is over {WORST * kT:.2g} kcal/mol: run for longer")
    return Reweighted(
        delta_f=None if warnings else found.value,
        delta_f_error=None if warnings else found.error,
        delta_f_interval=None if warnings else found.interval,
        warnings=warnings,
        weights=weights,
        effective_frames=effective_count(weights),
        crossings=crossings,
        basins=basins,
    )


def _crossings(weights: np.ndarray, side: np.ndarray) -> int:
    """Between the heaviest frames of each side, which hold nine tenths of its weight.

    A mere step over the boundary would count too many, and the run's own wells know nothing of
    another solvent, or of a given basin.
    """
    well = np.zeros(len(side), int)
    for n in REACTANT, PRODUCT:
        if len(own := np.sort(weights[side == n])):
            least = own[np.searchsorted(own.cumsum(), own.sum() / 10)]
            well[(side == n) & (weights >= least)] = n + 1
    return passages(well[:, None, None])
