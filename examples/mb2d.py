"""Müller–Brown in two dimensions (§5.1): train a Gaussian grid until replicas cross both ways."""

import example_helpers as helpers  # first, as it puts the top level on the path
import numpy as np

from bias import Bias, GaussianGrid
from coordinate import learn_coordinate
from diffsim import Langevin, Settings, System, fit_wells, train
from potentials import MuellerBrown

STEPS = 6000  # the paper's trajectory, on which success is judged
PLANE = helpers.Plane((0, 1), ("x (Å)", "y (Å)"))

PAPER = Settings.paper(STEPS, epochs=101)
# Short trajectories ask for quick crossings. The start loss is reported but not trained on: in
# this cold bath a replica can climb back home only if its well is left deep.
OURS = Settings(steps=1500, epochs=50, replicas=512, start_weight=0)


def build(seed: int, temperature: float = 10.0) -> tuple[System, Bias]:
    potential = MuellerBrown()
    # The bath is cold, but replicas are launched warm and lose that heat only slowly.
    dynamics = Langevin(np.full(2, 0.1), temperature, friction=0.1, launch_temperature=300.0)
    wells = fit_wells(potential, dynamics, potential.minima, steps=4200, seed=seed)
    bias = Bias(GaussianGrid(low=-10, high=55, count=50, sigma=3))
    return System(potential, dynamics, wells), bias


def main() -> None:
    options = helpers.parse_flags("mb2d", __doc__, "--seed", "--epochs", "--paper", "--backend")
    settings, out = helpers.with_flags(PAPER if options.paper else OURS, options), options.out
    system, bias = build(options.seed)

    history = []
    for epoch in train(system, bias, settings):
        helpers.print_epoch(epoch)
        history.append(epoch)

    before = helpers.evaluate(system, None, settings, STEPS)
    after = helpers.evaluate(system, bias, settings, STEPS)
    found = learn_coordinate(after, PLANE.columns, options.seed)
    print(f"VAE coordinate: rank correlation {found.correlation:.3f} with the minimum-energy path")

    # Figures 2 and 3
    helpers.save(helpers.draw_training(history, "Å", settings.power), out / "training.png")
    helpers.save(helpers.draw_coordinate(system, PLANE, bias, found), out / "coordinate.png")
    helpers.save(helpers.draw_density(system, PLANE, before, after), out / "density.png")
    helpers.save(helpers.draw_bias(system, PLANE, bias, after), out / "bias.png")


if __name__ == "__main__":
    main()
