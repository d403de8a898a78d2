"""Choose a run's folder, and guard it, so that no work is overwritten by accident."""

import itertools
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from diffsim_tools.errors import InputError

RESULTS = ["checkpoint.npz", "bias.npz", "history.csv", "summary.json"]  # any of these marks a run
OF_THE_BIAS = [  # what describes one trained bias, and is wrong of the next
    *("summary.json", "mechanism.json", "mechanism.png", "transition_states.pdb", "committor.csv"),
    *("mechanism.npz", "mechanism-????????.npz"),
]
JOURNALS = "sampling", "windows", "shots", "hills"
DERIVED = [
    *("system.npz", "levelled.npz", "samples.npz", "free_energy.json", "rate.json"),
    *(f"{name}{end}.npz" for name in JOURNALS for end in ("", "-????????")),
    *("metadynamics.json", "metadynamics.png", "surface.png", "surface.csv"),
    *("training.png", "density.png", "bias.png", "coordinate.png", "state_[0-9]*.pdb"),
    *("paths.png", "path.json", "path.pdb", "path.png"),
    *("adjoints.png", "batching.png", "brachistochrone.png"),
    *("transition_forward_[0-9].pdb", "transition_backward_[0-9].pdb"),
]


def holds_run(folder: Path) -> bool:
    return any((folder / name).exists() for name in RESULTS)


def choose_folder(name: str, out: Path | None, overwrite: bool, resume: bool = False) -> Path:
    """`out`, or the next free of runs/NAME, runs/NAME-2, … (the last used, to resume)."""
    if out is None:
        folders = (Path("runs", name if n == 1 else f"{name}-{n}") for n in itertools.count(1))
        out = next(folders)
        while holds_run(out) and not overwrite:
            following = next(folders)
            if resume and not holds_run(following):
                break
            out = following
    if out.exists() and not out.is_dir():
        raise InputError(f"{out} is a file; give `out` a folder")
    # Before any work is done. The lock is taken again once there is something to write.
    nearest = next(folder for folder in (out, *out.absolute().parents) if folder.exists())
    if not (nearest.is_dir() and os.access(nearest, os.W_OK)):
        raise InputError(f"{nearest} is not a folder that can be written to; give another `out`")
    if nearest == out:
        with locked(out):
            pass
    if resume and not (out / "checkpoint.npz").exists():
        raise InputError(f"{out} has no checkpoint to resume; check `out`, or leave out `resume`")
    if not resume:
        _check_free(out, overwrite)
    return out


def _check_free(folder: Path, overwrite: bool) -> None:
    if holds_run(folder) and not overwrite:
        raise InputError(
            f"{folder} already holds a run; give another `out`, or `overwrite` to replace it "
            "(or `resume` to go on training)"
        )


def clear(folder: Path, overwrite: bool) -> None:
    """Make the folder ready for a new run. Files that we did not write stay."""
    _check_free(folder, overwrite)  # again: another run may have begun since it was chosen
    folder.mkdir(parents=True, exist_ok=True)
    if holds_run(folder):
        remove(folder, RESULTS + OF_THE_BIAS + DERIVED)


def remove(folder: Path, patterns: Iterable[str]) -> None:
    for pattern in patterns:
        for path in folder.glob(pattern):
            path.unlink()


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Be the only command that writes here. The system frees the lock when its process dies."""
    if not os.access(folder, os.W_OK):
        raise InputError(f"{folder} cannot be written to; work on a copy of it")
    lock = FileLock(folder / ".lock", blocking=False)
    try:
        lock.acquire()
    except Timeout:
        raise InputError(
            f"another command is writing to {folder}, and holds its .lock; wait for it to end"
        ) from None
    except OSError:  # some network file systems have no locks, and must still be usable
        pass
    try:
        yield
    finally:
        with suppress(OSError):  # Windows removes it on release
            os.unlink(lock.lock_file)
        lock.release()
