"""An engine from the data in a run folder. Only these kinds exist, whatever a folder says."""

from typing import Any

from diffsim_tools.engines.adapter import Engine
from diffsim_tools.engines.calculators import GFN2, Ase, Xtb, calculator_engine
from diffsim_tools.engines.mmff import Mmff
from diffsim_tools.engines.openmm import OpenMM
from diffsim_tools.errors import InputError


def engine_from_json(data: dict[str, Any], calculator: Any = None) -> Engine:
    """`calculator` is used only where the run had an ASE calculator, which is not stored."""
    kind = data["kind"]
    if kind == "openmm":
        return OpenMM.of(data["system"])
    if kind in ("mmff94s", "mmff94s-obc2"):
        bonds = tuple((int(i), int(j), int(order)) for i, j, order in data["bonds"])
        atoms = tuple(map(str, data["elements"])), tuple(map(int, data["charges"]))
        return Mmff(*atoms, bonds, None if kind == "mmff94s" else float(data["dielectric"]))
    if kind not in (GFN2, "ase"):
        raise InputError(f"the run's engine {kind!r} is not known; upgrade diffsim to read it")
    state = tuple(map(int, data["numbers"])), int(data["charge"]), int(data["multiplicity"])
    if kind == GFN2:
        return Xtb(*state)
    if calculator is None:
        return Ase(*state, str(data["name"]), calculator=None)
    engine = calculator_engine(calculator, *state)
    if engine.name != data["name"]:
        raise InputError(
            f"the run's forces came from {data['name']}, not {engine.name}; "
            "give the same `calculator` again"
        )
    return engine
