"""The files of a run folder. docs/reference.md describes them."""

import csv
import io
import json
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np

from bias import Bias, GaussianGrid, Network, PeriodicNetwork
from descriptors import Coordinates, Descriptor, Dihedrals
from diffsim import Langevin, Progress, Settings, System, Well
from diffsim_tools.case import Case
from diffsim_tools.errors import InputError, brief
from diffsim_tools.molecule import Molecule
from mlp import Adam
from potentials import MuellerBrown, MuellerBrown5D

FORMAT = 1
BIASES: dict[str, Any] = {kind.__name__: kind for kind in (GaussianGrid, Network, PeriodicNetwork)}
MODELS: dict[str, Any] = {"MuellerBrown": MuellerBrown, "MuellerBrown5D": MuellerBrown5D}


@contextmanager
def atomic(path: Path) -> Iterator[IO[bytes]]:
    """Write a file so that, whenever the process dies, it is the old one or the whole new one."""
    partial = path.with_name(f".{path.name}.partial")
    try:
        with open(partial, "wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    with atomic(path) as file:
        file.write(text.encode())


def write_json(path: Path, content: Any) -> None:
    write_text(path, json.dumps(content, indent=2) + "\n")


def write_csv(path: Path, rows: Sequence[dict[str, Any]]) -> None:
    text = io.StringIO()
    writer = csv.DictWriter(text, list(rows[0]), lineterminator="\n")
    writer.writeheader()
    writer.writerows(rows)
    write_text(path, text.getvalue())


def write_npz(path: Path, meta: dict[str, Any], **arrays: Any) -> None:
    with atomic(path) as file:
        np.savez(file, format_version=FORMAT, meta=json.dumps(meta), **arrays)


@contextmanager
def reading(path: Path) -> Iterator[tuple[dict[str, Any], dict[str, np.ndarray]]]:
    """The (meta, arrays) of one of our files. If the block cannot use them, it is damaged."""
    if not path.is_file():
        raise InputError(f"{path} is missing; give the folder of a training run")
    try:
        with open(path, "rb") as file, np.load(file, allow_pickle=False) as archive:
            arrays = dict(archive)
        if (version := int(arrays.pop("format_version"))) > FORMAT:
            raise InputError(f"{path} has the newer format {version}; upgrade diffsim to read it")
        meta = json.loads(str(arrays.pop("meta")))
        if not all(np.isfinite(array).all() for array in arrays.values()):
            raise ValueError("it holds numbers that are not finite")
        yield meta, arrays
    except (InputError, PermissionError):
        raise
    except Exception as error:  # zip, zlib, NumPy and JSON each have errors of their own
        raise InputError(
            f"{path} is damaged ({brief(error)}); restore it from a copy, or train again"
        ) from error


def _describe(descriptor: Descriptor) -> dict[str, Any]:
    if isinstance(descriptor, Dihedrals):
        return {"dihedrals": descriptor.atoms.tolist(), "atom_count": descriptor.atom_count}
    return {}


def _descriptor(meta: dict[str, Any]) -> Descriptor:
    if "dihedrals" in meta:
        return Dihedrals(meta["dihedrals"], meta["atom_count"])
    return Coordinates()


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


def save_bias(folder: Path, bias: Bias) -> None:
    write_npz(folder / "bias.npz", _describe_bias(bias), theta=bias.f.theta)


def load_bias(run_dir: str | os.PathLike[str]) -> Bias:
    """The trained bias of a run, with `energy`, `gradient` and `hvp` in Cartesian coordinates."""
    with reading(Path(run_dir) / "bias.npz") as (meta, arrays):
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
        "dynamics": {**vars(system.dynamics), "masses": system.dynamics.masses.tolist()},
        "quantile": reactant.quantile,
        **_describe(case.descriptor),
    }
    write_npz(folder / "system.npz", meta, reactant=reactant.frames, product=product.frames)


def load_case(folder: Path) -> Case:
    with reading(folder / "system.npz") as (meta, arrays):
        molecule = meta["molecule"] and Molecule.from_json(meta["molecule"])
        potential = molecule.potential if molecule else MODELS[meta["potential"]]()
        dynamics = Langevin(**{**meta["dynamics"], "masses": np.array(meta["dynamics"]["masses"])})
        reactant, product = (
            Well(arrays[name], _descriptor(meta), meta["quantile"])
            for name in ("reactant", "product")
        )
        system = System(potential, dynamics, (reactant, product))
        labels, plane = tuple(meta["labels"]), tuple(meta["plane"])
        return Case(meta["name"], system, labels, plane, meta["steps"], molecule)


@dataclass
class Checkpoint:
    """All that resuming needs, so that a run goes on unchanged even if the defaults change."""

    bias: Bias
    settings: Settings
    progress: Progress
    flags: dict[str, Any]
    inputs: dict[str, Any]  # what identifies the system


def save_checkpoint(folder: Path, state: Checkpoint) -> None:
    """One file is the truth; bias.npz and history.csv are made from it."""
    adam, history = state.progress.adam, state.progress.history
    meta = {
        "bias": _describe_bias(state.bias),
        "settings": vars(state.settings),
        "adam": {"learning_rate": adam.learning_rate, "steps": adam.steps},
        "history": history,
        "flags": state.flags,
        "inputs": state.inputs,
    }
    write_npz(folder / "checkpoint.npz", meta, theta=state.bias.f.theta, m=adam.m, v=adam.v)
    save_bias(folder, state.bias)
    if history:
        write_csv(folder / "history.csv", history)
    else:
        (folder / "history.csv").unlink(missing_ok=True)


def load_checkpoint(folder: Path) -> Checkpoint:
    with reading(folder / "checkpoint.npz") as (meta, arrays):
        bias, settings = _bias(meta["bias"], arrays["theta"]), Settings(**meta["settings"])
        progress = Progress(Adam(m=arrays["m"], v=arrays["v"], **meta["adam"]), meta["history"])
        return Checkpoint(bias, settings, progress, dict(meta["flags"]), dict(meta["inputs"]))
