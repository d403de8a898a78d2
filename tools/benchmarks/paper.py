"""The paper's examples, as a student runs them: python tools/benchmarks/paper.py"""

import io
import re
import sys
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any
from unittest.mock import patch

from jobs import Found, run_cases, table

from diffsim_examples import alanine, mb2d, mb5d

# The script and its flags, then the paper's own success in % and its force evaluations.
EXAMPLES: dict[str, tuple[Any, list[str], str, str]] = {
    "mb2d": (mb2d, [], "not given", "3.6e8"),
    "mb2d-paper": (mb2d, ["--paper"], "not given", "3.6e8"),
    "mb5d": (mb5d, [], "65", "7.9e8"),
    "alanine": (alanine, [], "almost 80", "1.8e9"),
}


def run(name: str, out: Path) -> Found:
    script, flags, *_ = EXAMPLES[name]
    epochs: list[dict[str, float]] = []
    sys.argv[1:] = [*flags, "--out", str(out)]
    with patch.object(script.helpers, "print_epoch", epochs.append):
        with redirect_stdout(io.StringIO()) as printed:
            script.main()
    return {"printed": printed.getvalue(), "cost": sum(e["force_evaluations"] for e in epochs)}


def row(name: str, found: Found) -> list[str]:
    _, flags, *published = EXAMPLES[name]
    unbiased, biased = re.findall(r"success (\S+)% forward, (\S+)%", found["printed"])
    return [
        f"`{' '.join([name.split('-')[0] + '.py', *flags])}`",
        " / ".join(biased),
        " / ".join(unbiased),
        f"{found['cost']:.1e}".replace("e+0", "e"),
        f"{found['seconds']:.0f}",
        "".join(re.findall(r"rank correlation (\S+)", found["printed"])),
        *published,
    ]


def report(ended: dict[str, Found]) -> None:
    heading = ["`python examples/`", "Success, %", "Without the bias, %", "Force evaluations"]
    heading += ["CPU seconds", "VAE rank correlation", "The paper's success, %", "Its evaluations"]
    table(heading, [row(*each) for each in ended.items()])


if __name__ == "__main__":
    run_cases(__doc__, list(EXAMPLES), run, report, quick=list(EXAMPLES))
