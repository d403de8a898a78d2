"""What makes a function a program: its notes are printed, and its errors take one line."""

import functools
import io
import logging
import re
import sys
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor
from contextlib import contextmanager
from typing import Any

from tqdm import tqdm

from diffsim import BlowUp
from diffsim_tools.errors import InputError


def in_flags(message: str) -> str:
    """A script is told of the argument `learning_rate`, and a command's user of --learning-rate."""
    return re.sub(r"`([a-z][a-z_]+)`", lambda name: "--" + name[1].replace("_", "-"), message)


class Bar(tqdm):
    """A progress bar that waits for some progress, so that an early error has a line to itself."""

    def __init__(self, items: Any = None, **style: Any) -> None:
        super().__init__(items, delay=0.1, **style)

    def refresh(self, nolock: bool = False, lock_args: Any = None) -> None:
        if not nolock or self.last_print_t > self.start_t:  # or a note would draw it too soon
            super().refresh(nolock, lock_args)


class _Printer(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        tqdm.write(in_flags(record.getMessage()), sys.stdout)  # above any progress bar


@contextmanager
def _printing_notes() -> Iterator[None]:
    """What computes never prints. It logs its notes, which a script may show or not."""
    log, printer = logging.getLogger("diffsim_tools"), _Printer()
    before = log.level, log.handlers
    log.setLevel(logging.INFO)
    log.handlers = [printer]
    try:
        yield
    finally:
        log.setLevel(before[0])
        log.handlers = before[1]


def command(main: Callable[[Sequence[str] | None], None]) -> Callable[..., None]:
    """Make `main` a program: what the user can mend ends it with one line and no traceback."""

    def stop(message: str, error: BaseException, status: int = 1) -> None:
        line = in_flags("; ".join([message, *getattr(error, "__notes__", [])]))
        print("".join(c if c.isprintable() else " " for c in line), file=sys.stderr)
        sys.exit(status)

    @functools.wraps(main)
    def guarded(argv: Sequence[str] | None = None) -> None:
        if isinstance(sys.stdout, io.TextIOWrapper):  # not every terminal has Greek letters
            sys.stdout.reconfigure(errors="replace")
        try:
            with _printing_notes():
                main(argv)
        except InputError as error:
            stop(f"error: {error}", error)
        except BlowUp as error:
            cause = "lower the --temperature or, in training, the --learning-rate or --delta-tau"
            stop(f"error: {error}; {cause}", error)
        except BrokenExecutor as error:
            stop("error: a worker died, perhaps for lack of memory; try fewer --workers", error)
        except MemoryError as error:
            stop("error: out of memory; use fewer --replicas or --workers", error)
        except OSError as error:
            stop(f"error: {error}; check the path, its permissions and the free space", error)
        except KeyboardInterrupt as error:
            stop("interrupted", error, 130)
        except Exception as error:  # an interrupted archive raises its own error as it closes
            if not isinstance(error.__context__, KeyboardInterrupt):
                raise
            stop("interrupted", error, 130)

    return guarded
