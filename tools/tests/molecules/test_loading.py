"""A user's files: the forms that must load alike, and those that must be refused."""

import io
import re

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from diffsim_tools import load_molecule
from diffsim_tools.molecules.ff19sb import FF19SB
from diffsim_tools.molecules.pairs import load_pair
from diffsim_tools.molecules.structures import MAX_ATOMS

openmm = pytest.importorskip("openmm")

app = pytest.importorskip("openmm.app")

CELL = "CRYST1   20.000   20.000   20.000  90.00  90.00  90.00 P 1           1\n"

WATER = "HETATM   23  O   HOH B   4       9.000   9.000   9.000  1.00  0.00           O\n"


def atom_lines(text):
    return [line + "\n" for line in text.splitlines() if line.startswith(("ATOM", "HETATM"))]


def moved(text, change):
    """The PDB text with its coordinates changed."""
    lines = atom_lines(text)
    xyz = change(np.array([[float(line[n : n + 8]) for n in (30, 38, 46)] for line in lines]))
    return "".join(
        line[:30] + "".join(f"{c:8.3f}" for c in r) + line[54:]
        for line, r in zip(lines, xyz, strict=True)
    )


def model(number, text):
    return f"MODEL     {number:4d}\n{''.join(atom_lines(text))}ENDMDL\n"


FORMS = {
    "CRLF": lambda t: t.replace("\n", "\r\n").encode(),
    "CR": lambda t: t.replace("\n", "\r").encode(),
    "byte-order mark": lambda t: t.encode("utf-8-sig"),
    "Latin-1": lambda t: f"REMARK 1.5 Å é\n{t}".encode("latin-1"),
    "UTF-16": lambda t: t.encode("utf-16"),
    "trimmed": lambda t: "".join(line[:54] + "\n" for line in atom_lines(t)).encode(),
    "blank lines": lambda t: ("\n" + t.replace("\n", "\n\n")).encode(),
    "no END": lambda t: "".join(atom_lines(t)).rstrip().encode(),
    "all ATOM": lambda t: t.replace("HETATM", "ATOM  ").encode(),
    "old hydrogen names": lambda t: re.sub(r" HB(\d) ", r"\1HB  ", t).encode(),
    "frames parted by END": lambda t: (t + moved(t, lambda r: r + 1) + "END\n").encode(),
    "a cell": lambda t: (CELL + t).encode(),
    "two models": lambda t: (model(1, t) + model(2, moved(t, lambda r: r + 1))).encode(),
}


@pytest.fixture(scope="module")
def beta(pdbs):
    return load_molecule(pdbs / "beta.pdb")


def assert_same(molecule, other, atol=0):
    assert_allclose(molecule.positions, other.positions, atol=atol + 1e-12)
    x = other.positions[None]
    assert_allclose(molecule.potential.gradient(x), other.potential.gradient(x), atol=1e-8)
    assert_array_equal(molecule.masses, other.masses)


def test_the_packaged_alanine_is_what_a_pdb_gives(beta, alanine):
    assert beta.atoms == alanine.atoms
    assert_allclose(
        beta.potential.energy(beta.positions[None]), alanine.potential.energy(beta.positions[None])
    )


@pytest.mark.parametrize("form", FORMS)
def test_ordinary_files_load_like_clean_ones(form, pdbs, beta, tmp_path):
    path = tmp_path / "mon modèle β.PDB"
    path.write_bytes(FORMS[form]((pdbs / "beta.pdb").read_text("utf-8")))
    assert_same(load_molecule(path), beta)


def test_mmcif(pdbs, beta, tmp_path):
    pdb, text = app.PDBFile(str(pdbs / "beta.pdb")), io.StringIO()
    app.PDBxFile.writeFile(pdb.topology, pdb.positions, text)
    (tmp_path / "beta.cif").write_text(text.getvalue())
    assert_same(load_molecule(tmp_path / "beta.cif"), beta)


@pytest.fixture(scope="module")
def system_xml(pdbs):
    topology = app.PDBFile(str(pdbs / "beta.pdb")).topology
    return openmm.XmlSerializer.serialize(app.ForceField(FF19SB).createSystem(topology))


@pytest.mark.parametrize("title", ["a title", ""])
def test_amber_coordinates_with_a_serialised_system(title, beta, system_xml, tmp_path):
    rows = ["".join(f"{c:12.7f}" for c in row) for row in beta.positions.reshape(-1, 6)]
    (tmp_path / "beta.rst7").write_text("\r\n".join([title, "    22", *rows, "", ""]))
    (tmp_path / "system.xml").write_text(system_xml, encoding="utf-16")
    assert_same(load_molecule(tmp_path / "beta.rst7", tmp_path / "system.xml"), beta, atol=1e-6)


def test_a_product_in_another_order_is_matched_by_name(pdbs, beta, tmp_path):
    lines = atom_lines((pdbs / "c7ax.pdb").read_text("utf-8"))
    (tmp_path / "shuffled.pdb").write_text("".join(lines[:6] + lines[6:16][::-1] + lines[16:]))
    _, (_, product) = load_pair(pdbs / "beta.pdb", tmp_path / "shuffled.pdb")
    assert_array_equal(product, load_molecule(pdbs / "c7ax.pdb").positions)


def without(text, pattern):
    return "".join(line for line in atom_lines(text) if not re.search(pattern, line))


BAD_STRUCTURES = {
    "empty": lambda t: " \n",
    "fixed columns": lambda t: t[: t.index("HB2") + 25],
    "truncated|whole molecule": lambda t: "".join(atom_lines(t)[:12]),
    "no ATOM": lambda t: "a shopping list\n",
    "hydrogens": lambda t: without(t, r" H  $"),
    "missing hydrogens": lambda t: without(t, " HA "),
    "overlap": lambda t: moved(t, lambda r: np.array([*r[:-1], r[0]])),
    "opposite chirality": lambda t: moved(t, lambda r: -r),
    "in Å": lambda t: moved(t, lambda r: 2 * r),
    "as if in nm": lambda t: moved(t, lambda r: r / 10),
    "not finite": lambda t: moved(t, lambda r: r * np.nan),
    "solvent": lambda t: "".join(atom_lines(t)) + WATER,
    "past the limit": lambda t: "".join(
        WATER[:22] + f"{n:4d}" + WATER[26:] for n in range(MAX_ATOMS + 1)
    ),
}


@pytest.mark.parametrize("cause", BAD_STRUCTURES)
def test_bad_structures(cause, pdbs, tmp_path, refused):
    (bad := tmp_path / "bad.pdb").write_text(
        BAD_STRUCTURES[cause]((pdbs / "c7ax.pdb").read_text("utf-8"))
    )
    for pair in (bad, pdbs / "beta.pdb"), (pdbs / "beta.pdb", bad):
        assert re.search(cause, refused("train", *pair, "--out", tmp_path / "run"))
    assert not (tmp_path / "run").exists()


def test_truncated_amber_coordinates(tmp_path, refused):
    (path := tmp_path / "cut.rst7").write_text("title\n    1\n   1.0000000   2.0000000  -1.")
    assert "truncated" in refused("train", path, path)


def nonbonded(system):
    return next(f for f in system.getForces() if isinstance(f, openmm.NonbondedForce))


BAD_SYSTEMS = {
    "constraints": lambda s: s.addConstraint(0, 1, 0.109),
    "virtual sites": lambda s: s.setVirtualSite(0, openmm.TwoParticleAverageSite(1, 2, 0.5, 0.5)),
    "cannot run": lambda s: s.addForce(openmm.GBSAOBCForce()),
    "Barostat": lambda s: s.addForce(openmm.MonteCarloBarostat(1, 300)),
    "DrudeForce": lambda s: s.addForce(openmm.DrudeForce()),
    "periodic": lambda s: nonbonded(s).setNonbondedMethod(openmm.NonbondedForce.PME),
    "is C6H13N2O2": lambda s: (s.addParticle(1), nonbonded(s).addParticle(0, 1, 0)),
}


@pytest.mark.parametrize("cause", BAD_SYSTEMS)
def test_bad_systems(cause, pdbs, system_xml, tmp_path, refused):
    BAD_SYSTEMS[cause](system := openmm.XmlSerializer.deserialize(system_xml))
    (path := tmp_path / "system.xml").write_text(openmm.XmlSerializer.serialize(system))
    assert cause in refused("train", pdbs / "beta.pdb", pdbs / "c7ax.pdb", "--topology", path)


def test_a_truncated_topology(pdbs, system_xml, tmp_path, refused):
    for text in system_xml[:5000], "%VERSION\n%FLAG POINTERS\n":
        (path := tmp_path / "topology").write_text(text)
        assert "truncated" in refused(
            "train", pdbs / "beta.pdb", pdbs / "c7ax.pdb", "--topology", path
        )
