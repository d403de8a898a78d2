"""Run a benchmark's cases side by side, each in its own process and into its own folder."""

import argparse
import fnmatch
import json
import subprocess
import sys
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from diffsim_tools.runs.workers import Machine


def run_cases(
    description: str, cases: Sequence[str], run: Callable[[str, Path], None]
) -> tuple[Path, dict[str, list[dict[str, Any]]]]:
    """`run(case, folder)` must write summary.json, and a case that has one is not run again.

    A case's name ends with its seed. Returns `--out`, and the summaries by the rest of the name.
    """
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("only", nargs="*", default=["*"], help=f"patterns, like '{cases[0][:-1]}*'")
    parser.add_argument("--out", type=Path, default=Path("runs/benchmark"))
    parser.add_argument("--jobs", type=int, default=Machine().count(len(cases)))
    parser.add_argument("--here", help=argparse.SUPPRESS)  # how it starts a case in a new process
    args = parser.parse_args()
    if args.here:
        run(args.here, args.out / args.here)
        sys.exit()

    def start(case: str) -> None:
        if not (args.out / case / "summary.json").exists():
            (args.out / case).mkdir(parents=True, exist_ok=True)
            with open(args.out / case / "log.txt", "wb") as log:
                command = [sys.executable, sys.argv[0], "--here", case, "--out", str(args.out)]
                subprocess.run(command, stdout=log, stderr=log)

    chosen = list(dict.fromkeys(c for pattern in args.only for c in fnmatch.filter(cases, pattern)))
    with ThreadPoolExecutor(args.jobs) as pool:
        list(pool.map(start, chosen))
    groups: dict[str, list[dict[str, Any]]] = {}
    for case in cases:
        if (path := args.out / case / "summary.json").exists():
            summary = json.loads(path.read_text(encoding="utf-8"))
            groups.setdefault(case.rsplit("_", 1)[0], []).append(summary)
        elif case in chosen:
            print(f"{case} failed; see {args.out / case / 'log.txt'}")
    return args.out, groups


def summarise(folder: Path, **values: Any) -> None:
    (folder / "summary.json").write_text(json.dumps(values), encoding="utf-8")


def table(heading: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    for row in heading, ["---"] * len(heading), *rows:
        print("| " + " | ".join(row) + " |")
    print()
