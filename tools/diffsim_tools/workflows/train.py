"""A molecule's run by the recipe: a new one from its case, or a stored one to go on with."""

import logging
import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from bias import Bias, Network, PeriodicNetwork
from diffsim_tools.case import Case
from diffsim_tools.dynamics.time_step import slowest_period, with_longest_step
from diffsim_tools.engines.mmff import Mmff
from diffsim_tools.errors import InputError
from diffsim_tools.molecules.bond_graph import BondGraph
from diffsim_tools.molecules.molecule import Molecule
from diffsim_tools.runs.storage import load_case
from diffsim_tools.runs.workers import Machine
from diffsim_tools.setup.dihedrals import named_dihedrals
from diffsim_tools.setup.effort import BUDGET, Effort, effort_for, minutes
from diffsim_tools.setup.prepare import digest_of
from diffsim_tools.training.recipe import plan
from diffsim_tools.workflows.run import Run, inputs_of

DEADLINE = 8500.0  # fs: a little less than success is judged on, to leave a margin
LENT = 2.0  # g/mol that a hydrogen borrows from its atom, in training

log = logging.getLogger(__name__)


def announce(molecule: Molecule, budget: int | None, machine: Machine) -> None:
    """Say how long dear forces will take, before any of that time is spent."""
    if molecule.engine and effort_for(molecule).budget < BUDGET:  # else overheads take the time
        effort, workers = _effort(molecule, budget), machine.count(2)
        log.info(
            f"At about {molecule.engine.cost:,.0f} µs a force, the budget is {effort.budget:.1e} "
            f"evaluations. Expect up to {minutes(molecule, effort, workers)} min on "
            f"{workers} core{'s' * (workers > 1)}"
        )


def _effort(molecule: Molecule, budget: int | None) -> Effort:
    effort = effort_for(molecule)
    return effort._replace(budget=budget or effort.budget)


def repartitioned(molecule: Molecule) -> np.ndarray:
    """Heavier hydrogens, for a longer time step. Each group keeps its mass, and so its way of
    swinging: a bias trained with one mass for all atoms carries over less well."""
    masses, light = molecule.masses.copy(), molecule.masses < 2.5
    for bond in BondGraph(molecule).bonds:
        for hydrogen, other in bond, bond[::-1]:
            if light[hydrogen] and masses[other] > 3 * LENT:
                masses[hydrogen] += LENT
                masses[other] -= LENT
    return masses


def untrained_bias(case: Case, seed: int) -> Bias:
    if case.descriptor.periodic:
        return Bias(
            PeriodicNetwork(len(case.labels), 16, math.pi / 8, (48, 48), seed), case.descriptor
        )
    reactant, product = (well.mean for well in case.system.wells)
    scale = float(np.abs(product - reactant).max()) / 4
    return Bias(Network((reactant + product) / 2, scale, (48, 48), seed), case.descriptor)


def new_run(folder: Path, case: Case, seed: int = 0, budget: int | None = None) -> Run:
    assert case.molecule is not None
    effort, system = _effort(case.molecule, budget), case.system
    dynamics = with_longest_step(system, repartitioned(case.molecule).repeat(3))
    period = max(slowest_period(well, dynamics, molecule=True) for well in system.wells)
    recipe, settings = plan(dynamics, period, DEADLINE, effort.budget, bool(case.guided))
    if case.walls and case.guided:  # a reacting atom flies, and a tilt of kT turns it back
        settings = replace(settings, bias_step=settings.bias_step / 2)
    run = Run.new(
        folder, case, untrained_bias(case, seed), replace(settings, seed=seed, block=effort.block)
    )
    run.state.recipe = recipe
    return run


def resumed_run(
    folder: Path,
    molecule: Molecule,
    given: np.ndarray,
    dihedral: Sequence[Sequence[str]] = (),
    budget: int | None = None,
    calculator: Any = None,
) -> Run:
    """It keeps its own descriptors and wells. A new `budget` makes it train on, to a new test."""
    labels = [molecule.label(row) for row in named_dihedrals(dihedral, BondGraph(molecule))]
    inputs = inputs_of("molecule", labels, _as_trained(molecule, folder), digest_of(given))
    if not labels:
        del inputs["set of dihedrals"]
    run = Run.resumed(folder, inputs, calculator)
    if (recipe := run.state.recipe) and budget and budget != recipe.budget:
        recipe.budget, recipe.crossed, recipe.stuck = budget, False, False
    return run


def _as_trained(molecule: Molecule, folder: Path) -> Molecule:
    """An earlier release may have found another resonance form in the same files."""
    if not isinstance(now := molecule.engine, Mmff):
        return molecule
    stored = load_case(folder).molecule
    if stored and isinstance(then := stored.engine, Mmff) and then != now:
        redrawn = replace(now, charges=then.charges, bonds=then.bonds)
        if redrawn == then and sum(then.charges) == sum(now.charges):
            log.info(
                "The run keeps its own bond orders, which are not those now found in the files"
            )
            return stored
    return molecule


def check_levels(run: Run) -> None:
    recipe = run.state.recipe
    if not recipe or not recipe.in_abf and recipe.flat_theta is None:
        raise InputError(
            "this run skips ABF, as the paper's training does; leave out `levelling_only`, "
            "or start a new run with no `learning_rate`, `one_update` or `exact`"
        )
