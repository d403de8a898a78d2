"""Umbrella windows along a molecule's lowest paths.

Under a flat bias a walker must find a high, narrow saddle by diffusion. Windows put replicas there
from the start, and need no trained bias. But a slow rotation elsewhere stays as it is.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.interpolate import make_interp_spline
from scipy.ndimage import gaussian_filter1d, minimum_filter1d

from bookkeeping import Map
from descriptors import Dihedrals, difference
from diffsim_tools.analysis.windows import Windows, on_circles
from diffsim_tools.case import Case
from diffsim_tools.molecules.bond_graph import BondGraph
from diffsim_tools.molecules.matching import Graph
from diffsim_tools.network.bottlenecks import APART
from diffsim_tools.network.paths import Step, order_like
from diffsim_tools.states import differing, widths

STRIDE = 0.15  # rad of all the dihedrals together, under which two paths are one
WIDEST = 0.4  # rad: a window's standard deviation along a level path
ACROSS_PATH = 0.17  # rad by which a dihedral fluctuates across the path


class Descent(NamedTuple):
    """Down both sides of a saddle, from one minimum to another."""

    x: np.ndarray
    slope: np.ndarray  # of U₀, for each radian of the path


class Shape(NamedTuple):
    """Of windows, as multiples of the usual."""

    stiffer: float = 1  # along the path, and so closer together
    wider: float = 1  # across it


USUAL = Shape()


@dataclass
class Placed:
    windows: Windows | None = None
    frames: np.ndarray | None = None  # to start each window from
    evaluations: int = 0


class PlaceWindows:
    """Places windows along the paths of a case."""

    def __init__(self, case: Case, kT: float, shape: Shape = USUAL) -> None:
        self.case, self.kT, self.shape = case, kT, shape
        assert case.molecule
        self.graph, self.differ = BondGraph(case.molecule), differing(case.system.wells)
        self.dihedrals, self.symmetry, self.differing_rows = _dihedrals(case, self.graph)

    def __call__(self, map: Map) -> Placed:
        """Along every step of the paths, and its symmetry images."""
        paths = list[Descent]()
        for step in self.case.search.steps:
            if len((path := self._descent(step)).x):
                paths += self._with_images(path, paths)
        windows, frames = self._windows(paths)
        return Placed(windows, frames, len(frames))

    def _phi(self, x: np.ndarray) -> np.ndarray:
        return on_circles(self.dihedrals.at(x).value, self.symmetry)

    def _descent(self, step: Step) -> Descent:
        """The step's frames, no closer than a third of a stride, with the slope at each."""
        phi, kept = self._phi(step.frames), [0]
        for n in range(len(phi)):
            kept += [n] * bool(np.linalg.norm(phi[n] - phi[kept[-1]]) > STRIDE / 3)
        if len(kept) == 1:  # only a methyl rotates
            return Descent(step.frames[:0], np.zeros(0))
        arc = np.append(0, np.linalg.norm(np.diff(phi[kept], axis=0), axis=1).cumsum())
        return Descent(step.frames[kept], np.gradient(step.energies[kept], arc))

    def _with_images(self, path: Descent, known: list[Descent]) -> list[Descent]:
        """Those of the path and its symmetry images that are not yet known. A path may end in a
        well with equivalent atoms exchanged, as when two methyls are geared to the rotation.
        Renumbered, it is another path out of that well."""
        graph, paths = Graph(self.graph.elements, self.graph.bonds), [path]
        for end in path.x[[0, -1]]:
            xi, wells = self.case.descriptor.at(end[None]).value, self.case.system.wells
            well = min(wells, key=lambda well: float(self._apart(xi, well.mean)[0]))
            x = path.x.reshape(len(path.x), -1, 3)[:, order_like(graph, well.frames[0], end)]
            paths.append(Descent(x.reshape(path.x.shape), path.slope))
        new: list[Descent] = []
        for each in paths:
            phi = self._phi(each.x)[:, None]
            away = (np.linalg.norm(phi - self._phi(old.x), axis=2) for old in known + new)
            new += [each] if all(d.min(axis=1).max() > STRIDE for d in away) else []
        return new

    def _apart(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """In the wells' widths, over the descriptors in which they differ, as a mean square."""
        d = difference(self.case.descriptor, a, b) / widths(self.case.system.wells)
        return (d[..., self.differ] ** 2).mean(axis=-1)

    def _windows(self, paths: list[Descent]) -> tuple[Windows, np.ndarray]:
        """A window is bounded in the descriptors that tell the wells apart, lest its replicas take
        another step of the path, and in the dihedrals that move on its own. One in a minimum takes
        in all around it but other minima."""
        columns = zip(*(self._along(path) for path in paths), strict=True)
        x, centre, tangent, kappa, slope, moves = map(np.concatenate, columns)
        moves = moves & (kappa > 0)[:, None] | self.differing_rows
        # q² reaches kT at ACROSS_PATH in each dihedral, and some widths along the path.
        across = (self.shape.wider * ACROSS_PATH) ** 2 * moves.sum(axis=1)
        along = 3 * self.kT / kappa.clip(1e-9)
        b, height = math.sqrt(self.kT) / (across + along), self.case.system.potential.energy(x)
        ends, tightest = kappa == 0, math.sqrt(self.kT) / across[kappa == 0]
        least = self._to_shut_out(centre[ends], moves[ends], height[ends])
        b[ends] = least.clip(tightest / 16, tightest)
        hold = (kappa - self.kT / WIDEST**2).clip(0) / (3 * b)  # most of what a ridge adds to κ
        windows = Windows(
            self.dihedrals.atoms,
            self.symmetry,
            centre=centre,
            tangent=tangent,
            bound=np.tile(moves, 2) * b[:, None],
            kappa=kappa,
            slope=slope,
            hold=hold,
            height=height,
        )
        return windows, x

    def _to_shut_out(self, centre: np.ndarray, moves: np.ndarray, U: np.ndarray) -> np.ndarray:
        """For the window in each minimum, the b that lifts all others 8 kT above it. Its replicas
        would seldom get over the barrier to a lower one, which MBAR would then take to be high."""
        d = np.tile(moves, 2)[:, None] * (centre - centre[:, None])
        lift = (U[:, None] - U + 8 * self.kT).clip(0) * (np.abs(d).max(axis=2) > APART)
        return (np.sqrt(lift) / (d * d).sum(axis=2).clip(APART**2)).max(axis=1)

    def _along(self, path: Descent) -> tuple[np.ndarray, ...]:
        """Windows are stiff where the path curves down, and 1.6 standard deviations apart."""
        phi = self._phi(path.x)
        arc = np.append(0, np.linalg.norm(np.diff(phi, axis=0), axis=1).cumsum())
        s, ds = np.linspace(0, arc[-1], 400, retstep=True)
        phi, slope = (make_interp_spline(arc, y, k=1)(s) for y in (phi, path.slope))
        blur = STRIDE / ds
        # A warm replica cuts corners, so the tangent is that of the path's broad course.
        tangent = gaussian_filter1d(exact := np.gradient(phi, ds, axis=0), 4 * blur, axis=0)
        tangent /= np.linalg.norm(tangent, axis=1, keepdims=True)
        curvature = gaussian_filter1d(np.gradient(slope, ds), blur)
        kappa = self.kT / WIDEST**2 - 2 * minimum_filter1d(curvature, int(12 * blur)).clip(max=0)
        kappa *= self.shape.stiffer
        stiffness = kappa + 2 / 3 * (kappa - self.kT / WIDEST**2) + curvature  # with that of h
        count = cumulative_trapezoid(np.sqrt(stiffness / self.kT) / 1.6, s, initial=0)
        at = np.searchsorted(count, np.linspace(0, count[-1], math.ceil(count[-1]) + 1))
        slope = gaussian_filter1d(slope * (exact * tangent).sum(axis=1), blur)
        kappa[[0, -1]] = slope[[0, -1]] = 0  # the ends are minima
        extent = np.hypot(*np.ptp(phi, axis=0).reshape(2, -1))
        moves = np.tile(extent > extent.max() / 4, (len(at), 1))
        nearest = np.abs(arc - s[at, None]).argmin(axis=1)
        return path.x[nearest], phi[at], tangent[at], kappa[at], slope[at], moves


def _dihedrals(case: Case, graph: BondGraph) -> tuple[Dihedrals, np.ndarray, np.ndarray]:
    """The windows' dihedrals, the symmetry order of each, and which tell the wells apart.

    They are the descriptors, and every dihedral about a bond that must rotate, is in a ring, or has
    planar ends. With fewer, a replica could leave a ridge unseen. A methyl is left free: it has the
    time to rotate, and if restrained its rare rotations get huge weights.
    """
    assert isinstance(own := case.descriptor, Dihedrals)
    repeats = np.ones(len(own.atoms)) if own.symmetry is None else own.symmetry
    kept = (repeats != 3) | (np.array(graph.elements)[own.atoms] != "H").all(axis=1)
    rows, near = own.atoms[kept].tolist(), graph.neighbours
    n = {frozenset(row[1:3]): each for row, each in zip(rows, repeats[kept], strict=True)}
    differing_rows = own.atoms[kept & differing(case.system.wells)].tolist()
    turning = {frozenset(row[1:3]) for row in differing_rows}
    for j, k in graph.bonds:
        if {j, k} in turning or graph.in_ring(j, k) or max(len(near[j]), len(near[k])) == 3:
            rows += [row for row in graph.about(j, k) if row not in rows]
    symmetry = np.array([n.get(frozenset(row[1:3]), 1.0) for row in rows])
    return (
        Dihedrals(rows, own.atom_count),
        symmetry,
        np.array([row in differing_rows for row in rows]),
    )
