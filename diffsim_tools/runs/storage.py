"""The files of a run folder. docs/reference.md describes them."""

import logging
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from bias import Bias, GaussianGrid, Network, PeriodicNetwork
from bookkeeping import Progress
from descriptors import Coordinates, Descriptor, Dihedrals, Distances
from diffsim import Langevin, Settings, System, Well
from diffsim_tools.case import MODELS, Case
from diffsim_tools.molecules.molecule import Molecule
from diffsim_tools.molecules.walls import Walls
from diffsim_tools.runs.files import reading, write_csv, write_npz
from diffsim_tools.sampling.finishing import Attempts
from diffsim_tools.sampling.levelling import Rows
from diffsim_tools.sampling.recipe import Recipe, without_push
from diffsim_tools.sampling.walkers import Walkers
from mlp import Adam
from potentials import Sum

BIASES: dict[str, Any] = {kind.__name__: kind for kind in (GaussianGrid, Network, PeriodicNetwork)}

log = logging.getLogger(__name__)


def _describe(descriptor: Descriptor) -> dict[str, Any]:
    if not isinstance(descriptor, Dihedrals | Distances):
        return {}
    meta = {type(descriptor).__name__.lower(): descriptor.atoms.tolist()}
    if isinstance(descriptor, Dihedrals) and descriptor.symmetry is not None:
        meta["symmetry"] = descriptor.symmetry.tolist()
    return {**meta, "atom_count": descriptor.atom_count}


def _descriptor(meta: dict[str, Any]) -> Descriptor:
    if "distances" in meta:
        return Distances(meta["distances"], meta["atom_count"])
    if "dihedrals" not in meta:
        return Coordinates()
    dihedrals = Dihedrals(meta["dihedrals"], meta["atom_count"])
    if "symmetry" in meta:
        dihedrals.symmetry = np.array(meta["symmetry"], float).reshape(len(dihedrals.atoms))
    return dihedrals


def _describe_bias(bias: Bias) -> dict[str, Any]:
    f: Any = bias.f
    shape: dict[str, Any]
    if isinstance(f, GaussianGrid):
        shape = {"low": f.low, "high": f.high, "count": f.count, "sigma": f.sigma}
    elif isinstance(f, Network):
        shape = {"centre": f.centre.tolist(), "scale": f.scale, "hidden": f.mlp.sizes[1:-1]}
    else:
        shape = {"angles": f.angles, "count": f.count, "sigma": f.sigma}
        shape["hidden"] = f.mlp.sizes[1:-1]
    return {"kind": type(f).__name__, "shape": shape, **_describe(bias.descriptor)}


def _bias(meta: dict[str, Any], theta: np.ndarray) -> Bias:
    f = BIASES[meta["kind"]](**meta["shape"])
    f.theta[:] = theta.reshape(f.theta.shape)
    return Bias(f, _descriptor(meta))


def _describe_dynamics(dynamics: Langevin) -> dict[str, Any]:
    return {**vars(dynamics), "masses": dynamics.masses.tolist()}


def _dynamics(meta: dict[str, Any]) -> Langevin:
    return Langevin(**{**meta, "masses": np.array(meta["masses"])})


def save_bias(folder: Path, bias: Bias, name: str = "bias") -> None:
    write_npz(folder / f"{name}.npz", _describe_bias(bias), theta=bias.f.theta)


def load_bias(run_dir: str | os.PathLike[str]) -> Bias:
    """The trained bias of a run, with `energy`, `gradient` and `hvp` in Cartesian coordinates."""
    with reading(Path(run_dir) / "bias.npz") as (meta, arrays):
        return _bias(meta, arrays["theta"])


def load_finished(folder: Path) -> Bias:
    """`load_bias`, for a use that needs it to cross."""
    bias = load_bias(folder)
    if (folder / "checkpoint.npz").exists() and not (folder / "summary.json").exists():
        log.warning(
            f"Warning: the training in {folder} was stopped before its end, so its bias may not "
            "cross; train on with `resume`"
        )
    return bias


def load_levelled(folder: Path) -> Bias | None:
    """The bias that only levels the landscape, if the recipe has made one."""
    if not (path := folder / "levelled.npz").exists():
        return None
    with reading(path) as (meta, arrays):
        return _bias(meta, arrays["theta"])


def save_case(folder: Path, case: Case) -> None:
    system, (reactant, product) = case.system, case.system.wells
    meta = {
        "name": case.name,
        "labels": case.labels,
        "plane": case.plane,
        "steps": case.steps,
        "potential": type(system.potential).__name__,
        "molecule": case.molecule and case.molecule.to_json(),
        "walls": case.walls and case.walls.to_json(),
        "dynamics": _describe_dynamics(system.dynamics),
        "quantile": reactant.quantile,
        **_describe(case.descriptor),
    }
    write_npz(folder / "system.npz", meta, reactant=reactant.frames, product=product.frames)


def load_case(folder: Path, calculator: Any = None) -> Case:
    with reading(folder / "system.npz") as (meta, arrays):
        molecule = meta["molecule"] and Molecule.from_json(meta["molecule"], calculator)
        potential = molecule.potential if molecule else MODELS[meta["potential"]]()
        if walls := meta.get("walls") and Walls.from_json(meta["walls"]):
            potential = Sum(potential, walls)
        dynamics = _dynamics(meta["dynamics"])
        reactant, product = (
            Well(arrays[name], _descriptor(meta), meta["quantile"])
            for name in ("reactant", "product")
        )
        system = System(potential, dynamics, (reactant, product))
        labels, plane = tuple(meta["labels"]), tuple(meta["plane"])
        return Case(meta["name"], system, labels, plane, meta["steps"], molecule, walls=walls)


@dataclass
class Checkpoint:
    """All that resuming needs, so that a run goes on unchanged even if the defaults change."""

    bias: Bias
    settings: Settings
    progress: Progress
    flags: dict[str, Any]
    inputs: dict[str, Any]  # what identifies the system
    dynamics: Langevin | None = None  # that `train` uses, if they are not the system's own
    recipe: Recipe | None = None


def _describe_recipe(recipe: Recipe) -> tuple[dict[str, Any], dict[str, Any]]:
    """Its plain values, and its arrays under names such as rows_xi."""
    meta, arrays = dict(vars(recipe)), {}
    for name in "walkers", "rows", "attempts":
        if group := meta.pop(name):
            arrays.update({f"{name}_{field}": array for field, array in group._asdict().items()})
    if (theta := meta.pop("levelled")) is not None:
        arrays["levelled"] = theta
    meta.update(dynamics=_describe_dynamics(recipe.dynamics), adam=recipe.adam.steps)
    return meta, {**arrays, "levelling_m": recipe.adam.m, "levelling_v": recipe.adam.v}


def _recipe(meta: dict[str, Any], arrays: dict[str, np.ndarray]) -> Recipe:
    adam = Adam(0, arrays["levelling_m"], arrays["levelling_v"], meta["adam"])
    recipe = Recipe(**{**meta, "dynamics": _dynamics(meta["dynamics"]), "adam": adam})
    for name, kind in ("walkers", Walkers), ("rows", Rows), ("attempts", Attempts):
        if f"{name}_{kind._fields[0]}" in arrays:
            setattr(recipe, name, kind._make(arrays[f"{name}_{field}"] for field in kind._fields))
    recipe.adam = adam if adam.steps else Adam(0)  # whose zeros do not widen float32
    recipe.levelled = arrays.get("levelled")
    return recipe


def save_checkpoint(folder: Path, state: Checkpoint) -> None:
    """One file is the truth; bias.npz, levelled.npz and history.csv are made from it."""
    adam, history = state.progress.adam, state.progress.history
    recipe, arrays = _describe_recipe(state.recipe) if state.recipe else (None, {})
    meta = {
        "bias": _describe_bias(state.bias),
        "settings": vars(state.settings),
        "adam": {"learning_rate": adam.learning_rate, "steps": adam.steps},
        "history": history,
        "flags": state.flags,
        "inputs": state.inputs,
        "dynamics": state.dynamics and _describe_dynamics(state.dynamics),
        "recipe": recipe,
    }
    write_npz(
        folder / "checkpoint.npz", meta, theta=state.bias.f.theta, m=adam.m, v=adam.v, **arrays
    )
    save_bias(folder, state.bias)
    if state.recipe and state.recipe.levelled is not None:
        save_bias(folder, without_push(state.recipe, state.bias), "levelled")
    if history:
        write_csv(folder / "history.csv", history)
    else:
        (folder / "history.csv").unlink(missing_ok=True)


def load_checkpoint(folder: Path) -> Checkpoint:
    with reading(folder / "checkpoint.npz") as (meta, arrays):
        bias, settings = _bias(meta["bias"], arrays["theta"]), Settings(**meta["settings"])
        progress = Progress(Adam(m=arrays["m"], v=arrays["v"], **meta["adam"]), meta["history"])
        state = Checkpoint(bias, settings, progress, dict(meta["flags"]), dict(meta["inputs"]))
        state.dynamics = _dynamics(meta["dynamics"]) if meta.get("dynamics") else None
        state.recipe = _recipe(meta["recipe"], arrays) if meta.get("recipe") else None
        return state
