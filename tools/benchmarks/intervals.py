"""Whether error bars hold under the default stopping rules: python tools/benchmarks/intervals.py

Each case is a few seeds, so that little is lost by a stop.
"""

from dataclasses import replace
from pathlib import Path

import numpy as np
from free_energies import BASINS, exact_delta_f
from jobs import Found, run_cases, table
from models import with_barrier
from rates import count, near_the_wells, trained_model
from recipe import inputs, train

from diffsim_tools import estimate_free_energy, estimate_rate, find_bias, find_free_energy

BARRIER = 11  # kT: so high that the error, and not only the least length, ends many of the runs
CASES = ["count", *(f"alanine-{n}" for n in range(12))]
CASES += [f"{kind}-{n}" for n in range(0, 100, 10) for kind in ("rate", "model")]


def outcome(found: object, name: str) -> Found:
    value, error, interval = (vars(found)[name + part] for part in ("", "_error", "_interval"))
    spent = vars(found)["force_evaluations"]
    return {"value": value, "error": error, "interval": interval, "spent": spent}


def run(case: str, out: Path) -> Found:
    if case == "count":
        system, _ = trained_model("three-hole")
        # A shorter step, so that the count has less of the integrator's own error.
        fine = replace(system.dynamics, time_step=system.dynamics.time_step / 4)
        cores = near_the_wells(system, np.asarray, 0.3)
        return count(replace(system, dynamics=fine), cores, 8000, 250_000)
    kind, first = case.split("-")
    seeds = range(int(first), int(first) + 10)
    if kind == "rate":
        system, bias = trained_model("three-hole")
        rates = [estimate_rate(system, bias, seed=seed) for seed in seeds]
        return {d: [outcome(rate, f"rate_{d}") for rate in rates] for d in ("forward", "backward")}
    if kind == "model":
        U = with_barrier("three-hole", BARRIER)
        trained = find_bias(U, U.minima(), seed=seeds[0])
        each = (estimate_free_energy(trained.system, trained.bias, seed=seed) for seed in seeds)
        return {"model": [outcome(found, "delta_f") for found in each]}
    folder = train(inputs(kind, out), out, "--levelling-only", "--seed", first)
    found = find_free_energy(folder, basin=BASINS[kind], seed=seeds[0])
    return {"alanine": [outcome(found, "delta_f")]}


def row(name: str, runs: list[Found], truth: float | None, unit: float) -> list[str]:
    """A result that was withheld counts as a miss."""
    given = [each for each in runs if each["interval"]]
    values, errors = (np.array([each[key] for each in given]) for key in ("value", "error"))
    held = truth and sum(each["interval"][0] < truth < each["interval"][1] for each in given)
    return [
        name,
        str(len(runs)),
        f"{values.mean() / unit:.3f}",
        f"{truth / unit:.3f}" if truth else "",
        str(held) if truth else "",
        f"{values.std(ddof=1) / np.sqrt(np.mean(errors**2)):.2f}",
        f"{np.mean([each['spent'] for each in runs]) / 1e6:.1f}",
    ]


def report(ended: dict[str, Found]) -> None:
    def runs(key: str) -> list[Found]:
        return [each for found in ended.values() for each in found.get(key, [])]

    counted = ended["count"]["counted"] if "count" in ended else [None, None]
    exact = exact_delta_f(with_barrier("three-hole", BARRIER))
    rows = [
        (f"Three-hole ΔF, {BARRIER} k_BT", runs("model"), exact, 1.0),
        ("Three-hole rate forward, 10⁹/s", runs("forward"), counted[0], 1e9),
        ("Three-hole rate backward, 10⁹/s", runs("backward"), counted[1], 1e9),
        ("Alanine ΔF, 0 < φ < 2.3", runs("alanine"), None, 1.0),
    ]
    heading = ["Result", "Seeds", "Mean", "Exact or counted", "95% intervals that hold it"]
    heading += ["Scatter over stated error", "Evaluations, 10⁶"]
    table(heading, [row(*each) for each in rows if len(each[1]) > 1])


if __name__ == "__main__":
    run_cases(__doc__, CASES, run, report, quick=["count", "rate-0", "model-0"])
