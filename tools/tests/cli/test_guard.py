"""A Ctrl-C ends a command with one line."""

import subprocess
import sys

import pytest

from diffsim_tools.cli.guard import command


def plainly():
    raise KeyboardInterrupt


def under_another_error():
    try:
        raise KeyboardInterrupt
    finally:
        raise ValueError("cannot close the archive")


@pytest.mark.parametrize("work", [plainly, under_another_error])
def test_an_interrupt_takes_one_line(work, capsys):
    with pytest.raises(SystemExit) as stop:
        command(lambda argv: work())()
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
