"""Run a benchmark's cases side by side, each in its own process and into its own folder."""

import argparse
import json
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from diffsim_tools.runs.files import write_json
from diffsim_tools.runs.workers import Machine

Found = dict[str, Any]


def run_cases(
    description: str,
    cases: Sequence[str],
    run: Callable[[str, Path], Found],
    report: Callable[[dict[str, Found]], None],
    quick: Sequence[str] = (),
) -> None:
    """The whole of a benchmark's script. `run(case, folder)` returns what it found, which is kept
    with the CPU `seconds` of its process, so that no case runs twice. `report` prints the table of
    all that have ended, and those that failed or were left out are named below it.
    """
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("only", nargs="*", metavar="CASE", help=f"of {', '.join(cases)}")
    parser.add_argument("--quick", action="store_true", help="only the cheap cases")
    parser.add_argument("--out", type=Path, default=Path("runs", Path(sys.argv[0]).stem))
    parser.add_argument("--jobs", type=int, help="default: one for each core")
    parser.add_argument("--here", help=argparse.SUPPRESS)  # how it starts a case in a new process
    args = parser.parse_args()
    if unknown := set(args.only) - set(cases):
        parser.error(f"there is no case {unknown.pop()}; see --help")
    kept = {case: args.out / case / "found.json" for case in cases}
    if args.here:
        found = run(args.here, args.out / args.here)
        return write_json(kept[args.here], found | {"seconds": time.process_time()})

    def start(case: str) -> None:
        (args.out / case).mkdir(parents=True, exist_ok=True)
        with open(args.out / case / "log.txt", "wb") as log:
            command = [sys.executable, sys.argv[0], "--here", case, "--out", str(args.out)]
            subprocess.run(command, stdout=log, stderr=log)

    chosen = args.only or (quick if args.quick else cases)
    with ThreadPoolExecutor(Machine(args.jobs).count(len(cases))) as pool:
        list(pool.map(start, [case for case in chosen if not kept[case].exists()]))
    ended = {c: json.loads(path.read_text("utf-8")) for c, path in kept.items() if path.exists()}
    if ended:
        report(ended)
    failed = [case for case in chosen if case not in ended]
    for case in failed:
        print(f"{case} failed; see {args.out / case / 'log.txt'}", file=sys.stderr)
    left_out = [case for case in cases if case not in ended and case not in failed]
    for label, names in ("Stopped with an error", failed), ("Not run", left_out):
        if names:
            print(f"**{label}:** {', '.join(names)}.\n")


def table(heading: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    for row in heading, ["---"] * len(heading), *rows:
        print("| " + " | ".join(row) + " |")
    print()


def with_error(value: float | None, error: float | None, digits: int = 2) -> str:
    return "withheld" if value is None else f"{value:.{digits}f} ± {error:.{digits}f}"
