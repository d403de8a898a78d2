"""`diffsim mechanism`: the coordinate, the transition states and the channels of a run."""

from collections.abc import Sequence

from diffsim_tools.analysis.mechanism_report import sentences
from diffsim_tools.cli.guard import Bar
from diffsim_tools.cli.options import Parser, machine_of
from diffsim_tools.cli.progress import resumable
from diffsim_tools.figures.mechanism import draw_mechanism
from diffsim_tools.sampling.mechanism import STAGES
from diffsim_tools.workflows.mechanism import FRICTION, find_mechanism

HELP = """How the transition happens, from unbiased shots off the paths of a run's bias.

Writes mechanism.json and mechanism.png into the run's folder, with transition_states.pdb for a
molecule or committor.csv for a model potential."""


def main(argv: Sequence[str] | None) -> None:
    parser = Parser("diffsim mechanism", HELP)
    parser.shot_flags(FRICTION)
    parser.number("--effort", float, 0.01, 100, "scales the work (default: 1)", default=1.0)
    options = parser.parse_args(argv)
    machine = machine_of(options)

    shape = "{l_bar}{bar}| {elapsed}{postfix}"
    with Bar(total=len(STAGES), leave=False, bar_format=shape) as bar, resumable():

        def stage(name: str) -> None:
            bar.set_postfix_str(name, refresh=False)
            bar.update(STAGES.index(name) - bar.n)

        found = find_mechanism(
            options.run,
            temperature=options.temperature,
            friction=options.friction,
            effort=options.effort,
            steps=options.steps,
            seed=options.seed or 0,
            calculator=options.calculator,
            workers=machine.workers,
            mpi=machine.mpi,
            stage=stage,
        )
    draw_mechanism(found, options.run / "mechanism.png")
    print(*sentences(found), f"Results are in {options.run}", sep="\n")
