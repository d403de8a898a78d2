"""A periodic network's energy and forces for one frame, which is what OpenMM asks for.

The formulas are those of `_Dihedral` in descriptors.py and `PeriodicNetwork` in bias.py. Those are
written for many replicas, and with one, nearly all their time goes into calling NumPy. So here
the geometry is in plain floats, and one pass gives both the energy and the forces.
"""

import math
from typing import Any

import numpy as np
from scipy.special import expit

from diffsim_tools.export.source import Source


class OneFrame:
    def __init__(self, source: Source) -> None:
        f: Any = source.bias.f
        # u = D x, over the coordinates that matter, in the order (dihedral, vector, component).
        D = source.descriptor.D
        self.dof = np.unique(D.indices)
        rows = np.arange(D.shape[0]).reshape(9, -1).T.ravel()
        self.D = D[rows][:, self.dof].toarray()
        # For a point (cos ξ₁, sin ξ₁, cos ξ₂, …), the Gaussians are exp(waves @ point − 1/σ²).
        self.waves, self.sharpness = np.kron(np.eye(f.angles), f.waves), f.sigma**-2
        *self.hidden, (W, b) = source.layers()
        self.w_out, self.b_out = W[0], float(b[0])

    def __call__(self, positions: np.ndarray) -> tuple[float, np.ndarray]:
        """From nm to kJ/mol and kJ/mol/nm."""
        u = self.D.dot(positions.take(self.dof)).reshape(-1, 9)
        dihedrals = [_dihedral(vectors) for vectors in u.tolist()]
        energy, by_point = self._network([v for cos, sin, _ in dihedrals for v in (cos, sin)])
        on_u: list[float] = []
        for k, (cos, sin, gradient) in enumerate(dihedrals):
            torque = sin * by_point[2 * k] - cos * by_point[2 * k + 1]  # −∂B/∂ξ
            on_u += [torque * g for g in gradient]
        forces = np.zeros(positions.shape)
        forces.put(self.dof, self.D.T.dot(on_u))
        return energy, forces

    def _network(self, point: list[float]) -> tuple[float, list[float]]:
        """B and ∂B/∂point."""
        h = gaussians = np.exp(self.waves.dot(point) - self.sharpness)
        slopes = []
        for W, b in self.hidden:
            z = W.dot(h) + b
            s = expit(z)
            h = z * s
            slopes.append(s + h - h * s)
        g = self.w_out
        for W, _ in reversed(self.hidden):
            g = (g * slopes.pop()).dot(W)
        return float(self.w_out.dot(h)) + self.b_out, (g * gaussians).dot(self.waves).tolist()


def _dihedral(u: list[float]) -> tuple[float, float, tuple[float, ...]]:
    """cos ξ, sin ξ and ∂ξ/∂u, from the nine components of the vectors u₀, u₁ and u₂."""
    x0, y0, z0, x1, y1, z1, x2, y2, z2 = u
    ax, ay, az = y0 * z1 - z0 * y1, z0 * x1 - x0 * z1, x0 * y1 - y0 * x1  # n₀ = u₀×u₁
    bx, by, bz = y1 * z2 - z1 * y2, z1 * x2 - x1 * z2, x1 * y2 - y1 * x2  # n₁ = u₁×u₂
    axis = math.hypot(x1, y1, z1)
    xi = math.atan2(axis * (x0 * bx + y0 * by + z0 * bz), ax * bx + ay * by + az * bz)
    # g₀ = a n₀ and g₂ = b n₁, and then g₁ = −s₀g₀ − s₂g₂ = p n₀ + q n₁.
    a, b = axis / (ax * ax + ay * ay + az * az), axis / (bx * bx + by * by + bz * bz)
    p = -a * (x0 * x1 + y0 * y1 + z0 * z1) / (axis * axis)
    q = -b * (x2 * x1 + y2 * y1 + z2 * z1) / (axis * axis)
    g1 = p * ax + q * bx, p * ay + q * by, p * az + q * bz
    return math.cos(xi), math.sin(xi), (a * ax, a * ay, a * az, *g1, b * bx, b * by, b * bz)
