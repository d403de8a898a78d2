"""Alanine dipeptide in vacuum (§5.3): β ⇄ C7ax, with five dihedrals that are all treated alike."""

from dataclasses import replace
from math import pi

import example_helpers as helpers  # first, as it puts the top level on the path
import numpy as np

from bias import Bias, PeriodicNetwork
from descriptors import Dihedrals
from diffsim import Langevin, Settings, System, fit_wells, train
from dipeptide import load_alanine
from forcefield import ForceField

DIHEDRALS = {  # their atoms, counted from 0
    "phi": (4, 6, 8, 14),
    "psi": (6, 8, 14, 16),
    "theta1": (1, 4, 6, 8),
    "theta2": (8, 14, 16, 18),
    "methyl": (4, 6, 8, 10),
}
STEPS = 10_000  # the paper's trajectory, on which success is judged
PLANE = helpers.Plane((0, 1), ("φ (rad)", "ψ (rad)"), ((-pi, pi), (-pi, pi)), contours=False)

PAPER = Settings.paper(STEPS, epochs=301)
OURS = Settings(  # under `with_equal_masses`
    steps=1200,
    epochs=60,
    replicas=64,
    forward_after=600,  # only late visits count, lest the bias fling replicas across once
    start_weight=0,  # so short a trajectory cannot be both away and home
    window=130,
    delta_tau=0.5,  # the recursion is stable only if Δτ dt ω² < 2
    force_matching=True,
)


def build(seed: int, paper: bool, temperature: float = 300.0) -> tuple[System, Bias]:
    alanine = load_alanine()
    potential, masses = ForceField(alanine.parameters), alanine.masses.repeat(3)
    dihedrals = Dihedrals(list(DIHEDRALS.values()), len(alanine.atoms))

    # The wells are fitted under high friction, which warms the minima up quickly.
    bath = Langevin(masses, temperature, friction=10.0)
    wells = fit_wells(potential, bath, alanine.minima, dihedrals, steps=3000, seed=seed)
    system = System(potential, Langevin(masses, temperature, friction=0.1), wells)

    if paper:
        network = PeriodicNetwork(5, count=50, sigma=pi / 10, hidden=[150] * 3, seed=seed)
    else:
        network = PeriodicNetwork(5, count=16, sigma=pi / 8, hidden=[32, 32], seed=seed)
    return system, Bias(network, dihedrals)


def with_equal_masses(system: System) -> System:
    """Ours. A bias depends on positions alone, so it can be trained with other masses. With the
    mean mass on every atom, steps may be three times as long."""
    masses = np.full_like(system.dynamics.masses, system.dynamics.masses.mean())
    dynamics = Langevin(masses, system.dynamics.temperature, friction=0.3, time_step=3)
    return replace(system, dynamics=dynamics)


def main() -> None:
    options = helpers.parse_flags("alanine", __doc__, "--seed", "--epochs", "--paper", "--backend")
    settings, out = helpers.with_flags(PAPER if options.paper else OURS, options), options.out
    system, bias = build(options.seed, options.paper)

    history = []
    for epoch in train(system if options.paper else with_equal_masses(system), bias, settings):
        helpers.print_epoch(epoch)
        history.append(epoch)

    before = helpers.evaluate(system, None, settings, STEPS, replicas=100)  # with the true masses
    after = helpers.evaluate(system, bias, settings, STEPS, replicas=400)

    # Figure 4, and the left of Figure 5
    helpers.save(helpers.draw_training(history, "rad", settings.power), out / "training.png")
    helpers.save(helpers.draw_density(system, PLANE, before, after), out / "density.png")
    helpers.save(helpers.draw_bias(system, PLANE, bias, after), out / "bias.png")


if __name__ == "__main__":
    main()
