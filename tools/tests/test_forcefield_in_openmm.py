"""The top level's force field against OpenMM's, term by term and on other molecules."""

import numpy as np
import pytest
from helpers import ROOT, assert_matches, openmm_values
from small_systems import all_round_the_plane

from diffsim_tools import InputError, check_derivatives, load_molecule
from forcefield import ForceField, Parameters

TERMS = {
    "HarmonicBondForce": ["bonds"],
    "HarmonicAngleForce": ["angles"],
    "PeriodicTorsionForce": ["torsions"],
    "CMAPTorsionForce": ["cmaps", "cmap_tables"],
    "NonbondedForce": ["pairs"],
}
AMBER = ROOT.parent / "shared" / "amber"


def only(molecule, force):
    tables = {name: getattr(molecule.parameters, name) for name in TERMS[force]}
    return ForceField(Parameters(len(molecule.atoms), **tables))


@pytest.mark.parametrize("force", TERMS)
def test_term_matches_openmm(force, alanine, frames):
    app = pytest.importorskip("openmm.app")
    from peptides import FF19SB, capped_topology

    system = app.ForceField(FF19SB).createSystem(capped_topology(["ALA"]))
    for other in system.getForces():
        other.setForceGroup(int(type(other).__name__ == force))
    x = all_round_the_plane(frames)
    assert_matches(only(alanine, force), x, *openmm_values(system, x, {1}))


def test_a_longer_peptide_matches_openmm(tmp_path):
    """It has a CMAP table that is used twice, one used once, and several groups of pairs."""
    app = pytest.importorskip("openmm.app")
    from peptides import FF19SB, write_pdb

    write_pdb(
        path := tmp_path / "peptide.pdb", ["ALA", "PHE", "ALA"], [-80, 70, -140, 155, 70, -60]
    )
    molecule = load_molecule(path)
    x = molecule.positions + np.random.default_rng(0).normal(0, 0.03, (3, len(molecule.positions)))
    system = app.ForceField(FF19SB).createSystem(app.PDBFile(str(path)).topology)
    assert_matches(molecule.potential, x, *openmm_values(system, x))
    assert max(check_derivatives(molecule.potential, x).values()) < 1e-6


@pytest.mark.skipif(not AMBER.is_dir(), reason="the public Amber files are not beside the project")
class TestPublicAmberFiles:
    @pytest.mark.parametrize(
        "coordinates, topology",
        [
            ("ala_gas.rst7", "ala_gas.prmtop"),
            ("ash.rst7", "ash.parm7"),
            ("ala_ala_ala.rst7", "ala_ala_ala.parm7"),
            ("phenol.crd", "phenol.prmtop"),
            ("biphenyl.crd", "biphenyl.prmtop"),
            ("alanine-dipeptide-implicit.inpcrd", "alanine-dipeptide-implicit.prmtop"),
        ],
    )
    def test_matches_openmm(self, coordinates, topology):
        app = pytest.importorskip("openmm.app")
        molecule = load_molecule(AMBER / coordinates, AMBER / topology)
        x = molecule.positions + np.random.default_rng(0).normal(
            0, 0.03, (3, len(molecule.positions))
        )
        x[0] = molecule.positions
        system = app.AmberPrmtopFile(str(AMBER / topology)).createSystem()
        assert_matches(molecule.potential, x, *openmm_values(system, x))

    def test_overlapping_peptides_are_refused(self):
        pytest.importorskip("openmm")
        with pytest.raises(InputError, match=r"atoms \d+ .* and \d+ .* overlap"):
            load_molecule(AMBER / "ava_aaa.rst7", AMBER / "ava_aaa.parm7")
