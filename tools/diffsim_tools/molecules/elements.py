"""The elements up to radon, and how to tell them from an atom's name or its mass."""

from collections import Counter
from collections.abc import Iterable, Sequence

import numpy as np
from ase.data import atomic_masses, atomic_numbers, chemical_symbols, covalent_radii
from ase.formula import Formula

SYMBOLS = chemical_symbols[1:87]
NUMBER = {symbol: atomic_numbers[symbol] for symbol in SYMBOLS}
MASS = {symbol: round(float(atomic_masses[z]), 3) for symbol, z in NUMBER.items()}
RADIUS = {symbol: float(covalent_radii[z]) for symbol, z in NUMBER.items()}  # Å
UNKNOWN = "X"
COMMON = "H C N O F P S Cl Br I".split()

# Isotopes, and the CH, CH₂ and CH₃ of united-atom force fields.
_OTHER_MASSES = {2.014: "H", 3.016: "H", 13.003: "C", 15.0: "N", 17.999: "O"}
_OTHER_MASSES |= dict.fromkeys([13.019, 14.027, 15.035], "C")


def symbol_of(text: str) -> str:
    """An element as files write it, such as CL, 17 or D."""
    text = text.strip().capitalize()
    if text.isdecimal() and 0 < int(text) <= len(SYMBOLS):
        return SYMBOLS[int(text) - 1]
    return "H" if text in ("D", "T") else text if text in NUMBER else UNKNOWN


def from_name(name: str, nearest: float) -> str:
    """The element of an atom called `name` whose nearest neighbour is `nearest` Å away.

    CL may be chlorine or a carbon, and HG mercury or a hydrogen. Only the heavier has long bonds.
    """
    letters = name.lstrip("0123456789")
    one, two = symbol_of(letters[:1]), symbol_of(letters[:2])
    if two == UNKNOWN or two == one:
        return one
    if one in ("S", "P", "I"):  # these have long bonds too
        return two if two in ("Se", "Si", "Pt", "Ir") else one
    return two if one == UNKNOWN or nearest > 1.65 else one


def true_masses(masses: np.ndarray, bonds: Sequence[tuple[int, int]]) -> np.ndarray:
    """The masses with any hydrogen mass repartitioning (HMR) undone."""
    true, degree = masses.copy(), Counter(atom for bond in bonds for atom in bond)
    for bond in bonds:
        for hydrogen, heavy in bond, bond[::-1]:
            if masses[hydrogen] < 4.5 and degree[hydrogen] == 1:  # a methyl carbon can be as light
                isotope = round(masses[hydrogen], 3) in _OTHER_MASSES  # which has taken nothing
                true[heavy] += (masses[hydrogen] - MASS["H"]) * (not isotope)
                true[hydrogen] = MASS["H"]
    return true


def from_masses(masses: np.ndarray, bonds: Sequence[tuple[int, int]]) -> list[str]:
    """The element of each mass, be the hydrogens plain, heavy or repartitioned."""

    def element(mass: float) -> str:
        nearest = min(SYMBOLS, key=lambda symbol: abs(MASS[symbol] - mass))
        special = (e for other, e in _OTHER_MASSES.items() if abs(mass - other) < 0.01)
        return next(special, nearest if abs(MASS[nearest] - mass) < 0.2 else UNKNOWN)

    restored = true_masses(masses, bonds)
    plain = np.where(restored == MASS["H"], restored, masses)
    options = ([element(mass) for mass in each] for each in (restored, plain))
    return min(options, key=lambda elements: sum(e not in COMMON for e in elements))


def formula(elements: Iterable[str]) -> str:
    """Such as C6H12N2O2."""
    return Formula.from_list(list(elements)).format("hill")
