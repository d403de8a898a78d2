import pytest

from diffsim_tools import InputError
from diffsim_tools.engines.calculators import calculator_engine
from diffsim_tools.engines.named import named_calculator
from diffsim_tools.engines.stored import engine_from_json


def test_a_calculator_is_made_from_its_name_and_plain_arguments():
    assert type(named_calculator("emt")).__name__ == "EMT"
    assert named_calculator("ase.calculators.lj:LennardJones(sigma=2.5)").parameters.sigma == 2.5


@pytest.mark.parametrize(
    "name, words",
    [
        ("b3lyp", "is not known"),
        ("no_such_module:make", "cannot be made"),
        ("lj(sigma=print(1))", "plain values"),
        ("builtins:dict", "does not give an ASE calculator"),
        ("gfn2-xtb:tea", "has no solvent 'tea'"),
    ],
)
def test_a_bad_name_is_refused(name, words):
    if "xtb" in name:
        pytest.importorskip("tblite")
    with pytest.raises(InputError, match=words):
        named_calculator(name)


def test_a_run_folder_makes_no_calculator_until_the_user_names_it_again():
    stored = calculator_engine("emt", (1, 1), 0, None).to_json()
    assert engine_from_json({**stored, "name": "emt"}).calculator is None
    assert engine_from_json(stored, "emt").calculator is not None
