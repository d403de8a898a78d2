"""Each engine against its own program, and what training asks of them all."""

import copy
import json
import pickle
import subprocess
import sys

import numpy as np
import pytest
from helpers import assert_matches, openmm_values
from numpy.testing import assert_allclose, assert_array_equal
from structure_files import ATOMS, BETA, embedded, pdb, prmtop, reals, rst7, write, xyz_text

from array_module import place
from diffsim_tools import InputError, load_molecule
from diffsim_tools.checks import central_difference
from diffsim_tools.engines.adapter import EnginePotential
from diffsim_tools.molecules.molecule import Molecule
from diffsim_tools.runs.workers import parallel_map

HCN = np.array([[0, 0.2, -1.05], [0, 0, 0], [0, 0, 1.14]])
KCAL_IN_EV = 23.060548


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("engines")
    write(folder / "hcn.xyz", xyz_text("HCN", HCN))
    write(folder / "beta.pdb", pdb(ATOMS, BETA))
    return folder


def tblite_calculator(**settings):
    return pytest.importorskip("tblite.ase").TBLite(verbosity=0, **settings)


def load(kind, folder):
    if kind == "rdkit":
        drawn = embedded("CC(=O)Nc1ccc(O)cc1")
        block = pytest.importorskip("rdkit.Chem").MolToMolBlock(drawn)
        return load_molecule(write(folder / "a.sdf", block))
    if kind == "obc2":
        pytest.importorskip("openmm")
        return load_molecule(folder / "beta.pdb", solvent="implicit")
    if kind == "openmm":
        openmm, system = pytest.importorskip("openmm"), load("obc2", folder).engine.system
        system = openmm.XmlSerializer.deserialize(system)
        system.addForce(tether := openmm.CustomExternalForce("x^2"))
        tether.addParticle(0)
        topology = write(folder / "tethered.xml", openmm.XmlSerializer.serialize(system))
        return load_molecule(folder / "beta.pdb", topology)
    calculator = tblite_calculator()
    return load_molecule(folder / "hcn.xyz", calculator=calculator if kind == "ase" else "gfn2-xtb")


@pytest.fixture(scope="module", params=["rdkit", "obc2", "openmm", "xtb", "ase"])
def molecule(request, folder):
    return load(request.param, folder)


def jostled(molecule, count=3):
    x = molecule.positions
    return x + np.random.default_rng(0).normal(0, 0.03, (count, len(x)))


def test_mmff_is_rdkits(folder):
    Chem = pytest.importorskip("rdkit.Chem.AllChem")
    molecule, energies, gradients = load("rdkit", folder), [], []
    for frame in (x := jostled(molecule)):
        drawn = Chem.MolFromMolFile(str(folder / "a.sdf"), removeHs=False)
        drawn.GetConformer().SetPositions(frame.reshape(-1, 3))
        types = Chem.MMFFGetMoleculeProperties(drawn, "MMFF94s")
        field = Chem.MMFFGetMoleculeForceField(drawn, types)
        energies.append(field.CalcEnergy())
        gradients.append(field.CalcGrad())
    assert_matches(molecule.potential, x, energies, np.array(gradients))


def test_implicit_solvent_is_openmms_obc2(folder):
    app = pytest.importorskip("openmm.app")
    molecule = load("obc2", folder)
    force_field = app.ForceField("amber19/protein.ff19SB.xml", "implicit/obc2.xml")
    system = force_field.createSystem(app.PDBFile(str(folder / "beta.pdb")).topology)
    assert_matches(molecule.potential, x := jostled(molecule), *openmm_values(system, x))
    assert "GBSAOBCForce" in molecule.engine.system and molecule.engine.system.count("<Map ") == 1


def test_a_prmtop_in_implicit_solvent_keeps_its_own_radii(tmp_path):
    app = pytest.importorskip("openmm.app")
    text = prmtop(RADII=reals([1.4] * 22), SCREEN=reals([0.8] * 22))
    topology, structure = write(tmp_path / "a.prmtop", text), write(tmp_path / "a.rst7", rst7(BETA))
    molecule = load_molecule(structure, topology, solvent="implicit")
    with pytest.warns(UserWarning, match="Non-optimal"):
        system = app.AmberPrmtopFile(str(topology)).createSystem(implicitSolvent=app.OBC2)
    assert_matches(molecule.potential, x := jostled(molecule), *openmm_values(system, x))


@pytest.mark.parametrize("charge, multiplicity", [(0, 1), (1, 2)])
@pytest.mark.parametrize("by_name", [True, False])
def test_xtb_is_tblites(by_name, charge, multiplicity, folder):
    ase, _ = map(pytest.importorskip, ["ase", "tblite"])
    state = {"charge": charge, "multiplicity": multiplicity}
    calculator = "gfn2-xtb" if by_name else tblite_calculator()
    molecule, values = load_molecule(folder / "hcn.xyz", calculator=calculator, **state), []
    for frame in (x := jostled(molecule)):
        atoms = ase.Atoms("HCN", frame.reshape(3, 3), calculator=tblite_calculator(**state))
        values.append([atoms.get_potential_energy(), *-atoms.get_forces().ravel()])
    values = np.array(values) * KCAL_IN_EV
    assert_matches(molecule.potential, x, values[:, 0], values[:, 1:])


def test_derivatives_agree_with_the_energy(molecule):
    U, x = molecule.potential, jostled(molecule, 2)
    u, v = np.random.default_rng(1).normal(size=(2, *x.shape))
    slope = (U.energy(x + 1e-4 * v) - U.energy(x - 1e-4 * v)) / 2e-4
    assert_allclose((U.gradient(x) * v).sum(axis=1), slope, rtol=1e-3, atol=1e-2)
    assert_allclose((u * U.hvp(x, v)).sum(axis=1), (v * U.hvp(x, u)).sum(axis=1), rtol=1e-2)
    if not molecule.engine.fallible:
        curvature = central_difference(lambda h: U.gradient(x + h * v))
        assert_allclose(U.hvp(x, v), curvature, atol=1e-2)
    assert not U.hvp(x, 0 * v).any()


def test_copies_and_precisions_agree(molecule):
    U, x = place(molecule.potential, np), jostled(molecule).astype(np.float32)
    U = molecule.potential if molecule.engine.fallible else U  # which remembers nothing
    gradient = U.gradient(x)
    assert gradient.dtype == U.energy(x).dtype == U.hvp(x, x).dtype == np.float32
    if isinstance(U, EnginePotential):
        assert_array_equal(U.gradient(x[::-1])[::-1], gradient)  # whatever came before
    for twin in place(U, np), copy.deepcopy(U), pickle.loads(pickle.dumps(U)):
        assert_array_equal(twin.gradient(np.asfortranarray(x)), gradient)
    assert molecule.engine.cost > 0


@pytest.mark.filterwarnings("ignore:invalid value")
def test_a_replica_that_is_not_finite_spoils_no_other(molecule):
    U, x = molecule.potential, jostled(molecule)
    good, x[1, 0] = U.gradient(x), np.inf
    assert np.isnan(U.energy(x)[1]) and np.isnan(U.gradient(x)[1, 0])
    assert_array_equal(U.gradient(x)[::2], good[::2])


def test_an_engine_is_stored_as_data(molecule):
    data, x = json.loads(json.dumps(molecule.to_json())), jostled(molecule)
    again = Molecule.from_json(data)
    assert again.to_json() == molecule.to_json()
    if data["engine"]["kind"] == "ase":
        with pytest.raises(InputError, match="TBLite.* give it again as `calculator`"):
            again.potential.energy(x)
        with pytest.raises(InputError, match="not GFN2-xTB"):
            Molecule.from_json(data, "gfn2-xtb")
        again = Molecule.from_json(data, tblite_calculator())
    assert_array_equal(again.potential.gradient(x), molecule.potential.gradient(x))


def test_each_task_restarts_its_scfs_from_nothing(folder):
    molecule = load("xtb", folder)
    path = molecule.positions + 0.02 * np.arange(4)[:, None, None] * np.eye(9)[[1, 2]]
    afresh = np.array([molecule.potential.gradient(x) for x in path])
    first = place(molecule.potential, np)
    restarted = np.array([first.gradient(x) for x in path])
    assert 0 < np.abs(restarted - afresh).max() < 1e-4 * np.abs(afresh).max()
    second = place(first, np)
    assert_array_equal([second.gradient(x) for x in path], restarted)


def test_a_failed_scf_costs_only_its_replica(folder):
    molecule = load("xtb", folder)
    U, x = place(molecule.potential, np), jostled(molecule)
    good, x[1] = molecule.potential.gradient(x), 0  # three atoms in one place
    gradient = U.gradient(x)
    assert U.fallible and np.isnan(gradient[1]).all()
    assert_array_equal(gradient[::2], good[::2])
    with pytest.raises(InputError, match="gives no forces .*SCF"):
        load_molecule(folder / "hcn.xyz", calculator=tblite_calculator(max_iterations=1))


def test_a_calculator_that_cannot_be_pickled_runs_in_one_process(folder):
    calculator = tblite_calculator()
    calculator.note = lambda: None
    molecule = load_molecule(folder / "hcn.xyz", calculator=calculator)
    assert np.isfinite(copy.deepcopy(molecule.potential).energy(jostled(molecule))).all()
    with pytest.raises(InputError, match="`workers`"):
        pickle.dumps(molecule.potential)


@pytest.mark.parametrize(
    "choices, cause",
    [
        ({"calculator": "pm6"}, "not known"),
        ({"calculator": object()}, "not an ASE calculator"),
        ({"calculator": "gfn2-xtb", "charge": 1}, "odd number of electrons"),
        ({"calculator": "gfn2-xtb", "multiplicity": 2}, "cannot have a multiplicity of 2"),
        ({"calculator": "gfn2-xtb", "multiplicity": -1}, "cannot have a multiplicity"),
        ({"calculator": "gfn2-xtb", "charge": 0.5}, "whole number"),
        ({"calculator": "gfn2-xtb", "solvent": "implicit"}, "leave `solvent` out"),
        ({"calculator": "gfn2-xtb", "topology": "a.prmtop"}, "leave `topology` out"),
        ({"multiplicity": 3}, "no spin"),
        ({"solvent": "tip3p"}, "not known"),
    ],
)
def test_choices_that_cannot_work(choices, cause, folder):
    if choices.get("calculator") == "pm6":  # only ASE can say that it has no such name
        pytest.importorskip("ase")
    with pytest.raises(InputError, match=cause):
        load_molecule(folder / "hcn.xyz", **choices)


@pytest.mark.slow
def test_spawned_workers_give_the_same_forces(folder):
    molecules = [load(kind, folder) for kind in ("rdkit", "openmm", "xtb", "ase")]
    with parallel_map(2) as pool:
        for molecule in molecules:
            gradient, blocks = molecule.potential.gradient, jostled(molecule, 4)[:, None]
            assert_array_equal(list(pool(gradient, blocks)), list(map(gradient, blocks)))


@pytest.mark.slow
@pytest.mark.parametrize(
    "kept, arguments",
    [
        ("rdkit", "'a.sdf'"),
        ("rdkit", "'hcn.xyz'"),
        ("tblite", "'hcn.xyz', calculator='gfn2-xtb'"),
        ("openmm", "'beta.pdb', solvent='implicit'"),
    ],
)
def test_each_extra_works_alone_and_is_named_when_missing(kept, arguments, folder):
    load("rdkit", folder)

    def run(hidden):
        code = f"import sys; sys.modules.update(dict.fromkeys({sorted(hidden)}))\n"
        code += f"from diffsim_tools import load_molecule; load_molecule({arguments})"
        return subprocess.run([sys.executable, "-c", code], cwd=folder, capture_output=True)

    every = {"openmm", "rdkit", "tblite"}
    assert run(every - {kept}).returncode == 0
    assert f"InputError: this needs {kept}".encode() in run(every).stderr
