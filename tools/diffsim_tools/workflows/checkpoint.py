"""checkpoint.npz: all that resuming a training needs, and the files that are made from it."""

import copy
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from bias import Bias
from bookkeeping import Progress
from diffsim import Langevin, Settings
from diffsim_tools.runs import storage
from diffsim_tools.runs.files import reading, write_csv, write_npz
from diffsim_tools.runs.records import Arrays, pack
from diffsim_tools.training.recipe import Recipe
from diffsim_tools.workflows.older_formats import recipe_from
from mlp import Adam


@dataclass
class Checkpoint:
    """With this a run goes on unchanged, even if the defaults change."""

    bias: Bias
    settings: Settings
    progress: Progress
    flags: dict[str, Any] = field(default_factory=dict)
    structures: str | None = None  # a hash of a molecule's two structures, which are not stored
    dynamics: Langevin | None = None  # that `train` uses, if they are not the system's own
    recipe: Recipe | None = None


def save_checkpoint(folder: Path, state: Checkpoint) -> None:
    """One file is the truth; bias.npz, levelled.npz and history.csv are made from it."""
    adam, history, recipe = state.progress.adam, state.progress.history, state.recipe
    arrays: Arrays = {"theta": state.bias.f.theta, "m": adam.m, "v": adam.v}
    meta = {
        "bias": storage.describe_bias(state.bias),
        "settings": vars(state.settings),
        "adam": {"learning_rate": adam.learning_rate, "steps": adam.steps},
        "history": history,
        "flags": state.flags,
        "inputs": {"pair of structures": state.structures},
        "dynamics": state.dynamics and storage.describe_dynamics(state.dynamics),
        "recipe": recipe and pack(recipe, "recipe", arrays),
    }
    write_npz(folder / "checkpoint.npz", meta, **arrays)
    storage.save_bias(folder, state.bias)
    if recipe and recipe.flat_theta is not None:
        flat = copy.deepcopy(state.bias)
        flat.f.theta[:] = recipe.flat_theta
        storage.save_bias(folder, flat, "levelled")
    if history:
        write_csv(folder / "history.csv", history)
    else:
        (folder / "history.csv").unlink(missing_ok=True)


def load_checkpoint(folder: Path) -> Checkpoint:
    with reading(folder / "checkpoint.npz") as (meta, arrays):
        return Checkpoint(
            bias=storage.bias_from(meta["bias"], arrays["theta"]),
            settings=Settings(**meta["settings"]),
            progress=Progress(Adam(m=arrays["m"], v=arrays["v"], **meta["adam"]), meta["history"]),
            flags=dict(meta["flags"]),
            structures=meta["inputs"].get("pair of structures"),
            dynamics=storage.dynamics_from(meta["dynamics"]) if meta.get("dynamics") else None,
            recipe=recipe_from(meta["recipe"], arrays) if meta.get("recipe") else None,
        )
