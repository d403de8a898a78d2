"""The elements up to radon, and how to tell them from an atom's name or its mass."""

from collections import Counter
from collections.abc import Iterable, Sequence

import numpy as np

# Each has its symbol, its standard atomic weight (IUPAC), and its covalent radius in Å (Cordero
# et al., Dalton Trans. 2008, 2832), as ASE lists them.
_TABLE = """
H 1.008 0.31      He 4.003 0.28     Li 6.94 1.28      Be 9.012 0.96     B 10.81 0.84
C 12.011 0.76     N 14.007 0.71     O 15.999 0.66     F 18.998 0.57     Ne 20.18 0.58
Na 22.99 1.66     Mg 24.305 1.41    Al 26.982 1.21    Si 28.085 1.11    P 30.974 1.07
S 32.06 1.05      Cl 35.45 1.02     Ar 39.948 1.06    K 39.098 2.03     Ca 40.078 1.76
Sc 44.956 1.70    Ti 47.867 1.60    V 50.942 1.53     Cr 51.996 1.39    Mn 54.938 1.39
Fe 55.845 1.32    Co 58.933 1.26    Ni 58.693 1.24    Cu 63.546 1.32    Zn 65.38 1.22
Ga 69.723 1.22    Ge 72.63 1.20     As 74.922 1.19    Se 78.971 1.20    Br 79.904 1.20
Kr 83.798 1.16    Rb 85.468 2.20    Sr 87.62 1.95     Y 88.906 1.90     Zr 91.224 1.75
Nb 92.906 1.64    Mo 95.95 1.54     Tc 97.907 1.47    Ru 101.07 1.46    Rh 102.906 1.42
Pd 106.42 1.39    Ag 107.868 1.45   Cd 112.414 1.44   In 114.818 1.42   Sn 118.71 1.39
Sb 121.76 1.39    Te 127.6 1.38     I 126.904 1.39    Xe 131.293 1.40   Cs 132.905 2.44
Ba 137.327 2.15   La 138.905 2.07   Ce 140.116 2.04   Pr 140.908 2.03   Nd 144.242 2.01
Pm 144.913 1.99   Sm 150.36 1.98    Eu 151.964 1.98   Gd 157.25 1.96    Tb 158.925 1.94
Dy 162.5 1.92     Ho 164.93 1.92    Er 167.259 1.89   Tm 168.934 1.90   Yb 173.054 1.87
Lu 174.967 1.87   Hf 178.49 1.75    Ta 180.948 1.70   W 183.84 1.62     Re 186.207 1.51
Os 190.23 1.44    Ir 192.217 1.41   Pt 195.084 1.36   Au 196.967 1.36   Hg 200.592 1.32
Tl 204.38 1.45    Pb 207.2 1.46     Bi 208.98 1.48    Po 208.982 1.40   At 209.987 1.50
Rn 222.018 1.50
""".split()
SYMBOLS = _TABLE[::3]
NUMBER = {symbol: number for number, symbol in enumerate(SYMBOLS, 1)}
MASS = dict(zip(SYMBOLS, map(float, _TABLE[1::3]), strict=True))
RADIUS = dict(zip(SYMBOLS, map(float, _TABLE[2::3]), strict=True))
UNKNOWN = "X"
COMMON = "H C N O F P S Cl Br I".split()

# Isotopes, and the CH, CH₂ and CH₃ of force fields that merge hydrogens into their carbon.
_ALSO = {2.014: "H", 3.016: "H", 13.003: "C", 15.0: "N", 17.999: "O"}
_ALSO |= dict.fromkeys([13.019, 14.027, 15.035], "C")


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
    """The masses before any was moved from heavy atoms to their hydrogens, for a longer step."""
    true, degree = masses.copy(), Counter(atom for bond in bonds for atom in bond)
    for bond in bonds:
        for hydrogen, heavy in bond, bond[::-1]:
            if masses[hydrogen] < 4.5 and degree[hydrogen] == 1:  # a methyl carbon can be as light
                isotope = round(masses[hydrogen], 3) in _ALSO  # which has taken nothing
                true[heavy] += (masses[hydrogen] - MASS["H"]) * (not isotope)
                true[hydrogen] = MASS["H"]
    return true


def from_masses(masses: np.ndarray, bonds: Sequence[tuple[int, int]]) -> list[str]:
    """The element of each mass, be the hydrogens plain, heavy or repartitioned."""

    def element(mass: float) -> str:
        nearest = min(SYMBOLS, key=lambda symbol: abs(MASS[symbol] - mass))
        special = (e for other, e in _ALSO.items() if abs(mass - other) < 0.01)
        return next(special, nearest if abs(MASS[nearest] - mass) < 0.2 else UNKNOWN)

    restored = true_masses(masses, bonds)
    plain = np.where(restored == MASS["H"], restored, masses)
    options = ([element(mass) for mass in each] for each in (restored, plain))
    return min(options, key=lambda elements: sum(e not in COMMON for e in elements))


def formula(elements: Iterable[str]) -> str:
    """Such as C6H12N2O2."""
    counts = Counter(elements)
    order = sorted(counts, key=lambda element: (element != "C", element != "H", element))
    return "".join(f"{e}{counts[e] if counts[e] > 1 else ''}" for e in order)
