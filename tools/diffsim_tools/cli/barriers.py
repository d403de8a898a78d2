"""`diffsim barriers`: from a SMILES to every slow motion and its barrier."""

import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from diffsim_tools.cli.guard import Bar, in_flags
from diffsim_tools.cli.options import Parser
from diffsim_tools.cli.progress import resumable
from diffsim_tools.engines.dft import GRIDS
from diffsim_tools.engines.named import FORMS, GFN2
from diffsim_tools.errors import InputError
from diffsim_tools.figures.report import HEADINGS, cells, conditions
from diffsim_tools.screening import find_barriers

HELP = """Every slow motion of a compound, with its ΔG‡ and half-life: one compound, or two?

Writes report.html, barriers.json and barriers.csv, and three structures for each slow motion. If it
is interrupted, the same command goes on where it stopped."""


def main(argv: Sequence[str] | None) -> None:
    parser = Parser("diffsim barriers", HELP)
    text = "a SMILES in quotes, or a .smi, CSV or SDF file of any number of compounds"
    parser.add_argument("source", metavar="SMILES_OR_FILE", help=text)
    text = f"the energy of the minima and transition states (default: {GFN2}): none, {FORMS}"
    parser.add_argument("--refine", metavar="CALCULATOR", help=text)
    text = f"a better energy at those structures: {', '.join(GRIDS)}, or a calculator as above"
    parser.add_argument("--single-point", metavar="METHOD", help=text)
    text = "only the motion of the bond between these atoms, numbered from 1"
    parser.add_argument("--bond", type=int, nargs=2, metavar=("I", "J"), help=text)
    parser.number("--temperature", float, 50, 1000, "in kelvin (default: 300)", metavar="K")
    parser.output_flags()
    parser.number("--workers", int, 1, 10**6, "processes for a list (default: one for each core)")
    flags = vars(parser.parse_args(argv))
    given: dict[str, Any] = {name: value for name, value in flags.items() if value is not None}

    with Bar(leave=False, miniters=0, bar_format="[{elapsed}] {desc}") as bar, resumable():

        def progress(done: int, total: int, doing: str) -> None:
            count = f"{done} of {total} done; now " * (total > 1)
            bar.set_description_str(_plain(count + doing), refresh=False)
            bar.update(0)

        def show(motion: dict[str, Any]) -> None:
            bar.write("Found the {}: {} kcal/mol".format(*cells(motion)), file=sys.stderr)

        workers = given.pop("workers", None)
        found = find_barriers(workers=workers, progress=progress, found=show, **given)
    results = found.get("molecules", [found])
    _show(results, conditions(found))
    print(f"The report is {Path(found['folder'], 'report.html')}")
    if all("error" in result for result in results):
        raise InputError("every compound failed; the table says why")


def _show(results: list[dict[str, Any]], heading: str) -> None:
    table = [HEADINGS, *(cells(motion) for result in results for motion in result["motions"])]
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]

    def line(row: Sequence[str]) -> str:
        return "   ".join(f"{cell:<{n}}" for cell, n in zip(row, widths, strict=True)).rstrip()

    if len(table) > 1:
        print(f"In kcal/mol, {heading}:\n  {line(HEADINGS)}")
    for result in results:
        verdict = f"Failed: {in_flags(result['error'])}" if "error" in result else result["verdict"]
        lines = [line(cells(motion)) for motion in result["motions"]]
        lines += [f"{m['label']}: {text}" for m in result["motions"] for text in m["warnings"]]
        if len(results) == 1 and result["fast_motions"]:
            fast = (f"{m['label']} ({m['height']:.0f})" for m in result["fast_motions"])
            lines.append(f"Fast, with rough barriers: {', '.join(fast)}")
        print(*map(_plain, [result["name"], *lines, *result["notes"], verdict]), sep="\n  ")


def _plain(text: str) -> str:
    """A name must not command the terminal."""
    return "".join(c if c.isprintable() else " " for c in text)
