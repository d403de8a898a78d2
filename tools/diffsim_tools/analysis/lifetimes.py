"""What a barrier means at the bench: a half-life, and whether two forms can be kept apart."""

import math
from typing import Any

from diffsim_tools.analysis.rates import eyring
from langevin import KB

SECONDS = {"fs": 1e-15, "ps": 1e-12, "ns": 1e-9, "µs": 1e-6, "ms": 1e-3, "s": 1, "minutes": 60}
SECONDS |= {"hours": 3600, "days": 86_400, "years": 31_557_600}
DOUBT = 3.0  # kcal/mol by which even a refined barrier may well be off
# Of a motion, the best first. A height is that of a saddle's energy, with no entropy.
ESTIMATES = "refined_barrier", "refined_height", "barrier", "height"


def duration(seconds: float) -> str:
    """In the largest unit that it fills."""
    rounded = {name: float(f"{seconds / length:.2g}") for name, length in SECONDS.items()}
    unit = ["fs", *(name for name, value in rounded.items() if value >= 1)][-1]
    return f"{rounded[unit]:.4g} {unit}"


def laplante_class(barrier: float) -> int:
    """After LaPlante and others (ChemMedChem 6, 505, 2011)."""
    return 1 if barrier < 20 else 2 if barrier <= 30 else 3


def best_estimate(motion: dict[str, Any]) -> float:
    return next(motion[name] for name in ESTIMATES if motion[name] is not None)


def lifetime(motion: dict[str, Any], temperature: float, racemises: bool) -> dict[str, Any]:
    """Each turn of one molecule also cancels another's rotation of light, so a sample racemises at
    twice the rate. No rate is made from a saddle's height alone."""
    barrier = best_estimate(motion)
    rate = math.exp((eyring(0, temperature) - barrier) / (KB * temperature))
    known = motion["barrier"] is not None and rate > 1e-300
    return {
        "rate": rate if known else None,
        "half_life": math.log(2) / rate / (1 + racemises) if known else None,
        "half_life_of": "racemisation" if racemises else "turn",
        "laplante_class": laplante_class(barrier),
    }


def verdict(motions: list[dict[str, Any]]) -> str:
    """One compound or two? A form that lies higher lasts only as long as its own way back. A
    mirror image lies no higher, whichever of its conformers the motion first led to."""
    if not motions:
        return "One compound: it has no slow motion."
    parting = [motion for motion in motions if not motion["exchange"]]
    if not parting:
        return "One compound: its slow motions only exchange like atoms."
    lasting = [
        best_estimate(m) - max(m["product_energy"], 0) * (m["half_life_of"] != "racemisation")
        for m in parting
    ]
    barrier, slowest = max(zip(lasting, parting, strict=True), key=lambda pair: pair[0])
    text = (
        "One compound: its conformers interconvert too fast to be separated (class 1).",
        f"Two forms that interconvert slowly, over the {slowest['label']} (class 2).",
        f"Two compounds that stay apart, parted by the {slowest['label']} (class 3).",
    )[laplante_class(barrier) - 1]
    if laplante_class(barrier - DOUBT) != laplante_class(barrier + DOUBT):
        text += " The next class is within the error."
    return text + " This rests on a saddle's height alone." * (slowest["barrier"] is None)
