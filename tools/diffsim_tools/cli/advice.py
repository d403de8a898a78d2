"""When a training goes wrong: what was seen, and what to do next."""

import argparse
import shlex

import numpy as np

from diffsim_tools.case import Case
from diffsim_tools.molecules.bond_graph import BondGraph
from diffsim_tools.workflows.result import Result
from diffsim_tools.workflows.run import Run


def again(run: Run, options: argparse.Namespace, budget: float | None = None) -> str:
    """The command that trains on. Of a flag that is given twice, the last counts."""
    dropped = "--overwrite", "--levelling-only", "--resume"
    words = [word for word in getattr(options, "command", []) if word not in dropped]
    words += [] if "--out" in words else ["--out", str(run.folder)]
    return shlex.join([*words, "--resume", *(["--budget", f"{budget:.0f}"] if budget else [])])


def obstacle(case: Case) -> str:
    """A sentence on the highest transition state of the lowest path."""
    if not (case.molecule and case.search.paths):
        return ""
    if not (step := case.search.paths[0].highest).converged or step.energies.max() <= 0:
        return ""
    height = step.energies.max()
    text = f"The path leads over a transition state {height:.1f} kcal/mol above the reactant"
    if contact := BondGraph(case.molecule).tightest_contact(step.frames[step.top]):
        first, second = (case.molecule.atoms[n] for n in contact[:2])
        text += f", where {first} and {second} come within {contact[2]:.2f} Å"
    return text + "."


def shortfall(run: Run, options: argparse.Namespace, weaker: float) -> str:
    assert (recipe := run.state.recipe)
    why = "it met its target by chance" if recipe.crossed else "its budget is spent"
    why = "it stopped early, as replicas came no closer" if recipe.stuck else why
    remedy = "split the transition at a structure between the two"
    if getattr(options, "dihedral", None):
        remedy = "leave out --dihedral, since the molecule may need to move in others too"
    if run.case.one_way:
        remedy = "give a new run a longer --duration"
    share = "arrive" if run.case.one_way else "cross in one direction"
    lines = [
        f"Training fell short: {why}, and only {weaker:.0%} {share}.",
        obstacle(run.case) if weaker < 0.5 else "",
        f"You can {remedy}, try another --seed, or train on with",
        f"    {again(run, options, 2 * recipe.budget)}",
    ]
    return "\n".join(filter(None, lines))


def flips(result: Result) -> list[str]:
    """A line for each dihedral of a peptide bond or a stereocentre that any replica flipped."""
    molecule, restraint = result.run.case.molecule, result.run.case.isomer_restraint
    assert molecule and restraint
    counts = np.concatenate([side.flipped for side in result.biased]).sum(axis=0)
    rows = zip(counts, restraint.descriptor.atoms, strict=True)
    return [f"    {count} at {molecule.label(row)}" for count, row in rows if count]
