"""Rates against transitions counted in unbiased dynamics: python tools/benchmarks/rates.py

Each case is hot enough to count in. The counting has its own cores, and shares only the forces and
the integrator with the estimator. It needs the `dev` extra.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
from jobs import run_cases, summarise, table
from models import MODELS
from rdkit import Chem
from rdkit.Chem import rdDistGeom, rdMolTransforms
from recipe import files_of

from array_module import place
from descriptors import Dihedrals, describe
from diffsim import Langevin, System
from diffsim_tools import estimate_rate, find_bias, find_rate
from diffsim_tools.cli import main as diffsim
from diffsim_tools.runs.storage import load_case
from langevin import KB, simulate

Cores = Callable[[np.ndarray], np.ndarray]  # frames → −1 in the reactant, 1 in the product, else 0

KELVIN = {"alanine": 700, "cyclohexane": 700, "acetamide": 1200, "acetamide-windows": 1200}
BARRIERS = {"three-hole": 7.0, "Wolfe–Quapp": 7.5}  # in kT
CASES = [f"{name}_0" for name in KELVIN]
CASES += ["three-hole_5_0", "Wolfe–Quapp_2_0", "Wolfe–Quapp_60_0"]  # with the friction in 1/ps
SEEDS = 20


def count(system: System, cores: Cores, replicas: int, steps: int) -> dict[str, Any]:
    """Transitions each way, over the time for which replicas were last in the core they left."""
    rng = np.random.default_rng(1)
    x = np.concatenate([well.draw(rng, replicas // 2) for well in system.wells])
    last, left, time = np.repeat([-1, 1], replicas // 2), np.zeros(2), np.zeros(2)
    # Under Eq. 3 positions are cooler than the bath, by (1 + c)/2 for a friction's decay c.
    bath = system.dynamics
    bath = replace(bath, temperature=bath.temperature * 2 / (1 + bath.decay))
    ready = place((system.potential, bath, x), np)
    for n, frames in enumerate(simulate(*ready, steps, rng)):
        for now in cores(frames[::5]):
            if n >= 5:  # by now they are as hot as the bath
                time += np.bincount(last > 0, minlength=2) * 5 * system.dynamics.time_step * 1e-15
                left += np.bincount(last[now == -last] > 0, minlength=2)
            last = np.where(now, now, last)
    return {"counted": (left / time).tolist(), "transitions": left.tolist()}


def near_the_wells(system: System, xi: Callable[[np.ndarray], np.ndarray], reach: float) -> Cores:
    """Within `reach` of a well's mean of ξ."""
    means = [xi(well.frames[None]).mean(axis=(0, 1)) for well in system.wells]

    def cores(frames: np.ndarray) -> np.ndarray:
        a, b = (np.linalg.norm(xi(frames) - mean, axis=2) < reach for mean in means)
        return b.astype(int) - a

    return cores


def files(name: str, out: Path) -> list[Path]:
    """Alanine's pair, or a conformer and the same with like atoms exchanged."""
    if name == "alanine":
        return files_of("ALA", out)
    mol = Chem.AddHs(Chem.MolFromSmiles("C1CCCCC1" if name == "cyclohexane" else "CN(C)C(C)=O"))
    rdDistGeom.EmbedMolecule(mol, randomSeed=1, useSmallRingTorsions=False)
    Chem.MolToMolFile(mol, str(out / "a.sdf"))
    if name == "cyclohexane":
        mol.GetConformer().SetPositions(-mol.GetConformer().GetPositions())
    else:
        angle = rdMolTransforms.GetDihedralDeg(mol.GetConformer(), 0, 1, 3, 4)
        rdMolTransforms.SetDihedralDeg(mol.GetConformer(), 0, 1, 3, 4, angle + 180)
    Chem.MolToMolFile(mol, str(out / "b.sdf"))
    return [out / "a.sdf", out / "b.sdf"]


def molecule(name: str, out: Path) -> dict[str, Any]:
    run, kelvin = out / "run", KELVIN[name]
    flags = ["--out", str(run), "--overwrite", "--levelling-only", "--workers", "1"]
    diffsim(["train", *map(str, files(name, out)), *flags])
    if name.endswith("windows"):  # which so hot a barrier would not get
        with patch("diffsim_tools.workflows.rate.WINDOWS_ABOVE", 0):
            return {"found": [vars(find_rate(run, temperature=kelvin))]}
    case = load_case(run)
    assert isinstance(angles := case.descriptor, Dihedrals)
    system = replace(case.system, dynamics=Langevin(case.system.dynamics.masses, kelvin, 5))

    def xi(frames: np.ndarray) -> np.ndarray:
        """The ring's pucker, or else the first two dihedrals as points on circles."""
        values = describe(angles, frames)
        if name == "cyclohexane":
            return (values[..., :6] * np.sign(system.wells[0].mean[:6])).mean(axis=2, keepdims=True)
        return np.concatenate([np.cos(values[..., :2]), np.sin(values[..., :2])], axis=2)

    cores = near_the_wells(system, xi, 0.15 if name == "cyclohexane" else 0.6)
    counted = count(system, cores, 256, 40_000)
    return {"found": [vars(find_rate(run, temperature=kelvin))], **counted}


def model(name: str, friction: float) -> dict[str, Any]:
    """The three-hole potential has many seeds, to see how often the interval holds the count."""
    U = replace(MODELS[name], height=BARRIERS[name] * KB * 300 / MODELS[name].barrier)
    found = find_bias(U, U.minima())
    step = min(found.system.dynamics.time_step, 200 / friction)
    dynamics = replace(found.system.dynamics, friction=friction, time_step=step)
    system = replace(found.system, dynamics=dynamics)
    seeds = range(SEEDS if name == "three-hole" else 1)
    rates = [vars(estimate_rate(system, found.bias, seed=seed)) for seed in seeds]
    return {"found": rates, **count(system, near_the_wells(system, np.asarray, 0.3), 2000, 25_000)}


def run(case: str, out: Path) -> None:
    name, *friction, _ = case.split("_")
    summarise(out, **(model(name, float(*friction)) if friction else molecule(name, out)))


def rows(name: str, found: list[dict[str, Any]], counting: dict[str, Any]) -> list[list[str]]:
    result = []
    for n, way in enumerate(["forward", "backward"]):
        rate, error = found[0][f"rate_{way}"] or math.nan, found[0][f"rate_{way}_error"] or math.nan
        counted, noise = counting["counted"][n], counting["transitions"][n] ** -0.5
        intervals = [each[f"rate_{way}_interval"] or (0, 0) for each in found]
        held = f"{sum(low < counted < high for low, high in intervals)} of {len(found)}"
        both = f"{rate:.2e} ± {error / rate:.0%}", f"{counted:.2e} ± {noise:.0%}"
        result.append([name, way, *both, f"{rate / counted:.2f}", held])
    return result


if __name__ == "__main__":
    groups = {name: runs[0] for name, runs in run_cases(__doc__, CASES, run)[1].items()}
    lines = [
        row
        for name, summary in groups.items()
        for row in rows(name, summary["found"], groups[name.removesuffix("-windows")])
    ]
    table(("Case", "Way", "Estimated, 1/s", "Counted, 1/s", "Ratio", "Interval holds it"), lines)
