import os
from contextlib import contextmanager

import numpy as np
import pytest
from helpers import QUICK, diffsim
from small_systems import fit_alanine_wells

from diffsim_tools.molecules.molecule import alanine_dipeptide
from diffsim_tools.molecules.pairs import load_pair
from diffsim_tools.setup.prepare import prepare

# As in a run. With more threads, an SCF adds up in another order each time.
os.environ["OMP_NUM_THREADS"] = "1"


def pytest_collection_modifyitems(items):
    """The longest tests go first, so that no worker is left alone with them at the end."""
    items.sort(key=lambda item: item.path.name != "test_train.py")


@pytest.fixture(scope="session")
def alanine():
    return alanine_dipeptide()[0]


@pytest.fixture(scope="session")
def alanine_wells():
    return fit_alanine_wells()


@pytest.fixture(scope="session")
def frames(alanine_wells):
    """Thermal frames of alanine from both wells."""
    return np.concatenate([well.frames[:4] for well in alanine_wells])


@pytest.fixture(scope="session")
def pdbs(tmp_path_factory):
    """A folder with beta.pdb and c7ax.pdb."""
    pytest.importorskip("openmm")
    from peptides import write_pdb

    folder = tmp_path_factory.mktemp("pdbs")
    write_pdb(folder / "beta.pdb", ["ALA"], [-140, 155])
    write_pdb(folder / "c7ax.pdb", ["ALA"], [70, -60])
    return folder


@pytest.fixture(scope="session")
def alanine_case(pdbs):
    return prepare(*load_pair(pdbs / "beta.pdb", pdbs / "c7ax.pdb"))


@contextmanager
def _given(case):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("diffsim_tools.workflows.train.prepare", lambda *_: case)
        yield


@pytest.fixture
def pair(pdbs, alanine_case):
    """beta.pdb and c7ax.pdb, for a training that need not fit their wells again."""
    with _given(alanine_case):
        yield pdbs / "beta.pdb", pdbs / "c7ax.pdb"


@pytest.fixture(scope="session")
def molecule_run(pdbs, alanine_case, tmp_path_factory):
    """A short `diffsim train`. Tests that write into it must copy it first."""
    out = tmp_path_factory.mktemp("molecule") / "run"
    with _given(alanine_case):
        diffsim("train", pdbs / "beta.pdb", pdbs / "c7ax.pdb", "--out", out, *QUICK)
    return out


@pytest.fixture
def refused(capsys):
    """Run a command that must fail with one line, and return that line."""

    def run(*args):
        capsys.readouterr()
        with pytest.raises(SystemExit) as stop:
            diffsim(*args)
        lines = [line for line in capsys.readouterr().err.splitlines() if line and "%|" not in line]
        assert stop.value.code == 1 and len(lines) == 1, lines
        assert lines[0].startswith("error: ") and "; " in lines[0]
        return lines[0]

    return run


@pytest.fixture
def no_figures(monkeypatch):
    """Drawing takes most of the time of a tiny run."""
    monkeypatch.setattr("diffsim_tools.figures.training.draw_run", lambda run: None)
    monkeypatch.setattr("diffsim_tools.cli.examples.report_coordinate", lambda *_: None)
