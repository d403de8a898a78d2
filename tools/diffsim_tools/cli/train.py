"""`diffsim train`: from two structures of a molecule to a trained bias."""

import argparse
from collections.abc import Sequence
from pathlib import Path

from diffsim_tools.cli.options import training_options, training_parser
from diffsim_tools.cli.training import train_and_report
from diffsim_tools.engines.adapter import EnginePotential
from diffsim_tools.engines.named import FORMS
from diffsim_tools.errors import InputError
from diffsim_tools.molecules.pairs import load_pair
from diffsim_tools.workflows.train import announce, molecule_run

HELP = """Train a bias that carries a small molecule between two structures, both ways or one.

Structures are PDB, mmCIF, SDF, MOL2, XYZ or Amber files, with hydrogens. Training sets itself,
and stops when replicas cross or its budget is spent, unless you give --epochs."""


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = training_parser("diffsim train", HELP)
    parser.add_argument("reactant", type=Path, help="one structure")
    parser.add_argument("product", type=Path, nargs="?", help="the other, unless one file has both")
    text = "which model of each file, or which two of one, counted from 1 (default: the first)"
    parser.number("--models", int, 1, 10**9, text, nargs=2)
    text = "an Amber prmtop or a serialised OpenMM System (default: ff19SB, or else MMFF94s)"
    parser.add_argument("--topology", type=Path, metavar="FILE", help=text)
    parser.add_argument("--solvent", choices=["implicit"], help="water, by OBC2 (default: vacuum)")
    parser.number("--dielectric", float, 1, 1e6, "of another implicit solvent (water's is 78.5)")
    parser.calculator_flag(f"forces that can break bonds: {FORMS}")
    parser.switch("--keep-order", "take one molecule in two atom orders for a reaction")
    parser.number("--charge", int, -99, 99, "in all (default: the file's)")
    parser.number("--multiplicity", int, 1, 99, "2S + 1 (default: the file's, or 1)")
    text = "four atoms to bias, by number from 1 or by name (ALA2:CA); repeat it for each dihedral"
    parser.add_argument("--dihedral", nargs="+", action="append", metavar="ATOM", help=text)
    text = "force evaluations that training may spend (default: 1e7, or less for expensive forces)"
    parser.number("--budget", float, 1000, 1e15, text, metavar="N")
    parser.switch(
        "--levelling-only", "stop after the first stage (ABF), which is all free-energy needs"
    )
    parser.switch(
        "--one-way", "only from the reactant to the product, with the least force and work"
    )
    text = "in ps, within which a replica should arrive (default: 10 for each step over 8 kT)"
    parser.number("--duration", float, 0.1, 1000, text, metavar="PS")
    text = "of the bath, in 1/ps (default: 0.1, or 1 with --one-way)"
    parser.number("--friction", float, 0.01, 1000, text, metavar="F")
    options = training_options("molecule", parser.parse_intermixed_args(argv))
    options.command = ["diffsim", "train", *(argv or [])]
    return options


def main(argv: Sequence[str] | None) -> None:
    options = parse(argv)
    names = "topology models keep_order solvent dielectric calculator charge multiplicity".split()
    choices = {name: getattr(options, name) for name in names}
    molecule, given = load_pair(options.reactant, options.product, **choices)
    if isinstance(U := molecule.potential, EnginePotential) and options.backend == "cupy":
        raise InputError(f"{U.engine.name} runs on the CPU alone; use --backend numpy")
    budget = options.budget and int(options.budget)
    announce(molecule, budget, options.machine, bool(options.one_way))
    run = molecule_run(
        options.out,
        molecule,
        given,
        resume=options.resume,
        dihedral=options.dihedral or [],
        temperature=options.temperature or 300.0,
        seed=options.seed,
        budget=budget,
        calculator=options.calculator,
        one_way=bool(options.one_way),
        duration=options.duration,
        friction=options.friction,
    )
    if recipe := run.state.recipe:
        recipe.stops = options.epochs is None
        if not options.resume and (options.learning_rate or options.one_update or options.exact):
            recipe.in_abf = False  # those flags ask about the paper's training
    train_and_report(run, options, bool(options.levelling_only))
