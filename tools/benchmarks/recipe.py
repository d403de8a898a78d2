"""How well the recipe does with no flags: python tools/benchmarks/recipe.py

It trains each case into a folder of its own, one on each core, and prints the tables of
docs/results.md. A case whose folder is finished is not run again. It needs the `dev` extra.
"""

import sys
import time
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from jobs import run_cases, summarise, table
from models import MODELS

from diffsim import Settings
from diffsim_tools import find_bias
from diffsim_tools.case import Case
from diffsim_tools.cli import main as diffsim
from diffsim_tools.molecules.pairs import load_pair
from diffsim_tools.runs.workers import Machine
from diffsim_tools.scripting import complete
from diffsim_tools.setup.prepare import prepare
from diffsim_tools.training.evaluation import evaluate
from diffsim_tools.workflows.result import evaluation_settings
from diffsim_tools.workflows.train import new_run
from langevin import KB

sys.path.append(str(Path(__file__).parents[1] / "scripts"))

PAIRS = Path(__file__).parent / "pairs"
FROM_PDB = "paracetamol proline methylcyclohexane ibuprofen phenylalanine trialanine".split()
PEPTIDES = "CYS VAL ALA-SER ALA-VAL".split()
MIRRORED = "difluorobiphenyl butane tetrahydropyran".split()
UNSEEN = ["furfural", "dimethylaziridine", "dimethyl-disulfide", *MIRRORED]
FROM_SDF = "paracetamol methylcyclohexane ibuprofen methyl-acetate butene".split()
HINDERED = (
    "binaphthyl aryl-thiazolinone aryl-amide dimethylacetamide cyclohexane butylbiphenyl".split()
)
OTHER_AXES = "anilide bridged-lactam styrene tolylfluorene".split()
OTHER_AXES += "aryl-imide aryl-ketone helicene hydrazide".split()
OTHER_AXES += "nitrosamine diene cyclooctene diaryl-ether".split()  # these all get half the budget
ABLATED, ABLATION_COST = ("ALA", "paracetamol", "methylcyclohexane"), 600_000
SCALED = "three-hole-8-1 Wolfe–Quapp-14-1 Z-20-1 three-hole-20-20".split()  # barrier in kT, length
CASES = [
    *(f"pair_ALA_{seed}" for seed in range(5)),
    *(f"pair_{name}_0" for name in FROM_PDB + PEPTIDES),
    *(f"sdf_{name}_0" for name in UNSEEN + FROM_SDF + OTHER_AXES),
    *(f"sdf_{name}_{seed}" for name in HINDERED for seed in range(2)),
    "implicit_ALA_0",
    *(f"example_alanine_{seed}" for seed in range(3)),
    *(f"model_{name}_{seed}" for name in SCALED for seed in range(3)),
    *(f"{part}_{name}_0" for part in ("loss", "both") for name in ABLATED),
]


def files_of(name: str, out: Path) -> list[Path]:
    """A pair and its topology. A peptide's first residue goes from β to C7ax."""
    if not (folder := PAIRS / name).exists():
        from peptides import write_pdb

        (folder := out / "input").mkdir(parents=True, exist_ok=True)
        residues = name.split("-")
        for end, angles in ("a", [-140, 155]), ("b", [70, -60]):
            write_pdb(folder / f"{end}.pdb", residues, angles + [-80, 70] * (len(residues) - 1))
    return [folder / "a.pdb", folder / "b.pdb", *folder.glob("*.prmtop")]


def train(case: str, out: Path, *more: str) -> None:
    kind, name, seed = case.split("_")
    flags = ["--seed", seed, "--out", str(out), "--overwrite", "--workers", "1", *more]
    if kind == "example":
        diffsim(["example", name, *flags])
    elif kind == "sdf":
        flags += ["--budget", "5e6"] if name in OTHER_AXES else []
        diffsim(["train", *(str(PAIRS / name / f"{end}.sdf") for end in "ab"), *flags])
    elif kind in ("pair", "implicit"):
        a, b, *topology = map(str, files_of(name, out))
        flags += ["--topology", *topology] if topology else []
        diffsim(["train", a, b, *flags, *(["--solvent", "implicit"] if kind == "implicit" else [])])
    elif kind == "model":
        model_run(name, int(seed), out)
    else:
        ablation(kind, name, out)


def model_run(name: str, seed: int, out: Path) -> None:
    """Judged on 600 fresh replicas of 2,000 steps, under the dynamics that `find_bias` chose."""
    kind, barrier, length = name.rsplit("-", 2)
    height, started = float(barrier) * KB * 300 / MODELS[kind].barrier, time.perf_counter()
    model = replace(MODELS[kind], height=height, length=float(length))
    found = find_bias(model, model.minima(), seed=seed)
    case = Case(name, found.system, ("x", "y"), (0, 1), 2000)
    summary = {"force_evaluations": found.force_evaluations}
    for bias, suffix in (found.bias, ""), (None, "_unbiased"):
        sides = evaluate(case, bias, Settings(2000, 0, 600, seed + 100), map)
        for way, side in zip(("forward", "backward"), sides, strict=True):
            summary[f"success_{way}{suffix}"] = side.arrived.mean()
    summarise(out, **summary, seconds=time.perf_counter() - started)


def ablation(part: str, name: str, out: Path) -> None:
    """The path loss with no ABF before it, or the whole recipe, at one cost."""
    molecule, given = load_pair(*files_of(name, out))
    run = new_run(out, prepare(molecule, given))
    assert (recipe := run.state.recipe)
    recipe.in_abf, recipe.budget = part == "both", ABLATION_COST
    complete(run, Machine(1), overwrite=True, evaluation=evaluation_settings(run, replicas=200))


def row(name: str, runs: list[dict[str, Any]]) -> list[str]:
    def each(text: Any) -> str:
        return ", ".join(text(run) for run in runs)

    unbiased = max(r[f"success_{way}_unbiased"] for r in runs for way in ("forward", "backward"))
    return [
        name,
        each(lambda r: f"{100 * r['success_forward']:.0f} / {100 * r['success_backward']:.0f}"),
        each(lambda r: f"{r['force_evaluations'] / 1e6:.1f}"),
        each(lambda r: f"{100 * r['unphysical_replicas'] / r['evaluation']['replicas']:.1f}")
        if "unphysical_replicas" in runs[0]
        else "",
        f"{100 * unbiased:.0f}",
        f"{np.median([r['seconds'] for r in runs]):.0f}",
    ]


if __name__ == "__main__":
    groups = run_cases(__doc__, CASES, train)[1]
    heading = "Case", "Success, %", "Evaluations, 10⁶", "Unphysical, %", "Unbiased, %", "Seconds"
    table(heading, [row(name, runs) for name, runs in groups.items()])
