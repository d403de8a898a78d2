"""Migrations: all that formats 1 to 3 of a run folder laid out differently from format 4.

A key that an earlier format merely lacks takes its default where it is read.
"""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from descriptors import Dihedrals
from diffsim import Langevin
from diffsim_tools.analysis.mixing import Copies, ExchangeState, Record
from diffsim_tools.analysis.samples import Hamiltonians
from diffsim_tools.case import Case
from diffsim_tools.dynamics.blocks import Replicas
from diffsim_tools.molecules.bond_graph import BondGraph
from diffsim_tools.molecules.pairs import relax
from diffsim_tools.runs.files import reading
from diffsim_tools.runs.records import Arrays, Journal, unpack
from diffsim_tools.runs.storage import dynamics_from
from diffsim_tools.sampling.flat_bias import FlatBias
from diffsim_tools.setup.dihedrals import Pair
from diffsim_tools.setup.motions import scanned
from diffsim_tools.setup.reaction_paths import path_of_conformers
from diffsim_tools.setup.saddles import Search
from diffsim_tools.training.attempts import Attempts
from diffsim_tools.training.recipe import Recipe
from langevin import KB


def upgraded_case(case: Case) -> Case:
    """The case with its reaction path, if it has two dihedrals about one bond and was stored before
    paths were. ABF cannot flatten such a pair without the path restraint."""
    descriptor, molecule = case.descriptor, case.molecule
    if case.search.evaluations or not molecule or not isinstance(descriptor, Dihedrals):
        return case
    if len({frozenset(row[1:3]) for row in descriptor.atoms}) == len(descriptor.atoms):
        return case
    minima = np.array([relax(molecule.potential, well.frames[0]) for well in case.system.wells])
    graph, kT = BondGraph(molecule), KB * case.system.dynamics.temperature
    search = Search(molecule.potential, graph, minima)
    pair, scans = scanned(Pair(graph, minima), search, kT)
    if not (found := path_of_conformers(pair, scans, search, kT)):
        return case
    return replace(case, search=case.search._replace(path=found.over(descriptor)))


def recipe_from(meta: dict[str, Any], arrays: Arrays) -> Recipe:
    """The recipe of a checkpoint of any format. One of format 2 or 3 that was stopped in ABF keeps
    its bias, and goes on with new walkers."""
    if "in_abf" in meta:
        return unpack(Recipe, meta, "recipe", arrays)
    recipe = Recipe(dynamics_from(meta["dynamics"]), meta["deadline"], meta["budget"])
    recipe.in_abf, recipe.stops, recipe.crossed = meta["levelling"], meta["stops"], meta["crossed"]
    recipe.flat_theta = arrays.get("levelled")
    if "attempts_theta" in arrays:
        replicas = unpack(Replicas, {}, "walkers", arrays)
        recipe.attempts = unpack(Attempts, {}, "attempts", arrays)._replace(replicas=replicas)
    return recipe


def upgrade_sampling(
    folder: Path, key: list[Any], bath: Langevin, is_molecule: bool, flat: bool
) -> None:
    """Rewrite an unfinished sampling.npz as a journal, if it has this `key`."""
    if not (path := folder / "sampling.npz").exists():
        return
    with reading(path, Journal.REMEDY) as (meta, arrays):
        if "stages" in meta:
            return
        step, oldest = meta.get("time_step", meta["key"][2]), "floor" not in meta
        if oldest and key[2] is None:  # such a key names the step even if none was asked for
            step, meta["key"][2] = min(step, bath.time_step), None
        if meta["key"] != key:
            return
        copies, counts = unpack(Copies, {}, "state", arrays), meta["counts"]
        if oldest and is_molecule:  # its momenta are those of other masses
            p = bath.launch(np.random.default_rng(0), copies.walker.size)
            copies.p[:] = p.reshape(copies.p.shape)
        gathered = ExchangeState(
            Hamiltonians(arrays["alpha"], arrays["lam"], meta["kT"]),
            copies,
            meta["every"],
            step,
            counts["evaluations"],
            counts["segments"],
            counts["stride"],
            Record(*(arrays[name] for name in Record._fields)),
        )
        frozen = FlatBias(arrays["theta"], step, floor=meta.get("floor"), crosses=True)
    journal = Journal(folder, "sampling", key)
    journal.path = path
    journal.save([frozen, gathered] if flat else [gathered])
