"""A reaction that breaks a bond: HCN ⇄ HNC under GFN2-xTB. It needs the `xtb` extra.

It writes the two structures, and runs `diffsim train` and `diffsim mechanism` on them. Then it
finds the saddle in a way of its own, and draws the transition states around it.
"""

import json
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from scipy.optimize import minimize, minimize_scalar

from diffsim_tools import load_molecule
from diffsim_tools.cli import main as diffsim
from diffsim_tools.cli.guard import command
from diffsim_tools.cli.options import Parser
from diffsim_tools.figures import maps
from potentials import Potential

STRUCTURES = {  # in Å, with the atoms in the same order
    "hcn.xyz": "3\nhydrogen cyanide\nH 0 0 -1.06\nC 0 0 0\nN 0 0 1.14\n",
    "hnc.xyz": "3\nhydrogen isocyanide\nH 0 0 2.15\nC 0 0 0\nN 0 0 1.16\n",
}


def saddle(potential: Potential) -> tuple[float, float]:
    """The H–C and H–N distances where the energy, relaxed at each angle H–C–N, is highest."""

    def atoms(angle: float, hc: float, cn: float) -> np.ndarray:
        return np.array([hc * np.sin(angle), 0, hc * np.cos(angle), 0, 0, 0, 0, 0, cn])

    def relaxed(angle: float) -> tuple[float, np.ndarray]:
        found = minimize(
            lambda r: potential.energy(atoms(angle, *r)[None])[0], (1.2, 1.2), method="Nelder-Mead"
        )
        return found.fun, atoms(angle, *found.x)

    top = minimize_scalar(lambda angle: -relaxed(angle)[0], bounds=(0.9, 1.6)).x
    H, C, N = relaxed(top)[1].reshape(3, 3)
    return float(np.linalg.norm(H - C)), float(np.linalg.norm(H - N))


@command
def main(argv: Sequence[str] | None = None) -> None:
    parser = Parser("diffsim example reaction", __doc__)
    parser.add_argument("--out", type=Path, default=Path("runs/reaction"), metavar="DIR")
    options, train_flags = parser.parse_known_args(argv)  # the rest go to `diffsim train`
    (out := options.out).mkdir(parents=True, exist_ok=True)
    for name, text in STRUCTURES.items():
        (out / name).write_text(text, encoding="utf-8")

    files = [str(out / name) for name in STRUCTURES]
    diffsim(["train", *files, "--calculator", "gfn2-xtb", "--out", str(out), *train_flags])
    diffsim(["mechanism", str(out)])

    hc, hn = saddle(load_molecule(files[0], calculator="gfn2-xtb").potential)
    states = json.loads((out / "mechanism.json").read_text(encoding="utf-8"))["transition_states"]
    found = np.array([state["descriptors"][:2] for state in states]).reshape(-1, 2)
    figure, ax = maps.panels(1)
    ax.plot(*found.T, "o", label="transition states")
    ax.plot(hc, hn, "k*", markersize=14, label="saddle")
    for name, place in ("HCN", (1.06, 2.2)), ("HNC", (2.16, 1.0)):
        ax.text(*place, name, ha="center", va="center")
    ax.set(xlabel="H–C (Å)", ylabel="H–N (Å)", xlim=(0.9, 2.35), ylim=(0.9, 2.35))
    ax.legend()
    maps.save(figure, out / "saddle.png")
    print(f"The saddle has H–C {hc:.2f} Å and H–N {hn:.2f} Å. See {out / 'saddle.png'}")


if __name__ == "__main__":
    main()
