import numpy as np
import pytest

from diffsim_tools.network.harmonic import HBAR, WAVENUMBER, thermal
from langevin import KB

T = 298.15


def rotation(x, masses):
    """The rotational entropy in cal/(mol K), with vibrations too stiff to add any."""
    H = np.diag(np.repeat(masses, 3)) * (9000 * WAVENUMBER / HBAR) ** 2
    found = thermal(np.ravel(x), H, np.array(masses), T, unstable=0)
    return 1000 * (found.enthalpy - found.free_energy) / T


@pytest.mark.parametrize("bend", [0, 1e-6, 3e-3])
def test_a_linear_molecule_rotates_about_two_axes_however_well_it_was_optimised(bend):
    x = np.array([[bend, 0, -1.065], [0, 0, 0], [0, 0, 1.153]]) + 40
    q = KB * T / (1.478 * WAVENUMBER)  # from the measured rotational constant of HCN
    assert rotation(x, [1.008, 12, 14.003]) == pytest.approx(1000 * KB * (1 + np.log(q)), abs=0.03)


def test_a_bent_molecule_rotates_about_three():
    x = [[0.757, 0.586, 0], [0, 0, 0], [-0.757, 0.586, 0]]
    q = np.sqrt(np.pi * np.prod(KB * T / WAVENUMBER / np.array([27.4, 14.6, 9.5])))  # of water
    assert rotation(x, [1.008, 15.995, 1.008]) == pytest.approx(
        1000 * KB * (1.5 + np.log(q)), abs=0.03
    )
