"""The system and the biases of a run folder. docs/reference.md describes their files."""

import hashlib
import logging
import os
from pathlib import Path
from typing import Any

import numpy as np

from bias import Bias, GaussianGrid, Network, PeriodicNetwork
from descriptors import Coordinates, Descriptor, Dihedrals, Distances
from diffsim import Langevin, System, Well
from diffsim_tools.case import MODELS, Case, PathSearch
from diffsim_tools.dynamics.restraints import (
    DistanceRestraint,
    FlatBottomDihedrals,
    IsomerRestraint,
    RestrainedBias,
)
from diffsim_tools.dynamics.rmsd import Additive, DihedralsAndRmsd, Rmsd
from diffsim_tools.errors import InputError
from diffsim_tools.molecules.molecule import Molecule
from diffsim_tools.network.paths import ReactionPath, Step
from diffsim_tools.runs.files import reading, write_npz
from potentials import Sum

BIASES: dict[str, Any] = {
    kind.__name__: kind for kind in (GaussianGrid, Network, PeriodicNetwork, Additive)
}

log = logging.getLogger(__name__)


def _describe(descriptor: Descriptor) -> dict[str, Any]:
    if isinstance(descriptor, DihedralsAndRmsd):
        return _describe(descriptor.dihedrals) | _describe(descriptor.rmsd)
    if isinstance(descriptor, Rmsd):
        rmsd = {"atoms": descriptor.atoms.tolist(), "reference": descriptor.reference.tolist()}
        return {"rmsd": rmsd, "atom_count": descriptor.atom_count}
    if not isinstance(descriptor, Dihedrals | Distances):
        return {}
    meta = {type(descriptor).__name__.lower(): descriptor.atoms.tolist()}
    if isinstance(descriptor, Dihedrals) and descriptor.symmetry is not None:
        meta["symmetry"] = descriptor.symmetry.tolist()
    return {**meta, "atom_count": descriptor.atom_count}


def _descriptor(meta: dict[str, Any]) -> Descriptor:
    if "rmsd" in meta:
        rmsd = Rmsd(**meta["rmsd"], atom_count=meta["atom_count"])
        rows = meta.get("dihedrals")
        return DihedralsAndRmsd(Dihedrals(rows, rmsd.atom_count), rmsd) if rows else rmsd
    if "distances" in meta:
        return Distances(meta["distances"], meta["atom_count"])
    if "dihedrals" not in meta:
        return Coordinates()
    dihedrals = Dihedrals(meta["dihedrals"], meta["atom_count"])
    if "symmetry" in meta:
        dihedrals.symmetry = np.array(meta["symmetry"], float).reshape(len(dihedrals.atoms))
    return dihedrals


def describe_bias(bias: Bias) -> dict[str, Any]:
    f: Any = bias.f
    shape: dict[str, Any]
    if isinstance(f, GaussianGrid):
        shape = {"low": f.low, "high": f.high, "count": f.count, "sigma": f.sigma}
    elif isinstance(f, Network):
        shape = {"centre": f.centre.tolist(), "scale": f.scale, "hidden": f.mlp.sizes[1:-1]}
    elif isinstance(f, Additive):
        shape = {"angles": f.angles, "reach": f.reach}
    else:
        shape = {"angles": f.angles, "count": f.count, "sigma": f.sigma}
        shape["hidden"] = f.mlp.sizes[1:-1]
    meta = {"kind": type(f).__name__, "shape": shape, **_describe(bias.descriptor)}
    if isinstance(bias, RestrainedBias):
        rows, rest = bias.restraint.descriptor.atoms, bias.restraint.f.rest
        meta["restraint"] = {"dihedrals": rows.tolist(), "rest": rest.tolist()}
    return meta


def bias_from(meta: dict[str, Any], theta: np.ndarray) -> Bias:
    f = BIASES[meta["kind"]](**meta["shape"])
    f.theta[:] = theta.reshape(f.theta.shape)
    if not (held := meta.get("restraint")):
        return Bias(f, _descriptor(meta))
    rigid = Dihedrals(held["dihedrals"], meta["atom_count"])
    rest = np.array(held["rest"], float).reshape(len(rigid.atoms))
    return RestrainedBias(f, _descriptor(meta), IsomerRestraint(FlatBottomDihedrals(rest), rigid))


def digest(bias: Bias) -> str:
    """A hash of the parameters, which tells one trained bias from another."""
    return hashlib.sha256(bias.f.theta.tobytes()).hexdigest()


def describe_dynamics(dynamics: Langevin) -> dict[str, Any]:
    return {**vars(dynamics), "masses": dynamics.masses.tolist()}


def dynamics_from(meta: dict[str, Any]) -> Langevin:
    return Langevin(**{**meta, "masses": np.array(meta["masses"])})


def save_bias(folder: Path, bias: Bias, name: str = "bias") -> None:
    write_npz(folder / f"{name}.npz", describe_bias(bias), theta=bias.f.theta)


def load_bias(run_dir: str | os.PathLike[str]) -> Bias:
    """The trained bias of a run, with `energy`, `gradient` and `hvp` in Cartesian coordinates."""
    return _read_bias(Path(run_dir) / "bias.npz")


def _read_bias(path: Path) -> Bias:
    remedy = "repeat the training's command with `resume`, which writes it again"
    with reading(path, remedy) as (meta, arrays):
        bias = bias_from(meta, arrays["theta"])
    if (system := path.with_name("system.npz")).exists():
        with reading(system) as (_, arrays):
            frames = arrays["reactant"][:2]
        try:
            bias.energy(frames)
        except ValueError as error:
            raise InputError(f"{path} is of another system than {system}; {remedy}") from error
    return bias


def load_finished(folder: Path) -> Bias:
    """`load_bias`, for a use that needs it to cross."""
    bias = load_bias(folder)
    if (folder / "checkpoint.npz").exists() and not (folder / "summary.json").exists():
        log.warning(
            f"Warning: the training in {folder} was stopped before its end, so its bias may not "
            "cross; train on with `resume`"
        )
    return bias


def load_flat_bias(folder: Path) -> Bias | None:
    """The bias that ABF left, which flattens the free energy, if the recipe has made one."""
    return _read_bias(path) if (path := folder / "levelled.npz").exists() else None


def save_case(folder: Path, case: Case) -> None:
    system, (reactant, product), search = case.system, case.system.wells, case.search
    meta = {
        "name": case.name,
        "labels": case.labels,
        "plane": case.plane,
        "steps": case.steps,
        "potential": type(system.potential).__name__,
        "molecule": case.molecule and case.molecule.to_json(),
        "walls": case.distance_restraint and case.distance_restraint.to_json(),
        "dynamics": describe_dynamics(system.dynamics),
        "quantile": reactant.quantile,
        "searched": search.evaluations,
        "guided": search.over,
        "paths": [[(len(s.frames), s.converged) for s in path.steps] for path in search.paths],
        **_describe(case.descriptor),
    }
    arrays = {"reactant": reactant.frames, "product": product.frames}
    if search.paths:
        arrays["path_frames"] = search.frames
        arrays["path_energies"] = np.concatenate([path.energies for path in search.paths])
    if case.target is not None:
        arrays["target"] = case.target
    write_npz(folder / "system.npz", meta, **arrays)


def load_case(folder: Path, calculator: Any = None, one_way_too: bool = False) -> Case:
    with reading(folder / "system.npz") as (meta, arrays):
        if "target" in arrays and not one_way_too:
            raise InputError(
                f"{folder} was trained one way, but a free energy, a rate or a mechanism needs a "
                "bias under which replicas cross both ways; train a new run without `one_way`"
            )
        molecule = meta["molecule"] and Molecule.from_json(meta["molecule"], calculator)
        potential = molecule.potential if molecule else MODELS[meta["potential"]]()
        if restraint := meta.get("walls") and DistanceRestraint.from_json(meta["walls"]):
            potential = Sum(potential, restraint)
        reactant, product = (
            Well(arrays[name], _descriptor(meta), meta["quantile"])
            for name in ("reactant", "product")
        )
        return Case(
            name=meta["name"],
            system=System(potential, dynamics_from(meta["dynamics"]), (reactant, product)),
            labels=tuple(meta["labels"]),
            plane=tuple(meta["plane"]),
            steps=meta["steps"],
            molecule=molecule,
            distance_restraint=restraint,
            search=_search(meta, arrays),
            target=arrays.get("target"),
        )


def _search(meta: dict[str, Any], arrays: dict[str, np.ndarray]) -> PathSearch:
    paths, first = [], 0
    for path in meta.get("paths", []):
        steps = []
        for count, converged in path:
            rows = np.arange(first, first := first + count)  # which raise if they are out of range
            steps.append(
                Step(arrays["path_frames"][rows], arrays["path_energies"][rows], converged)
            )
        paths.append(ReactionPath(tuple(steps)))
    over = np.arange(len(meta["labels"]))[meta["guided"] if paths else []]
    return PathSearch(tuple(paths), tuple(over.tolist()), int(meta.get("searched", 0)))
