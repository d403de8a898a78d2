"""The total charge and the multiplicity, settled here for every format and every engine."""

import logging
from collections.abc import Sequence

from diffsim_tools.errors import InputError
from diffsim_tools.molecules import faults
from diffsim_tools.molecules.lewis import best_lewis
from diffsim_tools.molecules.structures import Structure

log = logging.getLogger(__name__)


def _stated(name: str, given: int | None, structures: Sequence[Structure]) -> int | None:
    """The user's value, or else the one on which the files agree."""
    stated = {getattr(each, name): each.path for each in structures}
    stated.pop(None, None)
    if given is not None:
        for value in stated.keys() - {given}:
            log.warning(f"Warning: `{name}` {given} overrides the {value} of {stated[value]}")
        return int(given)
    if len(stated) > 1:
        both = " but ".join(f"{path} has a {name} of {value}" for value, path in stated.items())
        raise InputError(f"{both}; give two structures with the same {name}")
    return next(iter(stated), None)


def settled(
    structures: Sequence[Structure], charge: int | None, multiplicity: int | None, spins: bool
) -> tuple[int | None, int | None]:
    """What the user or the files say of one molecule, and None where nobody does.

    Only a calculator has `spins`.
    """
    for each in structures:
        if each.rdkit_molecule and charge not in (None, each.charge):
            raise InputError(
                f"the formal charges in {each.path} add up to {each.charge}, not {charge}; "
                "correct the file, or leave `charge` out"
            )
    first, given = structures[0], multiplicity
    charge = _stated("charge", charge, structures)
    multiplicity = _stated("multiplicity", multiplicity, structures)
    if given is None and (first.radicals or spins and not (first.rdkit_molecule or multiplicity)):
        faults.check_hydrogens(first, allowed=1)  # a radical or a carbene may be meant
    if not spins and (first.radicals or multiplicity not in (None, 1)):
        where = (
            f"at {first.atoms[first.radicals[0]]}"
            if first.radicals
            else f"of multiplicity {multiplicity}"
        )
        raise InputError(
            f"{first.path} is a radical {where}, and a force field has no spin; "
            "give gfn2-xtb as the `calculator`"
        )
    if len(first.radicals) > 1 and multiplicity is None:
        raise InputError(
            f"{first.path} has {len(first.radicals)} radical electrons, whose spins may or may not "
            "be paired; give its `multiplicity`"
        )
    return charge, multiplicity


def check_assumed(structure: Structure, lowest: int) -> None:
    """A calculator runs whatever it is given, so a neutral singlet is assumed only if it fits.
    Where no multiplicity is stated, `lowest` is the least that the calculator's electrons allow."""
    path, charge = structure.path, structure.charge
    if structure.multiplicity is None and lowest > 1:  # likelier a lost charge than a radical
        raise InputError(
            f"with a charge of {charge or 0} the molecule has an odd number of electrons; give its "
            "`charge` if it is an ion, or a `multiplicity` of 2 if it is a radical"
        )
    if charge is None and structure.multiplicity in (None, 1):
        if (lewis := best_lewis(structure)) and (total := sum(lewis.charges)):
            raise InputError(
                f"{path} states no charge, and its bonds are those of an ion of {total:+d}; "
                "give its `charge`"
            )
