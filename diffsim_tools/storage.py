"""The files of a run folder. docs/run-folder.md describes them."""

import csv
import io
import json
import os
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np

from bias import Bias, GaussianGrid, Network, PeriodicNetwork
from descriptors import Coordinates, Descriptor, Dihedrals
from diffsim import Langevin, Progress, System, Well
from diffsim_tools.case import Case
from diffsim_tools.errors import InputError, brief
from diffsim_tools.molecule import Molecule
from mlp import Adam
from potentials import MuellerBrown, MuellerBrown5D

FORMAT = 1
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
    except InputError:
        raise
    except (zipfile.BadZipFile, EOFError, ValueError, LookupError, TypeError) as error:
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


def save_bias(folder: Path, bias: Bias) -> None:
    f: Any = bias.f
    shape: dict[str, Any]
    if isinstance(f, GaussianGrid):
        shape = {"low": f.low, "high": f.high, "count": f.count, "sigma": f.sigma}
    elif isinstance(f, Network):
        shape = {"centre": f.centre.tolist(), "scale": f.scale, "hidden": f.mlp.sizes[1:-1]}
    else:
        shape = {"angles": f.angles, "count": f.count, "sigma": f.sigma}
        shape["hidden"] = f.mlp.sizes[1:-1]
    meta = {"kind": type(f).__name__, "shape": shape, **_describe(bias.descriptor)}
    write_npz(folder / "bias.npz", meta, theta=f.theta)


def load_bias(run_dir: str | os.PathLike[str]) -> Bias:
    """The trained bias of a run, with `energy`, `gradient` and `hvp` in Cartesian coordinates."""
    kinds: dict[str, Any] = {k.__name__: k for k in (GaussianGrid, Network, PeriodicNetwork)}
    with reading(Path(run_dir) / "bias.npz") as (meta, arrays):
        f = kinds[meta["kind"]](**meta["shape"])
        f.theta[:] = arrays["theta"].reshape(f.theta.shape)
        return Bias(f, _descriptor(meta))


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


def save_checkpoint(folder: Path, bias: Bias, progress: Progress, about: dict[str, Any]) -> None:
    """One file holds all that resuming needs; bias.npz and history.csv are made from it."""
    adam = progress.adam
    meta = {"history": progress.history, "rate": adam.learning_rate, "steps": adam.steps, **about}
    write_npz(folder / "checkpoint.npz", meta, theta=bias.f.theta, m=adam.m, v=adam.v)
    save_bias(folder, bias)
    if progress.history:
        write_csv(folder / "history.csv", progress.history)
    else:
        (folder / "history.csv").unlink(missing_ok=True)


def load_checkpoint(folder: Path) -> tuple[np.ndarray, Progress, dict[str, Any]]:
    """θ, the progress, and the run's flags and inputs."""
    with reading(folder / "checkpoint.npz") as (meta, arrays):
        adam = Adam(meta["rate"], arrays["m"], arrays["v"], meta["steps"])
        about = {name: dict(meta[name]) for name in ("flags", "inputs")}
        return arrays["theta"], Progress(adam, list(meta["history"])), about
