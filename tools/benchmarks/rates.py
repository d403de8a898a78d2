"""Rates against transitions counted in unbiased dynamics: python tools/benchmarks/rates.py

Each case is hot enough to count in. The counting has its own cores, and shares only the forces and
the integrator with the estimator. Paths of several steps are too slow for that, and their ΔG‡
stands beside the harmonic one.
"""

import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np
from jobs import Found, run_cases, table, with_error
from models import with_barrier
from rdkit import Chem
from rdkit.Chem import rdDistGeom, rdMolTransforms
from recipe import inputs, train

from array_module import place
from bias import Bias
from descriptors import Dihedrals, describe
from diffsim import Langevin, System
from diffsim_tools import estimate_rate, find_bias, find_rate
from diffsim_tools.runs.storage import load_case
from diffsim_tools.workflows.profile import barriers, profile_of
from langevin import simulate

Cores = Callable[[np.ndarray], np.ndarray]  # frames → −1 in the reactant, 1 in the product, else 0

KELVIN = {"alanine": 700, "cyclohexane": 700, "acetamide": 1200}
BARRIERS = {"three-hole": (7, 5), "Wolfe–Quapp": (7.5, 60)}  # in kT, with the friction in 1/ps
STEPWISE = "diene", "decalin", "anilide", "hydrazide", "diaryl-ether"


def count(system: System, cores: Cores, replicas: int, steps: int) -> Found:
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


def files(name: str, out: Path) -> list[str]:
    """Alanine's pair, or a conformer and the same with symmetry-equivalent atoms exchanged."""
    if name == "alanine":
        return inputs(name, out)
    mol = Chem.AddHs(Chem.MolFromSmiles("C1CCCCC1" if name == "cyclohexane" else "CN(C)C(C)=O"))
    rdDistGeom.EmbedMolecule(mol, randomSeed=1, useSmallRingTorsions=False)
    Chem.MolToMolFile(mol, str(out / "a.sdf"))
    if name == "cyclohexane":
        mol.GetConformer().SetPositions(-mol.GetConformer().GetPositions())
    else:
        angle = rdMolTransforms.GetDihedralDeg(mol.GetConformer(), 0, 1, 3, 4)
        rdMolTransforms.SetDihedralDeg(mol.GetConformer(), 0, 1, 3, 4, angle + 180)
    Chem.MolToMolFile(mol, str(out / "b.sdf"))
    return [str(out / "a.sdf"), str(out / "b.sdf")]


def molecule(name: str, out: Path) -> Found:
    run, kelvin = train(files(name, out), out, "--levelling-only"), KELVIN[name]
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
    return {"found": vars(find_rate(run, temperature=kelvin)), **counted}


def trained_model(name: str) -> tuple[System, Bias]:
    barrier, friction = BARRIERS[name]
    U = with_barrier(name, barrier)
    found = find_bias(U, U.minima())
    step = min(found.system.dynamics.time_step, 200 / friction)
    dynamics = replace(found.system.dynamics, friction=friction, time_step=step)
    return replace(found.system, dynamics=dynamics), found.bias


def model(name: str) -> Found:
    system, bias = trained_model(name)
    counted = count(system, near_the_wells(system, np.asarray, 0.3), 2000, 25_000)
    return {"found": vars(estimate_rate(system, bias)), **counted}


def stepwise(name: str, out: Path) -> Found:
    run, started = train(inputs(name, out), out, "--levelling-only"), time.process_time()
    found = find_rate(run)
    harmonic = barriers(profile_of(load_case(run)))
    assert harmonic
    forward = with_error(found.barrier_forward, found.barrier_forward_error)
    backward = with_error(found.barrier_backward, found.barrier_backward_error)
    return {
        "row": [
            name,
            forward,
            backward,
            f"{harmonic[0]:.1f}",
            f"{time.process_time() - started:.0f}",
        ]
    }


def run(name: str, out: Path) -> Found:
    if name in STEPWISE:
        return stepwise(name, out)
    return model(name) if name in BARRIERS else molecule(name, out)


def row(name: str, found: Found) -> list[str]:
    estimated, counted = [], []
    for n, direction in enumerate(["forward", "backward"]):
        key, truth = f"rate_{direction}", found["counted"][n]
        rate, error = (found["found"][key + part] for part in ("", "_error"))
        estimated.append(f"{rate / 1e9:.3g} ± {error / rate:.0%}" if rate else "withheld")
        counted.append(f"{truth / 1e9:.3g} ± {found['transitions'][n] ** -0.5:.0%}")
    where = f"{KELVIN[name]} K" if name in KELVIN else "{:g} k_BT, {:g}/ps".format(*BARRIERS[name])
    return [f"{name}, {where}", *map(", ".join, (estimated, counted))]


def report(ended: dict[str, Found]) -> None:
    heading = "Case", "Estimated, 10⁹/s", "Counted"
    table(heading, [row(name, found) for name, found in ended.items() if name not in STEPWISE])
    if rows := [ended[name]["row"] for name in STEPWISE if name in ended]:
        table(("Pair, 300 K", "ΔG‡ forward", "Backward", "Harmonic", "CPU seconds of `rate`"), rows)


if __name__ == "__main__":
    run_cases(__doc__, [*KELVIN, *BARRIERS, *STEPWISE], run, report, quick=["acetamide"])
