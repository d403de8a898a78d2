"""What a barrier means at the bench: a half-life, and whether two forms can be kept apart."""

import math
from typing import Any

from diffsim_tools.analysis.rates import eyring
from langevin import KB

SECONDS = {"fs": 1e-15, "ps": 1e-12, "ns": 1e-9, "µs": 1e-6, "ms": 1e-3, "s": 1, "minutes": 60}
SECONDS |= {"hours": 3600, "days": 86_400, "years": 31_557_600}
ROOM = 300.0  # K
LIMITS = 20.0, 30.0  # kcal/mol between the classes of LaPlante et al. (ChemMedChem 6, 505, 2011)


def duration(seconds: float) -> str:
    """In the largest unit that it fills."""
    rounded = {name: float(f"{seconds / length:.2g}") for name, length in SECONDS.items()}
    unit = ["fs", *(name for name, value in rounded.items() if value >= 1)][-1]
    return f"{rounded[unit]:.4g} {unit}"


def laplante_class(barrier: float) -> int:
    return 1 if barrier < LIMITS[0] else 2 if barrier <= LIMITS[1] else 3


def best_estimate(motion: dict[str, Any]) -> float:
    return motion["barrier" if motion["refined_barrier"] is None else "refined_barrier"]


def rate_over(barrier: float, temperature: float) -> float:
    """Eyring's, and never so small that a float cannot hold its inverse."""
    return math.exp(max((eyring(0, temperature) - barrier) / (KB * temperature), -690))


def lifetime(motion: dict[str, Any], temperature: float) -> dict[str, Any]:
    """Each molecule that inverts also cancels another's optical rotation, so a sample racemises at
    twice the rate."""
    barrier, error = best_estimate(motion), motion["barrier_error"]
    rates = [rate_over(barrier + shift, temperature) for shift in (0, -error, error)]
    lives = [math.log(2) / k / (1 + (motion["half_life_of"] == "racemisation")) for k in rates]
    at_room = barrier + (temperature - ROOM) * motion["entropy"] / 1000
    found = {"rate": rates[0], "half_life": lives[0], "half_life_range": lives[1:]}
    return found | {"laplante_class": laplante_class(at_room)}


def verdict(
    motions: list[dict[str, Any]], temperature: float, left_out: list[str], remedy: str
) -> str:
    """One compound or two? Two forms last as long as the less stable does, and the limits are the
    barriers that give, at this temperature, the half-lives of LaPlante's at room temperature."""
    slow, stable = (
        eyring(0, temperature) + (limit - eyring(0, ROOM)) * temperature / ROOM for limit in LIMITS
    )
    where = "" if temperature == ROOM else f" at {temperature:g} K"
    parting = [m for m in motions if not m["exchange"] and m["refined_barrier"] is not None]
    sure, unsure = [], []
    for m in parting:
        barrier, error = m["reverse_barrier"], m["barrier_error"]
        barrier = min(barrier, m["refined_barrier"])
        # NMR puts an amide's rotation under the first limit, unless it is plainly hindered.
        highest = min(barrier + error, LIMITS[0] if m["kind"] == "amide" else math.inf)
        if barrier - error > slow:
            sure.append((barrier, error, m["label"]))
        elif highest > slow:
            unsure.append((barrier, error, m["label"]))
    if sure:
        barrier, error, label = max(sure)
        doubt = " Within the error, they " * (abs(barrier - stable) < error)
        if barrier > stable:
            text = f"Two compounds that stay apart{where}, separated by the barrier of the {label}."
            return text + (doubt and doubt + "may interconvert slowly.")
        text = f"Two forms that interconvert slowly{where}, over the {label}."
        return text + (doubt and doubt + "may last for years.")
    if left_out:
        return f"Not assessed: {'; '.join(left_out)}."
    if unsure:
        barrier, error, label = max(unsure)
        likely = "two forms that interconvert slowly" if barrier > slow else "one compound"
        return (
            f"Borderline, and more likely {likely}{where}: the {label} holds them apart by "
            f"{barrier:.1f} ± {error:g} kcal/mol, and the limit is {slow:.0f}. {remedy}"
        )
    if not motions:
        return "One compound: it has no slow motion."
    if not parting:
        return "One compound: its slow motions only exchange equivalent atoms."
    forms = "rotamers" if all(m["kind"] == "amide" for m in parting) else "conformers"
    return f"One compound{where}: its {forms} interconvert too fast to be separated."
