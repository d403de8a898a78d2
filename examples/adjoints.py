"""The paper's two ablations, on Müller–Brown in two dimensions.

Figure 1: exact against partial adjoints in backward time, with the bound of Eq. 18.
Appendix B: mini-batched against one-time updates, each at its own best learning rate.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import example_helpers as helpers  # first, as it puts the top level on the path
import numpy as np
from matplotlib.figure import Figure

from adjoint import exact_adjoints, partial_adjoints
from bias import Bias, GaussianGrid
from bookkeeping import Map
from diffsim import BlowUp, Langevin, Settings, System, fit_wells, train
from langevin import simulate
from potentials import MuellerBrown

SEEDS, EPOCHS = 3, 40  # runs at each learning rate, and their length
# For each kind of update, the frames in a batch and the learning rates to try.
RATES = {"mini-batched": (120, [0.003, 0.01, 0.03, 0.1]), "one-time": (None, [0.3, 1.0, 3.0, 10.0])}


def build(seed: int) -> System:
    U, dynamics = MuellerBrown(), Langevin(np.full(2, 0.1), 10.0, 0.1, launch_temperature=300.0)
    return System(U, dynamics, fit_wells(U, dynamics, U.minima, seed=seed))


def draw_adjoints(ax: Any, system: System, friction: float, seed: int) -> None:
    """One trajectory from the reactant, with a loss on its last frame."""
    U, dynamics = system.potential, replace(system.dynamics, friction=friction)
    rng, (reactant, product) = np.random.default_rng(seed), system.wells
    path = np.concatenate(list(simulate(U, dynamics, reactant.draw(rng, 1), 1001, rng)))
    frames, dL_dx, dt = path[:-1], 2 * (path[-1] - product.mean), dynamics.dt
    for name, a in [
        ("exact (Eq. 11)", exact_adjoints(U, dynamics, frames, dL_dx)),
        ("partial (Eq. 15)", partial_adjoints(U, dynamics, frames, dL_dx, delta_tau=dt)),
    ]:
        size = np.linalg.norm(a[::-1, 0], axis=1)
        ax.semilogy(size / size[0], label=name)

    # ε = Δτ λ_min + γ, with λ_min the lowest eigenvalue of the mass-weighted Hessian on the path.
    x = frames[:, 0]
    hessians = np.stack([U.hvp(x, np.tile(axis, (len(x), 1))) for axis in np.eye(2)], axis=1)
    epsilon = dt * np.linalg.eigvalsh(hessians / dynamics.masses).min() + (1 - dynamics.decay) / dt
    ax.semilogy(np.exp(-epsilon * dt * np.arange(len(x))), "k--", label="bound (Eq. 18)")
    ax.set(xlabel="backward time τ (fs)", ylabel="|a(τ)| / |a(0)|", title=f"γ = {friction:g}/ps")
    ax.legend()


def compare_adjoints(system: System, seed: int) -> Figure:
    """Figure 1, at the paper's friction and at a high one."""
    figure, axes = helpers.panels(2)
    for ax, friction in zip(axes, (0.1, 5.0), strict=True):
        draw_adjoints(ax, system, friction, seed)
    return figure


def success_curve(system: System, settings: Settings) -> list[float]:
    """The weaker direction's success in each epoch, under plain Adam."""
    rows = train(system, Bias(GaussianGrid(low=-10, high=55, count=50, sigma=3)), settings)
    try:
        return [min(row["success_forward"], row["success_backward"]) for row in rows]
    except BlowUp as error:
        print(f"At rate {settings.learning_rate:g}, {error}; that run counts as no success")
        return [0.0] * settings.epochs


def compare_updates(
    system: System, seeds: range, epochs: int, map: Map = map
) -> tuple[Figure, dict[str, Any]]:
    """Figure 6 and its numbers. The best rate has the highest success over all seeds and epochs."""
    figure, axes = helpers.panels(2)
    base, summary = Settings(1500, epochs, start_weight=0), {}
    for ax, (name, (batch, rates)) in zip(axes, RATES.items(), strict=True):
        runs = [replace(base, batch=batch, learning_rate=r, seed=s) for r in rates for s in seeds]
        done = []
        for run, curve in zip(runs, map(partial(success_curve, system), runs), strict=True):
            print(f"{name}, rate {run.learning_rate:g}, seed {run.seed}: {np.mean(curve):.0%}")
            done.append(curve)

        curves = np.reshape(done, (len(rates), len(seeds), epochs))
        scores = curves.mean(axis=(1, 2))
        rate, best = rates[scores.argmax()], curves[scores.argmax()]
        final = best[:, -10:].mean(axis=1)
        summary[name] = {
            "mean_success_by_rate": dict(zip(rates, scores.tolist(), strict=True)),
            "best_rate": rate,
            "success_in_the_last_ten_epochs": final.tolist(),
        }
        print(f"{name}: best rate {rate:g}, mean success {scores.max():.0%}, ", end="")
        print(f"in the last ten epochs {final.min():.0%} to {final.max():.0%} by seed")
        ax.plot(np.arange(1, epochs + 1), 100 * best.T)
        ax.set(xlabel="epoch", ylabel="success of the weaker direction (%)", ylim=(-2, 102))
        ax.set_title(f"{name}, rate {rate:g}; a line for each seed")
    return figure, summary


def main() -> None:
    options = helpers.parse_flags("adjoints", __doc__, "--seed", "--epochs")
    system, seeds = build(options.seed), range(options.seed, options.seed + SEEDS)
    helpers.save(compare_adjoints(system, options.seed), options.out / "adjoints.png")
    if epochs := EPOCHS if options.epochs is None else options.epochs:
        helpers.save(compare_updates(system, seeds, epochs)[0], options.out / "batching.png")


if __name__ == "__main__":
    main()
