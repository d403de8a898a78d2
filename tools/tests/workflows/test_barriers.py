"""`diffsim barriers`, through the whole command."""

import csv
import html
import json
import os
import re
import shutil
import subprocess

import numpy as np
import pytest
from helpers import diffsim

from diffsim_tools import InputError, find_barriers
from diffsim_tools.engines.adapter import Failed
from diffsim_tools.engines.dft import single_point
from diffsim_tools.molecules.loading import load_molecule
from diffsim_tools.network.refine import Refinement
from diffsim_tools.network.search import Search
from diffsim_tools.network.surface import Surface
from diffsim_tools.runs.folders import locked

Chem = pytest.importorskip("rdkit.Chem.AllChem")
pytest.importorskip("jinja2")
pytest.importorskip("tblite")

NAME = '=<img src=x onerror="alert(1)"> & {{ 7 * 7 }}'
FORMAMIDE = "NC=O"
slow = pytest.mark.slow


def case(*values):
    return pytest.param(*values, marks=slow)


@pytest.mark.parametrize(
    "smiles, verdict, motions",
    [
        (FORMAMIDE, "One compound", {"amide N1–C2": "exchange"}),
        ("C/C=C/C", "One compound: it has no slow", {}),
        ("O", "One compound: it has no slow", {}),
        case("C1CC2CCN1CC2", "One compound: it has no slow", {}),
        case("OC(=O)c1ccccn1", "One compound: it has no slow", {}),  # an O–H is no finding
        case("C1CCCCCCC1", "One compound", {}),
        case("CN1CC1(C)C", "Borderline, and more likely one", {"inversion N2": "racemisation"}),
        case("C[S+]([O-])CC(=O)N(C)C", "One compound", {"amide C5–N7": "exchange"}),
        # MMFF94s has these fast, or the bond is on no list of rotors.
        case("CC(=O)N(C)c1ccccc1", "One compound: its rotamers", {"amide C2–N4": "turn"}),
        case("CCN(C)N=O", "Two", {"turn N3–N5": "turn"}),
        case("CC=C=CC", "Two", None),
        case("CC[N+](C)=C(C)N", "Two", {"axis N3–C5": "turn", "axis C5–N7": "exchange"}),
        case(
            "c1ccc2c(c1)ccc1ccc3ccc4ccc5ccccc5c4c3c12",
            "Two",
            {"ring flip C9–C10–C11–C12–C25–C26": "racemisation"},
        ),
        # A turn of either axis gives the diastereomer, and only that of both an image.
        case(
            "CC1=CSC(=O)N1c2cc(C)c(cc2C)N3C(=O)SC=C3C",
            ("Two", "Borderline"),
            {"axis N7–C8": "turn", "axis C12–N16": "turn"},
        ),
        case("[NH3+]CC(=O)NCC(=O)[O-]", "Not assessed: the conformers of a zwitterion", None),
    ],
)
def test_the_slow_motions_and_the_verdict(smiles, verdict, motions, tmp_path):
    found = find_barriers(smiles, tmp_path)
    assert found["verdict"].startswith(verdict)
    said = {
        m["label"]: "exchange" if m["exchange"] else m["half_life_of"] for m in found["motions"]
    }
    assert said == motions or (motions is None and said)
    assert all(fast["height"] >= 0 for fast in found["fast_motions"])


@slow
def test_a_drawn_atropisomer_is_the_reactant(tmp_path):
    angles = []
    for wedge in "DU":
        smiles = f"C[C@H](O)c1ccsc1-c1c(C)cccc1Cl |w{wedge}:8.9|"
        find_barriers(smiles, tmp_path / wedge, refine="none")
        drawn = Chem.MolFromMolFile(str(tmp_path / wedge / "conformer.sdf"))
        angles.append(Chem.GetDihedralDeg(drawn.GetConformer(), 3, 7, 8, 9))
    assert angles[0] < -45 and angles[1] > 45


@slow
@pytest.mark.parametrize(
    "smiles",
    ["CCN(C)C=O", "Cc1ccccc1-n1c(C)csc1=O", "C[C@H]1CCCN1C(C)=O", "C1CC[C@@H]2CCCC[C@@H]2C1"],
)
def test_the_result_does_not_depend_on_how_a_compound_is_written(smiles, tmp_path):
    rng, molecule = np.random.default_rng(0), Chem.MolFromSmiles(smiles)

    def shuffled(molecule):
        return Chem.RenumberAtoms(molecule, rng.permutation(molecule.GetNumAtoms()).tolist())

    Chem.EmbedMolecule(solid := Chem.AddHs(molecule), randomSeed=1)
    Chem.MolToMolFile(shuffled(molecule), str(tmp_path / "flat.mol"))
    Chem.MolToMolFile(shuffled(solid), str(tmp_path / "solid.sdf"))
    other = Chem.MolToSmiles(shuffled(molecule), canonical=False)
    sources = smiles, other, tmp_path / "flat.mol", tmp_path / "solid.sdf"
    first, *rest = (find_barriers(each, tmp_path / str(n)) for n, each in enumerate(sources))
    barriers = [motion["refined_barrier"] for motion in first["motions"]]
    assert barriers
    for found in rest:
        assert found["verdict"].split()[:2] == first["verdict"].split()[:2]
        assert [m["refined_barrier"] for m in found["motions"]] == pytest.approx(barriers, abs=0.5)


@slow
@pytest.mark.parametrize(
    "smiles",
    [
        "CC(=O)N(C1CCCC=C1)c2ccccc2I",  # the first minimum over the axis is a high intermediate
        "CC(C)c1cccc(C)c1Nc2c(C)ccc3ccccc23",  # each bond turns fast, but only in gear
    ],
)
def test_a_hindered_axis_is_not_hidden_by_a_faster_motion(smiles, tmp_path):
    found = find_barriers(smiles, tmp_path)  # both are measured at over 22 kcal/mol
    axes = [motion for motion in found["motions"] if motion["kind"] != "amide"]
    assert max(axis["refined_barrier"] + axis["barrier_error"] for axis in axes) > 22


@slow
def test_an_axis_turns_alone_where_only_the_force_field_drags_its_amide_along(tmp_path):
    found = find_barriers("CCc1ccccc1C(=O)N(CC)CC", tmp_path)
    (axis,) = (motion for motion in found["motions"] if motion["kind"] == "axis")
    assert axis["refined_barrier"] < 18 and axis["half_life_of"] == "racemisation"  # 14.2 measured


@slow
def test_an_axis_racemises_however_floppy_its_side_chain(tmp_path):
    lesinurad = "OC(=O)CSc1nnc(Br)n1-c1ccc(C2CC2)c2ccccc12"
    axis = find_barriers(lesinurad, tmp_path, refine="none")["motions"][0]
    assert axis["half_life_of"] == "racemisation" and axis["populations"] == [0.5, 0.5]


def test_without_refinement_there_are_numbers_and_no_verdict(tmp_path, capsys):
    diffsim("barriers", FORMAMIDE, "--refine", "none", "--out", tmp_path)
    found = json.loads((tmp_path / "barriers.json").read_text("utf-8"))
    (motion,) = found["motions"]
    assert motion["refined_barrier"] is None and found["verdict"].startswith("Not assessed")
    assert f"{motion['barrier']:.1f} ±" in capsys.readouterr().out


def test_a_failed_refinement_decides_nothing(tmp_path, monkeypatch):
    def fail(*_):
        raise Failed("it would not converge")

    monkeypatch.setattr(Refinement, "crossing", fail)
    monkeypatch.setattr(Refinement, "search", fail)
    found = find_barriers(FORMAMIDE, tmp_path)
    assert re.match("Not assessed: .* would not converge", found["verdict"])
    assert found["motions"][0]["refined_barrier"] is None


def test_a_failed_refinement_is_tried_from_the_better_energys_own_scan(tmp_path, monkeypatch):
    def fail(*_):
        raise Failed("it would not converge")

    (direct,) = find_barriers(FORMAMIDE, tmp_path / "a")["motions"]
    monkeypatch.setattr(Refinement, "crossing", fail)
    (own,) = find_barriers(FORMAMIDE, tmp_path / "b")["motions"]
    assert own["refined_height"] == pytest.approx(direct["refined_height"], abs=0.1)


def test_the_peak_of_a_scan_in_which_another_bond_slipped_is_no_barrier(tmp_path, monkeypatch):
    def fail(*_):
        raise Failed("it would not converge")

    def climb(search, peaks, usual=Search.climb):
        if not search.surface.expensive:
            return usual(search, peaks)
        for peak in peaks:
            peak.dq[np.abs(peak.dq) < 1] = slip

    monkeypatch.setattr(Refinement, "crossing", fail)
    monkeypatch.setattr(Search, "climb", climb)
    for slip in 0, 2:
        found = find_barriers("NC(=O)C=C", tmp_path / str(slip), bond=(1, 2))
        assert ("could not be refined" in found["verdict"]) == bool(slip)
        assert (found["motions"][0]["refined_barrier"] is None) == bool(slip)


def test_the_transition_state_is_of_first_order_and_water_raises_it(tmp_path):
    (motion,) = find_barriers(FORMAMIDE, tmp_path)["motions"]
    top = load_molecule(tmp_path / motion["transition_state"], calculator="gfn2-xtb")
    x = Chem.MolFromMolFile(str(tmp_path / motion["transition_state"]), removeHs=False)
    x = x.GetConformer().GetPositions().ravel()
    curvature = np.linalg.eigvalsh(top.potential.hvp(np.tile(x, (18, 1)), np.eye(18)))
    assert curvature[0] < -1 and curvature[1] > -0.5
    assert motion["refined_height"] == pytest.approx(17.3, abs=0.2)
    assert motion["refined_barrier"] == pytest.approx(motion["enthalpy"] - 0.3 * motion["entropy"])
    (wet,) = find_barriers(FORMAMIDE, tmp_path, refine="gfn2-xtb:water")["motions"]
    assert wet["refined_height"] > motion["refined_height"] + 1  # as is measured
    assert "in water" in (tmp_path / "report.html").read_text("utf-8")


def test_a_single_point_in_vacuum_keeps_the_solvent_of_the_refinement(tmp_path):
    (wet,) = find_barriers(FORMAMIDE, tmp_path, refine="gfn2-xtb:water")["motions"]
    for name in "gfn2-xtb", "gfn2-xtb:water":
        found = find_barriers(FORMAMIDE, tmp_path, refine="gfn2-xtb:water", single_point=name)
        assert found["motions"][0]["refined_height"] == pytest.approx(
            wet["refined_height"], abs=0.02
        )


@slow
@pytest.mark.parametrize("z, length", [(35, 1.41), (53, 1.61)])
def test_dft_binds_the_heavy_halogens(z, length):
    pytest.importorskip("pyscf")
    x = np.array([0, 0, 0, 0, 0, length])
    short, right, long = (single_point("b97-3c", (z, 1), 0, x * s) for s in (0.93, 1, 1.07))
    assert right < min(short, long)


@slow
def test_single_points_replace_the_energy_and_narrow_the_error(tmp_path):
    pytest.importorskip("pyscf")
    (before,) = find_barriers(FORMAMIDE, tmp_path)["motions"]
    (after,) = find_barriers(FORMAMIDE, tmp_path, single_point="B97-3c")["motions"]
    assert 17.5 < after["refined_height"] < 21 and after["barrier_error"] < before["barrier_error"]
    assert after["entropy"] == pytest.approx(before["entropy"])


def test_an_interrupted_study_repeats_no_work(tmp_path, monkeypatch):
    def interrupt(_):
        raise KeyboardInterrupt

    whole = find_barriers(FORMAMIDE, tmp_path / "a")
    with pytest.raises(KeyboardInterrupt):
        find_barriers(FORMAMIDE, tmp_path / "b", found=interrupt)
    monkeypatch.delattr(Search, "record")
    monkeypatch.delattr(Surface, "__call__")
    (motion,) = find_barriers(FORMAMIDE, tmp_path / "b")["motions"]
    assert motion["refined_barrier"] == pytest.approx(whole["motions"][0]["refined_barrier"])


def test_one_bond_can_be_picked_and_clears_nothing(tmp_path, refused):
    assert "give one of 1 2" in refused("barriers", "NC(=O)CO", "--bond", 2, 3, "--out", tmp_path)
    found = find_barriers("NC(=O)CO", tmp_path, bond=(4, 2))
    assert not found["motions"] and found["verdict"].startswith("Not assessed: only one bond")
    assert find_barriers("NC(=O)CO", tmp_path, bond=(1, 2))["motions"][0]["atoms"] == [0, 1]


@pytest.mark.parametrize(
    "source, words",
    [
        ("C1CC(", "does not parse"),
        ("", "does not parse"),
        ("CCé", "does not parse"),
        ("c1ccnc1", "not a possible molecule"),
        ("CB(O)O", "the element B"),
        ("C[CH2]", "C2 is a radical"),
        ("C" * 40, "past the limit of 100"),
        ("missing.smi", "not a file that exists"),
        ("list.xlsx", "not a list of compounds"),
    ],
)
def test_bad_input_gets_one_line(source, words, refused, tmp_path):
    assert words in refused("barriers", source, "--out", tmp_path / "out")
    assert not (tmp_path / "out").exists()


def screen(tmp_path, **more):
    (tmp_path / "list.smi").write_text(f"{FORMAMIDE} {NAME}\nCB boron\nCO ../methanol\n")
    return find_barriers(tmp_path / "list.smi", tmp_path / "out", **more)["molecules"]


def test_a_list_keeps_names_as_text_and_goes_on_past_a_failure(tmp_path):
    amide, boron, methanol = screen(tmp_path)
    assert amide["name"] == NAME and amide["motions"][0]["kind"] == "amide"
    assert "element B" in boron["error"] and methanol["folder"].startswith("methanol-")
    page = (tmp_path / "out/report.html").read_text(encoding="utf-8")
    assert "<img src=x" not in page and NAME in html.unescape(page)
    assert not re.search(r'(src|href)="(?!data:|#)', page)
    with open(tmp_path / "out/barriers.csv", encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    assert rows[0]["name"] == "'" + NAME and float(rows[0]["barrier"]) > 10 and rows[1]["error"]
    assert screen(tmp_path) == [amide, boron, methanol]
    with pytest.raises(InputError, match="another molecule"):
        find_barriers("CO", tmp_path / "out")


def test_nothing_is_replaced_unasked(tmp_path, refused):
    (source := tmp_path / "barriers.csv").write_text(text := "smiles,measured\nCO,1\nCCO,2\n")
    assert "would replace" in refused("barriers", source, "--out", tmp_path, "--overwrite")
    assert source.read_text() == text
    find_barriers("CO", out := tmp_path / "out")
    assert "another molecule" in refused("barriers", "CCO", "--out", out)
    with locked(out):
        assert "another command" in refused("barriers", source, "--out", out, "--overwrite")
    assert find_barriers("CCO", out, overwrite=True)["smiles"] == "CCO"


@pytest.mark.slow
def test_a_browser_shows_the_report_wide_and_narrow(tmp_path):
    if not shutil.which("chromium") and not os.environ.get("DIFFSIM_TEST_EXTRAS"):
        pytest.skip("chromium is not installed")
    screen(tmp_path)
    (tmp_path / "look.html").write_text("""<iframe src="out/report.html" width="340"></iframe>
        <iframe src="out/report.html" width="1200"></iframe><script>onload = () =>
        document.body.textContent = JSON.stringify([0, 1].map(n => frames[n].document).map(d => ({
            spill: d.documentElement.scrollWidth - d.documentElement.clientWidth,
            images: [...d.images].map(image => image.naturalWidth),
            name: d.querySelector("h2").textContent,
            download: atob(d.querySelector("a[download]").href.split(",")[1])})))</script>""")
    flags = "--headless --no-sandbox --allow-file-access-from-files --dump-dom".split()
    flags += ["--host-resolver-rules=MAP * ~NOTFOUND", f"--user-data-dir={tmp_path / 'profile'}"]
    command = ["chromium", *flags, (tmp_path / "look.html").as_uri()]
    shown = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    narrow, wide = json.loads(html.unescape(re.search(r"<body>(.*)</body>", shown, re.S)[1]))
    for page in narrow, wide:
        assert page["spill"] == 0 and page["name"] == NAME
        assert len(page["images"]) == 3 and all(page["images"])
        assert Chem.MolFromMolBlock(page["download"], removeHs=False).GetNumAtoms() == 6
