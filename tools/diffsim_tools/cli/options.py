"""The flags that commands share, and their checks."""

import argparse
import math
import re
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any, NoReturn

from diffsim import Settings
from diffsim_tools.errors import InputError, brief, require
from diffsim_tools.runs.folders import choose_folder
from diffsim_tools.runs.workers import Machine
from diffsim_tools.workflows.checkpoint import load_checkpoint

# A resumed run takes all these flags from its checkpoint, and refuses to change the first kind.
FIXED = "seed replicas steps temperature block paper paper_bias exact one_update delta_tau".split()
CHANGEABLE = "epochs learning_rate evaluation_replicas evaluation_steps".split()


class Parser(argparse.ArgumentParser):
    def __init__(self, prog: str, description: str | None) -> None:
        formatter = argparse.RawDescriptionHelpFormatter
        super().__init__(prog, None, description, formatter_class=formatter, allow_abbrev=False)
        self._negative_number_matcher = re.compile(r"-\.?\d")  # so that -80deg is no flag

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see {self.prog} --help")

    def number(
        self, flag: str, kind: type, low: float, high: float, help: str, **more: Any
    ) -> None:
        metavar = more.pop("metavar", "N" if kind is int else "X")
        self.add_argument(flag, type=_between(kind, low, high), metavar=metavar, help=help, **more)

    def switch(self, flag: str, help: str) -> None:
        self.add_argument(flag, action="store_true", default=None, help=help)

    def output_flags(self) -> None:
        self.add_argument("--out", type=Path, metavar="DIR", help="default: a folder in runs/")
        self.switch("--overwrite", "replace the run that is in that folder")
        self.seed_flag()

    def seed_flag(self) -> None:
        self.number("--seed", int, 0, 2**32, "of all the randomness (default: 0)")

    def calculator_flag(self, help: str = "again, if the run's forces are an ASE one's") -> None:
        self.add_argument("--calculator", metavar="NAME", help=help)

    def shot_flags(self, friction: float) -> None:
        """Of a command that shoots from the frames of a run."""
        self.add_argument("run", type=Path, help="the folder of a training run")
        text = "in kelvin (default: the run's, or its launch temperature if that is higher)"
        self.number("--temperature", float, 1, 5000, text, metavar="K")
        text = f"of the unbiased dynamics, in 1/ps (default: {friction:g})"
        self.number("--friction", float, 0.01, 1000, text, default=friction)
        self.number("--steps", int, 20, 10**6, "the most 1 fs steps in a shot (default: measured)")
        self.seed_flag()
        self.worker_flags("one for each core, up to 8")
        self.calculator_flag()
        self.set_defaults(backend="numpy")

    def worker_flags(self, default: str) -> None:
        self.number("--workers", int, 1, 10**6, f"processes (default: {default})")
        self.switch("--mpi", "use the ranks of `mpiexec python -m mpi4py.futures` as workers")

    def machine_flags(self) -> None:
        self.worker_flags("a core for each block")
        self.add_argument("--backend", choices=["numpy", "cupy"], default="numpy", help="arrays")


def _between(kind: type, low: float, high: float) -> Callable[[str], float]:
    def convert(text: str) -> float:
        try:
            value = kind(text)
        except ValueError:
            value = math.nan
        if not low <= value <= high:
            what = "a whole number" if kind is int else "a number"
            raise argparse.ArgumentTypeError(f"{text!r} is not {what} from {low:g} to {high:g}")
        return value

    return convert


def training_parser(prog: str, description: str | None) -> Parser:
    parser = Parser(prog, description)
    parser.output_flags()
    parser.switch("--resume", "go on with the run in --out (default: the latest)")
    parser.number("--epochs", int, 0, 10**6, "epochs to train in all")
    parser.number("--replicas", int, 2, 10**9, "trajectories an epoch, both directions together")
    parser.number("--steps", int, 1, 10**9, "time steps in each training trajectory")
    parser.number("--temperature", float, 1, 5000, "of the bath, in kelvin", metavar="K")
    parser.number("--learning-rate", float, 1e-30, 1e30, "plain Adam, in place of step control")
    parser.switch("--exact", "use the exact adjoint (Eq. 11), not the partial one (Eq. 15)")
    parser.number("--delta-tau", float, 0.01, 100, "the partial adjoint's Δτ, in time steps")
    parser.switch("--one-update", "one accumulated update an epoch, not mini-batches")
    parser.number(
        "--evaluation-replicas", int, 2, 10**9, "to evaluate on, both directions together"
    )
    parser.number("--evaluation-steps", int, 1, 10**9, "default: the paper's, or --steps if more")
    parser.number("--block", int, 1, 10**9, "the most replicas in one worker's task")
    parser.machine_flags()
    return parser


def training_options(name: str, options: argparse.Namespace) -> argparse.Namespace:
    """Settle the folder, and on --resume fill in the flags that the run began with."""
    if options.resume and options.overwrite:
        raise InputError("--resume keeps a run and --overwrite replaces it; give only one")
    options.machine = machine_of(options)
    options.out = choose_folder(name, options.out, options.overwrite, options.resume)
    if options.resume:
        checkpoint = load_checkpoint(options.out)  # a script's run has settings, and no flags
        stored = checkpoint.flags or vars(checkpoint.settings) | {"epochs": None}
        for flag in FIXED + CHANGEABLE:
            given = getattr(options, flag, None)
            if given is None:
                setattr(options, flag, stored.get(flag))
            elif flag in FIXED and given != stored.get(flag):
                raise InputError(
                    f"{options.out} was trained with --{flag.replace('_', '-')} "
                    f"{'unset' if stored.get(flag) is None else stored[flag]}, and --resume "
                    "cannot change that; leave the flag out, or start a new run"
                )
    options.seed, options.started = options.seed or 0, time.perf_counter()
    return options


def machine_of(options: argparse.Namespace) -> Machine:
    """What the machine flags ask for, once it is known to be there."""
    if options.mpi:
        require("mpi4py.futures", "mpi")
    if options.backend == "cupy":
        _check_gpu(require("cupy", "cuda12"))
    return Machine(options.workers, bool(options.mpi), options.backend)


def _check_gpu(cupy: Any) -> None:
    """Allocating needs only the driver. A kernel, cuRAND and cuBLAS need the CUDA toolkit too."""
    try:
        cupy.zeros(1)
    except RuntimeError as error:
        raise InputError(f"CuPy finds no GPU ({brief(error)}); use --backend numpy") from error
    try:
        x = cupy.random.default_rng(0).random((2, 2))
        float(cupy.exp(x @ x).sum())
    except Exception as error:  # the loader, the compiler and each library have errors of their own
        raise InputError(
            f"CuPy cannot compute on the GPU ({brief(error)}); install the CUDA toolkit, as with "
            'pip install "cupy-cuda12x[ctk]" for CUDA 12, or use --backend numpy'
        ) from error


def with_flags(settings: Settings, options: argparse.Namespace) -> Settings:
    """`settings`, with whatever the flags change."""
    given = {name: value for name, value in vars(options).items() if value is not None}
    changes = {name: given[name] for name in vars(settings) if name in given}
    if options.one_update:
        changes["batch"] = None
    if (options.steps or math.inf) < settings.steps:  # or a loss would ignore every frame
        changes["forward_after"] = min(settings.forward_after, options.steps // 2)
        changes["start_after"] = min(settings.start_after, options.steps * 4 // 5)
    return replace(settings, **changes)
