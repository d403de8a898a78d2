"""Errors as users see them: one line, with the cause and the remedy."""

import functools
import importlib
import io
import sys
from collections.abc import Callable, Sequence
from concurrent.futures import BrokenExecutor
from typing import Any

from diffsim import BlowUp


class InputError(ValueError):
    """Something that the user can mend."""


def brief(error: BaseException) -> str:
    """Another library's message, on one short line."""
    text = " ".join(str(error).replace("==", "").split()) or type(error).__name__
    return text if len(text) <= 160 else text[:160] + "…"


def require(module: str, extra: str) -> Any:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except (ImportError, RuntimeError) as error:
        raise InputError(
            f"this needs {module.split('.')[0]}, which does not import ({brief(error)}); "
            f'in the diffsim checkout, run: pip install -e ".[{extra}]"'
        ) from error


def command(main: Callable[[Sequence[str] | None], None]) -> Callable[..., None]:
    """Make `main` a program: what the user can mend ends it with one line and no traceback."""

    def stop(message: str, error: BaseException, status: int = 1) -> None:
        line = "; ".join([message, *getattr(error, "__notes__", [])])
        print("".join(c if c.isprintable() else " " for c in line), file=sys.stderr)
        sys.exit(status)

    @functools.wraps(main)
    def guarded(argv: Sequence[str] | None = None) -> None:
        if isinstance(sys.stdout, io.TextIOWrapper):  # not every terminal has Greek letters
            sys.stdout.reconfigure(errors="replace")
        try:
            main(argv)
        except InputError as error:
            stop(f"error: {error}", error)
        except BlowUp as error:
            cause = "the likely cause is too high a --learning-rate, --temperature or --delta-tau"
            stop(f"error: {error}; {cause}", error)
        except BrokenExecutor as error:
            stop("error: a worker died, perhaps for lack of memory; try fewer --workers", error)
        except MemoryError as error:
            stop("error: out of memory; use fewer --replicas or --workers", error)
        except OSError as error:
            stop(f"error: {error}; check the path, its permissions and the free space", error)
        except KeyboardInterrupt as error:
            stop("interrupted", error, 130)

    return guarded
