"""Check the free energies, on the runs that benchmarks/recipe.py has left in --out.

ours_*           `diffsim free-energy` with no flags but the seed, and alanine's basin
race_*           the same from two files, by `diffsim train --levelling-only`, against the clock
metadynamics_*   OpenMM's, for the same basins: a reference, and the rival in the race
tempering_*      parallel tempering, the judge of the race for trialanine
turned_*         a reference for a double bond, from unbiased frames of both isomers
step_*           alanine's ΔF to a small error, with the usual time step and with half of it
quadrature_*     model potentials against the exact value
coverage_*       how often the 95% interval holds the exact value, with the stopping rule on

It prints the tables of docs/results.md, and draws race.png.
"""

import json
import shutil
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from half_turn import by_half_turns
from jobs import run_cases, summarise, table
from models import MODELS
from race import draw_race, reference_of
from recipe import MIRRORED, PAIRS, train
from tempering import counted, tempered

from diffsim_tools import estimate_free_energy, find_bias, find_free_energy
from diffsim_tools.analysis.bins import View
from diffsim_tools.analysis.free_energy import analyse
from diffsim_tools.analysis.sides import Range, delta_f, sides
from diffsim_tools.analysis.surfaces import BINS
from diffsim_tools.dynamics.integrators import STEP
from diffsim_tools.runs.driver import Driver
from diffsim_tools.runs.storage import load_case
from diffsim_tools.sampling.exchange import Exchange
from diffsim_tools.states import PRODUCT
from langevin import KB
from potentials import MuellerBrown

KT = KB * 300
THREE_HOLE = replace(MODELS["three-hole"], height=12 * KT / MODELS["three-hole"].barrier)


class Rival(NamedTuple):
    run: str
    variables: list[Any]  # each is a dihedral's four atoms, a descriptor's index, or "ring"
    factor: float  # γ of well-tempered metadynamics
    seconds: float
    seeds: int


RIVALS = {
    "ALA-φ-ψ": Rival("pair_ALA_0", [0, 1], 10, 100, 5),
    "ALA-ψ-amide": Rival("pair_ALA_0", [1, (1, 4, 6, 8)], 8, 80, 5),
    # Its best two: by our weights the first φ is positive a third of the time, the second a sixth,
    # and the third 1%. The ψ turn by themselves.
    "trialanine-φ₁-φ₂": Rival("race_trialanine_0/run", [0, 2], 10, 600, 5),
    "methylcyclohexane": Rival("pair_methylcyclohexane_0", ["ring"], 12, 200, 4),
    "proline": Rival("pair_proline_0", [(1, 5, 7, 16), (6, 16, 18, 20)], 20, 300, 4),
    "implicit-ALA": Rival("implicit_ALA_0", [0, 1], 8, 70, 3),
}
OURS = [f"pair_ALA_{seed}" for seed in range(5)]
OURS += [f"pair_{name}_0" for name in ("paracetamol", "methylcyclohexane", "proline")]
OURS += [f"sdf_{name}_0" for name in ("butene", *MIRRORED)]
CASES = [
    *(f"ours_{run}" for run in [*OURS, "implicit_ALA_0"]),
    *(f"race_{name}_{seed}" for name in ("ALA", "trialanine") for seed in range(5)),
    *(f"metadynamics_{name}_{n}" for name, rival in RIVALS.items() for n in range(rival.seeds)),
    "tempering_trialanine_0",
    "turned_butene_0",
    *"step_1_0 step_0.5_0 quadrature_Müller–Brown_0 quadrature_three-hole_0 coverage_40_0".split(),
]


def run(case: str, out: Path) -> None:
    kind, name = case.rsplit("_", 1)[0].split("_", 1)
    kinds = ours, race, metadynamics, tempering, turned, step, quadrature, coverage
    {f.__name__: f for f in kinds}[kind](name, int(case[-1]), out)


def ours(name: str, seed: int, out: Path) -> None:
    folder = out.parent / f"{name}_{seed}"
    found = find_free_energy(folder, seed=seed, basin=(1, 0, 2.3) if "_ALA" in name else None)
    trained, result = (
        json.loads((folder / f"{file}.json").read_text("utf-8"))
        for file in ("summary", "free_energy")
    )
    summarise(out, **result, trained=trained, surface=found.surface.tolist())


def race(name: str, seed: int, out: Path) -> None:
    """What the command would say if it stopped after each stretch. As for the rival, the clock
    leaves out those extra looks. Unlike the rival's, it runs from before the files are read."""
    basin, folder, curve = Range(0, 0, 2.3) if name == "ALA" else None, out / "run", []
    started = time.process_time()
    train(f"pair_{name}_{seed}", folder, "--levelling-only")
    case, training = load_case(folder), time.process_time() - started

    def watch(driver: Driver, goal: object, found: object) -> None:
        nonlocal started
        now = time.process_time()
        if not found and isinstance(stage := driver.stages[-1], Exchange):
            if (value := analyse(case, stage.state, 0, basin=basin).delta_f) is not None:
                curve.append((now - started, value))
        started += time.process_time() - now

    found = find_free_energy(folder, seed=seed, basin=basin and (1, 0, 2.3), watch=watch)
    result = "; ".join(found.warnings) or f"{found.delta_f:.2f} ± {found.delta_f_error:.2f}"
    times = f"{training:.0f} s of ABF, {time.process_time() - started:.0f} s in all"
    text = f"{name}, seed {seed}: {result}; {times}; {found.force_evaluations:.1e} evaluations"
    summarise(out, curve=curve, text=text)


def step(share: str, seed: int, out: Path) -> None:
    shutil.copytree(out.parent / "pair_ALA_0", folder := out / "run", dirs_exist_ok=True)
    dt = float(share) * STEP
    found = find_free_energy(
        folder, basin=(1, 0, 2.3), ladders=256, time_step=dt, steps=int(500_000 / dt), budget=1e8
    )
    result = "; ".join(found.warnings) or f"{found.delta_f:.3f} ± {found.delta_f_error:.3f}"
    summarise(out, text=f"Alanine in steps of {dt:.2f} fs: {result}")


def sides_in(folder: Path, basin: Range | None = None) -> Callable[[np.ndarray], np.ndarray]:
    """The side of each row of descriptors, as `diffsim free-energy` defined it for that run."""
    case = load_case(folder)
    with np.load(folder / "samples.npz") as stored:
        xi, weights = case.descriptor.at(stored["positions"]).value, stored["weights"]
    return sides(case, basin, xi, weights).of


def tempering(name: str, seed: int, out: Path) -> None:
    """The share of frames in the product, for each ladder and tenth of the run."""
    folder = out.parent / f"race_{name}_0" / "run"
    xi = tempered(load_case(folder), ladders=32, rounds=12_000, seed=seed)
    in_product = sides_in(folder)(xi.reshape(-1, xi.shape[-1])) == PRODUCT
    summarise(out, shares=in_product.reshape(10, -1, xi.shape[1]).mean(axis=1).T.tolist())


def turned(name: str, seed: int, out: Path) -> None:
    case, rng = load_case(out.parent / f"sdf_{name}_0"), np.random.default_rng(seed)
    values = [by_half_turns(case, rng) for _ in range(8)]
    summarise(out, text=f"{name}, by half turns: {reference_of(values)}")


def metadynamics(name: str, seed: int, out: Path) -> None:
    from openmm_metadynamics import ring_of, samples, system_of, variable

    folder = out.parent / (rival := RIVALS[name]).run
    case, molecule = load_case(folder), rival.run.split("_")[1]
    side_of = sides_in(folder, Range(0, 0, 2.3) if molecule == "ALA" else None)
    system = system_of(case, PAIRS / molecule if (PAIRS / molecule).exists() else folder / "input")
    atoms = case.descriptor.atoms  # type: ignore[attr-defined]
    variables = [
        variable(ring_of(case) if d == "ring" else [atoms[d] if isinstance(d, int) else d])
        for d in rival.variables
    ]
    curve = []
    for seconds, xi, weights in samples(case, system, variables, rival.factor, seed):
        curve.append((seconds, delta_f(weights, side_of(xi), KT)))
        if seconds > rival.seconds:
            break
    P = np.histogramdd(xi[:, :2], View.of(case, over=[0, 1]).edges(BINS), weights=weights)[0]
    summarise(out, curve=curve, histogram=P.tolist())


def exact(name: str) -> tuple[Any, Any, float]:
    """A model, its minima, and ΔF by quadrature."""
    hole = name == "three-hole"
    U: Any = THREE_HOLE if hole else MuellerBrown()
    x = np.stack(np.meshgrid(*[np.linspace(*(-3, 3) if hole else (-10, 65), 700)] * 2), -1)
    x = x.reshape(-1, 2)
    value = delta_f(np.exp(-U.energy(x) / KT), x[:, 0] > 0 if hole else x[:, 1] < 19, KT)
    return U, U.minima() if hole else U.minima, value


def quadrature(name: str, seed: int, out: Path) -> None:
    U, minima, value = exact(name)
    trained = find_bias(U, minima, seed=seed)
    found = estimate_free_energy(trained.system, trained.bias, seed=seed)
    result = f"{found.delta_f:.3f} ± {found.delta_f_error:.3f}, exact {value:.3f}"
    summarise(out, text=f"{name}: {result}; {found.force_evaluations:.1e} force evaluations")


def coverage(seeds: str, first: int, out: Path) -> None:
    U, minima, value = exact("three-hole")
    trained, held = find_bias(U, minima), 0
    for seed in range(first, first + int(seeds)):  # the error, not the budget, decides when to stop
        found = estimate_free_energy(
            trained.system, trained.bias, tolerance=0.1, budget=5e6, seed=seed
        )
        low, high = found.delta_f_interval or (0, 0)
        held += low < value < high
    summarise(out, text=f"The 95% interval held the exact ΔF {held} times in {seeds}")


def surface_errors(F: np.ndarray, rivals: list[dict[str, Any]]) -> list[str]:
    """Against all the runs of metadynamics together: RMS to 5 kcal/mol, and bins filled to 10."""
    with np.errstate(divide="ignore"):
        reference = -KT * np.log(sum(np.array(rival["histogram"]) for rival in rivals))
    reference -= reference.min()
    error = (F - reference)[reference < 5]
    return [f"{np.nanstd(error):.2f}", f"{100 * np.isfinite(F[reference < 10]).mean():.1f}"]


def report(groups: dict[str, list[dict[str, Any]]]) -> None:
    rows, phi_psi = [], groups.get("metadynamics_ALA-φ-ψ")
    for name, runs in groups.items():
        for r in runs if name.startswith("ours") else []:
            value = f"{r['delta_f']:.2f} ± {r['delta_f_error']:.2f}" if r["reliable"] else "none"
            costs = [f"{part['force_evaluations'] / 1e6:.1f}" for part in (r["trained"], r)]
            compared = phi_psi and name == "ours_pair_ALA"
            surface = (
                surface_errors(np.array(r["surface"]), phi_psi or []) if compared else ["", ""]
            )
            rows.append([name, value, " + ".join(costs), f"{r['seconds']:.0f}", *surface])
    table(["Case", "ΔF", "Evaluations, 10⁶", "Seconds", "Surface RMS", "Bins filled, %"], rows)
    for name, runs in groups.items():
        if name.startswith("metadynamics"):
            ends = [r["curve"][-1][1] for r in runs]
            print(f"{name}: {np.round(ends, 2)}, together {reference_of(ends)}")
        elif name.startswith("tempering"):
            parts = slice(2, None), slice(2, 6), slice(6, None)
            whole, *halves = ("{:.3f} ± {:.3f}".format(*counted(runs, part)) for part in parts)
            print(f"{name}: {whole}; in its two halves {' and '.join(halves)}")
        elif "text" in runs[0]:
            print(*(r["text"] for r in runs), sep="\n")


if __name__ == "__main__":
    out, groups = run_cases(__doc__, CASES, run)
    report(groups)
    draw_race(groups, out / "race.png")
