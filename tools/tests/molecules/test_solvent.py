"""An implicit solvent, and its dielectric constant, reach the forces from every kind of file."""

import numpy as np
import pytest
import strict_cupy
from numpy.testing import assert_allclose
from structure_files import ATOMS, BETA, embedded, energy, mol2, pdb, prmtop, reals, write

from diffsim_tools import InputError, load_molecule
from forcefield import ForceField

pytest.importorskip("openmm")
Chem = pytest.importorskip("rdkit.Chem")

SMALL = {"sdf": Chem.MolToMolBlock, "mol2": mol2, "xyz": Chem.MolToXYZBlock}
RADII = {"RADII": reals([1.4] * 22), "SCREEN": reals([0.8] * 22)}


@pytest.mark.filterwarnings("ignore:Non-optimal")
@pytest.mark.parametrize("kind", [*SMALL, "pdb", "prmtop"])
def test_solvation_follows_borns_law(kind, tmp_path):
    text = SMALL[kind](embedded("CC[NH3+]")) if kind in SMALL else pdb(ATOMS, BETA)
    files = [write(tmp_path / f"a.{kind if kind in SMALL else 'pdb'}", text)]
    files += [write(tmp_path / "a.prmtop", prmtop(**RADII))] * (kind == "prmtop")
    water = load_molecule(*files, solvent="implicit")
    one, two = (energy(load_molecule(*files, dielectric=epsilon)) for epsilon in (1, 2))
    assert isinstance(water.potential, ForceField) and two < one - 1
    assert_allclose(energy(water) - one, (two - one) * 2 * (1 - 1 / 78.5), rtol=1e-6)


def test_a_dielectric_is_never_ignored(tmp_path):
    path = write(tmp_path / "a.pdb", pdb(ATOMS, BETA))
    wet = write(tmp_path / "a.xml", load_molecule(path, solvent="implicit").engine.system)
    for choices, cause in [
        ({"topology": wet, "dielectric": 4}, "a solvent of its own"),
        ({"calculator": "gfn2-xtb", "dielectric": 4}, "leave `dielectric` out"),
        ({"dielectric": 0}, "1 or more"),
        ({"dielectric": np.nan}, "1 or more"),
    ]:
        with pytest.raises(InputError, match=cause):
            load_molecule(path, **choices)


def test_only_another_programs_forces_are_kept_from_cupy(tmp_path, monkeypatch, refused):
    pytest.importorskip("tblite")
    strict_cupy.install(monkeypatch)
    path = write(tmp_path / "a.sdf", Chem.MolToMolBlock(embedded("CCF")))
    command = "train", path, path, "--backend", "cupy", "--out", tmp_path / "run"
    assert "the same well" in refused(*command, "--dielectric", 4)
    assert "runs on the CPU alone" in refused(*command, "--calculator", "gfn2-xtb")
