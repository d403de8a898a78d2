"""Every flag and every `print`. Each command is a shell over a function that a script can call."""

import os
import sys
from collections.abc import Sequence


def main(argv: Sequence[str] | None = None) -> None:
    os.environ.setdefault("VECLIB_MAXIMUM_THREADS", "1")  # Apple's BLAS reads it as NumPy loads
    try:
        from diffsim_tools.cli import commands
    except KeyboardInterrupt:  # the guard is among what is being imported
        print("interrupted", file=sys.stderr)
        sys.exit(130)
    commands.main(argv)
