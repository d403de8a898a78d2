"""ASE's own calculators, with shell scripts in place of the programs that they start."""

import os
import pickle
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from diffsim_tools import InputError
from diffsim_tools.engines.adapter import EnginePotential
from diffsim_tools.engines.calculators import EV, calculator_engine
from diffsim_tools.runs.workers import parallel_map

pytest.importorskip("ase.calculators.calculator")
HCN = np.array([[0, 0.2, -1.05, 0, 0, 0, 0, 0, 1.14]])

# Workers must be able to import it. Its energy is the first coordinate, passed through two files.
COPIER = """
from pathlib import Path
import numpy as np
from ase.calculators.calculator import FileIOCalculator

class Copier(FileIOCalculator):
    implemented_properties = ["energy", "forces"]

    def write_input(self, atoms, *args):
        Path(self.directory, "in").write_text(str(atoms.positions[0, 0]))

    def read_results(self):
        energy = float(Path(self.directory, "out").read_text())
        self.results = {"energy": energy, "forces": np.zeros((3, 3))}
"""


@pytest.fixture
def copier(tmp_path, monkeypatch):
    (tmp_path / "copier.py").write_text(COPIER)
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    return __import__("copier").Copier


def potential(calculator, charge=0, multiplicity=1, numbers=(1, 6, 7)):
    return EnginePotential(calculator_engine(calculator, numbers, charge, multiplicity))


def tblite(**settings):
    return pytest.importorskip("tblite.ase").TBLite(verbosity=0, **settings)


def program(name, **settings):
    """The calculator, with a program that fails at once."""
    module = pytest.importorskip("ase.calculators." + name.lower().replace("ssus", "ss_us"))
    if name == "ORCA":
        return module.ORCA(profile=module.OrcaProfile("false"), **settings)
    calculator = getattr(module, name)(**settings)
    calculator.command = "false"
    return calculator


@pytest.mark.parametrize(
    "name, file, lines",
    [
        ("ORCA", "orca.inp", ["*xyz -1 2"]),
        ("QChem", "qchem.inp", ["-1 2"]),
        ("NWChem", "nwchem.nwi", ["charge -1", "mult 2"]),
        ("Gaussian", "Gaussian.com", ["-1 2"]),
        ("GAMESSUS", "gamess_us.inp", ["ICHARG=-1", "MULT=2"]),
    ],
)
@pytest.mark.filterwarnings("ignore:Could not determine USERSCR")
def test_charge_and_multiplicity_reach_the_input_file(name, file, lines, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    calculator, numbers = program(name), (6, 6, 1, 1, 1, 1)  # six sixths add up to less than 1
    before = dict(calculator.parameters)
    assert np.isnan(potential(calculator, -1, 2, numbers).energy(np.arange(18.0)[None]))
    assert set(lines) <= {line.strip() for line in Path(file).read_text().splitlines()}
    assert calculator.parameters == before


@pytest.mark.parametrize(
    "make, stated",
    [
        (lambda: tblite(charge=0), "charge = 0"),
        (lambda: tblite(multiplicity=4), "multiplicity = 4"),
        (lambda: program("ORCA", charge=1, mult=4), "mult = 4"),
        (lambda: program("NWChem", dft={"mult": 4}), "dft.mult = 4"),
    ],
)
def test_a_calculator_that_was_set_up_for_another_state_is_refused(make, stated):
    with pytest.raises(InputError, match=f"{stated}, but .* charge of 1 and a multiplicity of 2"):
        potential(make(), 1, 2)


def test_one_calculator_serves_two_states_and_may_state_the_same_itself():
    shared = tblite()
    ion, neutral = potential(shared, 1, 2), potential(shared)
    assert_allclose(ion.energy(HCN), potential(tblite(charge=1, multiplicity=2), 1, 2).energy(HCN))
    assert_allclose(neutral.energy(HCN), potential("gfn2-xtb").energy(HCN), rtol=1e-6)


def test_an_unknown_calculator_may_miss_the_charge_and_the_user_is_told(copier, caplog):
    potential(copier(command="true"))
    assert not caplog.text
    potential(copier(command="true"), 1, 2)
    assert "set them in its own parameters" in caplog.text


@pytest.mark.parametrize("by_name", [True, False])
def test_xtb_counts_no_f_electrons(by_name):
    pytest.importorskip("tblite")
    calculator, cerium_chloride = "gfn2-xtb" if by_name else tblite(), (58, 17, 17, 17)
    x = np.array([[0, 0, 0, 2.6, 0, 0, -1.3, 2.25, 0, -1.3, -2.25, 0]])
    assert np.isfinite(potential(calculator, 0, 1, cerium_chloride).energy(x))
    with pytest.raises(InputError, match="cannot have a multiplicity of 2"):
        potential(calculator, 0, 2, cerium_chloride)


def test_the_parts_of_a_sum_forget_the_last_structure_and_are_checked():
    from ase.calculators.mixing import SumCalculator

    U = potential(SumCalculator([tblite(), tblite()]))
    first = U.gradient(HCN)
    U.gradient(1.2 * HCN)
    assert_array_equal(U.gradient(HCN), first)
    with pytest.raises(InputError, match="charge = 2"):
        potential(SumCalculator([tblite(), tblite(charge=2)]))


@pytest.mark.parametrize(
    "error", [subprocess.CalledProcessError(1, "orca"), FileNotFoundError(), StopIteration()]
)
def test_a_program_that_fails_costs_only_its_replica(error, copier):
    class Fails(copier):
        def read_results(self):
            if self.atoms.positions[0, 0] == 1:
                raise error
            super().read_results()

    U, x = potential(Fails(command="cp in out")), HCN + np.arange(3)[:, None]
    assert_allclose(U.energy(x) / EV, [0, np.nan, 2])
    error = OSError(28, "No space left on device")
    with pytest.raises(OSError, match="No space"):
        U.energy(x)


def test_a_copy_has_the_small_files_of_its_directory_and_names_any_that_it_lacks(copier):
    Path("deep").mkdir()
    for script in "run.sh", "deep/run.sh":
        Path(script).write_text("cp in out")
    near, far = (potential(copier(command=f"sh {name}")) for name in ("run.sh", "deep/run.sh"))
    assert near.energy(HCN + 1) == far.energy(HCN + 1) == EV
    assert pickle.loads(pickle.dumps(near)).energy(HCN + 2) == 2 * EV
    assert Path("in").read_text() == "1.0"
    with pytest.raises(InputError, match="deep/run.sh.* absolute paths"):
        pickle.loads(pickle.dumps(far)).energy(HCN)


@pytest.mark.slow
def test_workers_never_read_each_others_files(copier, tmp_path):
    x = HCN + np.arange(20)[:, None, None]
    with parallel_map(2) as pool:
        for directory in ".", "relative", tmp_path / "absolute":
            U = potential(copier(command="sleep 0.02; cp in out", directory=directory))
            assert_allclose(np.ravel(list(pool(U.energy, x))) / EV, np.arange(20))


INTERRUPTED = """
import signal, sys
import numpy as np
from copier import Copier
from diffsim_tools.engines.adapter import EnginePotential
from diffsim_tools.engines.calculators import calculator_engine
from diffsim_tools.runs.workers import parallel_map
signal.signal(signal.SIGINT, signal.default_int_handler)
calculator = Copier(command="echo $$; exec sleep 60")
U = EnginePotential(calculator_engine(calculator, (1, 6, 7), 0, 1))
with parallel_map(int(sys.argv[1])) as pool:
    list(pool(U.energy, np.ones((2, 1, 9))))
"""


@pytest.mark.slow
@pytest.mark.parametrize("workers", [1, 2])
def test_an_interrupt_leaves_no_program_running(workers, copier):
    command = [sys.executable, "-c", INTERRUPTED, str(workers)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with subprocess.Popen(command, **pipes, start_new_session=True) as run:
        programs = [int(run.stdout.readline()) for _ in range(workers)]
        time.sleep(0.1)  # until ASE waits for it
        os.killpg(run.pid, signal.SIGINT)  # as a terminal does
        try:
            run.communicate(timeout=20)  # the pipe ends with the last program that holds it
        except subprocess.TimeoutExpired:
            for pid in programs:
                with suppress(ProcessLookupError):
                    os.kill(pid, signal.SIGKILL)
            pytest.fail("a program was left running")
    assert run.returncode != 0
