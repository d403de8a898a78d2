"""A channel's share of the transitions, beside a count: python tools/benchmarks/channels.py"""

import math
import sys
from pathlib import Path

from jobs import table, with_error

from diffsim_tools.workflows.equilibrium import Job
from diffsim_tools.workflows.mechanism import mechanism_of
from diffsim_tools.workflows.shots import ShotSettings

sys.path.append(str(Path(__file__).parents[1] / "scripts"))
from committors import PARTING, three_holes, upper_share_by_counting  # noqa: E402

FRICTION, TILT = 20, 0.6  # 1/ps, and kcal/mol/Å along y


def found(tilt: float) -> str:
    case, bias = three_holes(FRICTION, tilt)
    dynamics = case.system.dynamics
    job, shots = Job(case, dynamics.temperature, 0), ShotSettings(dynamics, effort=0.3)
    upper = [each for each in mechanism_of(job, bias, shots).channels if each.top[1] > PARTING]
    return with_error(upper[0].share, upper[0].share_error) if upper else "missed"


if __name__ == "__main__":
    share, count = upper_share_by_counting(three_holes(FRICTION)[0], 4000, 40_000)
    counted = with_error(share, math.sqrt(share * (1 - share) / count), 3)
    table(("Counted", "Tilted toward it", "Tilted away"), [[counted, found(-TILT), found(TILT)]])
