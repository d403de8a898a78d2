"""Our own MMFF94s and OBC2, against RDKit, OpenMM and finite differences."""

import copy
import functools
import json
from dataclasses import replace

import numpy as np
import pytest
import strict_cupy
from helpers import assert_matches, openmm_values
from numpy.testing import assert_allclose

from array_module import place
from descriptors import Dihedrals
from diffsim_tools import InputError
from diffsim_tools.checks import check_derivatives
from diffsim_tools.engines import all_pairs, mmff_tables, obc
from diffsim_tools.engines.adapter import EnginePotential
from diffsim_tools.engines.mmff import Mmff
from diffsim_tools.engines.mmff_terms import StretchAndBend
from diffsim_tools.engines.native import potential_of
from diffsim_tools.engines.openmm import OpenMM
from diffsim_tools.engines.stored import engine_from_json
from diffsim_tools.engines.system_xml import write_system
from potentials import Composed, Harmonic, Sum, biased

WHOLE = """O N ClCl C#N C=O O=C=O C#C C=C=C C=C=C=C C=C=O CN=C=O CN=C=S CN=C=NC C=[N+]=[N-]
    C[N+]#[C-] CC#[N+][O-] [NH4+] [OH-] [OH3+] C[O-] C[S-] C1CC1 C1=CC1 C=C1CC1 O=C1C=C1 C1CO1 C1CN1
    C1CS1 C1N=N1 C1CCC1 C1=CCC1 O=C1CCN1 C1C2CC12 C1C2CC1C2 C12C3C4C1C5C2C3C45 C1CC12CC2
    [O-]Cl(=O)(=O)=O [O-]S(=O)(=O)[O-] [O-]P(=O)([O-])[O-] [O-][N+](=O)[O-] O=S=O CS(C)=NC C=S=O
    c1cc[nH+]cc1 [O-][n+]1ccccc1 c1c[nH+]c[nH]1 c1nnn[n-]1 c1cc[o+]cc1 c1ccsc1 c1ccoc1 c1cnoc1
    c1ccc2[nH]ccc2c1 Cn1cnc2c1c(=O)n(C)c(=O)n2C c1ccc2cccc2cc1 [NH3+]CC(=O)[O-] C[P+](C)(C)C
    C[Si](C)(C)O[Si](C)(C)C CP(C)(C)=C""".split()
STEMS = "CC c1ccccc1 C=C C1CC1 N#CC".split()
GROUPS = """F Cl Br I O OC N N(C)C [NH3+] C#N C#C N=[N+]=[N-] [N+](=O)[O-] N=O N=NC C=NO C=O C(=O)O
    C(=O)[O-] C(=O)NC NC(=[NH2+])N C(=S)N S SSC S(=O)C S(=O)(=O)N S(=O)(=O)[O-] P P(=O)(O)O
    OP(=O)([O-])OC P(=S)(C)C [SiH3] C(F)(F)F OO""".split()
SMILES = WHOLE + [stem + group for stem in STEMS for group in GROUPS]
EVERY_TERM = "N#CC1CC1C(=O)Nc1ccccc1"


@functools.cache
def drawn(smiles, dielectric=None):
    """The engine, and positions that are near a minimum."""
    Chem = pytest.importorskip("rdkit.Chem.AllChem")
    molecule = Chem.AddHs(Chem.MolFromSmiles(smiles))
    assert Chem.EmbedMolecule(molecule, randomSeed=1) == 0
    Chem.Kekulize(molecule, clearAromaticFlags=True)
    atoms = [(atom.GetSymbol(), atom.GetFormalCharge()) for atom in molecule.GetAtoms()]
    bonds = tuple(
        (bond.GetBeginAtomIdx(), bond.GetEndAtomIdx(), int(bond.GetBondTypeAsDouble()))
        for bond in molecule.GetBonds()
    )
    engine = Mmff(*zip(*atoms, strict=True), bonds, dielectric)
    return engine, molecule.GetConformer().GetPositions().ravel()


def jostled(positions, count=3, size=0.05):
    return positions + np.random.default_rng(1).normal(0, size, (count, len(positions)))


def assert_is_rdkits(smiles):
    engine, positions = drawn(smiles)
    U, x = engine.native(positions), jostled(positions)
    energy, gradient = EnginePotential(engine).energy_and_gradient(x)
    assert_allclose(U.energy(x), energy, rtol=0, atol=1e-6, err_msg=smiles)
    assert_allclose(U.gradient(x), gradient, rtol=0, atol=1e-6, err_msg=smiles)
    check_derivatives(U, x)


@pytest.mark.parametrize("smiles", [EVERY_TERM, "ClCl", "O", "C=C=C", "C[N+]#[C-]", "C=C1CC1"])
def test_mmff_is_rdkits(smiles):
    assert_is_rdkits(smiles)


@pytest.mark.slow
def test_mmff_is_rdkits_for_hundreds_of_molecules():
    assert len(set(SMILES)) > 200
    for smiles in SMILES:
        assert_is_rdkits(smiles)


def parts(U):
    """Each term alone, so that a stiff one cannot hide an error in a soft one."""
    if isinstance(U, Sum):
        return [part for term in U.terms for part in parts(term)]
    if type(U) is Composed:
        return [Composed(part, U.descriptor) for part in parts(U.f)]
    if isinstance(U, StretchAndBend):
        groups = ["k"], ["kappa"], ["K", "Kt"], ["linear"]
        alone = [copy.copy(U) for _ in groups]
        for twin, kept in zip(alone, groups, strict=True):
            vars(twin).update({n: 0 * vars(U)[n] for g in groups for n in g if n not in kept})
        return alone
    return [U]


def test_each_kind_of_term_passes_finite_differences():
    engine, positions = drawn(EVERY_TERM, 78.5)
    terms, x = parts(engine.native(positions)), jostled(positions)
    assert len(terms) == 8
    for term in terms:
        assert term.energy(x).all()
        check_derivatives(term, x, step=1e-5)


@pytest.mark.parametrize("smiles", ["C#CC#N", "C=O"])
def test_exactly_straight_and_flat_molecules_keep_their_curvature(smiles):
    engine, positions = drawn(smiles)
    U, xyz = engine.native(positions), positions.reshape(-1, 3)
    xyz = xyz - xyz.mean(axis=0)
    x = (xyz @ np.linalg.svd(xyz)[2].T * [1, smiles == "C=O", 0]).reshape(1, -1)
    check_derivatives(U, x)
    single, y, v = place((U, x, jostled(0 * positions, 1, 1)), np)
    assert_allclose(single.hvp(y, v), U.hvp(x, v), atol=0.05)
    assert_allclose(single.gradient(y), U.gradient(x), atol=2e-3)


def test_a_lost_term_is_refused(monkeypatch):
    engine, positions = drawn(EVERY_TERM)
    monkeypatch.setattr(mmff_tables, "_has_torsions", lambda atom: atom.GetSymbol() == "C")
    with pytest.raises(InputError, match="differs from RDKit's"):
        potential_of(engine, positions)


def test_a_lone_atom_is_refused():
    with pytest.raises(InputError, match="lone atom"):
        Mmff(("Cl",), (-1,), ()).native(np.zeros(3))


def test_it_runs_on_cupy_with_a_bias_and_never_waits(monkeypatch):
    cupy, (engine, positions) = strict_cupy.install(monkeypatch), drawn(EVERY_TERM, 78.5)
    bias = Composed(Harmonic([3.0], [0.2]), Dihedrals([[4, 5, 7, 8]], len(engine.elements)))
    U, x = engine.native(positions), jostled(positions)
    both, apart = biased(U, bias), Sum(U, bias)
    V, y = place((both, x), cupy, np.float64)
    before = strict_cupy.waits
    results = V.energy(y), V.gradient(y), V.hvp(y, y)
    assert strict_cupy.waits == before
    wanted = apart.energy(x), apart.gradient(x), apart.hvp(x, x)
    for result, value in zip(results, wanted, strict=True):
        assert_allclose(result.get(), value, rtol=1e-8, atol=1e-8)


def obc2_system(charges, radii, scales, dielectric):
    openmm = pytest.importorskip("openmm")
    system, force = openmm.System(), openmm.GBSAOBCForce()
    force.setSolventDielectric(dielectric)
    for charge, radius, scale in zip(charges, radii, scales, strict=True):
        system.addParticle(1)
        force.addParticle(charge, radius / 10, scale)
    system.addForce(force)
    return system


@pytest.mark.parametrize("dielectric", [78.5, 4.8])
def test_the_solvent_of_mmff_is_openmms_obc2(dielectric):
    wet, positions = drawn("[NH3+]C(CS)C(=O)OP(=O)([O-])CF", dielectric)
    dry, x = replace(wet, dielectric=None).native(positions), jostled(positions)
    charges = mmff_tables.partial_charges(*wet.typed())
    system = obc2_system(charges, *obc.standard_radii(wet.elements, wet.bonds), dielectric)
    energy, gradient = openmm_values(system, x)
    again = engine_from_json(json.loads(json.dumps(wet.to_json())))
    assert again == wet and wet.cost > replace(wet, dielectric=None).cost
    assert_allclose(again.native(positions).energy(x) - dry.energy(x), energy, atol=1e-6, rtol=0)
    assert_allclose(again.native(positions).gradient(x) - dry.gradient(x), gradient, atol=1e-6)


def test_obc2_holds_where_one_atom_lies_inside_another_and_in_blocks_of_replicas(monkeypatch):
    monkeypatch.setattr(all_pairs, "AT_ONCE", 256)
    rng = np.random.default_rng(0)
    atoms = rng.normal(size=8), np.linspace(0.5, 3, 8), rng.uniform(0.5, 1, 8)
    U, x = obc.implicit_solvent(*atoms, screening=0.9), rng.normal(0, 0.8, (6, 24))
    assert_matches(U, x, *openmm_values(obc2_system(*atoms, dielectric=10), x))
    check_derivatives(U, x, step=1e-6)


@pytest.mark.parametrize("dielectric", [0.5, -2, float("nan"), float("inf"), "water"])
def test_a_dielectric_constant_that_cannot_be(dielectric):
    with pytest.raises(InputError, match="`dielectric`.* 1 or more"):
        Mmff(("Cl", "Cl"), (0, 0), ((0, 1, 1),), dielectric)


@pytest.mark.parametrize(
    "model, settings, ours",
    [
        ("GBSAOBC2Force", {"SA": "ACE"}, True),
        ("GBSAOBC2Force", {"solventDielectric": 4.8, "soluteDielectric": 2}, True),
        ("GBSAOBC2Force", {"SA": "ACE", "kappa": 1.0}, False),
        ("GBSAOBC1Force", {"SA": "ACE"}, False),
    ],
)
def test_a_custom_solvent_is_ours_only_if_it_is_obc2(model, settings, ours):
    force = getattr(pytest.importorskip("openmm.app.internal.customgbforces"), model)(**settings)
    mmff, positions = drawn(EVERY_TERM)
    atoms = mmff_tables.partial_charges(*mmff.typed()), *obc.standard_radii(mmff.elements, ())
    force.addParticles(np.transpose(atoms) * [1, 0.1, 1])
    force.finalize()
    (system := obc2_system(*atoms, dielectric=1)).removeForce(0)
    system.addForce(force)
    engine, x = OpenMM.of(write_system(system)), jostled(positions)
    U = potential_of(engine, positions)
    assert isinstance(U, EnginePotential) != ours and (engine.cost < 100) == ours
    assert_matches(U, x, *openmm_values(system, x))
