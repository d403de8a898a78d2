"""Run the benchmarks, and write their tables into the docs: python tools/benchmarks/run.py

Repeat the command to go on after a stop. Each benchmark is a script here that prints Markdown,
which replaces what a page has between <!-- benchmark NAME --> and <!-- end -->. The figures
that it draws replace those of the docs.
It needs the extras `dev` and `benchmark`, and `plumed` on the path.
"""

import datetime
import hashlib
import os
import platform
import re
import shutil
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from diffsim_tools.cli.guard import command
from diffsim_tools.cli.options import Parser
from diffsim_tools.cli.progress import resumable
from diffsim_tools.errors import InputError
from diffsim_tools.runs.files import write_text
from diffsim_tools.runs.folders import locked
from diffsim_tools.runs.workers import ONE_THREAD, Machine

HERE = Path(__file__).resolve().parent
ROOT = HERE.parents[1]
CASES = "--out {out} --jobs {jobs} {quick}"  # of a script that uses jobs.py, and so resumes


class Benchmark(NamedTuple):
    script: str  # with its arguments
    minutes: int  # of CPU time, roughly
    quick: bool = True  # whether --quick runs any of it
    literature: bool = False  # whether it needs the files of --literature


BENCHMARKS = {
    "paper": Benchmark(f"paper.py {CASES}", 7),
    "forces": Benchmark("forces.py", 1),
    "jax": Benchmark("against_jax.py", 1),
    "exports": Benchmark("exports.py", 2),
    "pairs": Benchmark(f"recipe.py {CASES}", 70),
    "free-energies": Benchmark(f"free_energies.py {CASES}", 50),
    "race": Benchmark(f"race.py {CASES}", 40),
    "rates": Benchmark(f"rates.py {CASES}", 17),
    "intervals": Benchmark(f"intervals.py {CASES}", 28),
    "mechanism": Benchmark("channels.py", 3),
    "water": Benchmark(f"explicit_water.py {CASES}", 30, quick=False),
    "ablations": Benchmark(f"ablations.py {CASES}", 4, quick=False),
    "illustrations": Benchmark(f"illustrations.py {CASES}", 16, quick=False),
    "barriers": Benchmark("barriers.py --out {out}", 16, quick=False, literature=True),
    "barriers-dft": Benchmark("barriers.py --out {out} --dft 20", 40, quick=False, literature=True),
}

# Each figure of the docs, and where a benchmark draws it.
FIGURES = {
    "docs/figures/mb2d-training.png": "paper/mb2d/training.png",
    "docs/figures/mb2d-density.png": "paper/mb2d/density.png",
    "docs/figures/mb2d-bias.png": "paper/mb2d/bias.png",
    "docs/figures/mb2d-coordinate.png": "paper/mb2d/coordinate.png",
    "docs/figures/mb5d-coordinate.png": "paper/mb5d/coordinate.png",
    "docs/figures/alanine-training.png": "paper/alanine/training.png",
    "docs/figures/alanine-density.png": "paper/alanine/density.png",
    "docs/figures/adjoints.png": "ablations/adjoints/adjoints.png",
    "docs/figures/batching.png": "ablations/adjoints/batching.png",
    "docs/figures/brachistochrone.png": "ablations/brachistochrone/brachistochrone.png",
    "docs/figures/one_replica.png": "illustrations/pictures/one_replica.png",
    "docs/figures/growing.gif": "illustrations/pictures/growing.gif",
    "tools/docs/figures/molecule-density.png": "illustrations/alanine/run/density.png",
    "tools/docs/figures/molecule-surface.png": "illustrations/alanine/run/surface.png",
    "tools/docs/figures/alanine-mechanism.png": "illustrations/alanine/run/mechanism.png",
    "tools/docs/figures/mb2d-mechanism.png": "illustrations/mb2d/run/mechanism.png",
    "tools/docs/figures/reaction.png": "illustrations/reaction/run/saddle.png",
}


def code_digest() -> str:
    """A hash of the code that is measured, so that no result of other code is taken as done."""
    patterns = "*.py", "examples/*.py", "tools/examples/*.py", "tools/diffsim_tools/**/*.py"
    files = sorted(path for pattern in patterns for path in ROOT.glob(pattern))
    return hashlib.sha256(b"".join(path.read_bytes() for path in files)).hexdigest()[:8]


def hardware() -> str:
    info = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", info.read_text("utf-8") if info.exists() else "")
    return (
        f"{named[1] if named else platform.machine()}, {Machine().count(10**6)} cores, "
        f"Python {platform.python_version()}, NumPy {np.__version__}"
    )


def page_of(name: str) -> tuple[Path, re.Pattern[str]]:
    """The page that has this benchmark's block, and a pattern for the block's content."""
    block = re.compile(rf"(?s)(?<=<!-- benchmark {name} -->\n).*?(?=<!-- end -->)")
    for page in *ROOT.glob("docs/*.md"), *ROOT.glob("tools/docs/*.md"):
        if block.search(page.read_text("utf-8")):
            return page, block
    raise InputError(f"no page has a block for {name}; put one in, as run.py's help shows")


def measure(name: str, out: Path, jobs: int, quick: bool, files: list[Path]) -> str | None:
    """What the script prints, with how it was measured; or None if it fails."""
    flag, words = "--quick" * quick, BENCHMARKS[name].script.split()
    script, *arguments = (word.format(out=out / name, jobs=jobs, quick=flag) for word in words)
    with open(out / f"{name}.log", "wb") as log:
        done = subprocess.run(
            [sys.executable, HERE / script, *filter(None, arguments), *files],
            stdout=subprocess.PIPE,
            stderr=log,
            env=os.environ | ONE_THREAD | {"PYTHONUTF8": "1"},
            encoding="utf-8",
        )
    how = " ".join(filter(None, ["python tools/benchmarks/run.py", name, flag]))
    how += " --literature ROWS.csv" * bool(files)
    source = f"Measured by `{how}` on {datetime.date.today()}: {hardware()}."
    return None if done.returncode else f"{done.stdout.strip()}\n\n{source}\n"


def publish(name: str, text: str, out: Path) -> Path:
    for figure, drawn in FIGURES.items():
        if drawn.startswith(f"{name}/") and (out / drawn).exists():  # or its case failed
            shutil.copyfile(out / drawn, ROOT / figure)
    page, block = page_of(name)
    write_text(page, block.sub(lambda _: text, page.read_text("utf-8"), count=1))
    return page


def update(name: str, out: Path, jobs: int, quick: bool, files: list[Path]) -> Path | None:
    """The page that now has the benchmark's table. One that is kept in `out` is not run again."""
    page_of(name)  # before any time is spent
    kept = out / f"{name}.md"
    if quick := quick and "{quick}" in BENCHMARKS[name].script and not kept.exists():
        kept = out / f"{name}-quick.md"
    if not kept.exists():
        if (text := measure(name, out, jobs, quick, files)) is None:
            return None
        write_text(kept, text)
    return publish(name, kept.read_text("utf-8"), out)


@command
def main(argv: Sequence[str] | None = None) -> None:
    costs = "\n".join(f"  {name:<15}{each.minutes:4}" for name, each in BENCHMARKS.items())
    parser = Parser("run.py", f"{__doc__}\nThe benchmarks, and about their CPU minutes:\n{costs}")
    parser.add_argument("names", nargs="*", metavar="NAME", help="default: all")
    parser.add_argument("--quick", action="store_true", help="only the cheap cases")
    parser.add_argument("--out", type=Path, help="default: a folder in runs/ named for this code")
    parser.number("--jobs", int, 1, 10**6, "cases at once (default: one for each core)")
    measured = "CSV files of measured barriers, as barriers.py describes; or that is not run"
    parser.add_argument("--literature", type=Path, nargs="+", metavar="FILE", help=measured)
    options = parser.parse_args(argv)
    if unknown := set(options.names) - set(BENCHMARKS):
        raise InputError(f"there is no benchmark {unknown.pop()}; give {', '.join(BENCHMARKS)}")
    names = options.names or [n for n in BENCHMARKS if BENCHMARKS[n].quick or not options.quick]
    for file in options.literature or []:
        file.read_bytes()  # so that a wrong name stops it now, and not hours later
    out, failed = options.out or Path("runs", f"benchmark-{code_digest()}"), []
    out.mkdir(parents=True, exist_ok=True)
    with locked(out), resumable():
        for name in names:
            print(f"{name}: ", end="", flush=True)
            files = options.literature if BENCHMARKS[name].literature else []
            if files is None:
                print("not run, since it needs --literature")
            elif page := update(name, out, options.jobs or 0, options.quick, files):
                print(f"wrote {page.relative_to(ROOT)}")
            else:
                print("failed")
                failed.append(str(out / f"{name}.log"))
    if failed:
        raise InputError(f"some benchmarks failed, and their pages stay; see {', '.join(failed)}")


if __name__ == "__main__":
    main()
