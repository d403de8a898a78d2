"""What a user does with the method. All of it is ours, not the paper's.

The names in `__all__` are public. The packages behind them may change.
"""

import importlib
import sys
from typing import Any

_HOMES = {
    "InputError": "errors",
    "check_derivatives": "checks",
    "estimate_free_energy": "workflows.free_energy",
    "estimate_rate": "workflows.rate",
    "export_openmm": "export.files",
    "export_plumed": "export.files",
    "find_free_energy": "workflows.free_energy",
    "find_mechanism": "workflows.mechanism",
    "find_rate": "workflows.rate",
    "find_barriers": "screening",
    "find_bias": "workflows.find_bias",
    "load_bias": "runs.storage",
    "load_molecule": "molecules.loading",
    "openmm_force": "export.openmm",
    "plot": "figures.any_system",
    "reweight": "workflows.reweight",
    "train_molecule": "scripting",
}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    """Each is imported on first use, so that a worker loads only what it runs."""
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


if "IPython" in sys.modules and (_shell := sys.modules["IPython"].get_ipython()):
    from diffsim_tools.figures.notebook import show_figures_in

    show_figures_in(_shell)
