"""A molecule's charge and multiplicity, in the form that each ASE calculator looks for."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from ase import Atoms

from diffsim_tools.engines.worker_calculator import parts_of
from diffsim_tools.errors import InputError

log = logging.getLogger(__name__)

# The parameters that hold the charge and the multiplicity. A dot leads into a group of them, and
# None means that the calculator reads the atoms' magnetic moments.
PARAMETERS: dict[str, tuple[str, str | None]] = {
    "CP2K": ("charge", "multiplicity"),
    "GAMESSUS": ("contrl.icharg", None),
    "Gaussian": ("charge", "mult"),
    "MOPAC": ("charge", None),
    "NWChem": ("charge", None),
    "ORCA": ("charge", "mult"),
    "Psi4": ("charge", "multiplicity"),
    "QChem": ("charge", "multiplicity"),
    "TBLite": ("charge", "multiplicity"),
}
UNRESTRICTED: dict[str, dict[str, Any]] = {"CP2K": {"uks": True}, "Psi4": {"reference": "uhf"}}


def kind_of(calculator: Any) -> str | None:
    """The known calculator that this one is, or derives from."""
    return next((c.__name__ for c in type(calculator).__mro__ if c.__name__ in PARAMETERS), None)


def electron_count(calculator: Any, numbers: Sequence[int], charge: int) -> int:
    """xTB keeps a lanthanide's f electrons in its core, paired or not, so each counts as La."""
    xtb = isinstance(calculator, str) or "TBLite" in map(kind_of, parts_of(calculator))
    return sum(57 if xtb and 57 <= z <= 71 else z for z in numbers) - charge


def _stated(parameters: Any, path: str) -> Any:
    for key in path.split("."):
        parameters = parameters.get(key) if isinstance(parameters, dict) else None
    return parameters


def check_state(parts: Sequence[Any], charge: int, multiplicity: int) -> None:
    """A calculator's own parameters win over anything on the atoms, so they must not differ."""
    wanted = dict.fromkeys(("charge", "contrl.icharg"), charge)
    wanted |= dict.fromkeys(
        "mult multiplicity dft.mult nwpw.mult contrl.mult".split(), multiplicity
    )
    wanted["scf.nopen"] = multiplicity - 1
    for part in parts:
        for path, value in wanted.items():
            own = _stated(getattr(part, "parameters", None), path)
            # A default is not the user's word, if we know how to replace it.
            default = _stated(getattr(part, "default_parameters", None), path)
            if own not in (None, value) and not (kind_of(part) and own == default):
                raise InputError(
                    f"{type(part).__name__} is set up with {path} = {own}, but the molecule has a "
                    f"charge of {charge} and a multiplicity of {multiplicity}; make the calculator "
                    "agree with `charge` and `multiplicity`"
                )
    if (charge, multiplicity) != (0, 1) and not any(map(kind_of, parts)):
        log.warning(
            f"{type(parts[0]).__name__} is given the charge of {charge} and the multiplicity of "
            f"{multiplicity} only on the atoms and in their info. If it reads neither, set them in "
            "its own parameters."
        )


def atoms_for(parts: Sequence[Any], numbers: Sequence[int], charge: int, multiplicity: int) -> Any:
    """Learned potentials look in `info`. Others add up the atoms' charges and moments, and some
    truncate the sum, so each atom gets a whole number: the heaviest first."""
    info = {"charge": charge, "spin": multiplicity}
    atoms = Atoms(numbers=numbers, info=info)
    heaviest = np.argsort(np.negative(numbers), kind="stable")

    def shared(total: int) -> np.ndarray:
        return np.sign(total) * np.bincount(np.resize(heaviest, abs(total)), minlength=len(atoms))

    if charge:
        atoms.set_initial_charges(shared(charge))
    # Given any moments, ASE's Psi4 discards its multiplicity and runs a singlet.
    if multiplicity > 1 and "Psi4" not in map(kind_of, parts):
        atoms.set_initial_magnetic_moments(shared(multiplicity - 1))
    return atoms


@contextmanager
def in_state(part: Any, charge: int, multiplicity: int) -> Iterator[None]:
    """Only for this block, since the calculator is the user's and may serve other molecules."""
    if (kind := kind_of(part)) is None:
        yield
        return
    own = part.parameters
    part.parameters = told = type(own)(own)
    for path, value in zip(PARAMETERS[kind], (charge, multiplicity), strict=True):
        if path:
            group, _, key = path.partition(".")
            told[group] = {**own.get(group, {}), key: value} if key else value
    if multiplicity > 1:
        told.update({k: own.get(k) or v for k, v in UNRESTRICTED.get(kind, {}).items()})
    try:
        yield
    finally:
        part.parameters = own
