"""`diffsim rate`: how long a transition takes."""

import json
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from diffsim_tools.analysis.lifetimes import duration
from diffsim_tools.cli.guard import in_flags
from diffsim_tools.cli.options import Parser, machine_of
from diffsim_tools.cli.progress import print_states, resumable, share_bar
from diffsim_tools.workflows.rate import FRICTION, TOLERANCE, find_rate

HELP = """Rates, half-lives and ΔG‡, from weighted frames and unbiased shots off them.

Writes rate.json into the run's folder, and first does any sampling that is lacking. If it is
interrupted or spends its budget, the same command goes on where it stopped."""


def main(argv: Sequence[str] | None) -> None:
    parser = Parser("diffsim rate", HELP)
    parser.shot_flags(FRICTION)
    text = f"the relative error to reach (default: {TOLERANCE:g})"
    parser.number("--tolerance", float, 1e-3, 10, text, default=TOLERANCE)
    parser.number("--budget", float, 1e5, 1e15, "force evaluations for the shots", metavar="N")
    options = parser.parse_args(argv)
    machine_of(options)
    arguments = {**vars(options), "seed": options.seed or 0, "mpi": bool(options.mpi)}
    folder, _ = arguments.pop("run"), arguments.pop("backend")
    with share_bar("of the budget") as bar, resumable():

        def progress(name: str, share: float) -> None:
            bar.set_postfix_str(name, refresh=False)
            bar.update(min(share, 1) - bar.n)

        find_rate(folder, **arguments, progress=progress)
    _report(json.loads((folder / "rate.json").read_text(encoding="utf-8")), folder)


def _report(r: dict[str, Any], folder: Path) -> None:
    print_states(r)
    if r["reliable"]:
        print(f"At {r['temperature']:g} K and a friction of {r['friction']:g}/ps:")
        print(f"{'':10}{'rate (1/s)':>17}{'half-life':>22}{'ΔG‡ (kcal/mol)':>18}")
        for direction in "forward", "backward":
            rate, error = (
                r[f"rate_{direction}"],
                f" ± {r[f'rate_{direction}_error'] / r[f'rate_{direction}']:.0%}",
            )
            barrier = f"{r[f'barrier_{direction}']:.2f} ± {r[f'barrier_{direction}_error']:.2f}"
            life = duration(math.log(2) / rate)
            print(f"{direction:<10}{f'{rate:.2g}{error}':>17}{life + error:>22}{barrier:>18}")
        relaxing = duration(math.log(2) / (r["rate_forward"] + r["rate_backward"]))
        print(f"A sample gets halfway to equilibrium, as in a racemisation, in {relaxing}")
        print(f"{r['transition_paths']} of {r['pairs']} pairs of shots were transition paths")
        if count := r["near_paths"]:
            paths = f"{count} paths that were" if count > 1 else "one path that was"
            print(f"Sampling kept near the {paths} found; any other would add to the rate")
    for warning in r["warnings"]:
        print(f"Warning: no rate is given; {in_flags(warning)}")
    shots = r["force_evaluations"] - r["sampling_evaluations"]
    print(
        f"{r['sampling_evaluations']:.1e} force evaluations of sampling and {shots:.1e} of shots. "
        f"Results are in {folder}"
    )
