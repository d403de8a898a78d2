"""A run keeps the forces that it began with."""

from dataclasses import replace

import numpy as np
import pytest
from structure_files import embedded, write

from descriptors import Dihedrals
from diffsim import Langevin, Settings, System, Well
from diffsim_tools import InputError, load_molecule
from diffsim_tools.case import Case
from diffsim_tools.runs.workers import Machine
from diffsim_tools.setup.prepare import digest_of
from diffsim_tools.workflows.run import Run
from diffsim_tools.workflows.train import resumed_run, untrained_bias


def test_a_run_resumes_though_its_files_now_give_another_resonance_form(tmp_path):
    Chem = pytest.importorskip("rdkit.Chem")
    path = write(tmp_path / "a.xyz", Chem.MolToXYZBlock(embedded("[O-]C(=O)CC")))
    now = load_molecule(path)
    swap = {0: 2, 2: 0}  # the two oxygens
    bonds = tuple((swap.get(i, i), swap.get(j, j), order) for i, j, order in now.engine.bonds)
    charges = tuple(now.engine.charges[swap.get(n, n)] for n in range(len(now.atoms)))
    then = replace(now, engine=replace(now.engine, charges=charges, bonds=bonds))
    frames = now.positions + np.random.default_rng(0).normal(0, 0.05, (20, len(now.positions)))
    well, given = Well(frames, Dihedrals([[0, 1, 3, 4]], len(now.atoms)), 0.9), frames[:2]
    system = System(then.potential, Langevin(now.masses.repeat(3), 300, 1), (well, well))
    case = Case("molecule", system, ("φ",), (0, 0), 10, then, digest_of(given))
    with Run.new(tmp_path, case, untrained_bias(case, 0), Settings(10, 1, 2)).working(Machine(1)):
        pass
    assert resumed_run(tmp_path, now, given).case.molecule.engine == then.engine != now.engine
    with pytest.raises(InputError, match="another force field"):
        resumed_run(tmp_path, load_molecule(path, solvent="implicit"), given)
