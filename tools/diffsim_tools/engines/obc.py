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

import numpy as np
import scipy.sparse

from array_module import Array, dot, module_of, product
from descriptors import Distances
from diffsim_tools.engines.native import InBlocks, OfDistances
from diffsim_tools.errors import InputError
from forcefield import COULOMB

WATER = 78.5  # its dielectric constant
TENSION = 0.0054  # kcal/mol for each Å² of surface
PROBE, OFFSET = 1.4, 0.09  # Å: a water's radius, and what the model takes off each atom's
AT_ONCE = 300_000  # pairs × replicas. Past some 50 MB, temporaries come afresh from the kernel.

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
) -> InBlocks:
    """`screening` is 1/ε of the molecule's inside, which is usually 1, less 1/ε of the solvent."""
    pairs = np.column_stack(np.triu_indices(len(charges), k=1))
    f = GeneralisedBorn(pairs, charges, radii, scales, screening, tension)
    return InBlocks(OfDistances(f, Distances(pairs, len(charges))), 1 + AT_ONCE // len(pairs))


class GeneralisedBorn:
    """Inside, arrays are (atoms, replicas), (pairs, replicas) or, for each end of a pair in turn,
    (2, pairs, replicas)."""

    def __init__(
        self, pairs: Array, q: Array, radii: Array, scales: Array, screening: float, tension: float
    ) -> None:
        (i, j), rho = pairs.T, radii - OFFSET
        self.R, self.rho = radii[:, None], rho[:, None]
        self.own, self.other = rho[[i, j], None], (scales * rho)[[j, i], None]
        self.C = -COULOMB * screening * (q[i] * q[j])[:, None]
        self.C_self = -COULOMB * screening * q[:, None] ** 2 / 2
        self.A = 4 * math.pi * tension * (self.R + PROBE) ** 2 * self.R**6
        atoms = scipy.sparse.identity(len(q), format="csr")
        self.to_ends, self.to_pairs = atoms[np.r_[i, j]], atoms[i] + atoms[j]
        self.from_ends, self.from_pairs = self.to_ends.T.tocsr(), self.to_pairs.T.tocsr()

    def _summed(self, ends: Array) -> Array:
        return product(self.from_ends, ends.reshape(-1, ends.shape[-1]))

    def _spread(self, atoms: Array) -> Array:
        return product(self.to_ends, atoms).reshape(2, -1, atoms.shape[-1])

    def _descreening(self, r: Array, order: int) -> list[Array]:
        """H and its derivatives, up to `order` (Hawkins, Cramer and Truhlar, 1996).

        H is ∫ dV/4πd⁴ over the other atom's sphere, of radius s, outside this atom's own, of radius
        ρ. It runs over shells from d = 1/l to 1/u, and has a last term for whole shells.
        """
        xp, rho, s = module_of(r), self.own, self.other
        near, far = r - s, r + s
        l, u = 1 / xp.maximum(xp.abs(near), rho), 1 / xp.maximum(far, rho)  # noqa: E741
        squares, log, t = (l * l - u * u) / 8, xp.log(u / l) / (4 * r), s * s / (r * r)
        H = [(l - u) / 2 + r * (t - 1) * squares + log + (1 / rho - l) * (near < 0)]
        if order > 0:  # a limit moves only where the shells are empty or whole, and adds nothing
            H.append(-(1 + t) * squares - log / r)
        if order > 1:  # but here it does: l′ = −l² dl and u′ = −u² du, where dl and du are 0 or ±1
            l_dl, u_du = l * (near > rho) - l * (near < -rho), u * (far > rho)
            limits = (1 + t) * (l * l * l_dl - u * u * u_du) + (u_du - l_dl) / (r * r)
            H.append(2 * (t * squares + log / r) / r + limits / 4)
        return H

    def _born_radii(self, H: Array) -> tuple[Array, Array, Array]:
        """1/B, β′ and β″ by I. With ψ = ρI, 1/B = 1/ρ − tanh(P)/R and P = ψ − 0.8ψ² + 4.85ψ³."""
        psi = self.rho * self._summed(H)
        T = module_of(H).tanh(psi * (1 + psi * (4.85 * psi - 0.8)))
        inverse, dP = 1 / self.rho - T / self.R, 1 + psi * (14.55 * psi - 1.6)
        by_P = self.rho * (1 - T * T) / (self.R * inverse)  # ρ ∂β/∂P
        slope = by_P * dP
        return inverse, slope, slope * slope + by_P * self.rho * (29.1 * psi - 1.6 - 2 * T * dP**2)

    def _screened(self, r: Array, inverse: Array) -> tuple[Array, ...]:
        """Still's F = r² + w, where w = BᵢBⱼ e, e = exp(−z) and z = r²/4BᵢBⱼ. Then w, e and z."""
        xp, rr = module_of(r), r * r
        BB = xp.exp(product(self.to_pairs, -xp.log(inverse)))
        z = rr / (4 * BB)
        e = xp.exp(-z)
        w = BB * e
        return rr + w, w, e, z

    def energy(self, distances: Array) -> Array:
        r = distances.T
        inverse, *_ = self._born_radii(*self._descreening(r, order=0))
        pairs = self.C / module_of(r).sqrt(self._screened(r, inverse)[0])
        return pairs.sum(axis=0) + (self.C_self * inverse + self.A * inverse**6).sum(axis=0)

    def gradient(self, distances: Array) -> Array:
        # With p = ∂U/∂F, r acts by ∂F/∂r = r (2 − e/2), and through β by ∂F/∂β = w (1 + z).
        r = distances.T
        H, H1 = self._descreening(r, order=1)
        inverse, beta1, _ = self._born_radii(H)
        F, w, e, z = self._screened(r, inverse)
        p = -0.5 * self.C / (F * module_of(r).sqrt(F))
        by_beta = product(self.from_pairs, p * w * (1 + z))
        by_beta -= self.C_self * inverse + 6 * self.A * inverse**6
        return (p * r * (2 - e / 2) + dot(self._spread(by_beta * beta1), H1)).T

    def gradient_and_hvp(self, distances: Array, v: Array) -> tuple[Array, Array]:
        # Carry the change dr forward to β and F, then differentiate each line of the gradient.
        r, dr = distances.T, v.T
        H, H1, H2 = self._descreening(r, order=2)
        inverse, beta1, beta2 = self._born_radii(H)
        F, w, e, z = self._screened(r, inverse)
        p = -0.5 * self.C / (F * module_of(r).sqrt(F))
        own, surface = self.C_self * inverse, 6 * self.A * inverse**6
        by_beta = product(self.from_pairs, p * w * (1 + z)) - own - surface

        dI = self._summed(H1 * dr)
        d_beta = beta1 * dI
        d_sum = product(self.to_pairs, d_beta)
        dz = z * (2 * dr / r - d_sum)
        dw = w * (d_sum - dz)
        dp = -1.5 * p * (2 * r * dr + dw) / F
        d_by_beta = product(self.from_pairs, (dp * w + p * dw) * (1 + z) + p * w * dz)
        d_by_beta += (own + 6 * surface) * d_beta
        by_I, d_by_I = self._spread(by_beta * beta1), d_by_beta * beta1 + by_beta * beta2 * dI
        gradient = p * r * (2 - e / 2) + dot(by_I, H1)
        direct = (dp * r + p * dr) * (2 - e / 2) + p * r * e * dz / 2
        through = dot(self._spread(d_by_I), H1) + dot(by_I, H2) * dr
        return gradient.T, (direct + through).T
