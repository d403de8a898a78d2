"""A user's ASE calculator, of which each worker has a copy in a directory of its own."""

import functools
import multiprocessing
import os
import pickle
import shutil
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


class WorkerCalculator:
    """A calculator, and the pickle of it that workers are sent. The pickle is never saved.

    It is made at once, because many calculators can no longer be pickled after they have run.
    """

    def __init__(self, calculator: Any) -> None:
        self.calculator, self.parts = calculator, parts_of(calculator)
        self.directory = "."  # that it runs in
        self.tested_positions: bytes | None = None  # the first for which it gave forces
        self.pickled: bytes | str
        try:
            self.pickled = pickle.dumps(calculator)
        except Exception as error:  # it may hold anything, and one process needs no pickle
            self.pickled = brief(error)

    @functools.cached_property
    def scratch(self) -> tempfile.TemporaryDirectory[str]:
        """The parent of the workers' directories. It is ours to remove, as they may be killed."""
        return tempfile.TemporaryDirectory(prefix="diffsim-", ignore_cleanup_errors=True)

    def __deepcopy__(self, memo: Any) -> "WorkerCalculator":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        if isinstance(self.pickled, str):
            raise InputError(
                f"the `calculator` cannot be sent to other processes ({self.pickled}); "
                "give one that has not run yet, or set `workers` to 1"
            )
        return _worker_copy, (self.scratch.name, self.pickled, self.tested_positions)


@functools.lru_cache(maxsize=8)
def _worker_copy(scratch: str, pickled: bytes, tested_positions: bytes | None) -> WorkerCalculator:
    copy = WorkerCalculator(pickle.loads(pickled))
    os.makedirs(scratch, exist_ok=True)  # an MPI rank may be on another machine
    copy.tested_positions, copy.directory = tested_positions, tempfile.mkdtemp(dir=scratch)
    _move_in(copy.parts, Path(copy.directory))
    if os.name == "posix" and multiprocessing.parent_process() and os.getpgrp() != os.getpid():
        os.setsid()  # a process group, so that the pool can end the calculator's programs too
    return copy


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
