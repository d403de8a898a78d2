"""Worker processes that can be killed at any moment.

The standard library's pools send all results down one pipe, whose writing end the parent also
holds. A worker that dies halfway through a result leaves them waiting for the rest for ever. Here
each worker has a pipe of its own, so its death is the end of that pipe, and is seen at once. The
parent starts no thread and takes no lock that a Ctrl-C could leave stuck.
"""

import multiprocessing
import os
import pickle
import signal
import threading
import time
import traceback
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import BrokenExecutor
from contextlib import contextmanager, suppress
from multiprocessing import resource_tracker
from multiprocessing.connection import wait
from typing import Any

Replies = dict[int, bytes]  # to the items of one call of `map`, by their index


class Workers:
    def __init__(self) -> None:
        self.processes: list[Any] = []
        self.pipes: list[Any] = []
        self.busy: dict[Any, tuple[Replies, int]] = {}  # where each pipe's next reply belongs

    def start(self, count: int) -> None:
        spawn = multiprocessing.get_context("spawn")  # CUDA does not survive a fork
        for _ in range(count):
            ours, theirs = spawn.Pipe()
            with theirs, _interrupts_held():
                process = spawn.Process(target=_serve, args=(theirs,))
                process.start()
                self.processes.append(process)
                self.pipes.append(ours)

    def map(self, task: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
        """Like the built-in: lazy, in order, and a task's error is raised in its turn."""
        work, sent = list(items), 0
        replies: Replies = {}
        for index in range(len(work)):
            while True:
                for pipe in self.pipes:
                    if pipe not in self.busy and sent < len(work):
                        self._send(pipe, pickle.dumps((task, work[sent])))
                        self.busy[pipe], sent = (replies, sent), sent + 1
                if index in replies:
                    break
                self._receive()
            result, trace = pickle.loads(replies.pop(index))
            if trace:
                raise result from RuntimeError(f"in a worker:\n{trace}")
            yield result

    def _send(self, pipe: Any, message: bytes) -> None:
        try:
            pipe.send_bytes(message)
        except OSError as error:
            raise BrokenExecutor("a worker died") from error

    def _receive(self) -> None:
        pipe: Any
        for pipe in wait(self.pipes):  # the idle ones too: all they can tell us is that they died
            try:
                reply = pipe.recv_bytes()
            except (EOFError, OSError) as error:
                raise BrokenExecutor("a worker died") from error
            replies, index = self.busy.pop(pipe)
            replies[index] = reply

    def stop(self, patience: float) -> None:
        """Give the workers `patience` seconds to leave by themselves, then kill them."""
        with _interrupts_held():
            deadline = time.monotonic() + patience
            for pipe in self.pipes:
                pipe.close()
            for process in self.processes:
                process.join(max(0, deadline - time.monotonic()))
                process.kill()
            for process in self.processes:
                process.join()


@contextmanager
def worker_processes(count: int) -> Iterator[Workers]:
    workers, patience = Workers(), 0.0  # after an error, nobody wants their work
    try:
        workers.start(count)
        yield workers
        patience = 1.0
    finally:
        workers.stop(patience)


@contextmanager
def _interrupts_held() -> Iterator[None]:
    """Answer a Ctrl-C only after this block. A process that starts in it never hears one."""
    if os.name != "posix" or threading.current_thread() is not threading.main_thread():
        yield
        return
    resource_tracker.ensure_running()  # now, since starting it would lift the mask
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


def _serve(pipe: Any) -> None:
    """A worker's life: answer each task, until the parent closes the pipe."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C reaches us all, but the parent answers
    threading.Thread(target=_follow_parent, daemon=True).start()
    with suppress(EOFError, OSError):
        while True:
            pipe.send_bytes(_answer(pipe.recv_bytes()))


def _answer(message: bytes) -> bytes:
    """(result, None), or (error, its traceback)."""
    try:
        task, item = pickle.loads(message)
        return pickle.dumps((task(item), None))
    except Exception as error:
        trace = traceback.format_exc()
        try:
            pickle.loads(reply := pickle.dumps((error, trace)))
        except Exception:  # not every library's errors survive the journey
            reply = pickle.dumps((RuntimeError(repr(error)), trace))
        return reply


def _follow_parent() -> None:
    """A killed parent cannot stop its workers."""
    parent = multiprocessing.parent_process()
    assert parent is not None
    parent.join()
    os._exit(1)
