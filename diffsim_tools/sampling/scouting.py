"""Choose the bias under which the mechanism's walkers roam.

The trained bias keeps them to the one or two passes that training found. The levelled bias, once
spread, leads over every pass. But it leads into every side basin too, and the barriers around
those would crowd out the one between the wells.
"""

import logging
from dataclasses import replace

import numpy as np

from bias import Bias
from bookkeeping import Map
from diffsim import BlowUp
from diffsim_tools.case import Case
from diffsim_tools.sampling.equilibrium import block_of, sampling_system
from diffsim_tools.sampling.floor import floored
from diffsim_tools.sampling.shooting import Shooter
from diffsim_tools.sampling.spreading import spread
from diffsim_tools.sampling.states import NEITHER
from langevin import KB
from potentials import Composed

STRAYS = 0.05  # the share of shots that may miss both wells
STEPS = 3000  # in which they should arrive

log = logging.getLogger(__name__)


def scout(
    case: Case, levelled: Bias, shooter: Shooter, evaluations: float, seed: int, map: Map
) -> tuple[Composed | None, int]:
    """The spread bias if it crosses and finds no side basin, and the cost of finding that out."""
    system = sampling_system(case, shooter.dynamics.temperature)
    count = 2 * int(np.clip(evaluations / 12_000, 4, 32))
    sizes = count, int(evaluations), seed, block_of(case, count, 1)
    try:
        done = spread(case, system, levelled, *sizes, "numpy", map)
        if done.crossings < count / 4:
            log.info("Walkers seldom cross under it, so the trained bias is used")
            return None, done.evaluations
        shots = replace(shooter, limit=min(shooter.limit, STEPS)).shoot(done.x, (seed, 0), map)
    except BlowUp:
        log.info("Walkers blew up under it, so the trained bias is used")
        return None, int(evaluations)
    cost = done.evaluations + shots.force_evaluations
    if (shots.outcome >= NEITHER).mean() > STRAYS:
        log.info("It leads into side basins, so the trained bias is used")
        return None, cost
    return floored(done.bias, done.floor, KB * system.dynamics.temperature), cost
