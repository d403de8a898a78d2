"""How well `diffsim train` does with no flags: python tools/benchmarks/recipe.py"""

import json
import sys
from pathlib import Path

from jobs import Found, run_cases, table

from diffsim_tools.cli import main as diffsim
from diffsim_tools.training.recipe import DIRECTIONS

sys.path.append(str(Path(__file__).parents[1] / "scripts"))

PAIRS = Path(__file__).parent / "pairs"
PEPTIDES = {"alanine": ["ALA"], "valine": ["VAL"]}
CONFORMERS = "proline trialanine paracetamol methylcyclohexane butene methyl-acetate".split()
HINDERED = "aryl-amide binaphthyl diene hydrazide anilide diaryl-ether decalin cyclooctene".split()
HINDERED += "formanilide", "chlorobenzamide"
REACTIONS = "formamide formaldehyde methyl-isocyanide".split()
UNSEEN = "furfural tetrahydropyran difluorobiphenyl helicene aryl-ketone".split()
UNSEEN += "dimethylcyclohexane cyclooctadiene".split()
CASES = [*PEPTIDES, *CONFORMERS, *HINDERED, *REACTIONS, *UNSEEN]
QUICK = "alanine paracetamol aryl-amide cyclooctene formamide tetrahydropyran aryl-ketone".split()


def inputs(name: str, out: Path) -> list[str]:
    """A pair's two files, and the flags that name its forces. A peptide goes from β to C7ax."""
    if name in PEPTIDES:
        from peptides import write_pdb

        for end, angles in ("a", [-140, 155]), ("b", [70, -60]):
            write_pdb(out / f"{end}.pdb", PEPTIDES[name], angles)
        return [str(out / "a.pdb"), str(out / "b.pdb")]
    a = min((PAIRS / name).glob("a.*"))  # a PDB file, if there is one
    words = [a, a.with_stem("b")]
    for topology in a.parent.glob("*.prmtop"):
        words += ["--topology", topology]  # type: ignore[list-item]
    return [*map(str, words), *["--calculator", "gfn2-xtb"] * (name in REACTIONS)]


def train(words: list[str], out: Path, *flags: str) -> Path:
    """The run's folder."""
    diffsim(["train", *words, "--out", str(out / "run"), "--overwrite", "--workers", "1", *flags])
    return out / "run"


def run(name: str, out: Path) -> Found:
    folder = train(inputs(name, out), out)
    return json.loads((folder / "summary.json").read_text("utf-8"))


def row(name: str, found: Found) -> list[str]:
    def success(suffix: str) -> str:
        return " / ".join(f"{100 * found[f'success_{d}{suffix}']:.0f}" for d in DIRECTIONS)

    return [
        name + ", unseen" * (name in UNSEEN),
        success(""),
        f"{found['evaluation']['steps'] * found['settings']['time_step'] / 1000:g}",
        success("_unbiased"),
        f"{found['unphysical_replicas']} of {found['evaluation']['replicas']}",
        f"{found['force_evaluations'] / 1e6:.1f}",
        f"{found['seconds']:.0f}",
    ]


def report(ended: dict[str, Found]) -> None:
    heading = "Pair", "Success, %", "Within, ps", "Unbiased, %", "Unphysical"
    table([*heading, "Evaluations, 10⁶", "CPU seconds"], [row(*each) for each in ended.items()])


if __name__ == "__main__":
    run_cases(__doc__, CASES, run, report, QUICK)
