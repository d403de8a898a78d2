"""`diffsim metadynamics`: the paper's reference surface (Appendix E), and its Figure 5."""

from collections.abc import Sequence
from pathlib import Path

from diffsim_tools.cli import free_energy
from diffsim_tools.cli.options import Parser
from diffsim_tools.cli.progress import resumable, share_bar
from diffsim_tools.runs.workers import Machine
from diffsim_tools.workflows.metadynamics import comparable_case, compare

HELP = """Well-tempered metadynamics on the two dihedrals of a run's figures, as a reference.

Draws the mean bias, this surface and the reweighted one in metadynamics.png. If the run has no
free energy yet, `diffsim free-energy` is run first."""


def main(argv: Sequence[str] | None) -> None:
    parser = Parser("diffsim metadynamics", HELP)
    parser.add_argument("run", type=Path, help="the folder of a molecule's training run")
    text = "total time of all the walkers (default: the paper's 50)"
    parser.number("--nanoseconds", float, 1, 1000, text, default=50.0)
    parser.seed_flag()
    parser.number("--workers", int, 1, 10**6, "processes (default: two)")
    options = parser.parse_args(argv)
    folder, seed = options.run, options.seed or 0
    comparable_case(folder)
    if not (folder / "samples.npz").exists():
        free_energy.main([str(folder.absolute()), "--seed", str(seed)])
    with share_bar("of the time") as bar, resumable():
        machine = Machine(options.workers)
        found = compare(
            folder, options.nanoseconds, seed, machine, lambda at: bar.update(at - bar.n)
        )

    from diffsim_tools.figures.surfaces import draw_comparison  # workers need not load Matplotlib

    draw_comparison(found, folder / "metadynamics.png")
    result = found.result
    each = " and ".join(f"{value:.3f}" for value in result["delta_f_of_each_run"])
    print(f"Metadynamics: ΔF = {result['delta_f']:.3f} kcal/mol (its two runs: {each})")
    if (rms := result["rms_from_reweighted"]) is not None:
        share = f"{result['share_of_bins_compared']:.0%} of the bins up to 5 kcal/mol"
        print(f"The reweighted surface is {rms:.2f} kcal/mol RMS from it, over {share}")
    print(f"Results are in {folder}")
