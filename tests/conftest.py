import numpy as np
import pytest
from small_systems import fit_alanine_wells

from dipeptide import load_alanine


@pytest.fixture(scope="session")
def alanine():
    return load_alanine()


@pytest.fixture(scope="session")
def alanine_wells():
    return fit_alanine_wells()


@pytest.fixture(scope="session")
def frames(alanine_wells):
    """Thermal frames of alanine from both wells."""
    return np.concatenate([well.frames[:4] for well in alanine_wells])
