"""The figures of a training run."""

import numpy as np
from matplotlib.ticker import MaxNLocator

from diffsim_tools.analysis.bins import framed, in_pieces
from diffsim_tools.figures.labels import is_angle
from diffsim_tools.figures.maps import legend_below, panels, save
from diffsim_tools.figures.sampled import draw_bias, draw_density
from diffsim_tools.training.evaluation import filmed, sampled
from diffsim_tools.workflows.run import Run


def draw_run(run: Run) -> None:
    _draw_training(run)
    before, after = sampled(run.before), sampled(run.after)
    case = framed(run.case, after)
    samples = {"Before training": before, "After training": after}
    draw_density(case, samples, run.folder / "density.png")
    draw_bias(case, run.bias, *_bias_at_frames(run), run.folder / "bias.png")


def _bias_at_frames(run: Run) -> tuple[np.ndarray, np.ndarray]:
    """The wells' descriptors and B, at frames of the biased replicas."""
    bias, descriptor, probe = run.bias, run.case.descriptor, run.system.wells[0].frames[:8]
    if np.array_equal(bias.descriptor.at(probe).value, descriptor.at(probe).value):
        xi = sampled(run.after)
        return xi, in_pieces(bias.f.energy, xi)
    # A bias on other descriptors needs positions, which are kept of only a few replicas.
    x = np.concatenate([film for side in run.after for film in filmed(side)])
    return in_pieces(lambda x: descriptor.at(x).value, x), in_pieces(bias.energy, x)


def _draw_training(run: Run) -> None:
    figure, (left, right) = panels(2)
    epochs = [row["epoch"] for row in run.history]
    settings, angle = run.summary["settings"], is_angle(run.case)
    unit, scale = ("degrees", np.degrees(1) ** settings["power"]) if angle else (run.case.unit, 1)
    for name in ["forward"] if run.state.recipe else ["forward", "start"]:
        loss = [scale * row[f"loss_{name}"] for row in run.history]
        left.plot(epochs, loss, ".-", label=f"{name} loss")
    for name, label in ("forward", "reactant → product"), ("backward", "product → reactant"):
        right.plot(epochs, [100 * row[f"success_{name}"] for row in run.history], ".-", label=label)
    left.set(ylabel=f"mean loss ({unit}{'²' * (settings['power'] - 1)})", ylim=(0, None))
    within = "of recent attempts" if run.state.recipe else f"within {settings['steps']:,} steps"
    right.set(ylabel=f"success {within} (%)", ylim=(-2, 102))
    for ax in left, right:
        ax.set_xlabel("epoch")
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
        legend_below(ax, 2)
    save(figure, run.folder / "training.png")
