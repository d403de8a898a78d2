"""A run keeps the forces that it began with."""

from dataclasses import replace

import numpy as np
import pytest
from structure_files import embedded, write

from descriptors import Dihedrals
from diffsim import Langevin, System, Well
from diffsim_tools import InputError, load_molecule
from diffsim_tools.case import Case
from diffsim_tools.workflows.epochs import checkpointed
from diffsim_tools.workflows.train import molecule_run


def test_a_run_resumes_with_the_same_forces_however_they_are_written(tmp_path, monkeypatch):
    Chem = pytest.importorskip("rdkit.Chem")
    path = write(tmp_path / "a.xyz", Chem.MolToXYZBlock(embedded("[O-]C(=O)CC")))
    now = load_molecule(path)
    swap = {0: 2, 2: 0}  # the two oxygens, for the other resonance form
    bonds = tuple((swap.get(i, i), swap.get(j, j), order) for i, j, order in now.engine.bonds)
    charges = tuple(now.engine.charges[swap.get(n, n)] for n in range(len(now.atoms)))
    then = replace(now, engine=replace(now.engine, charges=charges, bonds=bonds))
    frames = now.positions + np.random.default_rng(0).normal(0, 0.05, (20, len(now.positions)))
    well, given = Well(frames, Dihedrals([[0, 1, 3, 4]], len(now.atoms)), 0.9), frames[:2]
    system = System(then.potential, Langevin(now.masses.repeat(3), 300, 1), (well, well))
    case = Case("molecule", system, ("φ",), (0, 0), 10, then)
    monkeypatch.setattr("diffsim_tools.workflows.train.prepare", lambda *_: case)
    with checkpointed(molecule_run(tmp_path, then, given)):
        pass
    resumed = molecule_run(tmp_path, now, given, resume=True)
    assert resumed.case.molecule.engine == then.engine != now.engine
    for other in load_molecule(path, solvent="implicit"), replace(now, masses=now.masses + 1):
        with pytest.raises(InputError, match="another force field"):
            molecule_run(tmp_path, other, given, resume=True)
    with pytest.raises(InputError, match="another set of dihedrals"):
        molecule_run(tmp_path, now, given, resume=True, dihedral=[["3", "2", "4", "5"]])
