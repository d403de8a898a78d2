"""A user's ASE calculator, whose copy in each worker has files and programs of its own."""

import functools
import multiprocessing
import os
import pickle
import shutil
import signal
import subprocess
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import Any

from diffsim_tools.errors import InputError, brief

LARGEST_COPY = 1_000_000  # bytes: enough for a script, a basis set or a topology


def parts_of(calculator: Any) -> list[Any]:
    """The calculator and all those inside it, as in a sum or under a dispersion correction."""
    parts = [calculator]
    for part in parts:  # which grows
        held = [*getattr(part, "__dict__", {}).values()]
        held.append(getattr(getattr(part, "mixer", None), "calcs", None))
        for value in held:
            for item in value if isinstance(value, list | tuple) else [value]:
                if hasattr(type(item), "get_property") and not any(item is p for p in parts):
                    parts.append(item)
    return parts


class Lent:
    """A worker is sent the calculator as it was when lent, and unpickles that once.

    Many calculators can no longer be pickled after they have run. The pickle is never saved.
    """

    def __init__(self, calculator: Any) -> None:
        self.calculator, self.parts = calculator, parts_of(calculator)
        self.proven: bytes | None = None  # positions for which it has given forces
        self.home: str | None = None  # in a worker, the directory that it runs in
        self.pickled: bytes | str
        try:
            self.pickled = pickle.dumps(calculator)
        except Exception as error:  # it may hold anything, and one process needs no pickle
            self.pickled = brief(error)

    @functools.cached_property
    def scratch(self) -> tempfile.TemporaryDirectory[str]:
        """It holds the workers' directories, and is removed from here, since they may be killed."""
        return tempfile.TemporaryDirectory(prefix="diffsim-", ignore_cleanup_errors=True)

    def __deepcopy__(self, memo: Any) -> "Lent":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        if isinstance(self.pickled, str):
            raise InputError(
                f"the `calculator` cannot be sent to other processes ({self.pickled}); "
                "give one that has not run yet, or set `workers` to 1"
            )
        return _received, (self.scratch.name, self.pickled, self.proven)


@functools.lru_cache(maxsize=8)
def _received(scratch: str, pickled: bytes, proven: bytes | None) -> Lent:
    lent = Lent(pickle.loads(pickled))
    os.makedirs(scratch, exist_ok=True)  # an MPI rank may be on another machine
    lent.proven, lent.home = proven, tempfile.mkdtemp(dir=scratch)
    _move_in(lent.parts, Path(lent.home))
    _end_programs_with_this_worker()
    return lent


def _move_in(parts: list[Any], home: Path) -> None:
    """Let `home` stand for the working directory, and give each part's own a place within it."""
    places = {Path(): home}
    for n, part in enumerate(parts):
        if isinstance(given := getattr(part, "directory", None), str | Path):
            outside = Path(given).is_absolute() or ".." in Path(given).parts
            place = places.setdefault(Path(given), home / (f"directory-{n}" if outside else given))
            if outside:
                part.directory = type(given)(place)
        for key in "perm", "scratch":  # NWChem's further directories
            if key in (getattr(part, "parameters", None) or ()):
                part.parameters[key] = str(home / f"{key}-{n}")
    for source, place in places.items():
        place.mkdir(parents=True, exist_ok=True)
        for file in source.glob("[!.]*"):
            with suppress(OSError):  # if the calculator needs it, its first call will say so
                if file.is_file() and file.stat().st_size <= LARGEST_COPY:
                    shutil.copy(file, place)


@functools.cache
def _end_programs_with_this_worker() -> subprocess.Popen[bytes] | None:
    """A worker ignores Ctrl-C and is killed instead, and the programs that it starts inherit the
    first but not the second. So it leads a process group, in which a shell waits for the end of a
    pipe that the worker alone holds, and then ends the group."""
    deaf = signal.getsignal(signal.SIGINT) == signal.SIG_IGN
    if os.name != "posix" or multiprocessing.parent_process() is None or not deaf:
        return None
    if os.getpgrp() != os.getpid():
        os.setsid()
    script = "trap '' TERM; read _; kill -TERM 0; sleep 1; kill -KILL 0"
    end, quiet = os.pipe()[0], subprocess.DEVNULL
    return subprocess.Popen(["/bin/sh", "-c", script], stdin=end, stdout=quiet, stderr=quiet)
