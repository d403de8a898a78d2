"""Read the parts of a run folder that formats 2 and 3 laid out in another way."""

from pathlib import Path
from typing import Any

import numpy as np

from diffsim import Langevin
from diffsim_tools.analysis.mixing import Copies, Gathered, Record
from diffsim_tools.analysis.samples import Hamiltonians
from diffsim_tools.dynamics.blocks import Replicas
from diffsim_tools.runs.files import reading
from diffsim_tools.runs.records import Arrays, Journal, unpack
from diffsim_tools.runs.storage import dynamics_from
from diffsim_tools.sampling.flat_bias import FlatBias
from diffsim_tools.training.attempts import Attempts
from diffsim_tools.training.recipe import Recipe


def recipe_of_format_3(meta: dict[str, Any], arrays: Arrays) -> Recipe:
    """A run that was stopped in ABF keeps its bias, and goes on with new walkers."""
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
        gathered = Gathered(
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
