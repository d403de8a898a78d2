"""Select the descriptors that resolve a barrier crossing.

Two rings do not clear each other by rotation alone: they bend out of plane, in one sense before the
transition state and in the other after it. A bias on the torsion cannot lead them through, because
with the torsion fixed the molecule still relaxes off the barrier. So dihedrals are added greedily
until fixing them all would keep it there. A reaction gets its distances likewise.
"""

import itertools
from collections.abc import Sequence

import numpy as np

from descriptors import Angles, Dihedrals, Distances
from diffsim_tools.network.surface import vibrations
from diffsim_tools.setup.dihedrals import Pair

RESOLUTION = {Dihedrals: 0.05, Distances: 0.02}  # rad or Å: a bias cannot fix one more closely
SOFTEST = 0.3  # kcal/mol/Å²: any softer mode is anharmonic at thermal amplitudes
ENOUGH = 0.9  # of a frame's relaxation energy, that fixed descriptors should hold back
GAIN = 0.015  # the least that one more descriptor must add to that share


class BarrierFrame:
    """A frame x on the side of a barrier, with its gradient and Hessian.

    In coordinates q that make |H| the unit matrix, it would relax by −g and release ½ |g|². Fixing
    descriptors with J = ∂ξ/∂q stops the part of g that lies in the span of J's rows. Near a saddle,
    that is over half just when the free energy over ξ has a saddle too.
    """

    def __init__(self, x: np.ndarray, gradient: np.ndarray, H: np.ndarray, kT: float) -> None:
        curvature, modes = np.linalg.eigh((Q := vibrations(x)).T @ H @ Q)
        self.xyz, self.kT = x.reshape(-1, 3), kT
        dx_dq = Q @ modes / np.sqrt(np.abs(curvature).clip(SOFTEST))
        self.g = gradient @ dx_dq / np.linalg.norm(gradient @ dx_dq)
        self.dx_dq = dx_dq.reshape(*self.xyz.shape, -1)

    def jacobian(self, rows: np.ndarray) -> np.ndarray:
        """J, in units of the resolution over a thermal step in q."""
        width = rows.shape[1]
        alone = (Distances if width == 2 else Dihedrals)([list(range(width))], width)
        unit = np.full((len(rows), 1), self.kT**0.5 / RESOLUTION[type(alone)])
        gradients = alone.at(self.xyz[rows].reshape(len(rows), -1)).pull(unit)
        return np.einsum("rc,rcq->rq", gradients, self.dx_dq[rows].reshape(*gradients.shape, -1))

    def held(self, rows: list[list[int]], more: np.ndarray) -> tuple[float, np.ndarray]:
        """The share of that energy which fixing `rows` holds back, and what each of `more` adds."""
        J = self.jacobian(np.array(rows))
        free = np.eye(len(self.g)) - J.T @ np.linalg.solve(J @ J.T + np.eye(len(J)), J)
        left = more @ free
        return 1 - self.g @ free @ self.g, (left @ self.g) ** 2 / ((left * more).sum(axis=1) + 1)


def select_descriptors(
    frames: Sequence[BarrierFrame], rows: list[list[int]], options: np.ndarray
) -> list[list[int]]:
    """The `options` to add to `rows`: one by one, that which holds back most energy."""
    jacobians, chosen = [frame.jacobian(options) for frame in frames], list(rows)
    while True:
        shares = [frame.held(chosen, J) for frame, J in zip(frames, jacobians, strict=True)]
        gain = np.mean([more.clip(max=max(ENOUGH - now, 0)) for now, more in shares], axis=0)
        # A duplicate would seem to fix its descriptor more closely.
        gain[[row in chosen or row[::-1] in chosen for row in options.tolist()]] = 0
        if gain.max() < GAIN:
            return chosen[len(rows) :]
        chosen.append(options[gain.argmax()].tolist())


def across(pair: Pair, bonds: Sequence[Sequence[int]], frames: np.ndarray) -> np.ndarray:
    """Dihedrals with two atoms on each side of one of the `bonds`, never collinear in `frames`.

    None spans another amide bond. Only training restrains that, so a bias could flip it afterwards.
    """
    graph, rows = pair.graph, []
    held = [{*row[1:3]} for row in graph.peptide_bonds() if {*row[1:3]} not in map(set, bonds)]
    for j, k in bonds:
        rows += graph.about(j, k)
        if pair.torsion(rows[-1]).symmetry == 1:  # or else these would tell equivalent atoms apart
            arms = itertools.product(_arms(pair, j, k, held), _arms(pair, k, j, held))
            rows += [[a, b, c, d] for (a, b), (d, c) in arms if len({a, b, c, d}) == 4]
    options = np.array(rows)
    corners = np.concatenate([options[:, :3], options[:, 1:]])
    bent = np.sin(Angles(corners, len(graph.elements)).at(frames).value).min(axis=0) > 0.5
    return options[bent.reshape(2, -1).all(axis=0)]


def _arms(pair: Pair, end: int, other: int, held: list[set[int]]) -> list[tuple[int, int]]:
    """Pairs of an atom up to three bonds from `end`, and `end` or a neighbour of it. None lies
    beyond a rotatable bond, a `held` one, or one about which equivalent atoms can exchange."""
    graph, depth, front = pair.graph, {other: 0, end: 0}, [end]
    for atom in front:  # which grows as we go
        for n in set(graph.neighbours[atom]) - set(depth):
            depth[n], rows = depth[atom] + 1, graph.about(atom, n)
            rigid = rows and pair.is_conjugated(atom, n) and pair.torsion(rows[0]).symmetry == 1
            rigid = rigid and {atom, n} not in held
            front += [n] if depth[n] < 3 and (rigid or graph.in_ring(atom, n)) else []
    del depth[other]
    return [
        (outer, inner) for outer in sorted(depth) for inner in sorted(depth) if depth[inner] < 2
    ]
