"""The force field: its own derivatives and symmetries, then each term against OpenMM."""

import numpy as np
import pytest
from helpers import DIHEDRALS, ROOT, assert_matches, openmm_values, periodic_bias
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

from array_module import place
from descriptors import Dihedrals, wrap
from diffsim import Langevin
from diffsim_tools import InputError, check_derivatives, load_molecule
from forcefield import ForceField, Parameters
from langevin import KB
from potentials import Sum, biased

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


def turned(x, phi, psi):
    """Alanine's frame x with φ and ψ set."""
    r = x.reshape(22, 3).copy()
    for atoms, aim, first in (DIHEDRALS[0], phi, 9), (DIHEDRALS[1], psi, 15):
        turn = aim - Dihedrals([atoms], 22).at(r.reshape(1, -1)).value[0, 0]
        axis = r[atoms[2]] - r[atoms[1]]
        rotation = Rotation.from_rotvec(turn * axis / np.linalg.norm(axis))
        r[first:] = rotation.apply(r[first:] - r[atoms[2]]) + r[atoms[2]]
    return r.ravel()


@pytest.fixture(scope="module")
def everywhere(frames):
    """Thermal frames in both wells, turned onto the barriers, and either side of ±π."""
    edge = np.pi - 1e-7
    angles = [(0, -1.5), (0.05, 1.4), (2.3, -2), (edge, edge), (-edge, -edge), (np.pi, -np.pi)]
    return np.array([*frames, *(turned(x, *a) for x, a in zip(frames, angles, strict=False))])


@pytest.mark.parametrize("force", TERMS)
def test_term_derivatives(force, alanine, frames):
    assert max(check_derivatives(only(alanine, force), frames).values()) < 1e-6


def test_torsions_with_any_phase(alanine, frames):
    torsions = alanine.parameters.torsions + [0, 0, 0, 0, 0, 0, 0.4]
    U, phi = ForceField(Parameters(22, torsions=torsions)), Dihedrals(torsions[:, :4], 22)
    k, n, delta = torsions[:, 4:].T
    assert_allclose(U.energy(frames), (k * (1 + np.cos(n * phi.at(frames).value - delta))).sum(1))
    assert max(check_derivatives(U, frames).values()) < 1e-6


def test_hessian_is_symmetric_and_net_force_and_torque_vanish(alanine, everywhere):
    U, x = biased(alanine.potential, periodic_bias()), everywhere
    u, v = np.random.default_rng(0).normal(size=(2, *x.shape))
    assert_allclose((u * U.hvp(x, v)).sum(axis=1), (v * U.hvp(x, u)).sum(axis=1), rtol=1e-9)
    g = U.gradient(x).reshape(len(x), 22, 3)
    assert_allclose(g.sum(axis=1), 0, atol=1e-8)
    assert_allclose(np.cross(x.reshape(g.shape), g).sum(axis=1), 0, atol=1e-8)


def test_sharing_dihedrals_with_the_bias_changes_nothing(alanine, frames):
    shared, plain = (
        biased(alanine.potential, periodic_bias()),
        Sum(alanine.potential, periodic_bias()),
    )
    assert_allclose(shared.gradient(frames), plain.gradient(frames), atol=1e-10)


def test_float32_holds_its_temperature(alanine, alanine_wells):
    bath = Langevin(alanine.masses.repeat(3), 300, friction=5)
    U, bath, x = place(
        (biased(alanine.potential, periodic_bias()), bath, alanine_wells[0].frames), np
    )
    rng, temperatures = np.random.default_rng(0), []
    p = bath.launch(rng, len(x))
    for _ in range(30):
        path, p = bath.run(U, x, p, 50, rng)
        x = path[-1]
        temperatures.append((p**2 / bath.masses).mean() / KB)
    assert p.dtype == U.hvp(x, p).dtype == np.float32
    assert_allclose(np.mean(temperatures[10:]), 300, rtol=0.05)


def test_wells_are_where_the_paper_has_them(alanine_wells):
    means = np.array([well.mean[:2] for well in alanine_wells])
    assert np.abs(wrap(means - [(-2.2, 2.2), (1.3, -0.95)])).max() < 0.7


@pytest.mark.parametrize("force", TERMS)
def test_term_matches_openmm(force, alanine, everywhere):
    app = pytest.importorskip("openmm.app")
    from peptides import FF19SB, capped_topology

    system = app.ForceField(FF19SB).createSystem(capped_topology(["ALA"]))
    for other in system.getForces():
        other.setForceGroup(int(type(other).__name__ == force))
    assert_matches(only(alanine, force), everywhere, *openmm_values(system, everywhere, {1}))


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
