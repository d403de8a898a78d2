"""`diffsim barriers`. But for one slow test, sampling is replaced by a rate that is given."""

import csv
import html
import json
import math
import os
import re
import shutil
import subprocess

import numpy as np
import pytest
from helpers import diffsim

from diffsim_tools import InputError, find_barriers
from diffsim_tools.analysis.lifetimes import laplante_class, lifetime, verdict
from diffsim_tools.engines.adapter import Failed
from diffsim_tools.molecules.bond_graph import BondGraph
from diffsim_tools.molecules.compounds import Compound, parsed, read_compounds
from diffsim_tools.molecules.loading import load_molecule
from diffsim_tools.setup.conformers import Conformers
from diffsim_tools.setup.refinement import refined_minimum, refined_saddle
from diffsim_tools.setup.saddles import Search
from diffsim_tools.workflows.barriers import Study

Chem = pytest.importorskip("rdkit.Chem")
pytest.importorskip("jinja2")

NAME = '=<img src=x onerror="alert(1)"> & {{ 7 * 7 }}'
FORMAMIDE = "NC=O"


@pytest.fixture
def sampled(monkeypatch):
    """The rate.json that each motion gets, and the folders that asked for one."""
    rate = {"barrier_forward": 20.5, "barrier_forward_error": 0.2, "warnings": [], "folders": []}

    def find(self, folder, label):
        rate["folders"].append(folder.name)
        (folder / "bias.npz").touch()
        (folder / "rate.json").write_text(json.dumps(rate))

    monkeypatch.setattr(Study, "_find_rate", find)
    return rate


def surveyed(smiles, tmp_path):
    conformers = Conformers(parsed(Compound("", smiles))[0], seed=0)
    (path := tmp_path / "a.sdf").write_text(conformers.sdf(conformers.x))
    graph = BondGraph(load_molecule(path))
    return conformers, graph, conformers.moves(graph)


@pytest.mark.parametrize(
    "smiles, expected",
    [
        ("CC(=O)N(C)C", [("amide", [1, 3], True)]),
        ("C1CCCCC1", [("ring flip", [0, 1, 2, 3, 4, 5], False)]),
        ("CN1CC1", [("inversion", [1], False)]),
        ("Fc1ccccc1-c1ccccc1", [("axis", [6, 7], True)]),
        ("O1Cc2ccccc2-c2ccccc2C1", [("axis", [7, 8], False)]),  # it flips with its ring
        ("C1CC[C@@H]2CCCC[C@@H]2C1", [("ring flip", [*range(10)], False)]),  # cis-decalin
        ("C1CC2CCN1CC2", []),  # a cage can do nothing
        ("C/C=C/C", []),
    ],
)
def test_the_motions_of_a_drawing(smiles, expected, tmp_path):
    moves = surveyed(smiles, tmp_path)[2]
    assert [(move.kind, move.atoms, move.exchange) for move in moves] == expected


def test_a_saddle_is_found_though_the_scans_cliff_lies_beyond_the_other_minimum(tmp_path):
    """Carbamazepine's ring flips only once the spring has pulled it past its mirror image."""
    conformers, graph, moves = surveyed("NC(=O)N1c2ccccc2C=Cc2ccccc21", tmp_path)
    (flip,) = (move for move in moves if graph.in_ring(*move.atoms[:2]))
    ends = np.array([conformers.x, flip.product])
    scan = Search(graph.molecule.potential, graph, ends).over(flip.motion)[0]
    assert scan.top and scan.height < scan.energies.max() - 5


def test_a_height_that_is_no_saddles_is_marked(tmp_path, sampled, monkeypatch):
    monkeypatch.setattr(Search, "_climb", lambda self, x: None)
    (motion,) = find_barriers(FORMAMIDE, tmp_path)["motions"]
    assert "no saddle was found" in motion["warnings"][0] and not motion["transition_state"]
    assert motion["profile"]["saddle"] is None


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


def test_choices_are_stated_and_ethanol_has_no_slow_motion(tmp_path, capsys):
    diffsim("barriers", "Cl.CCO", "--out", tmp_path / "a")
    printed = capsys.readouterr().out
    assert "no slow motion" in printed and "the largest part is taken: CCO" in printed
    found = json.loads((tmp_path / "a/barriers.json").read_text())
    assert found["motions"] == [] and 0.5 < found["fast_motions"][0]["height"] < 3
    assert "not all assigned" in find_barriers("CC(F)Cl", tmp_path / "b")["notes"][0]
    assert find_barriers("C[C@H](F)Cl", tmp_path / "c")["notes"] == []
    assert find_barriers("O", tmp_path / "d")["motions"] == []
    assert "No flip was found" in find_barriers("C1CC2CCC1C2", tmp_path / "e")["notes"][-1]


def test_every_kind_of_list(tmp_path):
    block = Chem.MolToMolBlock(Chem.MolFromSmiles("OCC"))
    texts = {
        "a.smi": "smiles name\n# a comment\nOCC the first\n\nC(\n",
        "a.csv": 'Mass;SMILES;Compound name\n46;OCC;"the first"\n0;C(\n',
        "a.sdf": f"the first{block}$$$$\n\nbroken\n$$$$\n",
    }
    for name, text in texts.items():
        (tmp_path / name).write_text(text)
        good, bad = read_compounds(tmp_path / name)
        assert good.name == "the first" and parsed(good)[0].GetAtomWithIdx(0).GetSymbol() == "O"
        with pytest.raises(InputError, match="does not parse"):
            parsed(bad)


def screen(tmp_path, **more):
    (tmp_path / "list.smi").write_text(f"{FORMAMIDE} {NAME}\nCB boron\nCO ../methanol\n")
    return find_barriers(tmp_path / "list.smi", tmp_path / "out", **more)["molecules"]


def test_a_list_keeps_names_as_text_and_goes_on_past_a_failure(tmp_path, sampled):
    amide, boron, methanol = screen(tmp_path)
    assert amide["name"] == NAME and amide["motions"][0]["laplante_class"] == 2
    assert "element B" in boron["error"] and methanol["folder"].startswith("methanol-")
    page = (tmp_path / "out/report.html").read_text(encoding="utf-8")
    assert "<img src=x" not in page and NAME in html.unescape(page)
    assert "Unrefined" in page and not re.search(r'(src|href)="(?!data:|#)', page)
    with open(tmp_path / "out/barriers.csv", encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    assert rows[0]["name"] == "'" + NAME and rows[0]["barrier"] == "20.5" and rows[1]["error"]
    assert screen(tmp_path) == [amide, boron, methanol] and len(sampled["folders"]) == 1
    with pytest.raises(InputError, match="another molecule"):
        find_barriers("CO", tmp_path / "out")


@pytest.mark.slow
def test_refining_keeps_the_sampling_and_adds_the_change_in_height(tmp_path, sampled, refused):
    pytest.importorskip("tblite")
    assert find_barriers(FORMAMIDE, tmp_path)["motions"][0]["refined_barrier"] is None
    (motion,) = find_barriers(FORMAMIDE, tmp_path, refine="gfn2-xtb")["motions"]
    assert motion["refined_height"] == pytest.approx(17.3, abs=0.2)
    assert motion["refined_barrier"] == 20.5 + motion["refined_height"] - motion["height"]
    (wet,) = find_barriers(FORMAMIDE, tmp_path, refine="gfn2-xtb:water")["motions"]
    assert wet["refined_height"] > motion["refined_height"] + 1  # as is measured
    assert sampled["folders"] == ["amide-N1-C2"]
    assert "another molecule" in refused("barriers", "CCO", "--out", tmp_path)
    assert find_barriers("CO", tmp_path, overwrite=True)["smiles"] == "CO"
    assert not (tmp_path / "amide-N1-C2/rate.json").exists()


@pytest.mark.parametrize(
    "rate, words",
    [
        ({"barrier_forward": None, "warnings": ["too few"]}, "too few"),
        ({"barrier_forward": 4}, "do not lead"),
    ],
)
def test_a_withheld_rate_leaves_a_height_that_is_called_one(rate, words, sampled, tmp_path, capsys):
    sampled.update(rate)
    diffsim("barriers", FORMAMIDE, "--out", tmp_path)
    printed = capsys.readouterr().out
    (motion,) = json.loads((tmp_path / "barriers.json").read_text())["motions"]
    assert motion["barrier"] is motion["half_life"] is None
    assert (
        words in printed and "withheld" in printed and f"saddle {motion['height']:.1f}" in printed
    )


@pytest.mark.slow
def test_a_refined_saddle_is_of_first_order_and_of_the_same_motion(tmp_path):
    """GFN2-xTB prefers the acetyl's methyl the other way round, so the start is on a ridge."""
    pytest.importorskip("tblite")
    conformers, graph, (move,) = surveyed("CC(=O)N(C)C", tmp_path)
    search = Search(graph.molecule.potential, graph, np.array([conformers.x, move.product]))
    start = search.over(move.motion)[0].saddles[0].x
    better = load_molecule(tmp_path / "a.sdf", calculator="gfn2-xtb")
    energy, x = refined_saddle(better.engine, graph, start, move.motion.rows)
    curvature = np.linalg.eigvalsh(better.potential.hvp(np.tile(x, (45, 1)), np.eye(45)))
    assert curvature[0] < -1 and curvature[1] > -0.3
    assert np.abs(better.potential.gradient(x[None])).max() < 1
    assert 14 < energy - refined_minimum(better.engine, graph, conformers.x)[0] < 18
    metal = load_molecule(tmp_path / "a.sdf", calculator="emt")  # which knows of no amide
    with pytest.raises(Failed):
        refined_saddle(metal.engine, graph, start, move.motion.rows)


def test_half_lives_and_classes():
    motion = dict.fromkeys(["refined_barrier", "refined_height"]) | {"barrier": 23.0}
    turn, racemisation = (lifetime(motion, 300, racemises) for racemises in (False, True))
    assert turn["rate"] == pytest.approx(6.251e12 * math.exp(-23 / 0.59616), rel=0.01)
    assert turn["half_life"] == 2 * racemisation["half_life"] == math.log(2) / turn["rate"]
    assert [*map(laplante_class, (19.9, 20, 30, 30.1))] == [1, 2, 2, 3]
    motion |= turn | {"label": "axis", "exchange": False, "product_energy": 0}
    assert "class 2" in verdict([motion])
    assert "within the error" in verdict([motion | {"barrier": 21}])
    assert "within the error" not in verdict([motion | {"barrier": 25}])
    assert "class 1" in verdict([motion | {"product_energy": 5}])
    assert "class 2" in verdict([motion | racemisation | {"product_energy": 5}])
    assert "One compound" in verdict([motion | {"exchange": True}])


@pytest.mark.slow
def test_only_a_chiral_axis_without_a_stereocentre_racemises(tmp_path, sampled):
    for n, (smiles, kind) in enumerate(
        [
            ("Clc1ccccc1-c1ccccc1Cl", "racemisation"),
            ("Clc1cc([C@H](F)Cl)ccc1-c1ccccc1Cl", "turn"),
            ("Clc1cccc(Cl)c1-c1ccccc1", "turn"),
        ]
    ):
        (motion,) = find_barriers(smiles, tmp_path / str(n))["motions"]
        assert motion["kind"] == "axis" and motion["half_life_of"] == kind


@pytest.mark.slow
def test_from_a_smiles_to_a_run_folder_and_its_rate(tmp_path):
    (motion,) = find_barriers(FORMAMIDE, tmp_path)["motions"]
    rate = json.loads((tmp_path / motion["run"] / "rate.json").read_text())
    assert motion["barrier"] == rate["barrier_forward"] == pytest.approx(motion["height"], abs=2)
    assert motion["rate"] == pytest.approx(rate["rate_forward"])


@pytest.mark.slow
def test_a_browser_shows_the_report_wide_and_narrow(tmp_path, sampled):
    if not shutil.which("chromium") and not os.environ.get("CI"):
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


def test_a_drawing_and_a_charged_sulfoxide_relax_as_their_plain_smiles():
    def lowest(text):
        return Conformers(parsed(Compound("", text))[0], seed=0).energy

    block = Chem.MolToMolBlock(Chem.MolFromSmiles("CC(=O)N(C)C"))
    assert lowest(block) == pytest.approx(lowest("CC(=O)N(C)C"), abs=0.01)
    assert lowest("C[S+]([O-])CC=O") == pytest.approx(lowest("CS(=O)CC=O"), abs=0.01)
