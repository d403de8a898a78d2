"""Train a run epoch by epoch, with a checkpoint after each."""

import copy
import math
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import replace

from bookkeeping import Map
from diffsim import BlowUp, train
from diffsim_tools.runs.driver import Driver
from diffsim_tools.runs.folders import OF_THE_BIAS, clear, locked, remove
from diffsim_tools.runs.storage import save_case
from diffsim_tools.runs.workers import Machine
from diffsim_tools.setup.effort import check_memory
from diffsim_tools.training.one_way import OneWayTraining
from diffsim_tools.training.recipe import Training
from diffsim_tools.workflows.checkpoint import save_checkpoint
from diffsim_tools.workflows.run import Run

Epochs = Iterator[dict[str, float]]  # each is a row of history.csv


def train_epochs(run: Run, map: Map, abf_only: bool = False) -> Epochs:
    """By the recipe if the run has one, and else as the paper does."""
    state, system = run.state, run.case.system
    if not (recipe := state.recipe):
        system = replace(system, dynamics=state.dynamics or system.dynamics)
        yield from train(system, run.bias, run.settings, state.progress, map)
        return
    stage = OneWayTraining if run.case.one_way else Training
    training = stage(recipe, run.case, run.bias, run.settings, state.progress)
    driver = Driver(map, budget=recipe.budget if recipe.stops else math.inf)
    while (recipe.in_abf or not abf_only) and driver.step(training):
        yield run.history[-1]


def pool_for(run: Run, machine: Machine, replicas: int) -> AbstractContextManager[Map]:
    """Enough workers for training or for that many `replicas`, if they fit in memory."""
    most, block = max(run.settings.replicas, replicas), run.settings.block
    tasks, dof = 2 * math.ceil(most / 2 / block), len(run.case.system.dynamics.masses)
    workers = 1 if machine.mpi else machine.count(tasks)
    check_memory(dof, len(run.case.labels), most, min(block, most), workers)
    return machine.pool(tasks)


@contextmanager
def checkpointed(run: Run, overwrite: bool = False) -> Iterator[Callable[[Epochs], Epochs]]:
    """Lock the run's folder and write its first checkpoint. The function that this gives passes on
    each epoch once it is saved. A blow-up leaves the last bias under which a whole epoch ran."""
    last_good = copy.deepcopy(run.state)

    def saved(epochs: Epochs) -> Epochs:
        nonlocal last_good
        clock, latest = time.perf_counter(), last_good
        for epoch in epochs:
            epoch["seconds"], clock = time.perf_counter() - clock, time.perf_counter()
            remove(run.folder, OF_THE_BIAS)
            save_checkpoint(run.folder, run.state)
            last_good, latest = latest, copy.deepcopy(run.state)
            yield epoch

    run.folder.mkdir(parents=True, exist_ok=True)
    with locked(run.folder):
        if run.is_new:
            clear(run.folder, overwrite)
            save_case(run.folder, run.case)
        save_checkpoint(run.folder, run.state)
        note = f"the last good bias is kept in {run.folder}: go on with `resume`"
        try:
            yield saved
        except BlowUp as error:
            save_checkpoint(run.folder, last_good)
            failure = BlowUp(f"{error}, after epoch {len(run.history)}")
            failure.add_note(f"{note} and a low `learning_rate`, or start a new run")
            raise failure from error
        except BaseException as error:
            error.add_note(note)
            raise
