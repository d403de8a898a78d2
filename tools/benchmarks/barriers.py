"""`diffsim barriers` against measured barriers: python tools/benchmarks/barriers.py FILE.csv ...

Each file has the columns index, smiles, literature_barrier and workflow_barrier, as has
literature_benchmark.csv of AstraZeneca's atropisomers_workflow. Repeat the command to go on.
"""

import argparse
import csv
import json
import sys
from pathlib import Path
from typing import Any

import numpy as np
from jobs import table
from rdkit import Chem

from diffsim_tools import find_barriers
from diffsim_tools.analysis.lifetimes import best_estimate
from diffsim_tools.runs.files import write_json

ENERGIES = {
    "MMFF94s": {"refine": "none"},
    "GFN2-xTB": {},
    "B97-3c": {"single_point": "b97-3c"},
}


def barrier_of(result: dict[str, Any]) -> float:
    """The files do not name the bond. It is taken to be the slowest that is no amide's, if any."""
    slow, fast = result["motions"], result["fast_motions"]
    if slow:
        return best_estimate(next((m for m in slow if m["kind"] != "amide"), slow[0]))
    return fast[0]["height"] if fast else np.nan


def study(row: dict[str, str], energy: str, out: Path) -> dict[str, Any]:
    """The energies share a folder, so B97-3c is timed for what it adds."""
    if not (kept := out / f"{row['index']}-{energy}.json").exists():
        folder = out / (row["index"] + "-unrefined" * (energy == "MMFF94s"))
        write_json(kept, find_barriers(row["smiles"], folder, **ENERGIES[energy]))
    result = json.loads(kept.read_text("utf-8"))
    measured = float(row["literature_barrier"])
    result |= {"measured": measured, "off": barrier_of(result) - measured}
    print(row["index"], energy, f"{result['off']:+.1f}", result["verdict"], file=sys.stderr)
    return result


def errors(off: np.ndarray) -> list[str]:
    size = np.abs(off[~np.isnan(off)])
    figures = size.mean(), np.quantile(size, 0.9, method="inverted_cdf"), size.max()
    return [f"{len(size)} of {len(off)}", *(f"{figure:.1f}" for figure in figures)]


def line(label: str, results: list[dict[str, Any]]) -> list[str]:
    seconds = [result["seconds"] for result in results]
    cleared = sum(r["measured"] > 20 and r["verdict"].startswith("One compound") for r in results)
    off = np.array([result["off"] for result in results])
    return [label, *errors(off), str(cleared), f"{np.median(seconds):.0f}, {max(seconds):.0f}"]


def workflow(rows: list[dict[str, str]]) -> list[str]:
    off = [float(row["workflow_barrier"]) - float(row["literature_barrier"]) for row in rows]
    return ["The DFT workflow", *errors(np.array(off)), "", ""]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="+", type=Path)
    parser.add_argument("--out", type=Path, default=Path("runs/barriers"))
    parser.add_argument("--dft", type=int, metavar="N", help="B97-3c instead, on the N smallest")
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    rows = [r for f in options.files for r in csv.DictReader(f.read_text("utf-8").splitlines())]
    rows.sort(key=lambda row: Chem.AddHs(Chem.MolFromSmiles(row["smiles"])).GetNumAtoms())
    heading = "Energy", "With a barrier", "Mean error", "9 in 10 within", "Worst"
    heading_more = 'Over 20, yet "One compound"', "CPU seconds: median, most"
    rows, energies = rows[: options.dft], ["GFN2-xTB", "B97-3c" if options.dft else "MMFF94s"]
    lines = [line(e, [study(row, e, options.out) for row in rows]) for e in energies]
    table(heading + heading_more, [*lines, workflow(rows)])


if __name__ == "__main__":
    main()
