"""The shots of a run folder, which a rate and a mechanism share."""

from pathlib import Path
from typing import Any

from bookkeeping import Map
from diffsim import Langevin
from diffsim_tools.analysis.samples import Samples
from diffsim_tools.case import Case
from diffsim_tools.dynamics.propagator import warmth
from diffsim_tools.runs.driver import Driver
from diffsim_tools.runs.records import Journal
from diffsim_tools.sampling.exchange import Exchange
from diffsim_tools.sampling.transition_paths import PathSampler, shooter_for, shooting_budget
from diffsim_tools.states import States

FRICTION = 5.0  # 1/ps: enough for a shot to stay in the well that it falls into


def true_dynamics(case: Case, temperature: float | None, friction: float) -> Langevin:
    run = case.system.dynamics
    temperature = temperature or warmth(run)
    masses = case.molecule.masses.repeat(3) if case.molecule else run.masses
    return Langevin(masses, temperature, friction, time_step=min(run.time_step, 1.0))


def begin_shots(
    case: Case,
    exchange: Exchange,
    samples: Samples,
    states: States,
    dynamics: Langevin,
    effort: float,
    steps: int | None,
    seed: int,
    map: Map = map,
    kept: tuple[Path, list[Any]] | None = None,
) -> PathSampler:
    """Make the survey. Shots are `kept` in a folder, under the identity of their samples."""
    key = [dynamics.friction, effort, steps, seed]
    driver = Driver(map, Journal(kept[0], "shots", [kept[1], *key]) if kept else None)
    budget = shooting_budget(case, effort)
    shooter = shooter_for(case, dynamics, states, budget, steps)
    ladder = exchange.state.hamiltonians
    return PathSampler(samples, ladder, exchange.bias, shooter, budget, not steps, driver, seed)
