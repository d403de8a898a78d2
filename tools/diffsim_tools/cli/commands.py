"""The `diffsim` command."""

import argparse
import importlib
import pkgutil
from collections.abc import Sequence

from diffsim_tools.cli.guard import command
from diffsim_tools.cli.options import Parser
from diffsim_tools.errors import version_of

COMMANDS = {
    "example": (__name__, "run one of the paper's examples"),
    "barriers": ("diffsim_tools.cli.barriers", "from a SMILES to each slow motion and its barrier"),
    "train": ("diffsim_tools.cli.train", "train a bias between two conformers of a molecule"),
    "free-energy": ("diffsim_tools.cli.free_energy", "ΔF, a surface and the long-lived states"),
    "rate": ("diffsim_tools.cli.rate", "rates, half-lives and ΔG‡"),
    "metadynamics": ("diffsim_tools.cli.metadynamics", "the paper's reference surface, to compare"),
    "mechanism": ("diffsim_tools.cli.mechanism", "the coordinate, transition states and channels"),
    "export": ("diffsim_tools.cli.export", "write a trained bias for PLUMED or OpenMM"),
}


def _choose(
    prog: str, text: str, names: list[str], argv: Sequence[str] | None
) -> tuple[str, list[str]]:
    parser = Parser(prog, text)
    parser.add_argument("name", choices=names, metavar="NAME", help="one of " + ", ".join(names))
    rest = parser.add_argument("rest", nargs=argparse.REMAINDER, metavar="...", help="see NAME -h")
    rest.required = False  # argparse would report an empty remainder as missing
    parser.add_argument("--version", action="version", version=f"diffsim {version_of('diffsim')}")
    options = parser.parse_args(argv)
    return options.name, options.rest


@command
def main(argv: Sequence[str] | None = None) -> None:
    text = "Differentiable simulations for enhanced sampling of rare events.\n\n"
    text += "\n".join(f"  {name:<14}{purpose}" for name, (_, purpose) in COMMANDS.items())
    name, rest = _choose("diffsim", text, list(COMMANDS), argv)
    module = COMMANDS[name][0]
    if name == "example":  # the package diffsim_examples is the folder examples/
        folder = importlib.import_module("diffsim_examples").__path__
        names = [found.name for found in pkgutil.iter_modules(folder)]
        name, rest = _choose("diffsim example", "Run one of the paper's examples.", names, rest)
        module = f"diffsim_examples.{name}"
        if name == "minimal":  # it has no flags and imports nothing of ours, so its --help is here
            minimal = importlib.import_module(module)
            Parser("diffsim example minimal", minimal.__doc__).parse_args(rest)
            minimal.main()
            return
    importlib.import_module(module).main(rest)
