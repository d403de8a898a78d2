"""Every flag and every `print`. Each command is a shell over a function that a script can call."""

import os
import signal
import threading
from collections.abc import Sequence


def _leave(*_: object) -> None:
    os.write(2, b"interrupted\n")
    os._exit(130)


def main(argv: Sequence[str] | None = None) -> None:
    """The guard is not there until NumPy is imported, so until then Ctrl-C leaves at once."""
    ours = signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if ours := ours and threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGINT, _leave)
    try:
        from diffsim_tools.cli import commands
    finally:
        if ours:
            signal.signal(signal.SIGINT, signal.default_int_handler)
    commands.main(argv)
