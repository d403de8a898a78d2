"""What the commands that sample have in common: a progress bar, and their table of states."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from diffsim_tools.cli.guard import Bar


def share_bar(of_what: str) -> Bar:
    """From 0 to 1."""
    return Bar(
        total=1.0, bar_format=f"{{percentage:3.0f}}%|{{bar}}| {of_what} [{{elapsed}}{{postfix}}]"
    )


@contextmanager
def resumable() -> Iterator[None]:
    try:
        yield
    except KeyboardInterrupt as error:
        error.add_note("repeat the command to go on")
        raise


def print_states(result: dict[str, Any]) -> None:
    """From free_energy.json or rate.json. Only descriptors that tell states apart are shown."""
    if not (rows := result["states"]):
        return
    shown = sorted({n for row in rows for n in row["differs_from_reactant_in"]})
    angles = result["units"]["descriptors"] == "rad"
    print(f"States, with F in kcal/mol and descriptors in {'degrees' if angles else 'Å'}:")
    for n in shown:
        print(f"  ξ{n + 1} is {result['labels'][n]}")
    names = "".join(f"{f'ξ{n + 1}':>7}" for n in shown)
    print(f"  state  population        F       {names}  side of ΔF")
    for row in rows:
        values = (row["descriptors"][n] for n in shown)
        place = "".join(f"{math.degrees(v):7.0f}" if angles else f"{v:7.2f}" for v in values)
        amounts = "seldom sampled"
        if row["population"] is not None:
            energy = f"{row['free_energy']:9.2f} ± {row['free_energy_error']:.2f}"
            amounts = f"{row['population']:10.3g}{energy}"
        well = f" (has the {row['well']}'s well)" if row["well"] else ""
        print(f"  {row['state']:5d}  {amounts:>26}{place}  {row['side']}{well}")
