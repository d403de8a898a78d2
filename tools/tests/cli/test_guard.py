"""A Ctrl-C ends a command with one line, wherever it lands."""

import signal
import subprocess
import sys
import time

import pytest

from diffsim_tools.cli.guard import command


def in_a_finaliser():
    class Doomed:
        def __del__(self):
            raise KeyboardInterrupt

    Doomed()
    for _ in range(500):
        time.sleep(0.01)


def under_another_error():
    try:
        raise KeyboardInterrupt
    finally:
        raise ValueError("cannot close the archive")


@pytest.mark.parametrize("work", [in_a_finaliser, under_another_error])
def test_no_interrupt_is_lost(work, capsys):
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # `&` would ignore it
    try:
        with pytest.raises(SystemExit) as stop:
            command(lambda argv: work())()
    finally:
        signal.signal(signal.SIGINT, before)
    assert stop.value.code == 130 and capsys.readouterr().err == "interrupted\n"


INTERRUPTED_IMPORT = """
import runpy, signal, sys
signal.signal(signal.SIGINT, signal.default_int_handler)
sys.addaudithook(lambda _, args: args[:1] == ("numpy",) and signal.raise_signal(signal.SIGINT))
runpy.run_module("diffsim_tools", run_name="__main__")
"""


def test_an_interrupt_during_start_up():
    done = subprocess.run(
        [sys.executable, "-c", INTERRUPTED_IMPORT], capture_output=True, text=True
    )
    assert (done.returncode, done.stderr) == (130, "interrupted\n")


def test_a_fault_of_ours_is_not_hidden():
    with pytest.raises(ZeroDivisionError):
        command(lambda argv: 1 / 0)()
