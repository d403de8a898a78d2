"""A molecule's training run: a new one from two structures, or a stored one to go on with."""

import hashlib
import logging
import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from bias import Bias, Network, PeriodicNetwork
from bookkeeping import Progress
from descriptors import Dihedrals
from diffsim_tools.case import Case
from diffsim_tools.dynamics.restraints import RestrainedBias
from diffsim_tools.dynamics.rmsd import Additive, DihedralsAndRmsd, Rmsd
from diffsim_tools.dynamics.time_step import slowest_period, with_longest_step
from diffsim_tools.errors import InputError
from diffsim_tools.molecules.bond_graph import BondGraph
from diffsim_tools.molecules.lewis import free_twist
from diffsim_tools.molecules.molecule import Molecule
from diffsim_tools.molecules.pairs import BRIEFLY, relaxed_pair
from diffsim_tools.runs.workers import Machine
from diffsim_tools.setup.dihedrals import named_dihedrals
from diffsim_tools.setup.effort import BUDGET, Effort, effort_for, minutes
from diffsim_tools.setup.prepare import has_many_conformers, prepare, prepare_by_rmsd
from diffsim_tools.training.one_way import plan_one_way
from diffsim_tools.training.recipe import plan
from diffsim_tools.workflows.checkpoint import Checkpoint
from diffsim_tools.workflows.run import OtherInputs, Run
from langevin import KB

DEADLINE = 0.85  # of the evaluation's duration, to leave a margin
ONE_WAY_FRICTION = 1.0  # 1/ps: the bath must carry off the work of the bias
ONE_WAY_BUDGET = 800_000  # the least default for conformers, since a protein needs no fewer
HMR_MASS = 2.0  # g/mol that hydrogen mass repartitioning moves to each hydrogen, in training

log = logging.getLogger(__name__)


def announce(molecule: Molecule, budget: int | None, machine: Machine, one_way: bool) -> None:
    """Log how long expensive forces will take, before any of that time is spent."""
    if molecule.engine and effort_for(molecule).budget < BUDGET:  # else overheads take the time
        effort, workers = _effort(molecule, budget, one_way), machine.count(2)
        log.info(
            f"At about {molecule.engine.cost:,.0f} µs a force, the budget is {effort.budget:.1e} "
            f"evaluations. Expect up to {minutes(molecule, effort, workers)} min on "
            f"{workers} core{'s' * (workers > 1)}"
        )


def _effort(molecule: Molecule, budget: int | None, one_way: bool) -> Effort:
    effort, least = effort_for(molecule), ONE_WAY_BUDGET * (one_way and not molecule.reactive)
    return effort._replace(budget=budget or max(effort.budget, least))


def repartitioned(molecule: Molecule) -> np.ndarray:
    """Masses after hydrogen mass repartitioning, for a longer time step. Each group keeps its mass,
    and so its slow motions: a bias trained with one mass for all atoms transfers less well."""
    masses, light = molecule.masses.copy(), molecule.masses < 2.5
    for bond in BondGraph(molecule).bonds:
        for hydrogen, other in bond, bond[::-1]:
            if light[hydrogen] and masses[other] > 3 * HMR_MASS:
                masses[hydrogen] += HMR_MASS
                masses[other] -= HMR_MASS
    return masses


def untrained_bias(case: Case, seed: int, dihedrals: Dihedrals | None = None) -> Bias:
    if dihedrals and isinstance(rmsd := case.descriptor, Rmsd):
        f = Additive(len(dihedrals.atoms), float(case.system.wells[0].mean[0]), seed)
        both, restraint = DihedralsAndRmsd(dihedrals, rmsd), case.isomer_restraint
        return RestrainedBias(f, both, restraint) if restraint else Bias(f, both)
    if case.descriptor.periodic:
        return Bias(
            PeriodicNetwork(len(case.labels), 16, math.pi / 8, (48, 48), seed), case.descriptor
        )
    reactant, product = (well.mean for well in case.system.wells)
    scale = float(np.abs(product - reactant).max()) / 4
    return Bias(Network((reactant + product) / 2, scale, (48, 48), seed), case.descriptor)


def molecule_run(
    folder: Path,
    molecule: Molecule,
    given: np.ndarray,
    *,
    resume: bool = False,
    dihedral: Sequence[Sequence[str]] = (),
    temperature: float = 300.0,
    seed: int = 0,
    budget: int | None = None,
    calculator: Any = None,
    one_way: bool = False,
    duration: float | None = None,
    friction: float | None = None,
) -> Run:
    """The run between the `given` structures, (2, dof). One that is resumed keeps its descriptors,
    wells, temperature and seed, and with a new `budget` it trains on to a new test."""
    structures = hashlib.sha256(np.round(given + 0.0, 3).tobytes()).hexdigest()
    if not resume:
        if fault := free_twist(molecule):
            raise InputError(fault)
        if one_way and not dihedral and has_many_conformers(molecule, given):
            case, dihedrals = prepare_by_rmsd(molecule, given, temperature, seed)
        else:
            case, dihedrals = prepare(molecule, given, dihedral, temperature, seed), None
        if one_way:
            case = replace(case, target=relaxed_pair(molecule, given, BRIEFLY)[1])
            friction = friction or ONE_WAY_FRICTION
        run = new_run(folder, _with_choices(case, duration, friction), seed, budget, dihedrals)
        run.state.structures = structures
        return run
    run = Run.resumed(folder, "molecule", calculator)
    labels = tuple(molecule.label(row) for row in named_dihedrals(dihedral, BondGraph(molecule)))
    if structures != run.state.structures:
        raise OtherInputs(folder, "pair of structures")
    if labels and labels != run.case.labels:
        raise OtherInputs(folder, "set of dihedrals")
    asked = _with_choices(run.case, duration, friction)
    if _choices(asked) != _choices(run.case) or one_way and not run.case.one_way:
        raise OtherInputs(folder, "`one_way`, `duration` or `friction`")
    if not _same_forces(molecule, run.case):
        raise OtherInputs(folder, "force field")
    if (recipe := run.state.recipe) and budget and budget != recipe.budget:
        recipe.budget, recipe.crossed, recipe.stuck = budget, False, False
    return run


def _with_choices(case: Case, duration: float | None, friction: float | None) -> Case:
    """The case with whichever of these are given. `duration` is in ps."""
    dynamics = replace(case.system.dynamics, friction=friction or case.system.dynamics.friction)
    steps = math.ceil(round(1000 * duration / dynamics.time_step, 6)) if duration else case.steps
    system = replace(case.system, dynamics=dynamics)
    return replace(case, system=system, steps=steps)


def _choices(case: Case) -> tuple[int, float]:
    return case.steps, case.system.dynamics.friction


def new_run(
    folder: Path,
    case: Case,
    seed: int = 0,
    budget: int | None = None,
    dihedrals: Dihedrals | None = None,
) -> Run:
    """Where the case's descriptor is an RMSD, the bias is on the `dihedrals` too."""
    assert case.molecule is not None
    effort = _effort(case.molecule, budget, case.one_way)
    system, on_path = case.system, bool(case.search.over)
    dynamics = with_longest_step(system, repartitioned(case.molecule).repeat(3))
    bias, duration = untrained_bias(case, seed, dihedrals), case.steps * system.dynamics.time_step
    if case.one_way:
        size = bias.descriptor.at(system.wells[0].frames[:1]).value.size
        recipe, settings = plan_one_way(dynamics, duration, effort.budget, size)
    else:
        period = max(slowest_period(well, dynamics, molecule=True) for well in system.wells)
        steps = on_path * case.search.rare_steps(KB * dynamics.temperature)
        recipe, settings = plan(dynamics, period, DEADLINE * duration, effort.budget, steps)
    settings = replace(settings, seed=seed, block=effort.block)
    if case.distance_restraint and on_path:  # a reacting atom crosses in one flight, which kT stops
        settings = replace(settings, bias_step=settings.bias_step / 2)
    state = Checkpoint(bias, settings, Progress(), recipe=recipe)
    return Run(folder, case, state)


def _same_forces(molecule: Molecule, case: Case) -> bool:
    """Whether the molecule has the case's masses, and its forces at a frame of each well."""
    assert (stored := case.molecule)
    if molecule.reactive != stored.reactive or abs(molecule.masses - stored.masses).max() > 0.1:
        return False
    x = np.array([well.frames[0] for well in case.system.wells], float)
    noise = 0.01 if molecule.reactive else 1e-5  # kcal/mol/Å: an SCF or float32 is not exact
    return np.allclose(molecule.potential.gradient(x), stored.potential.gradient(x), 0, noise)
