"""Müller–Brown with three springs (§5.2): a network must find the two coordinates that matter."""

import example_helpers as helpers  # first, as it puts the top level on the path
import numpy as np

from bias import Bias, Network
from coordinate import learn_coordinate
from diffsim import Langevin, Settings, System, fit_wells, train
from potentials import MuellerBrown5D

STEPS = 20_000  # the paper's trajectory, on which success is judged
PLANE = helpers.Plane((0, 2), ("x₁ (Å)", "x₃ (Å)"))

PAPER = Settings.paper(STEPS, epochs=66)
# So light a particle swings fast, and needs a short window: see the guide.
OURS = Settings(steps=5000, epochs=50, window=15, forward_after=2000, start_after=2000)


def build(seed: int, paper: bool, temperature: float = 300.0) -> tuple[System, Bias]:
    potential = MuellerBrown5D()
    dynamics = Langevin(np.full(5, 0.01), temperature, friction=1.0)
    wells = fit_wells(potential, dynamics, potential.minima, quantile=0.95, seed=seed)

    # All five inputs are treated alike: centred between the wells, and divided by one scale.
    frames = np.concatenate([well.frames for well in wells])
    hidden = [150] * 4 if paper else [48, 48]
    bias = Bias(Network(frames.mean(axis=0), frames.std(axis=0).max(), hidden, seed))
    return System(potential, dynamics, wells), bias


def main() -> None:
    options = helpers.parse_flags("mb5d", __doc__, "--seed", "--epochs", "--paper", "--backend")
    settings, out = helpers.with_flags(PAPER if options.paper else OURS, options), options.out
    system, bias = build(options.seed, options.paper)

    history = []
    for epoch in train(system, bias, settings):
        helpers.print_epoch(epoch)
        history.append(epoch)

    before = helpers.evaluate(system, None, settings, STEPS)
    after = helpers.evaluate(system, bias, settings, STEPS)
    found = learn_coordinate(after[:, ::2], PLANE.columns, options.seed)
    print(f"VAE coordinate: rank correlation {found.correlation:.3f} with the minimum-energy path")

    # Figure 7
    helpers.save(helpers.draw_training(history, "Å", settings.power), out / "training.png")
    helpers.save(helpers.draw_coordinate(system, PLANE, bias, found), out / "coordinate.png")
    helpers.save(helpers.draw_density(system, PLANE, before, after), out / "density.png")
    helpers.save(helpers.draw_bias(system, PLANE, bias, after), out / "bias.png")


if __name__ == "__main__":
    main()
