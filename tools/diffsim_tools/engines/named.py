"""A calculator from its name on a command line. Only a name that the user gives comes here."""

import ast
import importlib
import re
from typing import Any

from ase import Atoms
from ase.calculators import calculator as registry

from diffsim_tools.errors import InputError, brief, require

GFN2 = "gfn2-xtb"
FORMS = f"{GFN2}, {GFN2}:SOLVENT, one of ASE's such as 'orca(charge=0)', or MODULE:CALLABLE"


def named_calculator(name: Any) -> Any:
    """`GFN2`, or an ASE calculator. What is not text is handed back as it is."""
    if not isinstance(name, str):
        return name
    method, _, solvent = name.lower().partition(":")
    if method == GFN2:
        return _solvated(solvent) if solvent else GFN2
    parts = re.fullmatch(r"([\w.]+)(?::(\w+))?(\(.*\))?", name.strip())
    if not parts or not (parts[2] or parts[1].lower() in registry.names):
        raise InputError(f"the calculator {name!r} is not known; give {FORMS}")
    module, attribute, call = parts.groups()
    arguments, keywords = _literals(call or "()")
    try:
        if attribute:
            make = getattr(importlib.import_module(module), attribute)
        else:
            make = registry.get_calculator_class(module.lower())
        calculator = make(*arguments, **keywords)
    except Exception as error:  # a user's calculator may raise anything
        raise InputError(
            f"the calculator {name!r} cannot be made ({brief(error)}); check its arguments, and "
            "that it is installed or on PYTHONPATH"
        ) from error
    if not hasattr(calculator, "get_forces"):
        raise InputError(f"{name!r} does not give an ASE calculator; give {FORMS}")
    return calculator


def _literals(call: str) -> tuple[list[Any], dict[Any, Any]]:
    try:
        node: Any = ast.parse(f"f{call}", mode="eval").body
        keywords = {keyword.arg: ast.literal_eval(keyword.value) for keyword in node.keywords}
        return [*map(ast.literal_eval, node.args)], keywords
    except (SyntaxError, ValueError, AttributeError) as error:
        raise InputError(
            f"a calculator's arguments must be plain values, with text in quotes, and not {call}"
        ) from error


def _solvated(solvent: str) -> Any:
    """In the continuum model ALPB (Ehlert, Stahn, Spicher and Grimme, 2021)."""
    TBLite = require("tblite.ase", "xtb").TBLite
    settings = {"method": "GFN2-xTB", "solvation": ("alpb", solvent), "verbosity": 0}
    try:
        TBLite(**settings).get_potential_energy(Atoms("He"))  # only a calculation checks the name
    except Exception as error:
        raise InputError(
            f"GFN2-xTB has no solvent {solvent!r}; give one such as water, methanol, dmso, "
            "acetonitrile, chloroform, thf, toluene or hexane"
        ) from error
    return TBLite(**settings)
