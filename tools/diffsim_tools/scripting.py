"""The sequence of a training run, for scripts and commands alike."""

import logging
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from diffsim import Settings
from diffsim_tools.errors import InputError
from diffsim_tools.molecules.pairs import load_pair
from diffsim_tools.runs.folders import choose_folder
from diffsim_tools.runs.workers import Machine
from diffsim_tools.training.recipe import spent
from diffsim_tools.workflows.epochs import Epochs, checkpointed, pool_for, train_epochs
from diffsim_tools.workflows.equilibrium import check_positive
from diffsim_tools.workflows.profile import write_profile
from diffsim_tools.workflows.result import Result, evaluate_run, evaluation_settings
from diffsim_tools.workflows.run import Run
from diffsim_tools.workflows.train import announce, molecule_run

PathLike = str | os.PathLike[str]

log = logging.getLogger(__name__)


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
    one_way: bool = False,
    duration: float | None = None,
    friction: float | None = None,
    levelling_only: bool = False,
    resume: bool = False,
    overwrite: bool = False,
    workers: int = 1,
    **forces: Any,
) -> dict[str, Any]:
    """Train into the run folder `out`, evaluate and draw the result, and return its summary.

    With `product` None, both structures are in the one file. `models` picks them, counted from 1.
    `keep_order` takes one molecule in two atom orders for a reaction. `forces` are the `topology`,
    `solvent`, `dielectric`, `calculator`, `charge` and `multiplicity` of `load_molecule`.
    With `one_way`, replicas go only to the product. `duration` is the ps within which they should
    arrive, and `friction` is in 1/ps.

    To resume, give the same files and forces again. With `levelling_only` it stops as soon as
    `find_free_energy` can begin, and returns only the cost.
    """
    check_positive(temperature=temperature, budget=budget, duration=duration, friction=friction)
    folder, machine = choose_folder("molecule", Path(out), overwrite, resume), Machine(workers)
    molecule, given = load_pair(reactant, product, models=models, keep_order=keep_order, **forces)
    announce(molecule, budget, machine, one_way)
    run = molecule_run(
        folder,
        molecule,
        given,
        resume=resume,
        dihedral=[[str(atom) for atom in row] for row in dihedral],
        temperature=temperature,
        seed=seed,
        budget=budget,
        calculator=forces.get("calculator"),
        one_way=one_way,
        duration=duration,
        friction=friction,
    )
    if result := complete(run, machine, overwrite=overwrite, abf_only=levelling_only):
        return result.summary
    return {"force_evaluations": spent(run.state.progress), "seconds": run.seconds}


def complete(
    run: Run,
    machine: Machine,
    *,
    overwrite: bool = False,
    abf_only: bool = False,
    evaluation: Settings | None = None,
    watch: Callable[[Epochs], Epochs] = iter,
) -> Result | None:
    """Train the run, evaluate its bias, draw it and write its summary. With `abf_only` it stops
    after ABF, with no result. The epochs go through `watch`, which may show them."""
    recipe, evaluation = run.state.recipe, evaluation or evaluation_settings(run)
    if abf_only and not (recipe and (recipe.in_abf or recipe.flat_theta is not None)):
        raise InputError(
            "this run skips ABF, as the paper's training does; leave out `levelling_only`, "
            "or start a new run with no `one_way`, `learning_rate`, `one_update` or `exact`"
        )
    pool = pool_for(run, machine, evaluation.replicas)
    with checkpointed(run, overwrite) as saved, pool as map:
        if run.is_new and run.case.search.paths:
            from diffsim_tools.figures.profile import draw_profile

            draw_profile(write_profile(run.folder, run.case), run.folder / "path.png")
        for _ in watch(saved(train_epochs(run, map, abf_only))):
            pass
        if abf_only:
            return None
        log.info(f"Evaluating on {evaluation.replicas} fresh replicas of {evaluation.steps} steps")
        result = evaluate_run(run, evaluation, map)

        from diffsim_tools.figures import training  # only now: workers need not load Matplotlib

        training.draw_run(result)
        result.save_summary()
    return result
