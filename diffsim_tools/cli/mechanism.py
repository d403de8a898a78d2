"""`diffsim mechanism`: the coordinate, the transition states and the channels of a run."""

from collections.abc import Sequence
from pathlib import Path

from diffsim_tools.analysis.mechanism import STAGES
from diffsim_tools.cli.guard import Bar
from diffsim_tools.cli.options import Parser, machine_of
from diffsim_tools.figures.mechanism import draw_mechanism
from diffsim_tools.runs.mechanism import FRICTION, find_mechanism, sentences

HELP = """How the transition happens, from unbiased shots off the paths of a run's bias.

Writes mechanism.json and mechanism.png into the run's folder, with transition_states.pdb for a
molecule or committor.csv for a model potential."""


def main(argv: Sequence[str] | None) -> None:
    parser = Parser("diffsim mechanism", HELP)
    parser.add_argument("run", type=Path, help="the folder of a training run")
    text = "in kelvin (default: the run's, or its launch temperature if that is higher)"
    parser.number("--temperature", float, 1, 5000, text, metavar="K")
    text = f"that the committor is for, in 1/ps (default: {FRICTION:g})"
    parser.number("--friction", float, 0.01, 1000, text, default=FRICTION)
    parser.number("--effort", float, 0.01, 100, "scales the work (default: 1)", default=1.0)
    parser.number("--steps", int, 20, 10**6, "the most 1 fs steps in a shot (default: measured)")
    parser.seed_flag()
    parser.number("--workers", int, 1, 10**6, "processes (default: one for each core, up to 8)")
    parser.switch("--mpi", "use the ranks of `mpiexec python -m mpi4py.futures` as workers")
    parser.set_defaults(backend="numpy")
    options = parser.parse_args(argv)
    machine = machine_of(options)

    shape = "{l_bar}{bar}| {elapsed}{postfix}"
    with Bar(total=len(STAGES), leave=False, bar_format=shape) as bar:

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
            workers=machine.workers,
            mpi=machine.mpi,
            stage=stage,
        )
    draw_mechanism(found, options.run / "mechanism.png")
    print(*sentences(found), f"Results are in {options.run}", sep="\n")
