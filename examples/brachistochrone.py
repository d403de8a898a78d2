"""The brachistochrone (Appendix G): the quickest slide across Δx = π, with a free end.

An MLP gives the slope, the path is its integral, and an adjoint carries the gradient of the descent
time back along the path. The answer is the cycloid of radius 1, which takes π/√g.
"""

import math

import example_helpers as helpers  # first, as it puts the top level on the path
import numpy as np
from matplotlib.figure import Figure

from mlp import MLP, Adam, softplus

G = 9.81  # m/s²
EXACT = math.pi / math.sqrt(G)  # s
SEGMENTS, UPDATES = 200, 1500
S = np.linspace(0, 1, SEGMENTS + 1)
X = math.pi * S**3  # the path bends most at its start, so the points crowd there


def descent_time(slope: np.ndarray, dx: np.ndarray) -> tuple[float, np.ndarray]:
    """The time down straight segments of these downward slopes, and its gradient in them."""
    # Forward. Acceleration is constant on a segment, so it takes exactly 2 length/(v₀ + v₁),
    # which is finite at the start, where the paper's integrand is not.
    depth = np.cumsum(slope * dx)
    v = np.sqrt(2 * G * depth)
    speeds = v + np.append(0, v[:-1])
    t = 2 * dx * np.sqrt(1 + slope**2) / speeds

    # Backward. A speed ends one segment and starts the next, and dv/d(depth) = g/v. A slope sets
    # all the later depths, so the adjoint a = ∂T/∂depth accumulates from the end.
    dT_dv = -t / speeds - np.append(t[1:] / speeds[1:], 0)
    a = np.cumsum((dT_dv * G / v)[::-1])[::-1]
    return float(t.sum()), t * slope / (1 + slope**2) + a * dx


def optimise(seed: int) -> tuple[float, np.ndarray]:
    """The descent time after training, and the slope of each segment."""
    net, adam = MLP([1, 32, 32, 1], softplus, seed, flat=True), Adam(0)
    inputs = 4 * ((S[1:] + S[:-1]) / 2)[None] - 2
    for update in range(UPDATES + 1):
        tape = net.forward(inputs)
        slope = np.exp(tape.output[0])  # always downhill, so the bead never stops
        time, dT_dslope = descent_time(slope, np.diff(X))
        adam.learning_rate = 0.01 * (1 - update / UPDATES)
        net.theta += adam.step(net.backward(tape, (dT_dslope * slope)[None])[1])
        if update % 100 == 0:
            print(f"update {update:4}: {time:.6f} s, {time / EXACT - 1:.4%} above the cycloid's")
    return time, slope


def draw_path(slope: np.ndarray) -> Figure:
    """Figure 8."""
    (figure, ax), angle = helpers.panels(1), math.pi * S
    ax.plot(angle - np.sin(angle), np.cos(angle) - 1, color="0.8", linewidth=6, label="cycloid")
    ax.plot(X, -X, ":", label="before training")
    ax.plot(X, -np.append(0, np.cumsum(slope * np.diff(X))), label="after training")
    ax.set(xlabel="x (m)", ylabel="y (m)", aspect="equal")
    ax.legend()
    return figure


def main() -> None:
    options = helpers.parse_flags("brachistochrone", __doc__, "--seed")
    _, slope = optimise(options.seed)
    helpers.save(draw_path(slope), options.out / "brachistochrone.png")


if __name__ == "__main__":
    main()
