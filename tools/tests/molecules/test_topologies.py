"""Topologies: every term is either in the energy, as OpenMM has it, or named in a refusal."""

import logging

import numpy as np
import pytest
from helpers import FIXTURES, assert_matches, openmm_values
from numpy.testing import assert_allclose
from structure_files import ATOMS, BETA, energy, integers, pdb, prmtop, reals, rst7, write

from diffsim_tools import InputError, load_molecule
from diffsim_tools.engines.system_xml import write_system
from diffsim_tools.molecules.bond_graph import BondGraph
from diffsim_tools.molecules.ff19sb import ff19sb_system
from diffsim_tools.molecules.formats import read_structure

openmm = pytest.importorskip("openmm")
app = pytest.importorskip("openmm.app")

X = BETA.ravel() + np.random.default_rng(0).normal(0, 0.03, (2, 66))
ELEMENTS = [atom.element for atom in ATOMS]


@pytest.fixture(scope="module")
def beta(tmp_path_factory):
    return write(tmp_path_factory.mktemp("topologies") / "beta.pdb", pdb(ATOMS, BETA))


@pytest.fixture(scope="module")
def serialised(beta):
    return write_system(ff19sb_system(read_structure(beta))[0])


@pytest.fixture
def system(serialised):
    return openmm.XmlSerializer.deserialize(serialised)


def saved(system, tmp_path):
    return write(tmp_path / "system.xml", openmm.XmlSerializer.serialize(system))


def force(system, kind="NonbondedForce"):
    return next(f for f in system.getForces() if type(f).__name__ == kind)


@pytest.mark.parametrize("name", ["ff14sb", "stripped", "geometric"])
def test_a_prmtop_gives_openmms_forces_in_our_own_force_field(name, beta, tmp_path):
    molecule = load_molecule(beta, FIXTURES / "prmtop" / f"{name}.prmtop.gz")
    system = app.AmberPrmtopFile(str(write(tmp_path / "plain", prmtop(name)))).createSystem()
    assert molecule.engine is None
    assert_matches(molecule.potential, X, *openmm_values(system, X))


GUESSED = [a._replace(name=f"{a.element}L{n}") for n, a in enumerate(ATOMS)]
SHUFFLE = np.random.default_rng(0).permutation(22)
RENAMED = {
    "carbons called CL": pdb(GUESSED, BETA, elements=False),
    "and taken for chlorine": pdb(
        [a._replace(element="Cl") if a.element == "C" else a for a in GUESSED], BETA
    ),
    "names that repeat": pdb([a._replace(name=a.element, number=1) for a in ATOMS], BETA),
    "other names and order": pdb([GUESSED[n] for n in SHUFFLE], BETA[SHUFFLE]),
}


@pytest.mark.parametrize("kind", RENAMED)
def test_a_structure_with_other_names_than_its_topology(kind, beta, serialised, tmp_path):
    renamed = write(tmp_path / "a.pdb", RENAMED[kind])
    for topology in write(tmp_path / "a.top", prmtop()), write(tmp_path / "a.xml", serialised):
        molecule = load_molecule(renamed, topology)
        assert [atom.element for atom in molecule.atoms] == ELEMENTS
        assert len(set(map(str, molecule.atoms))) == 22
        assert_allclose(energy(molecule), energy(load_molecule(beta, topology)), atol=1e-9)


@pytest.mark.parametrize("hydrogen", [1.008, 2.014, 3.024, 4.0])
def test_elements_come_from_the_masses(hydrogen, alanine, tmp_path):
    masses = alanine.masses.copy()
    for bond in BondGraph(alanine).bonds:
        for light, heavy in bond, bond[::-1]:
            if ELEMENTS[light] == "H":
                masses[light] = hydrogen
                masses[heavy] -= (hydrogen - 1.008) * (hydrogen > 3)  # deuterium takes nothing
    text = prmtop(ATOMIC_NUMBER=integers([-1] * 22), MASS=reals(masses))
    molecule = load_molecule(write(tmp_path / "a.rst7", rst7(BETA)), write(tmp_path / "top", text))
    assert [atom.element for atom in molecule.atoms] == ELEMENTS


@pytest.mark.parametrize(
    "isotopes", [{11: 3.016, 12: 3.016, 13: 3.016}, {7: 3.0, 1: 14.003}, {5: 17.0, 10: 11.011}]
)
def test_a_system_may_have_any_isotopes(isotopes, beta, system, tmp_path):
    for atom, mass in isotopes.items():
        system.setParticleMass(atom, mass)
    molecule = load_molecule(beta, saved(system, tmp_path))
    assert [atom.element for atom in molecule.atoms] == ELEMENTS
    assert_allclose(molecule.masses[list(isotopes)], list(isotopes.values()))


def test_the_system_of_another_molecule(beta, system, tmp_path):
    system.setParticleMass(5, 32.06)
    with pytest.raises(InputError, match="is C6H12N2O2 but .* is C6H12N2OS"):
        load_molecule(beta, saved(system, tmp_path))


BAD_TOPOLOGIES = {
    "polarisation": prmtop(IPOL=integers([1])),
    "zero SCEE": prmtop(SCEE_SCALE_FACTOR=reals([0] * 99)),
    "zero SCEE or SCNB": prmtop(SCNB_SCALE_FACTOR=reals([0] * 99)),
    "AMOEBA": prmtop(AMOEBA_FORCEFIELD=integers([1])),
    "locally enhanced": prmtop(LES_NTYP=integers([1])),
    "C4 terms": prmtop(LENNARD_JONES_DCOEF=integers([1])),
    "10-12": prmtop(HBOND_ACOEF=reals([1])),
    "CHARMM's CMAP or 1-4": prmtop(LENNARD_JONES_14_ACOEF=reals([1])),
    "periodicity": prmtop(
        DIHEDRAL_PERIODICITY=reals([0.5] * 99), DIHEDRAL_FORCE_CONSTANT=reals([1] * 99)
    ),
    "truncated in its section CMAP_INDEX": prmtop(CMAP_COUNT=integers([1, 1])),
    "truncated in its section DIHEDRALS": prmtop(
        DIHEDRALS_INC_HYDROGEN=integers([0, 3, 12, 15, 1])
    ),
    "CharmmPsfFile": "PSF EXT\n\n 1 !NTITLE\n",
    "GromacsTopFile": '; a comment\n#include "oplsaa.ff/forcefield.itp"\n',
    "neither an Amber prmtop": pdb(ATOMS, BETA),
}


@pytest.mark.parametrize("cause", BAD_TOPOLOGIES)
def test_what_openmm_would_lose_or_misname_is_refused(cause, beta, tmp_path):
    with pytest.raises(InputError, match=cause):
        load_molecule(beta, write(tmp_path / "topology", BAD_TOPOLOGIES[cause]))


def test_an_unknown_section_is_reported(beta, tmp_path, caplog):
    with caplog.at_level(logging.INFO):
        load_molecule(beta, write(tmp_path / "topology", prmtop(NEW_TERM=reals([1]))))
    assert "not used: NEW_TERM" in caplog.text


def with_offset(system, add):
    force(system).addGlobalParameter("scale", 0.5)
    getattr(force(system), add)("scale", 3, 0.4, 0, 0)


def with_custom_bonds(system):
    harmonic, custom = force(system, "HarmonicBondForce"), openmm.CustomBondForce("1e5*(r-r0)^2")
    custom.addPerBondParameter("r0")
    for i, j, length, _ in map(harmonic.getBondParameters, range(harmonic.getNumBonds())):
        custom.addBond(i, j, [length])
    system.removeForce([f.getName() for f in system.getForces()].index("HarmonicBondForce"))
    system.addForce(custom)


def with_cutoff(system):
    force(system).setNonbondedMethod(openmm.NonbondedForce.CutoffNonPeriodic)
    force(system).setCutoffDistance(0.4)


def with_settings_that_need_a_cutoff(system):
    nonbonded = force(system)
    nonbonded.setCutoffDistance(0.3)
    nonbonded.setUseSwitchingFunction(True)
    nonbonded.setSwitchingDistance(0.2)
    nonbonded.setUseDispersionCorrection(True)
    nonbonded.setReactionFieldDielectric(3)
    nonbonded.setExceptionsUsePeriodicBoundaryConditions(True)
    nonbonded.setPMEParameters(3, 9, 9, 9)
    system.setDefaultPeriodicBoxVectors(*0.5 * np.eye(3))


OURS = {
    "settings that need a cutoff": with_settings_that_need_a_cutoff,
    "force groups": lambda s: [f.setForceGroup(n + 1) for n, f in enumerate(s.getForces())],
    "a thermostat": lambda s: s.addForce(openmm.AndersenThermostat(300, 1)),
    "a force twice": lambda s: s.addForce(openmm.XmlSerializer.clone(force(s))),
}
OPENMMS = {
    "no direct space": lambda s: force(s).setIncludeDirectSpace(False),
    "particle offsets": lambda s: with_offset(s, "addParticleParameterOffset"),
    "exception offsets": lambda s: with_offset(s, "addExceptionParameterOffset"),
    "a cutoff": with_cutoff,
    "custom bonds": with_custom_bonds,
}


@pytest.mark.parametrize("change", [*OURS, *OPENMMS])
def test_every_setting_of_a_force_counts(change, alanine, beta, system, tmp_path):
    {**OURS, **OPENMMS}[change](system)
    molecule = load_molecule(beta, saved(system, tmp_path))
    assert (molecule.engine is None) == (change in OURS)
    assert BondGraph(molecule).bonds == BondGraph(alanine).bonds
    assert_matches(molecule.potential, X, *openmm_values(system, X))


@pytest.mark.parametrize(
    "kind", ["HarmonicBond", "HarmonicAngle", "PeriodicTorsion", "CMAPTorsion"]
)
def test_periodic_bonded_forces_are_refused(kind, beta, system, tmp_path):
    force(system, f"{kind}Force").setUsesPeriodicBoundaryConditions(True)
    with pytest.raises(InputError, match=f"{kind}Force is periodic"):
        load_molecule(beta, saved(system, tmp_path))


def test_the_last_guard_catches_a_wrong_translation(beta, monkeypatch):
    monkeypatch.setattr("forcefield.COULOMB", 332.05)
    with pytest.raises(InputError, match="our energy differs from OpenMM's"):
        load_molecule(beta)
