"""`diffsim free-energy`: ΔF, a surface and the states, from a trained bias."""

import argparse
import json
import shlex
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from diffsim import BlowUp
from diffsim_tools.analysis.free_energy import FreeEnergy
from diffsim_tools.cli.guard import in_flags
from diffsim_tools.cli.options import Parser, machine_of
from diffsim_tools.cli.progress import print_states, resumable, share_bar
from diffsim_tools.errors import InputError
from diffsim_tools.runs.driver import Driver
from diffsim_tools.sampling.equilibrium import Goal
from diffsim_tools.workflows.free_energy import find_free_energy

HELP = """Free energies from a trained bias: sample with it, and then take it out by reweighting.

Writes free_energy.json, surface.png, surface.csv and samples.npz into the run's folder. If it is
interrupted or spends its budget, the same command goes on where it stopped."""


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = Parser("diffsim free-energy", HELP)
    parser.add_argument("run", type=Path, help="the folder of a training run")
    text = "in kelvin (default: the run's, or that of its launch if hotter)"
    parser.number("--temperature", float, 1, 5000, text, metavar="K")
    text = "one or two descriptors for the surface, by name or by number from 1"
    parser.add_argument("--over", nargs="+", metavar="NAME", help=text)
    text = "the product is LOW < NAME < HIGH, in Å, rad or as in -80deg (default: around its well)"
    parser.add_argument("--basin", nargs=3, metavar=("NAME", "LOW", "HIGH"), help=text)
    text = "the standard error to reach, in kcal/mol (default: 0.05)"
    parser.number("--tolerance", float, 1e-4, 10, text, default=0.05)
    parser.number("--budget", float, 1000, 1e15, "force evaluations to spend at most", metavar="N")
    parser.number("--steps", int, 1, 10**8, "sample for this many steps, whatever the error")
    parser.number("--ladders", int, 4, 4096, "independent walkers, or copies of replica exchange")
    parser.number(
        "--time-step", float, 0.01, 100, "in fs (default: a stable one; 4 for a molecule)"
    )
    parser.calculator_flag()
    parser.seed_flag()
    parser.machine_flags()
    options = parser.parse_args(argv)
    machine_of(options)
    options.over, options.seed = options.over or (), options.seed or 0
    return options


def main(argv: Sequence[str] | None) -> None:
    arguments = vars(parse(argv))
    folder = arguments.pop("run")
    with share_bar("of the budget") as bar, resumable():

        def watch(driver: Driver, goal: Goal, found: FreeEnergy | None) -> None:
            if found and found.delta_f is not None:
                bar.set_postfix_str(f"{found.delta_f:.2f} ± {found.delta_f_error:.2f}", False)
            steps = getattr(driver.stages[-1], "steps", 0)
            done = steps / goal.steps if goal.steps else driver.evaluations / goal.budget
            bar.update(min(done, 1) - bar.n)

        try:
            found = find_free_energy(folder, **arguments, watch=watch)
        except BlowUp as error:
            raise InputError(
                f"{error}, in shorter steps too; lower --time-step or --temperature"
            ) from error

    from diffsim_tools.figures.surfaces import draw_surface  # workers need not load Matplotlib

    result = json.loads((folder / "free_energy.json").read_text(encoding="utf-8"))
    draw_surface(found, result["temperature"], folder / "surface.png")
    _report(result, folder)


def _report(r: dict[str, Any], folder: Path) -> None:
    if r["reliable"]:
        low, high = r["delta_f_interval"]
        print(
            f"ΔF (product − reactant) = {r['delta_f']:.3f} ± {r['delta_f_error']:.3f} kcal/mol at "
            f"{r['temperature']:g} K; 95% interval {low:.3f} to {high:.3f}\nBasins: {r['basins']}"
        )
        if (share := r["share_in_neither"]) >= 0.01:
            print(f"Other basins hold {share:.0%} of the population, and count for neither side")
        print_states(r)
        if left_out := r["surface_leaves_out"]:
            print(f"The surface leaves out {len(left_out)} of the descriptors that must change")
        if r["barrier_forward"] is None and not left_out:
            print("On this surface the wells coincide, or no sampled path joins them")
        elif r["barrier_forward"] is not None:
            forward, backward = r["barrier_forward"], r["barrier_backward"]
            print(f"Height of the profile: {forward:.1f} kcal/mol forward, {backward:.1f} back")
        print(f"For ΔG‡, which can be far higher: diffsim rate {shlex.quote(str(folder))}")
    for warning in r["warnings"]:
        print(f"Warning: sampling is too poor for a number; {in_flags(warning)}")
    print(
        f"{r['effective_samples']:.0f} effective samples in {r['frames']} frames, after discarding "
        f"the first {r['discarded_share']:.0%}; {r['crossings']} crossings under the bias"
    )
    if rates := r["swap_rates"]:
        print(
            f"Replica exchange among {len(rates) + 1} Hamiltonians, with swap rates of "
            f"{min(rates):.0%} to {max(rates):.0%} and {r['round_trips']} round trips"
        )
    if r["failed_forces"]:
        print(f"The forces failed {r['failed_forces']} times; each sent a walker back one frame")
    print(f"{r['force_evaluations']:.1e} force evaluations. Results are in {folder}")
