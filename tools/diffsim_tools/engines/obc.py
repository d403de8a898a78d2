"""Implicit solvent for all replicas at once: the generalised Born model OBC2, and a surface term.

Onufriev, Bashford and Case (Proteins 55, 383, 2004), in the form of OpenMM's `GBSAOBCForce`. It is
a function of all the distances r, in three steps:

    Iᵢ = Σⱼ H(rᵢⱼ)                 the descreening of atom i: the solvent that the others displace
    βᵢ = ln Bᵢ, a function of Iᵢ   its Born radius B: how deeply it is buried
    U = Σᵢⱼ Cᵢⱼ/√F(rᵢⱼ, βᵢ + βⱼ) + Σᵢ (Cᵢ/Bᵢ + Aᵢ/Bᵢ⁶)

The last sum is each charge's own solvation, and the cost of the atom's exposed surface.
"""

import math
import numbers
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from array_module import Array, module_of
from diffsim_tools.engines.all_pairs import OfAllPairs
from diffsim_tools.errors import InputError
from forcefield import COULOMB

WATER = 78.5  # its dielectric constant
TENSION = 0.0054  # kcal/mol for each Å² of surface
PROBE, OFFSET = 1.4, 0.09  # Å: a water's radius, and what the model takes off each atom's

# Amber's mbondi2 radii in Å, with Bondi's for Br and I, and the factors that allow for overlap.
RADII = {"H": 1.2, "C": 1.7, "N": 1.55, "O": 1.5, "F": 1.5, "Si": 2.1, "P": 1.85, "S": 1.8}
RADII |= {"Cl": 1.7, "Br": 1.85, "I": 1.98}
SCALES = {"H": 0.85, "C": 0.72, "N": 0.79, "O": 0.85, "F": 0.88, "P": 0.86, "S": 0.96}


def standard_radii(elements: Sequence[str], bonds: Iterable[Sequence[int]]) -> np.ndarray:
    """The atoms' radii and their scale factors, as (2, atoms)."""
    table = np.array([[RADII[element], SCALES.get(element, 0.8)] for element in elements])
    for i, j, *_ in bonds:
        if {elements[i], elements[j]} == {"H", "N"}:
            table[i if elements[i] == "H" else j, 0] = 1.3
    return table.T


def checked_dielectric(dielectric: object) -> float:
    if not (isinstance(dielectric, numbers.Real) and 1 <= float(dielectric) < math.inf):
        raise InputError(
            f"`dielectric` is {dielectric!r}; give a number of 1 or more, such as {WATER} for water"
        )
    return float(dielectric)


def solvent_cost(atoms: int) -> float:
    """Microseconds that it adds to one replica's gradient."""
    return 1 + 0.012 * atoms**2


def implicit_solvent(
    charges: Array, radii: Array, scales: Array, screening: float, tension: float = TENSION
) -> OfAllPairs:
    """`screening` is 1/ε of the molecule's inside, which is usually 1, less 1/ε of the solvent."""
    rho = radii - OFFSET
    f = GeneralisedBorn(charges, radii, rho, scales * rho, screening, tension)
    return OfAllPairs(f, len(charges))


class GeneralisedBorn:
    """Arrays are (replicas, atoms) or (replicas, atoms, atoms). Row i is descreened by column j.

    An atom has the radius R, or ρ with the offset taken off, or s as it descreens the others.
    """

    polynomial: Any = 1.0, 0.8, 4.85  # OBC2's α, β and γ

    def __init__(
        self, q: Array, R: Array, rho: Array, s: Array, screening: float, tension: float
    ) -> None:
        others = 1 - np.eye(len(q))
        self.R, self.rho = R, rho
        # Whole matrices, since broadcasting a row or a column would cut NumPy's inner loop short.
        self.own, self.other = rho[:, None] * others + np.eye(len(q)) / 2, s * others
        self.inside = abs(self.own - self.other) * others  # the r within which one holds the other
        self.C = -COULOMB * screening * np.outer(q, q) * others / 2
        self.C_self = -COULOMB * screening * q**2 / 2
        self.A = 4 * math.pi * tension * (R + PROBE) ** 2 * R**6
        self.ones = np.ones(len(q))  # a product with these is a faster sum

    def _descreening(self, r: Array, order: int) -> list[Array]:
        """8H and its derivatives, up to `order` (Hawkins, Cramer and Truhlar, 1996).

        H is ∫ dV/4πd⁴ over the other atom's sphere, of radius s, outside this atom's own, of radius
        ρ. It runs over shells from d = 1/l to 1/u, and has a last term for whole shells.
        """
        xp, rho, s = module_of(r), self.own, self.other
        near, far = r - s, r + s
        if overlaps := xp is not np or (r < self.inside).any():  # asking a GPU would wait for it
            l, u = 1 / xp.maximum(xp.abs(near), rho), 1 / xp.maximum(far, rho)  # noqa: E741
        else:
            l, u = 1 / xp.maximum(near, rho), 1 / far  # noqa: E741
        span, t, rr = l - u, s / r, r * r
        t *= t  # in place here and below, so that the matrices stay in the cache
        squares = l + u
        squares *= span
        log = xp.log(l / u)  # NumPy vectorises log2 and exp2 only for AVX-512
        log /= rr
        log += log
        H = t - 1
        H *= squares
        H -= log
        H *= r
        span *= 4
        H += span
        out = [H + 8 * (1 / rho - l) * (near < 0) if overlaps else H]
        if order > 0:  # a limit moves only where the shells are empty or whole, and adds nothing
            H = t + 1
            H *= squares
            out.append(xp.subtract(log, H, out=H))
        if order > 1:  # but here it does: l′ = −l² dl and u′ = −u² du, where dl and du are 0 or ±1
            l_dl, u_du = l * (near > rho) - l * (near < -rho), u * (far > rho)
            limits = (1 + t) * (l * l * l_dl - u * u * u_du) + (u_du - l_dl) / rr
            out.append(2 * ((t * squares - log) / r + limits))
        return out

    def _born_radii(self, H: Array) -> tuple[Array, Array, Array]:
        """1/B, β′ and β″ by 8I. With ψ = ρI, 1/B = 1/ρ − tanh(P)/R and P = aψ − bψ² + cψ³."""
        (a, b, c), psi = self.polynomial, self.rho / 8 * (H @ self.ones)
        T = module_of(H).tanh(psi * (a + psi * (c * psi - b)))
        inverse, dP = 1 / self.rho - T / self.R, a + psi * (3 * c * psi - 2 * b)
        by_P = self.rho / 8 * (1 - T * T) / (self.R * inverse)  # ρ ∂β/∂P
        slope = by_P * dP
        return inverse, slope, slope * slope + by_P * self.rho / 4 * (3 * c * psi - b - T * dP**2)

    def _screened(self, r: Array, inverse: Array) -> tuple[Array, ...]:
        """Still's F = r² + w, where w = BᵢBⱼ e, e = exp(−z) and z = r²/4BᵢBⱼ. Then w, e and z."""
        rr, by_BB = r * r, inverse[:, :, None] * inverse[:, None]
        z = rr * by_BB
        z *= 0.25
        e = -z
        module_of(r).exp(e.clip(-36, 0, out=e), out=e)  # denormal numbers are slow
        w = e / by_BB
        rr += w
        return rr, w, e, z

    def energy(self, r: Array) -> Array:
        inverse, *_ = self._born_radii(self._descreening(r, order=0)[0])
        pairs = self.C / module_of(r).sqrt(self._screened(r, inverse)[0])
        return (pairs @ self.ones + self.C_self * inverse + self.A * inverse**6).sum(axis=1)

    def gradient(self, r: Array) -> Array:
        # With p = −2 ∂U/∂F, r acts by ∂F/∂r = r (2 − e/2), and through β by ∂F/∂β = w (1 + z), in
        # its row and as much in its column.
        H, H1 = self._descreening(r, order=1)
        inverse, beta1, _ = self._born_radii(H)
        F, w, e, z = self._screened(r, inverse)
        F *= module_of(r).sqrt(F)
        p = self.C / F
        z += 1
        z *= w
        z *= p
        by_beta = -(z @ self.ones) - self.C_self * inverse - 6 * self.A * inverse**6
        e *= 0.25
        e -= 1
        e *= r
        e *= p
        H1 *= (by_beta * beta1)[:, :, None]
        H1 += e
        return H1

    def gradient_and_hvp(self, r: Array, dr: Array) -> tuple[Array, Array]:
        # Carry the change dr forward to β and F, then differentiate each line of the gradient.
        H, H1, H2 = self._descreening(r, order=2)
        inverse, beta1, beta2 = self._born_radii(H)
        F, w, e, z = self._screened(r, inverse)
        p = -self.C / (F * module_of(r).sqrt(F))
        own, surface = self.C_self * inverse, 6 * self.A * inverse**6
        by_beta = (p * w * (1 + z)) @ self.ones - own - surface

        dI = (H1 * dr) @ self.ones
        d_beta = beta1 * dI
        d_sum = d_beta[:, :, None] + d_beta[:, None]
        dz = z * (2 * dr / r - d_sum)
        dw = w * (d_sum - dz)
        dp = -1.5 * p * (2 * r * dr + dw) / F
        d_by_beta = ((dp * w + p * dw) * (1 + z) + p * w * dz) @ self.ones
        d_by_beta += (own + 6 * surface) * d_beta
        by_I = (by_beta * beta1)[:, :, None]
        d_by_I = (d_by_beta * beta1 + by_beta * beta2 * dI)[:, :, None]
        direct = (dp * r + p * dr) * (1 - e * 0.25) + p * r * e * dz * 0.25
        return p * r * (1 - e * 0.25) + by_I * H1, direct + d_by_I * H1 + by_I * H2 * dr
