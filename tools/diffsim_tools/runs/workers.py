"""Run blocks of replicas here, in processes or on MPI ranks, all through one `map`."""

import os
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass

from threadpoolctl import threadpool_limits

from bookkeeping import Map
from diffsim_tools.runs.processes import worker_processes

# A library reads these as it loads. threadpoolctl reaches only those that are already loaded.
ONE_THREAD = {f"{name}_NUM_THREADS": "1" for name in ("OMP", "OPENBLAS", "MKL", "BLIS")}


@dataclass(frozen=True)
class Machine:
    """Where the work is done. It does not change the result, apart from a GPU's own noise."""

    workers: int | None = None  # processes; None for one on each core
    mpi: bool = False
    backend: str = "numpy"

    def count(self, tasks: int) -> int:
        """No more workers than tasks. One process is enough to feed a GPU."""
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        return min(tasks, self.workers or (1 if self.backend == "cupy" else cores or 1))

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
        elif workers == 1:
            yield map
        else:
            with worker_processes(workers) as processes:
                yield processes.map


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
