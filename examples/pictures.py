"""Two pictures of training on Müller–Brown, for the guide and the README.

one_replica.png follows a single replica from its path to the change that it asks of the bias.
growing.gif shows the bias, and the paths of a few replicas under it, epoch by epoch.
"""

import copy
import io
from pathlib import Path
from typing import Any

import example_helpers as helpers  # first, as it puts the top level on the path
import numpy as np
from matplotlib.figure import Figure
from PIL import Image  # comes with Matplotlib

from adjoint import partial_adjoints
from bias import Bias, GaussianGrid
from diffsim import Langevin, Settings, System, fit_wells, train
from langevin import simulate
from potentials import MuellerBrown, biased

SETTINGS = Settings(steps=2000, epochs=20, window=40)
PLANE = helpers.Plane((0, 1), ("x (Å)", "y (Å)"), ((8, 53), (0, 45)))
COLOURS = "tab:orange", "tab:purple"  # of replicas from the reactant and from the product


def paths(system: System, bias: Bias, x: np.ndarray, steps: int) -> np.ndarray:
    """Replicas launched from x, as (steps, replicas, 2)."""
    U, rng = biased(system.potential, bias), np.random.default_rng(0)
    return np.concatenate(list(simulate(U, system.dynamics, x, steps, rng)))


def on_the_plane(bias: Bias) -> np.ndarray:
    return bias.energy(PLANE.grid().reshape(-1, 2)).reshape(PLANE.grid().shape[:2])


def paint(ax: Any, B: np.ndarray, most: float, unit: str) -> None:
    mesh = ax.pcolormesh(*PLANE.grid().T, B.T, cmap="RdBu_r", vmin=-most, vmax=most)
    ax.figure.colorbar(mesh, label=unit)


def draw_one_replica(system: System, bias: Bias) -> Figure:
    rng = np.random.default_rng(0)
    (reactant, product), dt = system.wells, system.dynamics.dt
    some = paths(system, bias, reactant.draw(rng, 16), SETTINGS.steps)
    path = some[:, product.contains(some).any(axis=0).argmin()]  # the first that missed
    target = product.mean + [3, -1]  # in the well, but clear of its letter
    distance = np.linalg.norm(path - target, axis=1)
    n = SETTINGS.window + int(distance[SETTINGS.window :].argmin())
    closest, window = path[n], path[n - SETTINGS.window : n]

    U, dL_dx = biased(system.potential, bias), (closest - target) / distance[n]
    a = partial_adjoints(U, system.dynamics, window[:, None], dL_dx[None], dt)[:, 0]
    change = copy.deepcopy(bias)  # the grid is linear in θ, so this is a step's change in B
    change.f.theta[:] = dt * bias.parameter_gradient(window, a)  # −∂L/∂θ, by Eq. 12

    figure, (left, middle, right) = helpers.panels(3)
    PLANE.frame(left, system, "A replica misses the other well")
    left.plot(*np.stack([closest, target]).T, "k--", label="distance: the loss")
    left.plot(*target, "k*", markersize=12, label="target", zorder=4)

    pushes = -a / np.linalg.norm(a, axis=1).max()  # the longest is drawn 1.5 Å long
    arrows = {"angles": "xy", "scale_units": "xy", "scale": 1 / 1.5, "color": "tab:blue"}
    middle.quiver(*window[::5].T, *pushes[::5].T, label="−a, minus the adjoint", **arrows)
    near = window.mean(axis=0)[:, None] + [-4, 4]
    PLANE.frame(middle, system, "The pushes that would have helped")
    middle.set(xlim=near[0], ylim=near[1])

    dB = on_the_plane(change)
    paint(right, dB / np.abs(dB).max(), 1, "change in B, as a share of the largest")
    PLANE.frame(right, system, "The bias tilts to give those pushes")

    for ax in left, middle:
        ax.plot(*path.T, color=COLOURS[0], linewidth=0.7, alpha=0.5, label="path")
    for ax in left, middle, right:
        ax.plot(*path[n - SETTINGS.window : n + 1].T, "k", linewidth=2, label="window")
        ax.plot(*closest, "o", color="white", markeredgecolor="k", label="closest approach")
    left.legend(loc="upper right", fontsize=9)
    middle.legend(loc="upper right", fontsize=9)
    return figure


def gif_frame(system: System, bias: Bias, title: str, most: float) -> Image.Image:
    figure, (left, right) = helpers.panels(2)
    paint(left, on_the_plane(bias), most, "kcal/mol")
    PLANE.frame(left, system, "The bias")
    for well, colour in zip(system.wells, COLOURS, strict=True):
        path = paths(system, bias, well.draw(np.random.default_rng(0), 2), SETTINGS.steps)
        right.plot(path[::4, :, 0], path[::4, :, 1], color=colour, linewidth=0.7, alpha=0.8)
    PLANE.frame(right, system, title)
    figure.savefig(png := io.BytesIO(), format="png", dpi=72)
    return Image.open(png).convert("RGB")


def write_gif(frames: list[Image.Image], file: Path) -> None:
    """With one small palette, only the pixels that change are stored."""
    palette = frames[-1].quantize(48, Image.Quantize.FASTOCTREE)
    first, *rest = (frame.quantize(palette=palette, dither=Image.Dither.NONE) for frame in frames)
    pauses = [1000, *[500] * (len(rest) - 1), 2500]  # ms
    first.save(file, save_all=True, append_images=rest, duration=pauses, loop=0)
    print(f"Drew {file}")


def draw_pictures(out: Path) -> None:
    U, dynamics = MuellerBrown(), Langevin(masses=np.full(2, 0.1), temperature=300, friction=2)
    system = System(U, dynamics, fit_wells(U, dynamics, U.minima))
    bias = Bias(GaussianGrid(low=0, high=55, count=20, sigma=3))
    biases, titles = [copy.deepcopy(bias)], []
    for row in train(system, bias, SETTINGS):
        helpers.print_epoch(row)
        success = (row["success_forward"] + row["success_backward"]) / 2
        titles.append(f"Epoch {row['epoch']}: {success:.0%} of the replicas cross")
        biases.append(copy.deepcopy(bias))  # which the next epoch runs under

    helpers.save(draw_one_replica(system, biases[6]), out / "one_replica.png")
    most = float(np.abs(on_the_plane(bias)).max())
    epochs = [*range(10), *range(11, SETTINGS.epochs, 2)]  # the later ones change less
    write_gif([gif_frame(system, biases[n], titles[n], most) for n in epochs], out / "growing.gif")


if __name__ == "__main__":
    draw_pictures(helpers.parse_flags("pictures", __doc__).out)
