"""`diffsim train` for a script, which may bring any ASE calculator."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from diffsim_tools.figures.training import draw_run
from diffsim_tools.molecules.pairs import load_pair
from diffsim_tools.runs.folders import choose_folder
from diffsim_tools.runs.workers import Machine
from diffsim_tools.setup.prepare import prepare
from diffsim_tools.training.recipe import spent
from diffsim_tools.workflows.equilibrium import check_positive
from diffsim_tools.workflows.train import announce, check_levels, new_run, resumed_run

PathLike = str | os.PathLike[str]


def train_molecule(
    reactant: PathLike,
    product: PathLike | None,
    out: PathLike,
    *,
    models: Sequence[int] | None = None,
    keep_order: bool = False,
    dihedral: Sequence[Sequence[str | int]] = (),
    temperature: float = 300.0,
    seed: int = 0,
    budget: int | None = None,
    levelling_only: bool = False,
    resume: bool = False,
    overwrite: bool = False,
    workers: int = 1,
    **forces: Any,
) -> dict[str, Any]:
    """Train into the run folder `out`, judge and draw the result, and return its summary.

    With `product` None, both structures are in the one file. `models` picks them, counted from 1.
    `keep_order` takes one molecule in two atom orders for a reaction. `forces` are the `topology`,
    `solvent`, `dielectric`, `calculator`, `charge` and `multiplicity` of `load_molecule`.

    To resume, give the same files and forces again. With `levelling_only` it stops as soon as
    `find_free_energy` can begin, and returns only the cost.
    """
    check_positive(temperature=temperature, budget=budget)
    folder, machine = choose_folder("molecule", Path(out), overwrite, resume), Machine(workers)
    molecule, given = load_pair(reactant, product, models=models, keep_order=keep_order, **forces)
    words = [[str(atom) for atom in row] for row in dihedral]
    announce(molecule, budget, machine)
    if resume:
        run = resumed_run(folder, molecule, given, words, budget, forces.get("calculator"))
    else:
        run = new_run(folder, prepare(molecule, given, words, temperature, seed), seed, budget)
    if levelling_only:
        check_levels(run)
    with run.working(machine, overwrite):
        run.train(abf_only=levelling_only)
        if levelling_only:
            return {"force_evaluations": spent(run.progress), "seconds": run.seconds}
        run.judge()
        draw_run(run)
        run.save_summary()
    return run.summary
