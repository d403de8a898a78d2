"""Single points by a composite density functional, from PySCF."""

import os
from typing import Any
from unittest.mock import patch

import numpy as np

from diffsim_tools.engines.adapter import Failed
from diffsim_tools.engines.calculators import HARTREE
from diffsim_tools.errors import require

# B97-3c (Brandenburg et al., 2018) and r²SCAN-3c (Grimme et al., 2021), with the grid each needs.
GRIDS = {"b97-3c": 2, "r2scan-3c": 4}


def pyscf() -> Any:
    # The OpenBLAS in PySCF's wheel takes a processor that it does not know for a far older one.
    # Only the import may see the remedy: a worker's NumPy would take it too, and round differently.
    avx2 = {"X86_V3", "AVX2"} & set(np.show_config("dicts")["SIMD Extensions"]["found"])
    kernels = {"OPENBLAS_CORETYPE": os.environ.get("OPENBLAS_CORETYPE", "Haswell")}
    with patch.dict(os.environ, kernels if avx2 else {}):
        require("pyscf.dispersion", "dft")
        return require("pyscf", "dft")


def single_point(method: str, numbers: tuple[int, ...], charge: int, x: np.ndarray) -> float:
    """In kcal/mol, for a closed shell in vacuum."""
    atoms = list(zip(numbers, x.reshape(-1, 3), strict=True))
    scf = pyscf().M(atom=atoms, charge=charge, verbose=0).KS().dft3c(method)
    # Iodine's basis is for its valence electrons, and PySCF leaves out the core potential.
    scf.reset(scf.mol.build(ecp={"I": "def2-svp"}))
    scf = scf.density_fit()
    missing = dict.fromkeys(["Br", "I"], "def2-universal-jfit")  # from the method's fitting basis
    scf.with_df.auxbasis = {"default": scf.with_df.auxbasis} | missing
    coarse = {
        e: (30 if z <= 10 else 50, 110) for e, z in zip(scf.mol.elements, numbers, strict=True)
    }
    scf.grids.atom_grid, scf.chkfile = coarse, None
    scf.conv_tol, scf.conv_tol_grad, scf.conv_check = 1e-4, 1e-2, False
    if 4e-6 * scf.mol.nao**2 * 3 * scf.mol.nao < 0.8 * scf.max_memory:
        scf.with_df.build()  # if the fitted integrals fit in memory, no cycle computes them again
    scf.kernel()
    if not scf.converged:
        raise Failed(f"the SCF of {method} did not converge")
    # The energy is stationary in the density, so only this last step needs the fine grid.
    scf.grids.atom_grid, scf.grids.level = {}, GRIDS[method]
    scf.grids.reset()
    return float(scf.energy_tot()) * HARTREE
