"""What a training command does around its epochs: flags, a progress bar, figures and a report."""

import argparse
import shlex
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import asdict

from tqdm import tqdm

from bias import Bias
from diffsim import BlowUp, Langevin, Settings
from diffsim_tools.case import Case
from diffsim_tools.cli.advice import again, flips, obstacle, shortfall
from diffsim_tools.cli.options import CHANGEABLE, FIXED, with_flags
from diffsim_tools.training.recipe import DIRECTIONS, crossings, spent
from diffsim_tools.workflows.run import Run


def run_folder(
    case: Case,
    bias: Bias,
    settings: Settings,
    options: argparse.Namespace,
    dynamics: Langevin | None = None,
) -> AbstractContextManager[Run]:
    """A run in the folder `options.out`, to train inside a `with`. It is then judged and drawn.

    The flags in `options` override `settings`, and a resumed run keeps its own bias and settings.
    Training uses `dynamics` if they are given; the evaluation never does.
    """
    run = Run.new(options.out, case, bias, settings)
    run.state.dynamics = dynamics
    return shown(Run.resumed(options.out, run.state.inputs) if options.resume else run, options)


@contextmanager
def shown(run: Run, options: argparse.Namespace) -> Iterator[Run]:
    with _begun(run, options):
        with _progress_bar(run):
            yield run
        print(f"Evaluating on {run.judged_replicas} fresh replicas of {run.judged_steps} steps")
        run.judge()

        from diffsim_tools.figures import training  # only now: workers need not load Matplotlib

        training.draw_run(run)
        run.save_summary()
    _report(run, options)


def show_levelling(run: Run, options: argparse.Namespace) -> None:
    with _begun(run, options), _progress_bar(run):
        run.train(abf_only=True)
    print(f"{spent(run.progress):.1e} force evaluations of training, {run.seconds:.0f} s in all")
    if min(ways := crossings(run.history)):
        print(f"Next: diffsim free-energy {shlex.quote(str(run.folder))}")
        print("For transitions or to export the bias for crossing, first train on:")
    else:
        print(
            "Walkers crossed {} times forward and {} backward. ".format(*ways) + obstacle(run.case)
        )
        print("The path loss may yet lead them over:")
    print(f"    {again(run, options)}")


@contextmanager
def _begun(run: Run, options: argparse.Namespace) -> Iterator[None]:
    _apply_flags(run, options)
    with _remedy(run), run.working(options.machine, options.overwrite):
        yield


def _apply_flags(run: Run, options: argparse.Namespace) -> None:
    run.state.settings = settings = with_flags(run.settings, options)
    flags = {**vars(options), **asdict(settings), "temperature": run.system.dynamics.temperature}
    if run.state.recipe:  # with no --epochs it decides for itself, now and when it is resumed
        flags["epochs"] = options.epochs
    run.state.flags = {name: flags.get(name) for name in FIXED + CHANGEABLE}
    run.judged_replicas = options.evaluation_replicas or run.judged_replicas
    run.judged_steps = options.evaluation_steps or max(run.judged_steps, settings.steps)
    run.started = options.started


@contextmanager
def _progress_bar(run: Run) -> Iterator[None]:
    """Over the epochs, or over the budget of a run that stops by itself."""
    recipe = run.state.recipe
    if budget := recipe.budget if recipe and recipe.stops else None:
        text = "{percentage:3.0f}%|{bar}| of the budget [{elapsed}{postfix}]"
        bar = tqdm(total=budget, initial=min(spent(run.progress), budget), bar_format=text)
    else:
        bar = tqdm(total=run.settings.epochs, initial=len(run.history), unit="epoch")

    def show(epoch: dict[str, float]) -> None:
        text = ", ".join(f"{way} {epoch[f'success_{way}']:.0%}" for way in DIRECTIONS)
        if recipe:
            stage = "ABF" if epoch["levelling"] else "path loss"
            text = "{}, crossings {}/{}, {}".format(stage, *crossings(run.history), text)
        if lost := sum(row.get("lost_replicas", 0) for row in run.history):
            text += f", {lost} lost"
        bar.set_postfix_str(text, refresh=False)
        bar.update(min(epoch["force_evaluations"], budget - bar.n) if budget else 1)

    run.on_record = show
    with bar:
        yield


@contextmanager
def _remedy(run: Run) -> Iterator[None]:
    try:
        yield
    except BaseException as error:
        if not run.begun:
            raise
        remedy = f"go on with --resume --out {run.folder}"
        if isinstance(error, BlowUp):  # the same settings would only blow up again
            remedy += " and a low --learning-rate, or start a new run"
        error.add_note(f"the last good bias is kept: {remedy}")
        raise


def _report(run: Run, options: argparse.Namespace) -> None:
    s = run.summary
    print("              success  95% interval  unbiased")
    for direction in DIRECTIONS:
        rate, unbiased = s[f"success_{direction}"], s[f"success_{direction}_unbiased"]
        low, high = s[f"success_{direction}_interval"]
        print(f"{direction:<12}{rate:9.1%}{f'{low:.0%} to {high:.0%}':>14}{unbiased:10.1%}")
    if s["round_trips"] is not None:
        print(f"round trips {s['round_trips']:9.1%}")
    if run.case.isomer:
        count = f"{s['unphysical_replicas']} of {s['evaluation']['replicas']}"
        text = f"{count} replicas flipped a peptide bond or inverted a stereocentre"
        print(text, *flips(run), sep="\n")
    if run.case.molecule and run.case.molecule.engine and run.case.molecule.engine.fallible:
        lost = s["lost_replicas"]
        print(
            f"The forces failed, and a replica was lost, {lost['training']} times in training and "
            f"{lost['evaluation']} in the evaluation"
        )
    weaker, recipe = min(s["success_forward"], s["success_backward"]), run.state.recipe
    if recipe and recipe.stops and weaker < 0.9:
        print(shortfall(run, options, weaker))
    elif weaker < 0.5:
        print("Fewer than half cross: train on with --resume and more --epochs")
    cost = (
        f"{s['force_evaluations']:.1e} force evaluations of training, {s['seconds']:.0f} s in all"
    )
    print(f"{cost}. Results are in {run.folder}")
