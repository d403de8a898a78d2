"""The figures of a training run."""

import numpy as np
from matplotlib.ticker import MaxNLocator

from diffsim_tools.analysis.bins import View, in_pieces
from diffsim_tools.figures.labels import is_angle
from diffsim_tools.figures.maps import legend_below, panels, save
from diffsim_tools.figures.one_way import draw_paths
from diffsim_tools.figures.sampled import draw_bias, draw_density
from diffsim_tools.training.evaluation import sampled, trajectories
from diffsim_tools.workflows.result import Result


def draw_run(result: Result) -> None:
    _draw_training(result)
    run, after = result.run, sampled(result.biased)
    if result.profiles:
        duration = result.summary["evaluation"]["steps"] * run.case.system.dynamics.time_step
        draw_paths(result.profiles, duration / 1000, run.folder / "paths.png")
    view, (xi, B) = View.of(run.case, after), _bias_at_frames(result)
    samples = {"Before training": sampled(result.unbiased), "After training": after}
    draw_density(view, samples, run.folder / "density.png")
    draw_bias(view, run.bias, xi, B, run.folder / "bias.png")


def _bias_at_frames(result: Result) -> tuple[np.ndarray, np.ndarray]:
    """The wells' descriptors and B, at frames of the biased replicas."""
    case, bias = result.run.case, result.run.bias
    descriptor, probe = case.descriptor, case.system.wells[0].frames[:8]
    if np.array_equal(bias.descriptor.at(probe).value, descriptor.at(probe).value):
        xi = sampled(result.biased)
        return xi, in_pieces(bias.f.energy, xi)
    # A bias on other descriptors needs positions, which are kept of only a few replicas.
    x = np.concatenate([frames for side in result.biased for frames in trajectories(side)])
    return in_pieces(lambda x: descriptor.at(x).value, x), in_pieces(bias.energy, x)


def _draw_training(result: Result) -> None:
    run, (figure, (left, right)) = result.run, panels(2)
    epochs = [row["epoch"] for row in run.history]
    settings, angle = result.summary["settings"], is_angle(run.case)
    unit, scale = ("degrees", np.degrees(1) ** settings["power"]) if angle else (run.case.unit, 1)
    for name in ["forward"] if run.state.recipe else ["forward", "start"]:
        loss = [scale * row[f"loss_{name}"] for row in run.history]
        left.plot(epochs, loss, ".-", label=f"{name} loss")
    directions = ("forward", "reactant → product"), ("backward", "product → reactant")
    for name, label in directions[: len(result.biased)]:
        right.plot(epochs, [100 * row[f"success_{name}"] for row in run.history], ".-", label=label)
    left.set(ylabel=f"mean loss ({unit}{'²' * (settings['power'] - 1)})", ylim=(0, None))
    within = "of recent attempts" if run.state.recipe else f"within {settings['steps']:,} steps"
    right.set(ylabel=f"success {within} (%)", ylim=(-2, 102))
    for ax in left, right:
        ax.set_xlabel("epoch")
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
        legend_below(ax, 2)
    save(figure, run.folder / "training.png")
