"""A trained bias as PLUMED input. docs/export.md compares the three forms."""

import math
from typing import Any, NamedTuple

import numpy as np

from diffsim_tools.errors import InputError
from diffsim_tools.export.plumed_grid import grid_text, offset, plumed_spline
from diffsim_tools.export.source import Source
from diffsim_tools.export.tables import Table, tabulate

HEADER = "# A bias trained by diffsim."
FORMS = "table", "matrix", "scalar"
MOST_PATHS = 4e6  # through a network in the scalar form: about half a minute of PLUMED's start
BOLTZMANN, SCREENING = 0.0083144621, 0.502903741125  # PLUMED's own constants, in `_units`


class PlumedInput(NamedTuple):
    form: str
    text: str
    grid: str | None  # the table's own file


def plumed_input(source: Source, form: str | None, grid_name: str) -> PlumedInput:
    """With no `form` it is exact, and one file."""
    if form not in (None, *FORMS):
        raise InputError(f"PLUMED has no {form} form; give `form` one of {', '.join(FORMS)}")
    table = tabulate(source, plumed_spline) if form == "table" else None

    out, form = _Lines(), form or "matrix"
    out.append(f"{HEADER} It suits any UNITS but NATURAL; atoms count from 1.")
    _units(out, lengths=not source.periodic or bool(source.restraint))
    xi = _descriptors(out, source)
    if table:
        energy, xi = _table(out, table, xi, grid_name)
    else:
        energy = (_matrix if form == "matrix" else _scalar)(out, source, xi)
    out.append(f"diffsim: BIASVALUE ARG={out.custom('converted', 'x*y', energy, 'ds_kj')}")
    if source.restraint:
        _restraints(out, source)
    grid = grid_text(table, xi, "ds_table") if table else None
    return PlumedInput(form, "\n".join(out) + "\n", grid)


class _Lines(list[str]):
    def add(self, name: str, action: str, **keywords: Any) -> str:
        """Add an action, and return its label."""
        words = " ".join(f"{key}={_listed(value)}" for key, value in keywords.items())
        self.append(f"ds_{name}: {action} {words}")
        return f"ds_{name}"

    def custom(self, name: str, formula: str, *arguments: str) -> str:
        """The formula calls its arguments x and y."""
        return self.add(name, "CUSTOM", ARG=arguments, FUNC=formula, PERIODIC="NO")

    def combine(self, name: str, arguments: list[str], weights: np.ndarray) -> str:
        return self.add(name, "COMBINE", ARG=arguments, COEFFICIENTS=weights, PERIODIC="NO")


def _listed(values: Any) -> str:
    return ",".join(map(str, np.ravel(values).tolist()))  # a Python float prints all its digits


def _silu(z: str) -> str:
    return f"{z}*(1+tanh({z}/2))/2"


def _gaussian(f: Any, centre: Any) -> str:
    return f"exp((cos(x-{centre})-1)*{f.sigma**-2})"


def _units(out: _Lines, lengths: bool) -> None:
    """ds_kj is 1 kJ/mol in the user's unit of energy, and ds_nm their unit of length in nm.

    An input cannot ask for its units, so it measures them. REWEIGHT_BIAS divides by kT, and
    DHENERGY falls off over a Debye length. PLUMED computes only what is used, but refuses any
    DHENERGY in natural units, where neither has a meaning.
    """
    out.append("# These lines measure the units in force. All that follows is in kJ/mol and nm.")
    beta = out.add("beta", "REWEIGHT_BIAS", ARG=out.add("one", "CONSTANT", VALUE=1), TEMP=1)
    out.custom("kj", f"1/(x*{BOLTZMANN})", beta)
    a, b = (out.add(f"ion{x}", "FIXEDATOM", AT=[x, 0, 0], SET_CHARGE=1) for x in (0, 1))
    ions = {"GROUPA": a, "GROUPB": b, "TEMP": 1, "EPSILON": 1}
    bare = out.add("needs_physical_units", "DHENERGY NOPBC", **ions, I=0)
    if lengths:
        screened = out.add("screened", "DHENERGY NOPBC", **ions, I=1e-6)
        out.append("# If your program passes no charges to PLUMED, replace the next line with")
        out.append("# ds_nm: CONSTANT VALUE=0.1, or whatever your unit of length is in nm.")
        out.custom("nm", f"log(x/y)/{SCREENING}", bare, screened)


def _measure(out: _Lines, source: Source, name: str, atoms: list[int]) -> str:
    """A dihedral, or a distance in nm."""
    action = "TORSION" if len(atoms) == 4 else "DISTANCE"
    if not source.is_direct(atoms):
        walk = [atoms[0], *(atom for chain in source.chains_of(atoms) for atom in chain[1:])]
        out.add(f"{name}_whole", "WHOLEMOLECULES", ENTITY0=np.add(source.placed(walk), 1))
        action += " NOPBC"
    label = out.add(name, action, ATOMS=np.add(source.placed(atoms), 1))
    return label if len(atoms) == 4 else out.custom(f"{name}_nm", "x*y", label, "ds_nm")


def _descriptors(out: _Lines, source: Source) -> list[str]:
    names, letter = [], "t" if source.periodic else "d"
    for k, (atoms, label) in enumerate(zip(source.descriptor.atoms, source.labels, strict=True), 1):
        # Names come from a user's file: keep only what PLUMED cannot take for syntax.
        safe = (c if c.isascii() and c.isalnum() or c in " :'" else "_" for c in label)
        out.append("# " + "".join(safe))
        names.append(_measure(out, source, f"{letter}{k}", atoms))
    return names


def _scalar(out: _Lines, source: Source, xi: list[str]) -> str:
    """The network spelled out, a line for each Gaussian and two for each neuron."""
    layers = source.layers()
    f: Any = source.bias.f
    # As PLUMED starts, it walks every path from the bias back to the atoms, one by one.
    if math.prod(W.shape[1] for W, _ in layers) > MOST_PATHS:
        raise InputError(
            "PLUMED would hang as it starts on the scalar form of so large a network; "
            "give `form` matrix"
        )
    h = xi
    if source.periodic:
        h = [
            out.custom(f"g{k}_{i}", _gaussian(f, centre), angle)
            for k, angle in enumerate(xi, 1)
            for i, centre in enumerate(f.centres, 1)
        ]
    *hidden, (W_out, b_out) = layers
    for n, (W, b) in enumerate(hidden, 1):
        z = [out.combine(f"z{n}_{i + 1}", h, W[i]) for i in range(len(W))]
        h = [out.custom(f"h{n}_{i + 1}", _silu(f"(x{b[i]:+})"), z[i]) for i in range(len(W))]
    return out.custom("energy", f"x{b_out[0]:+}", out.combine("sum", h, W_out[0]))


def _matrix(out: _Lines, source: Source, xi: list[str]) -> str:
    """The network as it is written, a matrix times a vector for each layer."""
    *hidden, (W_out, b_out) = source.layers()
    f: Any = source.bias.f
    out.append("# The vectors and matrices below need PLUMED 2.10 or later.")
    if source.periodic:
        angles = out.add("angles", "CONCATENATE", ARG=np.repeat(xi, f.count))
        centres = out.add("centres", "CONSTANT", VALUES=np.tile(f.centres, len(xi)))
        h = out.custom("h0", _gaussian(f, "y"), angles, centres)
    else:
        h = out.add("h0", "CONCATENATE", ARG=xi)
    for n, (W, b) in enumerate(hidden, 1):
        weights = out.add(f"W{n}", "CONSTANT", NROWS=W.shape[0], NCOLS=W.shape[1], VALUES=W)
        z = out.add(f"z{n}", "MATRIX_VECTOR_PRODUCT", ARG=[weights, h])
        h = out.custom(f"h{n}", _silu("(x+y)"), z, out.add(f"b{n}", "CONSTANT", VALUES=b))
    terms = out.custom("terms", "x*y", h, out.add("w", "CONSTANT", VALUES=W_out))
    return out.custom("energy", f"x{b_out[0]:+}", out.add("sum", "SUM", ARG=terms, PERIODIC="NO"))


def _table(out: _Lines, table: Table, xi: list[str], file: str) -> tuple[str, list[str]]:
    """The labels of the energy and of the table's arguments."""
    if not table.periodic:  # PLUMED stops at the edge of a grid, so stay just inside it
        inside = table.ranges + [1e-9, -1e-9]
        xi = [
            out.custom(f"held{k}", f"max({low},min(x,{high}))", name)
            for k, (name, (low, high)) in enumerate(zip(xi, inside, strict=True), 1)
        ]
    value = out.add("table", "EXTERNAL", ARG=xi, FILE=file) + ".bias"
    out.append("# The table holds the bias plus a constant. These lines take the constant off.")
    out.add("undo", "BIASVALUE", ARG=out.custom("minus", "-x", value))
    return out.custom("energy", f"x-{offset(table)}", value), xi


def _restraints(out: _Lines, source: Source) -> None:
    assert source.restraint
    W, limits, kappa = source.restraint_rows()
    out.append("# The flat-bottom restraints that kept the molecule together in training.")
    pairs = source.restraint.descriptor.atoms
    r = [_measure(out, source, f"r{k}", atoms) for k, atoms in enumerate(pairs, 1)]
    past = []
    for k, (row, limit, p) in enumerate(zip(W, limits, source.restraint.f.powers, strict=True), 1):
        used = np.array(r)[row != 0]
        keywords = {"COEFFICIENTS": row[row != 0], "POWERS": [p] * len(used), "PERIODIC": "NO"}
        total = out.add(f"total{k}", "COMBINE", ARG=used, **keywords)
        # UPPER_WALLS squares this, which leaves it in the user's unit of energy.
        past.append(out.custom(f"past{k}", f"(x^({1 / p})-({limit}))*sqrt(y)", total, "ds_kj"))
    out.add("walls", "UPPER_WALLS", ARG=past, AT=[0] * len(W), KAPPA=[kappa] * len(W))
