"""Alanine dipeptide in vacuum (§5.3): β ⇄ C7ax, with five dihedrals that are all treated alike."""

import math
from collections.abc import Sequence

import numpy as np

from bias import Bias, PeriodicNetwork
from descriptors import Dihedrals
from diffsim import Langevin, Settings, System, fit_wells, train
from diffsim_tools.case import Case
from diffsim_tools.cli.guard import command
from diffsim_tools.cli.options import example_options
from diffsim_tools.cli.training import run_folder
from diffsim_tools.molecules.molecule import alanine_dipeptide

DIHEDRALS = {
    "phi": (4, 6, 8, 14),
    "psi": (6, 8, 14, 16),
    "theta1": (1, 4, 6, 8),
    "theta2": (8, 14, 16, 18),
    "methyl": (4, 6, 8, 10),
}


@command
def main(argv: Sequence[str] | None = None) -> None:
    options = example_options("alanine", __doc__, argv)

    molecule, minima = alanine_dipeptide()
    dihedrals = Dihedrals(list(DIHEDRALS.values()), len(molecule.atoms))
    masses, temperature = molecule.masses.repeat(3), options.temperature or 300.0

    # The wells are fitted under high friction, which warms the minima up quickly.
    bath = Langevin(masses, temperature, friction=10.0)
    wells = fit_wells(molecule.potential, bath, minima, dihedrals, steps=3000, seed=options.seed)
    system = System(molecule.potential, Langevin(masses, temperature, friction=0.1), wells)

    if options.paper or options.paper_bias:
        network = PeriodicNetwork(5, 50, math.pi / 10, hidden=[150] * 3, seed=options.seed)
    else:
        network = PeriodicNetwork(5, 16, math.pi / 8, hidden=[32, 32], seed=options.seed)

    if options.paper:
        settings, quick = Settings.paper(steps=10_000, epochs=301), None
    else:
        # A bias depends on positions alone, so it can be trained with other masses. With the mean
        # mass on every atom, steps may be three times as long. The evaluation has the true masses.
        quick = Langevin(
            np.full_like(masses, masses.mean()), temperature, friction=0.3, time_step=3
        )
        settings = Settings(
            steps=1200,
            epochs=60,
            replicas=64,
            forward_after=600,  # only late visits count, lest the bias fling replicas across once
            start_weight=0,  # so short a trajectory cannot be both away and home
            window=130,
            delta_tau=0.5,  # the recursion is stable only if Δτ dt ω² < 2
            force_matching=True,
        )

    case = Case("alanine", system, tuple(DIHEDRALS), plane=(0, 1), steps=10_000, molecule=molecule)
    bias = Bias(network, dihedrals)
    with run_folder(case, bias, settings, options, quick) as run:  # checkpoints and figures
        for epoch in train(run.system, run.bias, run.settings, run.progress, run.map):
            run.record(epoch)


if __name__ == "__main__":
    main()
