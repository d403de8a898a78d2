"""Stop one small run again and again, and compare it with an unbroken run. Linux only.

    python tools/scripts/interruptions.py --times 100

Each stop is a Ctrl-C or a killed worker, at a random moment, and must end the command within five
seconds. The next command resumes what it left, so a fault in any of them shows in the end.
"""

import argparse
import contextlib
import os
import random
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from diffsim_tools.workflows.checkpoint import load_checkpoint

# Short epochs, whose results are still too large to cross a pipe in one piece.
TRAIN = [sys.executable, "-m", "diffsim_tools", "example", "mb2d", "--one-update"]
TRAIN += "--replicas 160 --steps 200 --evaluation-replicas 2 --evaluation-steps 10".split()
STATUS = {"Ctrl-C": 130, "killed worker": 1, "killed parent": -signal.SIGKILL}
PATIENCE = 5.0  # seconds


def workers_of(pid: int) -> list[int]:
    children = Path(f"/proc/{pid}/task/{pid}/children").read_bytes().split()
    return [
        int(n) for n in children if b"spawn_main" in Path(f"/proc/{int(n)}/cmdline").read_bytes()
    ]


def stop_once(folder: Path, how: str, starting: bool, delay: float) -> float:
    """Stop a run `delay` seconds after its workers appear (if `starting`) or after an epoch.

    Returns the seconds until it has ended, workers and all.
    """
    checkpoint = folder / "checkpoint.npz"
    flags = ["--out", str(folder), "--epochs", "999999", "--workers", "2"]
    with subprocess.Popen(
        [*TRAIN, *flags, *(["--resume"] if checkpoint.exists() else [])],
        stderr=subprocess.PIPE,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # `&` would ignore it
    ) as process:
        try:
            while process.poll() is None and not workers_of(process.pid):
                time.sleep(0.01)
            assert process.poll() is None, process.communicate()[1].decode()
            saved = checkpoint.stat().st_mtime_ns
            while not starting and process.poll() is None:
                if checkpoint.stat().st_mtime_ns != saved:
                    break
                time.sleep(0.01)
            time.sleep(delay)
            if how == "Ctrl-C":
                os.killpg(process.pid, signal.SIGINT)
            elif how == "killed worker":
                os.kill(workers_of(process.pid)[-1], signal.SIGKILL)
            else:
                process.kill()
            stopped = time.perf_counter()
            # A worker that lived on would hold the pipe open.
            errors = process.communicate(timeout=PATIENCE)[1].decode()
        except BaseException:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
            raise
    assert process.returncode == STATUS[how] and "Traceback" not in errors, errors
    assert how == "killed parent" or "--resume" in errors, errors
    return time.perf_counter() - stopped


def assert_same_run(a: Path, b: Path) -> None:
    first, second = load_checkpoint(a), load_checkpoint(b)
    assert np.array_equal(first.bias.f.theta, second.bias.f.theta)
    for one, other in zip(first.progress.history, second.progress.history, strict=True):
        assert {**one, "seconds": 0} == {**other, "seconds": 0}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--times", type=int, default=100, help="stops of each kind (default: 100)")
    times, rng = parser.parse_args().times, random.Random(0)
    with tempfile.TemporaryDirectory() as scratch:
        broken, unbroken = Path(scratch, "broken"), Path(scratch, "unbroken")
        for how in "Ctrl-C", "killed worker":
            seconds = [
                stop_once(broken, how, n % 4 == 3, rng.uniform(0, 0.2)) for n in range(times)
            ]
            print(
                f"{how}: {times} stops, of which the slowest took {max(seconds):.2f} s", flush=True
            )
        epochs = len(load_checkpoint(broken).progress.history) + 1
        for folder, *flags in (broken, "--resume"), (unbroken,):
            flags += ["--out", str(folder), "--epochs", str(epochs), "--workers", "1"]
            subprocess.run([*TRAIN, *map(str, flags)], check=True, capture_output=True)
        assert_same_run(broken, unbroken)
        print(f"After {epochs} epochs, the run equals an unbroken one bit for bit")


if __name__ == "__main__":
    main()
