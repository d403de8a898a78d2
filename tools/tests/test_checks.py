"""The finite-difference check itself."""

import pytest
from helpers import grid_bias, model_points

from diffsim_tools import check_derivatives


@pytest.mark.parametrize("wrong", ["gradient", "hvp", "parameter_gradient"])
def test_the_check_catches_a_flipped_sign(wrong):
    bias = grid_bias()
    right = getattr(bias, wrong)
    setattr(bias, wrong, lambda *args: -right(*args))
    with pytest.raises(AssertionError, match=f"^{wrong} is off"):
        check_derivatives(bias, model_points(2))
