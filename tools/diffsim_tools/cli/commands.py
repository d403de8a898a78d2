"""The `diffsim` command."""

import argparse
import importlib
from collections.abc import Sequence

from diffsim_tools.cli.guard import command
from diffsim_tools.cli.options import Parser
from diffsim_tools.errors import version_of

COMMANDS = {
    "example": ("diffsim_tools.cli.examples", "run an example, of the paper or of the toolkit"),
    "barriers": ("diffsim_tools.cli.barriers", "from a SMILES to each slow motion and its barrier"),
    "train": ("diffsim_tools.cli.train", "train a bias between two conformers of a molecule"),
    "free-energy": ("diffsim_tools.cli.free_energy", "ΔF, a surface and the long-lived states"),
    "rate": ("diffsim_tools.cli.rate", "rates, half-lives and ΔG‡"),
    "metadynamics": ("diffsim_tools.cli.metadynamics", "the paper's reference surface, to compare"),
    "mechanism": ("diffsim_tools.cli.mechanism", "the coordinate, transition states and channels"),
    "export": ("diffsim_tools.cli.export", "write a trained bias for PLUMED or OpenMM"),
}


def choose(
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
    name, rest = choose("diffsim", text, list(COMMANDS), argv)
    importlib.import_module(COMMANDS[name][0]).main(rest)
