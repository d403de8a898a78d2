"""Migrations: all that formats 1 to 4 of a run folder laid out differently from format 5.

A key that an earlier format merely lacks takes its default where it is read.
"""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from descriptors import Dihedrals, difference
from diffsim import Langevin
from diffsim_tools.analysis.mixing import Copies, ExchangeState, Record
from diffsim_tools.analysis.samples import Hamiltonians
from diffsim_tools.case import Case, PathSearch
from diffsim_tools.dynamics.blocks import Replicas
from diffsim_tools.molecules.bond_graph import BondGraph
from diffsim_tools.molecules.pairs import relax
from diffsim_tools.runs.files import reading
from diffsim_tools.runs.records import Arrays, Journal, unpack
from diffsim_tools.runs.storage import dynamics_from, load_case, save_case
from diffsim_tools.sampling.flat_bias import FlatBias
from diffsim_tools.setup.dihedrals import Pair
from diffsim_tools.setup.path_search import search_conformers, search_reaction
from diffsim_tools.training.attempts import Attempts
from diffsim_tools.training.recipe import Recipe
from langevin import KB


def open_case(folder: Path, calculator: Any = None, one_way_too: bool = False) -> Case:
    """`load_case`, with its paths. Formats 3 and 4 kept their frames in no order, so they are
    found again, once. An earlier run needs them if it has two dihedrals about one bond, which ABF
    cannot flatten without the path restraint."""
    case = load_case(folder, calculator, one_way_too)
    with reading(folder / "system.npz") as (meta, arrays):
        if "paths" in meta or not case.molecule:
            return case
        over = np.arange(len(case.labels))[meta.get("guided", [])].tolist()
        had_some = "route" in arrays or len(arrays.get("saddle_x", ()))
    if isinstance(descriptor := case.descriptor, Dihedrals) and not case.search.evaluations:
        bonds = [frozenset(row[1:3]) for row in descriptor.atoms]
        over = list(range(len(bonds))) if len({*bonds}) < len(bonds) else []
    if not (had_some or over):
        return case
    paths = _search_again(case).paths
    case = replace(
        case, search=PathSearch(paths, tuple(over if paths else ()), case.search.evaluations)
    )
    with suppress(PermissionError):  # a folder that is only read is left as it is
        save_case(folder, case)
    return case


def _search_again(case: Case) -> PathSearch:
    """Between the minima under the most central frame of each well."""
    assert (molecule := case.molecule)
    minima = []
    for well in case.system.wells:
        d = difference(case.descriptor, case.descriptor.at(well.frames).value, well.mean)
        central = well.frames[((d @ well.precision) * d).sum(axis=1).argmin()]
        minima.append(relax(molecule.potential, central.astype(float)))
    if case.distance_restraint:
        return search_reaction(molecule, np.array(minima))
    pair = Pair(BondGraph(replace(molecule, positions=minima[0])), np.array(minima))
    return search_conformers(pair, KB * case.system.dynamics.temperature)[1]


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
