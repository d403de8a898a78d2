"""The commands whose output the docs show: python tools/benchmarks/illustrations.py"""

import io
import re
from contextlib import redirect_stdout
from pathlib import Path

from jobs import Found, run_cases
from recipe import PAIRS, inputs, train

from diffsim_examples.pictures import draw_pictures
from diffsim_tools.cli import main as diffsim


def run(case: str, out: Path) -> Found:
    folder, alone = out / "run", ["--workers", "1"]
    if case == "pictures":
        draw_pictures(out)
    elif case == "alanine":
        train(inputs(case, out), out)
        for command in "free-energy", "mechanism":
            diffsim([command, str(folder), *alone])
    elif case == "paracetamol":
        train([str(PAIRS / case / f"{end}.sdf") for end in "ab"], out, "--levelling-only")
        with redirect_stdout(io.StringIO()) as printed:
            diffsim(["rate", str(folder), *alone])
        return {"printed": printed.getvalue()}
    else:
        diffsim(["example", case, "--out", str(folder), "--overwrite", *alone])
        if case == "mb2d":
            diffsim(["mechanism", str(folder), *alone])
    return {}


def report(ended: dict[str, Found]) -> None:
    if found := ended.get("paracetamol"):
        (shown,) = re.findall(r"(?s)States, with.*?halfway to equilibrium.*?\n", found["printed"])
        print(f"```text\n{shown}```\n")


if __name__ == "__main__":
    run_cases(__doc__, ["reaction", "alanine", "mb2d", "paracetamol", "pictures"], run, report)
