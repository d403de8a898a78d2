"""Each format, as programs and editors save it."""

import gzip
import re
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose
from structure_files import (
    ATOMS,
    BETA,
    charmm_crd,
    embedded,
    gro,
    mol2,
    pdb,
    rst7,
    write,
    write_netcdf,
    xyz_text,
)

from diffsim_tools import InputError
from diffsim_tools.molecules.elements import NUMBER
from diffsim_tools.molecules.formats import read_structure
from diffsim_tools.molecules.geometry import cell_vectors

pytest.importorskip("openmm")

ELEMENTS = [atom.element for atom in ATOMS]
SAVED = {
    "Windows": lambda t: t.replace("\n", "\r\n").encode("utf-8-sig"),
    "old Mac": lambda t: t.replace("\n", "\r").encode("latin-1"),
    "UTF-16": lambda t: t.encode("utf-16"),
    "blank lines": lambda t: ("\n" + t.replace("\n", " \n\n")).encode(),
    "no-break spaces": lambda t: t.replace(" ", "\xa0").encode(),
    "no last line end": lambda t: t.rstrip().encode(),
    "gzip": lambda t: gzip.compress(t.encode()),
}


def drawn_alanine():
    drawn = embedded("CC(=O)NC(C)C(=O)NC")
    return drawn, [a.GetSymbol() for a in drawn.GetAtoms()], drawn.GetConformer().GetPositions()


def mmcif(atoms, xyz, box=()):
    items = "length_a length_b length_c angle_alpha angle_beta angle_gamma".split()
    columns = "type_symbol label_atom_id label_alt_id label_seq_id Cartn_x Cartn_y Cartn_z".split()
    lines = ["data_a", "_struct.title", ";Two lines,", "with a ' in one", ";", "#"]
    lines += [f"_cell.{item} {value}" for item, value in zip(items, box, strict=False)]
    lines += ["loop_", *(f"_atom_site.{name}" for name in columns)]
    for a, (x, y, z) in zip(atoms, xyz, strict=True):
        lines.append(f'{a.element} "{a.name}\'" . {a.number} {x:.4f} {y:.4f} {z:.4f}')
    return "\n".join([*lines, "#", ""])


def sample(form):
    """A file's suffix and text, and the elements and positions that it holds."""
    if form in ("sdf", "v3000", "mol2"):
        drawn, elements, xyz = drawn_alanine()
        Chem = pytest.importorskip("rdkit.Chem")
        if form == "mol2":
            return "mol2", mol2(drawn) * 2, elements, xyz
        record = Chem.MolToMolBlock(drawn, forceV3000=form == "v3000") + "> <note>\n1\n\n$$$$\n"
        return "sdf", record * 2, elements, xyz
    text = {
        "pdb": pdb(ATOMS, BETA, elements=False),
        "cif": mmcif(ATOMS, BETA),
        "gro": gro(ATOMS, BETA),
        "crd": charmm_crd(ATOMS, BETA),
        "xyz": xyz_text(ELEMENTS, BETA) + xyz_text(ELEMENTS, BETA + 1, "the next frame"),
        "rst7": rst7(BETA),
    }[form]
    return form, text, [] if form == "rst7" else ELEMENTS, BETA


FORMATS = "pdb cif gro crd xyz rst7 sdf v3000 mol2".split()


@pytest.mark.parametrize("form", FORMATS)
def test_every_way_of_saving_reads_alike(form, tmp_path):
    suffix, text, elements, xyz = sample(form)
    for name, save in SAVED.items():
        (path := tmp_path / f"a.{suffix}{'.gz' * (name == 'gzip')}").write_bytes(save(text))
        structure = read_structure(path)
        assert structure.elements == elements, name
        assert structure.models == 1 + (suffix in ("sdf", "mol2", "xyz")), name
        assert_allclose(structure.positions, xyz, atol=1e-4, err_msg=name)


@pytest.mark.parametrize("form", ["pdb", "gro", "xyz", "sdf", "mol2", "cif"])
def test_any_model_can_be_picked(form, tmp_path):
    drawn, elements, xyz = drawn_alanine()
    atoms, text = [ATOMS[0]._replace(name=e, element=e) for e in elements], ""
    for n, x in enumerate([xyz, xyz + 1, xyz + 2], 1):
        drawn.GetConformer().SetPositions(x)
        text += {
            "pdb": pdb(atoms, x),
            "gro": gro(atoms, x),
            "xyz": xyz_text(elements, x, comment=str(len(x))),
            "sdf": pytest.importorskip("rdkit.Chem").MolToMolBlock(drawn) + "$$$$\n",
            "mol2": mol2(drawn),
            "cif": "".join(
                f"{e} {e} {a} {b} {c} {n}\n" for e, (a, b, c) in zip(elements, x, strict=True)
            ),
        }[form]
    columns = "type_symbol label_atom_id Cartn_x Cartn_y Cartn_z pdbx_PDB_model_num".split()
    head = "data_a\nloop_\n" + "".join(f"_atom_site.{name}\n" for name in columns)
    path = write(tmp_path / f"a.{form}", head * (form == "cif") + text)
    assert_allclose(read_structure(path, 2).positions, xyz + 1, atol=1e-3)
    with pytest.raises(InputError, match="no model 4; choose from 1 to 3"):
        read_structure(path, 4)


@pytest.mark.parametrize(
    "count, comment, row",
    [
        ("22", "conf_a -1.8463 0.000 298.15", "{e} {x} {y} {z}"),
        ("22", "1 -1.8463 0.000 298.15", "{e} {x} {y} {z}"),
        ("22 atoms", "", "{e}{n} {x} {y} {z} 0.25"),
        ("22", "", "{e} 0 {x} {y} {z}"),
        ("22", "", "{e}(Fragment=1) {number}.0 {x} {y} {z}"),
        ("22", "", "{n} {number} 0 {x} {y} {z}"),
        ("22", "Properties=q:R:1:pos:R:3:species:S:1", "0.5 {x} {y} {z} {e}"),
    ],
)
def test_the_columns_and_comments_of_xyz_files(count, comment, row, tmp_path):
    rows = [
        row.format(n=n, e=e, number=NUMBER[e], x=x, y=y, z=z)
        for n, (e, (x, y, z)) in enumerate(zip(ELEMENTS, BETA, strict=True), 1)
    ]
    structure = read_structure(write(tmp_path / "a.xyz", "\n".join([count, comment, *rows])))
    assert structure.elements == ELEMENTS
    assert_allclose(structure.positions, BETA)


def test_a_short_counts_line_and_atoms_named_by_numbers(tmp_path):
    drawn = embedded("CCBr")
    block = pytest.importorskip("rdkit.Chem").MolToMolBlock(drawn)
    for name, text in {
        "a.mol": re.sub("(  0){8}999 V2000", "", block),
        "symbols.mol2": re.sub(
            r"(?m)^(\d+) (\D+)\d+( \S+ \S+ \S+) \w+", r"\1 \1\3 \2", mol2(drawn)
        ),
        "gaff.mol2": re.sub(r"(?m)^(\d+) [CHB]\D*\d+", r"\1 \1", mol2(drawn)),
    }.items():
        assert read_structure(write(tmp_path / name, text)).elements == ["C", "C", "Br", *"H" * 5]


@pytest.mark.parametrize("form", FORMATS)
def test_a_file_that_is_cut_short_is_called_truncated(form, tmp_path):
    suffix, text, *_ = sample(form)
    end = text.index("\n", len(text) // (2 if form == "cif" else 6)) + 14
    with pytest.raises(InputError, match="truncated"):
        read_structure(write(tmp_path / f"a.{suffix}", text[:end]))


@pytest.mark.parametrize("box", [(25, 25, 25, 90, 90, 90), (21, 21, 21, 109.47, 109.47, 109.47)])
def test_a_molecule_split_across_its_box_is_made_whole(box, tmp_path):
    cell = cell_vectors(box[:3], box[3:])
    split = BETA @ np.linalg.inv(cell) % 1 @ cell
    lattice = 'Lattice="{}"'.format(" ".join(map(str, cell.ravel())))
    for path in [
        write(tmp_path / "a.pdb", pdb(ATOMS, split, box, elements=False)),
        write(tmp_path / "a.cif", mmcif(ATOMS, split, box)),
        write(tmp_path / "a.rst7", rst7(split, box)),
        write(tmp_path / "a.gro", gro(ATOMS, split, cell)),
        write(tmp_path / "a.xyz", xyz_text(ELEMENTS, split, lattice)),
        write_netcdf(tmp_path / "netcdf.rst7", split, box),
    ]:
        xyz = read_structure(path).positions
        assert_allclose(xyz - xyz[0], BETA - BETA[0], atol=5e-3, err_msg=path.name)


@pytest.mark.parametrize("edge", [0, 1, 4])
def test_a_whole_molecule_is_left_alone_in_any_box(edge, tmp_path):
    path = write(tmp_path / "a.pdb", pdb(ATOMS, BETA, (edge, edge, edge, 90, 90, 90)))
    assert_allclose(read_structure(path).positions, BETA)


def test_names_that_could_be_two_elements(tmp_path):
    names = {"CL": 0, "HG": -1.09, "CA": 1.52, "CL1": 3.3, "NA": 8, "BR": 12}
    atoms = [ATOMS[0]._replace(name=name) for name in names]
    text = pdb(atoms, np.outer(list(names.values()), [1, 0, 0]), elements=False)
    assert read_structure(write(tmp_path / "a.pdb", text)).elements == "C H C Cl Na Br".split()


def test_of_alternative_locations_the_first_is_used(tmp_path):
    lines = pdb(ATOMS, BETA).splitlines()
    other = pdb(ATOMS, BETA + 0.2).splitlines()[10]
    lines[10:11] = lines[10][:16] + "A" + lines[10][17:], other[:16] + "B" + other[17:]
    assert_allclose(read_structure(write(tmp_path / "a.pdb", "\n".join(lines))).positions, BETA)


def test_a_huge_gzip_file_is_not_unpacked(tmp_path, monkeypatch):
    monkeypatch.setattr("diffsim_tools.molecules.text.MAX_BYTES", 1_000_000)
    (path := tmp_path / "a.pdb.gz").write_bytes(gzip.compress(b" " * 1_000_000) * 200)
    tracemalloc.start()
    with pytest.raises(InputError, match="past the limit"):
        read_structure(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10_000_000


@pytest.mark.parametrize(
    "name, content, cause",
    [
        ("a.psf", b"PSF EXT", "no known kind of structure"),
        ("a.pdb", b"PK\3\4\24\0", "not text"),
        ("a.pdb.gz", gzip.compress(b"ATOM" * 99, mtime=0)[:-9], "gzip.*truncated"),
        ("a.rst7", b"\x89HDF\r\n\x1a\n\0", "not text"),
        ("a.crd", b"title\n" + b"   1.000" * 10, "not a count of atoms"),
        ("a.cif", b"data_x\n_atom_site_fract_x 0.5", "crystal"),
        ("a.pdb", b"ATOM 1 N ALA 1 0.0 0.0 0.0\nEND", "fixed columns"),
        ("a.xyz", b"1\n\nH 0 0 0\nH 0 0 1\n", "more atoms than the 1"),
        ("a.xyz", b"1\n\n1 H 0 0 0\n2 H 0 0 1\n", "more atoms than the 1"),
        ("a.xyz", b"2\nx\nH 0 0 0\nH 0,5 0 1\n", "0,5"),
    ],
)
def test_other_files_are_refused(name, content, cause, tmp_path):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=cause):
        read_structure(tmp_path / name)
