"""One `map` that runs its tasks in this process, in a pool of processes or on MPI ranks."""

import multiprocessing
import os
import pickle
import signal
import sys
import tempfile
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from bookkeeping import Map

# A library reads these as it loads. threadpoolctl reaches only those that are already loaded, and
# never Apple's Accelerate.
ONE_THREAD = {f"{name}_NUM_THREADS": "1" for name in ("OMP", "OPENBLAS", "MKL", "BLIS")}
ONE_THREAD["VECLIB_MAXIMUM_THREADS"] = "1"
MAX_WINDOWS_WORKERS = 61  # ProcessPoolExecutor refuses more


@dataclass(frozen=True)
class Machine:
    """Where the work is done. It does not change the result, apart from a GPU's own noise."""

    workers: int | None = None  # processes; None for one on each core
    mpi: bool = False
    backend: str = "numpy"

    def count(self, tasks: int) -> int:
        """The number of workers: no more than tasks, and one is enough to feed a GPU."""
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        count = min(tasks, self.workers or (1 if self.backend == "cupy" else cores or 1))
        return min(count, MAX_WINDOWS_WORKERS) if sys.platform == "win32" else count

    def pool(self, tasks: int) -> AbstractContextManager[Map]:
        return parallel_map(self.count(tasks), self.mpi)


@contextmanager
def parallel_map(workers: int, mpi: bool = False) -> Iterator[Map]:
    """A `map` whose results do not depend on who computes them.

    BLAS is held to one thread everywhere: more would fight the workers for the cores, and could
    change the order of its sums.
    """
    with _one_thread():  # worker processes inherit it
        if mpi:
            from mpi4py.futures import MPIPoolExecutor

            executor = MPIPoolExecutor(initializer=_start_rank)
            try:
                yield executor.map
            finally:
                executor.shutdown(cancel_futures=True)
        elif workers <= 1:
            yield map
        else:
            with _process_pool(workers) as pooled:
                yield pooled


@contextmanager
def _one_thread() -> Iterator[None]:
    before = {name: os.environ[name] for name in ONE_THREAD if name in os.environ}
    os.environ.update(ONE_THREAD)
    try:
        with threadpool_limits(1):
            yield
    finally:
        for name in ONE_THREAD:
            os.environ.pop(name, None)
        os.environ.update(before)


def _start_rank() -> None:
    """An MPI rank began before we did, so it inherits nothing."""
    os.environ.update(ONE_THREAD)
    threadpool_limits(1)


@contextmanager
def _process_pool(workers: int) -> Iterator[Map]:
    """The pool's pipes carry only the names of temporary files, which hold the tasks and results.
    It would wait for ever for the rest of a long message from a worker that has been killed."""
    spawn = multiprocessing.get_context("spawn")  # CUDA does not survive a fork
    pool = ProcessPoolExecutor(workers, spawn, _start_worker)

    def pooled(task: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
        files = [_dump((task, item), folder) for item in items]
        with _interrupts_held():  # submitting starts the workers
            futures = [pool.submit(_work, file) for file in files]
        return (_load(future.result()) for future in futures)

    with tempfile.TemporaryDirectory(prefix="diffsim-") as folder:
        try:
            yield pooled
        except BaseException:
            for process in list(pool._processes.values()):  # shutdown would wait for their tasks
                _end_programs(process.pid)
                process.kill()
            raise
        finally:
            pool.shutdown(cancel_futures=True)


def _dump(content: Any, folder: str | Path) -> Path:
    with tempfile.NamedTemporaryFile(dir=folder, delete=False) as file:
        pickle.dump(content, file)
    return Path(file.name)


def _load(file: Path) -> Any:
    content = pickle.loads(file.read_bytes())
    file.unlink()
    return content


def _work(file: Path) -> Path:
    task, item = _load(file)
    return _dump(task(item), file.parent)


def _start_worker() -> None:
    def end_with_parent() -> None:
        multiprocessing.parent_process().join()  # type: ignore[union-attr]
        _end_programs(os.getpid())
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent answers Ctrl-C
    threading.Thread(target=end_with_parent, daemon=True).start()


def _end_programs(worker: Any) -> None:
    """A worker whose calculator may start programs leads a process group: see WorkerCalculator."""
    with suppress(AttributeError, OSError):  # there is no such group
        os.killpg(worker, signal.SIGTERM)


@contextmanager
def _interrupts_held() -> Iterator[None]:
    """Answer a Ctrl-C only after this block. A process that starts in it never hears one."""
    if os.name != "posix" or threading.current_thread() is not threading.main_thread():
        yield
        return
    heard: list[int] = []
    # The mask is what a worker inherits. It covers this thread alone, hence the handler too.
    handler = signal.signal(signal.SIGINT, lambda number, _: heard.append(number))
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        signal.signal(signal.SIGINT, handler)
        if heard:
            signal.raise_signal(signal.SIGINT)
