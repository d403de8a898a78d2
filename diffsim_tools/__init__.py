"""What a user does with the method: run folders, molecules, figures, free energies and export.

The names in `__all__` are public. The modules behind them may change.
"""

from diffsim_tools.checks import check_derivatives
from diffsim_tools.errors import InputError
from diffsim_tools.export import openmm_force
from diffsim_tools.loading import load_molecule
from diffsim_tools.storage import load_bias

__all__ = ["InputError", "check_derivatives", "load_bias", "load_molecule", "openmm_force"]
