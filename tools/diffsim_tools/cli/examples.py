"""`diffsim example`: the paper's examples with run folders, workers and every training flag.

The systems, biases and settings are those of examples/, which is the package `diffsim_examples`.
"""

import argparse
import importlib
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from coordinate import learn_coordinate
from diffsim_examples import adjoints, alanine, brachistochrone, mb2d, mb5d, minimal, pictures
from diffsim_examples.example_helpers import Plane, draw_coordinate
from diffsim_tools.case import Case
from diffsim_tools.cli.commands import choose
from diffsim_tools.cli.options import Parser, training_options, training_parser
from diffsim_tools.cli.training import train_example
from diffsim_tools.figures.maps import save
from diffsim_tools.molecules.molecule import alanine_dipeptide
from diffsim_tools.runs.files import write_json
from diffsim_tools.runs.folders import choose_folder, clear
from diffsim_tools.runs.workers import Machine
from diffsim_tools.workflows.result import Result


def _training_flags(name: str, doc: str | None, argv: Sequence[str]) -> argparse.Namespace:
    parser = training_parser(f"diffsim example {name}", doc)
    parser.switch("--paper", "the paper's loss, sizes and epochs")
    parser.switch("--paper-bias", "only the paper's size of bias, trained with our settings")
    return training_options(name, parser.parse_args(argv))


def _temperature(options: argparse.Namespace) -> dict[str, float]:
    """The keyword for an example's `build`, or none, to leave it the paper's."""
    return {"temperature": options.temperature} if options.temperature else {}


def _mb2d(argv: Sequence[str]) -> None:
    options = _training_flags("mb2d", mb2d.__doc__, argv)
    system, bias = mb2d.build(options.seed, **_temperature(options))
    case = Case("mb2d", system, ("x", "y"), mb2d.PLANE.columns, mb2d.STEPS)
    result = train_example(case, bias, mb2d.PAPER if options.paper else mb2d.OURS, options)
    report_coordinate(result, mb2d.PLANE)


def _mb5d(argv: Sequence[str]) -> None:
    options = _training_flags("mb5d", mb5d.__doc__, argv)
    paper_bias = bool(options.paper or options.paper_bias)
    system, bias = mb5d.build(options.seed, paper_bias, **_temperature(options))
    case = Case("mb5d", system, ("x1", "x2", "x3", "x4", "x5"), mb5d.PLANE.columns, mb5d.STEPS)
    result = train_example(case, bias, mb5d.PAPER if options.paper else mb5d.OURS, options)
    report_coordinate(result, mb5d.PLANE)


def _alanine(argv: Sequence[str]) -> None:
    options = _training_flags("alanine", alanine.__doc__, argv)
    paper_bias = bool(options.paper or options.paper_bias)
    system, bias = alanine.build(options.seed, paper_bias, **_temperature(options))
    labels, molecule = tuple(alanine.DIHEDRALS), alanine_dipeptide()[0]
    case = Case("alanine", system, labels, alanine.PLANE.columns, alanine.STEPS, molecule)
    if options.paper:
        settings, dynamics = alanine.PAPER, None
    else:
        settings, dynamics = alanine.OURS, alanine.with_equal_masses(system).dynamics
    train_example(case, bias, settings, options, dynamics)


def report_coordinate(result: Result, plane: Plane) -> None:
    """Learn a coordinate from a finished Müller–Brown run with the VAE, then print and draw it."""
    run, paths = result.run, np.concatenate([side.xi for side in result.biased])
    try:
        found = learn_coordinate(paths, plane.columns, run.settings.seed)
    except ValueError as error:
        return print(f"No VAE coordinate, as {error}; raise --evaluation-steps")
    result.summary["vae_rank_correlation"] = found.correlation
    result.save_summary()
    print(f"VAE coordinate: rank correlation {found.correlation:.3f} with the minimum-energy path")
    save(draw_coordinate(run.case.system, plane, run.bias, found), run.folder / "coordinate.png")


def _adjoints(argv: Sequence[str]) -> None:
    parser = Parser("diffsim example adjoints", adjoints.__doc__)
    parser.output_flags()
    parser.number("--seeds", int, 1, 100, "runs at each learning rate (default: %(default)s)")
    parser.number("--epochs", int, 1, 1000, "of each run (default: %(default)s)")
    parser.number("--workers", int, 1, 10**6, "processes (default: one for each core)")
    parser.set_defaults(seed=0, seeds=adjoints.SEEDS, epochs=adjoints.EPOCHS)
    options = parser.parse_args(argv)
    folder = choose_folder("adjoints", options.out, options.overwrite)

    system, seeds = adjoints.build(options.seed), range(options.seed, options.seed + options.seeds)
    with Machine(options.workers).pool(4 * options.seeds) as map:
        batching, summary = adjoints.compare_updates(system, seeds, options.epochs, map)
    clear(folder, options.overwrite)
    save(adjoints.compare_adjoints(system, options.seed), folder / "adjoints.png")
    save(batching, folder / "batching.png")
    write_json(folder / "summary.json", summary)
    print(f"Results are in {folder}")


def _brachistochrone(argv: Sequence[str]) -> None:
    parser = Parser("diffsim example brachistochrone", brachistochrone.__doc__)
    parser.output_flags()
    options = parser.parse_args(argv)
    folder = choose_folder("brachistochrone", options.out, options.overwrite)

    time, slope = brachistochrone.optimise(options.seed or 0)
    clear(folder, options.overwrite)
    save(brachistochrone.draw_path(slope), folder / "brachistochrone.png")
    summary = {"time": time, "exact_time": brachistochrone.EXACT, "g": brachistochrone.G}
    write_json(folder / "summary.json", summary)
    print(f"Results are in {folder}")


def _minimal(argv: Sequence[str]) -> None:
    Parser("diffsim example minimal", minimal.__doc__).parse_args(argv)
    minimal.main()


def _pictures(argv: Sequence[str]) -> None:
    parser = Parser("diffsim example pictures", pictures.__doc__)
    parser.add_argument("--out", type=Path, metavar="DIR", help="default: runs/pictures")
    folder = parser.parse_args(argv).out or Path("runs/pictures")
    folder.mkdir(parents=True, exist_ok=True)
    pictures.draw_pictures(folder)


EXAMPLES: dict[str, Callable[[Sequence[str]], None]] = {
    "minimal": _minimal,
    "mb2d": _mb2d,
    "mb5d": _mb5d,
    "alanine": _alanine,
    "adjoints": _adjoints,
    "brachistochrone": _brachistochrone,
    "pictures": _pictures,
}
TOOLKIT_EXAMPLES = "own_potential", "reaction", "water"  # in tools/examples/, each with a `main`


def main(argv: Sequence[str] | None = None) -> None:
    names = [*EXAMPLES, *TOOLKIT_EXAMPLES]
    name, rest = choose("diffsim example", "Run an example.", names, argv)
    if name in EXAMPLES:
        EXAMPLES[name](rest)
    else:
        importlib.import_module(f"diffsim_tools.examples.{name}").main(rest)
