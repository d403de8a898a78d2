"""What a command adds to a training run: its flags, a progress bar and a report."""

import argparse
import shlex
from dataclasses import asdict
from functools import partial

from tqdm import tqdm

from bias import Bias
from bookkeeping import Progress
from diffsim import Langevin, Settings
from diffsim_tools.case import Case
from diffsim_tools.cli.advice import again, flips, obstacle, shortfall
from diffsim_tools.cli.options import CHANGEABLE, FIXED, with_flags
from diffsim_tools.scripting import complete
from diffsim_tools.training.recipe import DIRECTIONS, crossings, spent
from diffsim_tools.workflows.checkpoint import Checkpoint
from diffsim_tools.workflows.epochs import Epochs
from diffsim_tools.workflows.result import Result, evaluation_settings
from diffsim_tools.workflows.run import Run


def train_example(
    case: Case,
    bias: Bias,
    settings: Settings,
    options: argparse.Namespace,
    dynamics: Langevin | None = None,
) -> Result:
    """Train as the paper does, into the folder `options.out`.

    The flags in `options` override `settings`, and a resumed run keeps its own bias and settings.
    Training uses `dynamics` if they are given; the evaluation never does.
    """
    if options.resume:
        run = Run.resumed(options.out, case.name)
    else:
        run = Run(options.out, case, Checkpoint(bias, settings, Progress(), dynamics=dynamics))
    result = train_and_report(run, options)
    assert result
    return result


def train_and_report(
    run: Run, options: argparse.Namespace, abf_only: bool = False
) -> Result | None:
    _apply_flags(run, options)
    result = complete(
        run,
        options.machine,
        overwrite=options.overwrite,
        abf_only=abf_only,
        evaluation=evaluation_settings(run, options.evaluation_replicas, options.evaluation_steps),
        watch=partial(_with_progress_bar, run),
    )
    if result:
        _report(result, options)
    else:
        _report_abf(run, options)
    return result


def _report_abf(run: Run, options: argparse.Namespace) -> None:
    evaluations, (forward, backward) = spent(run.state.progress), crossings(run.history)
    print(f"{evaluations:.1e} force evaluations of training, {run.seconds:.0f} s in all")
    if forward and backward:
        print(f"Next: diffsim free-energy {shlex.quote(str(run.folder))}")
        print("For transitions or to export the bias for crossing, first train on:")
    else:
        print(
            f"Walkers crossed {forward} times forward and {backward} backward.", obstacle(run.case)
        )
        print("The path loss may yet lead them over:")
    print(f"    {again(run, options)}")


def _apply_flags(run: Run, options: argparse.Namespace) -> None:
    run.state.settings = settings = with_flags(run.settings, options)
    temperature = run.case.system.dynamics.temperature
    flags = {**vars(options), **asdict(settings), "temperature": temperature}
    if run.state.recipe:  # with no --epochs it decides for itself, now and when it is resumed
        flags["epochs"] = options.epochs
    run.state.flags = {name: flags.get(name) for name in FIXED + CHANGEABLE}
    run.started = options.started


def _with_progress_bar(run: Run, epochs: Epochs) -> Epochs:
    """The bar is over the epochs, or over the budget of a run that stops by itself."""
    recipe = run.state.recipe
    if budget := recipe.budget if recipe and recipe.stops else None:
        text = "{percentage:3.0f}%|{bar}| of the budget [{elapsed}{postfix}]"
        bar = tqdm(total=budget, initial=min(spent(run.state.progress), budget), bar_format=text)
    else:
        bar = tqdm(total=run.settings.epochs, initial=len(run.history), unit="epoch")
    with bar:
        for epoch in epochs:
            text = ", ".join(f"{name} {epoch[f'success_{name}']:.0%}" for name in _directions(run))
            if recipe and not run.case.one_way:
                stage = "ABF" if epoch["levelling"] else "path loss"
                text = "{}, crossings {}/{}, {}".format(stage, *crossings(run.history), text)
            if lost := sum(row.get("lost_replicas", 0) for row in run.history):
                text += f", {lost} lost"
            bar.set_postfix_str(text, refresh=False)
            bar.update(min(epoch["force_evaluations"], budget - bar.n) if budget else 1)
            yield epoch


def _directions(run: Run) -> list[str]:
    return ["forward"] if run.case.one_way else [*DIRECTIONS]


def _report(result: Result, options: argparse.Namespace) -> None:
    run, s = result.run, result.summary
    print("              success  95% interval  unbiased")
    for direction in _directions(run):
        rate, unbiased = s[f"success_{direction}"], s[f"success_{direction}_unbiased"]
        low, high = s[f"success_{direction}_interval"]
        print(f"{direction:<12}{rate:9.1%}{f'{low:.0%} to {high:.0%}':>14}{unbiased:10.1%}")
    if s["round_trips"] is not None:
        print(f"round trips {s['round_trips']:9.1%}")
    if (count := s.get("rare_steps", 1)) > 1:
        ps = s["evaluation"]["steps"] * s["settings"]["time_step"] / 1000
        print(f"The path has {count} steps over 8 kT, and a replica had {ps:g} ps to arrive")
    if run.case.one_way:
        print(f"On average, a path comes within an RMSD of {s['rmsd']:.2f} Å of the product")
        if (highest := s["highest_energy"]) is not None:
            print(f"On average, one that arrives peaks {highest:.1f} kcal/mol above the start")
    if run.case.isomer_restraint:
        flipped = f"{s['unphysical_replicas']} of {s['evaluation']['replicas']}"
        text = f"{flipped} replicas flipped a peptide bond or inverted a stereocentre"
        print(text, *flips(result), sep="\n")
    if run.case.molecule and run.case.molecule.engine and run.case.molecule.engine.fallible:
        lost = s["lost_replicas"]
        print(
            f"Replicas lost to failed forces: {lost['training']} in training, and "
            f"{lost['evaluation']} in the evaluation"
        )
    weaker, recipe = min(s[f"success_{name}"] for name in _directions(run)), run.state.recipe
    if recipe and recipe.stops and weaker < 0.9:
        print(shortfall(run, options, weaker))
    elif weaker < 0.5:
        print("Fewer than half cross: train on with --resume and more --epochs")
    cost = (
        f"{s['force_evaluations']:.1e} force evaluations of training, {s['seconds']:.0f} s in all"
    )
    print(f"{cost}. Results are in {run.folder}")
