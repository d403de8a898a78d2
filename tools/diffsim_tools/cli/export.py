"""`diffsim export`: a trained bias for other programs."""

import re
from collections.abc import Sequence
from pathlib import Path

from diffsim_tools.cli.options import Parser
from diffsim_tools.errors import InputError
from diffsim_tools.export.files import export_openmm, export_plumed

TEXT = """Write a molecule's trained bias for PLUMED or OpenMM, with a reaction's restraints.

biases:
  crossing  drives transitions, but cannot be reweighted: the default
  sampling  flattens the landscape, for free energies

forms for --plumed:
  table    a spline, whose error is printed: the fastest, for up to 3 descriptors
  matrix   exact, for PLUMED 2.10 or later: the default
  scalar   exact, for an older PLUMED too: the slowest

forms for --openmm:
  network  forces within 1e-5: the default
  table    a spline of up to 3 descriptors, whose error is printed"""


def main(argv: Sequence[str] | None) -> None:
    parser = Parser("diffsim export", TEXT)
    parser.add_argument("run", type=Path, help="the folder of a training run")
    program = parser.add_mutually_exclusive_group(required=True)
    program.add_argument("--plumed", type=Path, metavar="FILE", help="write PLUMED input")
    program.add_argument("--openmm", type=Path, metavar="FILE", help="write a Force as XML")
    parser.add_argument("--form", metavar="NAME", help="one of the forms above")
    parser.add_argument(
        "--bias", default="crossing", metavar="NAME", help="one of the biases above"
    )
    text = "the run's atoms in your system, by number from 1, as 301-322 (default: the first)"
    parser.add_argument("--atoms", metavar="LIST", help=text)
    text = "your system as a PDB, mmCIF, prmtop or PSF file, in which to find the molecule"
    parser.add_argument("--topology", type=Path, metavar="FILE", help=text)
    parser.switch("--overwrite", "replace the file even if diffsim did not write it")
    options = parser.parse_args(argv)
    write = export_plumed if options.plumed else export_openmm
    atoms = None if options.atoms is None else _indices(options.atoms)
    which = {"bias": options.bias, "atoms": atoms, "topology": options.topology}
    path = options.plumed or options.openmm
    write(options.run, path, options.form, bool(options.overwrite), **which)


def _indices(numbers: str) -> list[int]:
    """From 0, of numbers and ranges from 1."""
    parts = [re.fullmatch(r"(\d{1,7})(?:-(\d{1,7}))?", part.strip()) for part in numbers.split(",")]
    if not all(parts):
        raise InputError(f"cannot read {numbers!r}; give `atoms` numbers and ranges, as 7,1-6,8-22")
    return [n for part in parts if part for n in range(int(part[1]) - 1, int(part[2] or part[1]))]
