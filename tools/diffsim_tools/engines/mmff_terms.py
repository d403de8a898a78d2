"""The terms of MMFF94 (Halgren, J. Comput. Chem. 17, 490, 1996), for all replicas at once.

Pairs are functions of distances. All the rest, torsions too, are functions of the bonds' lengths
and of the cosines of the angles between bonds.
"""

import numpy as np
import scipy.sparse

from array_module import Array, dot, module_of, product
from descriptors import Curved, Internal


def _inside(y: Array) -> Array:
    """A squared sine, kept from 0 and 1 by a rounding error, where a limit would read 0/0."""
    xp, eps = module_of(y), float(np.finfo(y.dtype).eps)
    return xp.minimum(xp.maximum(y, eps), 1 - eps)


class _LengthsAndCosines(Curved):
    """Each bond is u = r e, and each angle has c = a₀·a₁, where its arms a = S e are two ±e."""

    internal: "LengthsAndCosines"

    def _arms(self, e: Array) -> Array:
        replicas = e.shape[-1]
        return product(self.internal.S, e.reshape(-1, replicas)).reshape(2, 3, -1, replicas)

    def _on_bonds(self, arms: Array) -> Array:
        return product(self.internal.St, arms.reshape(-1, arms.shape[-1])).reshape(self.e.shape)

    def _moved(self, du: Array) -> tuple[Array, Array]:
        """dr and de: motion along a bond stretches it, and motion across it turns it."""
        dr = dot(self.e, du[0])
        return dr, (du[0] - self.e * dr) / self.r

    def measure(self) -> Array:
        xp, u = module_of(self.u), self.u[0]
        self.r = xp.sqrt(dot(u, u))
        self.e = u / self.r
        self.a = self._arms(self.e)
        return xp.concatenate([self.r, dot(self.a[0], self.a[1])])

    def push(self, v: Array) -> Array:
        dr, de = self._moved(self.internal.vectors(v))
        dc = module_of(v).einsum("vcnr,vcnr->nr", self._arms(de), self.a[::-1])
        return module_of(v).concatenate([dr, dc]).T

    def gradient(self, w: Array) -> Array:
        # Each arm is pulled along the other, by g in all. Only the part across e turns the bond.
        w_r, w_c = w[: len(self.r)], w[len(self.r) :]
        g = self._on_bonds(self.a[::-1] * w_c) / self.r
        return g + self.e * (w_r - dot(self.e, g))

    def hvp(self, w: Array, du: Array) -> Array:
        # The product rule on both lines of the gradient.
        w_r, w_c, e, (dr, de) = w[: len(self.r)], w[len(self.r) :], self.e, self._moved(du)
        g = self._on_bonds(self.a[::-1] * w_c) / self.r
        dg = (self._on_bonds(self._arms(de)[::-1] * w_c) - g * dr) / self.r
        return dg + de * (w_r - dot(e, g)) - e * (dot(de, g) + dot(e, dg))


class LengthsAndCosines(Internal):
    """The length of each bond, then the cosine of each angle, which is smooth even at 180°.

    An angle is a row i j k l, between the bonds from j to i and from k to l. If they meet, j = k.
    """

    geometry = _LengthsAndCosines

    def __init__(self, bonds: np.ndarray, angles: np.ndarray, atom_count: int) -> None:
        super().__init__(bonds, atom_count)
        self.signs = arms_of(self.atoms, angles)
        self.S = scipy.sparse.vstack([scipy.sparse.block_diag([s] * 3) for s in self.signs]).tocsr()
        self.St = self.S.T.tocsr()


def arms_of(bonds: np.ndarray, angles: np.ndarray) -> list[Array]:
    """For either arm, (angles, bonds): 1 at its bond, or −1 if that points the other way."""
    where = {(i, j): n for n, (i, j) in enumerate([*bonds.tolist(), *bonds[:, ::-1].tolist()])}
    forward = scipy.sparse.identity(len(bonds))
    signs = scipy.sparse.vstack([forward, -forward]).tocsr()
    return [signs[[where[j, i] for j, i in arm]] for arm in (angles[:, [1, 0]], angles[:, 2:])]


class StretchAndBend:
    """Of `LengthsAndCosines`, with s = r − r₀ for each bond and t = θ − θ₀ for each angle:

    U = Σ ½k s² (1 − 2s + 7s²/3) + Σ ½κ t² (1 − 0.4t) + tᵀK s + Σ λ (1 + cos θ).

    K couples each angle to its two bonds. A linear angle, as in a nitrile, has λ alone.
    """

    def __init__(
        self, k: Array, r0: Array, kappa: Array, theta0: Array, K: Array, linear: Array
    ) -> None:
        self.k, self.r0, self.K, self.Kt = k[:, None], r0[:, None], K.tocsr(), K.T.tocsr()
        self.kappa, self.theta0, self.linear = kappa[:, None], theta0[:, None], linear[:, None]

    def _strains(self, xi: Array) -> tuple[Array, Array, Array, Array]:
        """s, t, cos θ and sin θ."""
        xp, r, cos = module_of(xi), xi.T[: len(self.k)], xi.T[len(self.k) :]
        sin, theta = xp.sqrt(_inside(1 - cos * cos)), xp.arccos(xp.minimum(xp.maximum(cos, -1), 1))
        return r - self.r0, theta - self.theta0, cos, sin

    def _torque(self, s: Array, t: Array) -> Array:
        """∂U/∂θ"""
        return self.kappa * t * (1 - 0.6 * t) + product(self.K, s)

    def energy(self, xi: Array) -> Array:
        s, t, cos, _ = self._strains(xi)
        stretch = self.k * s * s * (0.5 + s * (7 / 6 * s - 1))
        bend = t * (self.kappa * t * (0.5 - 0.2 * t) + product(self.K, s))
        return stretch.sum(axis=0) + (bend + self.linear * (1 + cos)).sum(axis=0)

    def gradient(self, xi: Array) -> Array:
        # dθ = −d(cos θ)/sin θ
        s, t, _, sin = self._strains(xi)
        by_r = self.k * s * (1 + s * (14 / 3 * s - 3)) + product(self.Kt, t)
        return module_of(xi).concatenate([by_r, self.linear - self._torque(s, t) / sin]).T

    def hvp(self, xi: Array, v: Array) -> Array:
        # The product rule, with d(1/sin θ) = −cos θ dθ/sin²θ.
        s, t, cos, sin = self._strains(xi)
        ds, dt = v.T[: len(s)], -v.T[len(s) :] / sin
        by_r = self.k * (1 + s * (14 * s - 6)) * ds + product(self.Kt, dt)
        d_torque = self.kappa * (1 - 1.2 * t) * dt + product(self.K, ds)
        by_cos = (self._torque(s, t) * cos * dt / sin - d_torque) / sin
        return module_of(xi).concatenate([by_r, by_cos]).T


class OutOfPlane:
    """U = Σ ½k χ², over each bond's angle χ to the plane of the other two at an atom with three.

    The columns are the cosines of those atoms' first angles, then their second, then their third.
    The three directions span a volume V, with V² = 1 − Σc² + 2c₀c₁c₂. Over the base that each
    angle spans, it has the height sin χ. So y = sin²χ = V²/(1 − c²), and U is smooth in y.
    """

    def __init__(self, k: Array) -> None:
        self.k = k[:, None]

    def _heights(self, cosines: Array) -> tuple[Array, ...]:
        """c, the bases' squares b = 1 − c², y, χ, and h = ∂χ²/∂y = χ/(sin χ cos χ)."""
        xp, c = module_of(cosines), cosines.T.reshape(3, len(self.k), -1)
        b = 1 - c * c
        y = _inside((b.sum(axis=0) - 2 + 2 * c[0] * c[1] * c[2]) / b)
        sin, cos = xp.sqrt(y), xp.sqrt(1 - y)
        chi = xp.arcsin(sin)
        return c, b, y, chi, chi / (sin * cos)

    @staticmethod
    def _others(a: Array, b: Array) -> Array:
        return module_of(a).stack([a[1] * b[2], a[2] * b[0], a[0] * b[1]])

    def energy(self, cosines: Array) -> Array:
        chi = self._heights(cosines)[3]
        return (0.5 * self.k * chi * chi).sum(axis=(0, 1))

    def gradient(self, cosines: Array) -> Array:
        # dy = 2 (m·dc + y c dc)/b, where m₀ = c₁c₂ − c₀ and so on are ½ ∂V²/∂c.
        c, b, y, _, h = self._heights(cosines)
        w, m = self.k * h / b, self._others(c, c) - c
        return (m * w.sum(axis=0) + w * y * c).reshape(-1, len(cosines)).T

    def hvp(self, cosines: Array, v: Array) -> Array:
        # The product rule, with ∂h/∂y = [1 − h (1 − 2y)]/[2y (1 − y)].
        c, b, y, _, h = self._heights(cosines)
        w, m, dc = self.k * h / b, self._others(c, c) - c, v.T.reshape(c.shape)
        dy = 2 * ((m * dc).sum(axis=0) + y * c * dc) / b
        dh = (1 - h * (1 - 2 * y)) / (2 * y * (1 - y)) * dy
        dw, dm = (self.k * dh + 2 * w * c * dc) / b, self._others(dc, c) + self._others(c, dc) - dc
        change = dm * w.sum(axis=0) + m * dw.sum(axis=0) + (dw * y + w * dy) * c + w * y * dc
        return change.reshape(-1, len(cosines)).T


class Torsions:
    """U = Σ ½ [V₁ (1 + cos φ) + V₂ (1 − cos 2φ) + V₃ (1 + cos 3φ)], a cubic in p = cos φ.

    The columns are the cosines of each torsion's two angles, q₀ and then q₁, and then those of the
    angle between its outer bonds, c. So p = w (c + q₀q₁), with w = 1/√(s₀s₁) and s = 1 − q².
    """

    def __init__(self, V1: Array, V2: Array, V3: Array) -> None:
        self.k = np.array([(V1 + V3) / 2 + V2, (V1 - 3 * V3) / 2, -V2, 2 * V3])[:, :, None]

    def _angles(self, cosines: Array) -> tuple[Array, ...]:
        """q, s, w and p."""
        xp, rows = module_of(cosines), cosines.T.reshape(3, -1, len(cosines))
        q, c = rows[:2], rows[2]
        s = _inside(1 - q * q)
        w = 1 / xp.sqrt(s[0] * s[1])
        return q, s, w, w * (c + q[0] * q[1])

    def _slope(self, p: Array) -> Array:
        return self.k[1] + p * (2 * self.k[2] + 3 * self.k[3] * p)

    def energy(self, cosines: Array) -> Array:
        k, p = self.k, self._angles(cosines)[3]
        return (k[0] + p * (k[1] + p * (k[2] + p * k[3]))).sum(axis=0)

    def gradient(self, cosines: Array) -> Array:
        # ∂p/∂c = w, and ∂p/∂q₀ = w q₁ + p t₀, where t = q/s is ∂ ln w/∂q.
        q, s, w, p = self._angles(cosines)
        slope = self._slope(p)
        by_c = slope * w
        by_q = by_c * q[::-1] + slope * p * q / s
        return module_of(q).concatenate([*by_q, by_c]).T

    def hvp(self, cosines: Array, v: Array) -> Array:
        # The product rule, with dt = (1 + 2qt) dq/s.
        q, s, w, p = self._angles(cosines)
        rows, t, slope = v.T.reshape(3, *p.shape), q / s, self._slope(p)
        dq, dc = rows[:2], rows[2]
        growth = (t * dq).sum(axis=0)
        dp = w * (dc + q[0] * dq[1] + q[1] * dq[0]) + p * growth
        d_slope = (2 * self.k[2] + 6 * self.k[3] * p) * dp
        by_c = w * (d_slope + slope * growth)
        by_q = by_c * q[::-1] + slope * w * dq[::-1] + (d_slope * p + slope * dp) * t
        by_q += slope * p * (1 + 2 * q * t) * dq / s
        return module_of(q).concatenate([*by_q, by_c]).T


class BufferedPairs:
    """The buffered 14-7 and Coulomb terms. With ρ = r/R, a = 1/(ρ + 0.07) and b = 1/(ρ⁷ + 0.12):

    U = Σ ε (1.07a)⁷ (1.12b − 2) + C/(r + 0.05).
    """

    def __init__(self, R: Array, epsilon: Array, C: Array) -> None:
        self.scale, self.depth, self.C = 1 / R, 1.07**7 * epsilon, C

    def _powers(self, r: Array) -> tuple[Array, ...]:
        """ρ, ρ⁶, a, a⁷ and b."""
        rho = r * self.scale
        a, rho3 = 1 / (rho + 0.07), rho * rho * rho
        a3, rho6 = a * a * a, rho3 * rho3
        return rho, rho6, a, a3 * a3 * a, 1 / (rho6 * rho + 0.12)

    def energy(self, r: Array) -> Array:
        *_, a7, b = self._powers(r)
        return (self.depth * a7 * (1.12 * b - 2) + self.C / (r + 0.05)).sum(axis=1)

    def gradient(self, r: Array) -> Array:
        # By ρ, (a⁷)′ = −7a a⁷ and b′ = −7p b, with p = ρ⁶b.
        _, rho6, a, a7, b = self._powers(r)
        slope = a7 * (14 * a - 7.84 * b * (a + rho6 * b))
        return self.depth * self.scale * slope - self.C / (r + 0.05) ** 2

    def gradient_and_hvp(self, r: Array, v: Array) -> tuple[Array, Array]:
        # Once more, with a′ = −a² and p′ = 6p/ρ − 7p².
        rho, rho6, a, a7, b = self._powers(r)
        p, aa, kb, d = rho6 * b, 8 * a * a, 7.84 * b, r + 0.05
        size, both, coulomb = self.depth * self.scale * a7, a + p, self.C / (d * d)
        slope = size * (14 * a - kb * both) - coulomb
        curvature = self.scale * size * (kb * (aa + p * (14 * both - 6 / rho)) - 14 * aa)
        return slope, (curvature + 2 * coulomb / d) * v
