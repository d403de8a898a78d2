"""The command that runs the benchmarks and writes their tables into the docs."""

import importlib.util
import subprocess
import sys

import pytest
from helpers import TOOLS

spec = importlib.util.spec_from_file_location("run", TOOLS / "benchmarks/run.py")
spec.loader.exec_module(run := importlib.util.module_from_spec(spec))

PAGE = "Before\n<!-- benchmark a -->\nold a\n<!-- end -->\n<!-- benchmark b -->\n<!-- end -->\n"
PAGE += "Between\n<!-- benchmark c -->\nof c\n<!-- end -->\n"
SCRIPT = r"""
import pathlib, sys
out, name = pathlib.Path(sys.argv[1]).parent, sys.argv[2]
with open(out / "calls", "a") as calls:
    calls.write(name)
if (out / f"break-{name}").exists():
    sys.exit("it broke")
(out / name).mkdir()
(out / name / "drawn.png").write_text(name)
print(f"| ΔF |\n| --- |\n| {name} \\1 |", *(pathlib.Path(f).read_text() for f in sys.argv[3:]))
"""


@pytest.fixture
def page(tmp_path, monkeypatch):
    (tmp_path / "script.py").write_text(SCRIPT, "utf-8")
    (tmp_path / "docs").mkdir()
    (tmp_path / "docs/page.md").write_text(PAGE, "utf-8")
    both = {name: run.Benchmark(f"script.py {{out}} {name}", 1) for name in "ab"}
    for name, value in ("ROOT", tmp_path), ("HERE", tmp_path), ("BENCHMARKS", both):
        monkeypatch.setattr(run, name, value)
    monkeypatch.chdir(tmp_path)
    return tmp_path / "docs/page.md"


def test_a_failure_keeps_its_table_and_is_all_that_runs_again(page, tmp_path, capsys):
    (broken := tmp_path / "break-a").touch()
    with pytest.raises(SystemExit):
        run.main(["--out", "."])
    assert "a.log" in capsys.readouterr().err and "it broke" in (tmp_path / "a.log").read_text()
    text = page.read_text("utf-8")
    assert text.startswith("Before\n") and "old a" in text and "Between" in text and "of c" in text
    assert text.count("| b \\1 |") == 1 and run.hardware() in text
    broken.unlink()
    run.main(["--out", "."])
    assert "old" not in page.read_text("utf-8") and (tmp_path / "calls").read_text() == "aba"


def test_a_figure_is_replaced_only_by_a_benchmark_that_drew_it(page, tmp_path, monkeypatch):
    figures = {"a.png": "a/drawn.png", "b.png": "b/drawn.png", "c.png": "a/never.png"}
    monkeypatch.setattr(run, "FIGURES", figures)
    for name in figures:
        (tmp_path / name).write_text("old")
    run.main(["a"])
    assert [(tmp_path / name).read_text() for name in figures] == ["a", "old", "old"]


def test_the_command_draws_every_figure_but_that_of_the_one_way_benchmark():
    found = {p.relative_to(run.ROOT).as_posix() for p in run.ROOT.glob("docs/figures/*")}
    found |= {p.relative_to(run.ROOT).as_posix() for p in TOOLS.glob("docs/figures/*")}
    assert found == {*run.FIGURES, "tools/docs/figures/chignolin.png"}
    assert {drawn.split("/")[0] for drawn in run.FIGURES.values()} <= set(run.BENCHMARKS)


def test_a_benchmark_of_the_literature_runs_only_with_its_files(page, tmp_path, capsys):
    run.BENCHMARKS["a"] = run.BENCHMARKS["a"]._replace(literature=True)
    with pytest.raises(SystemExit):
        run.main(["--out", ".", "--literature", "rows.csv"])
    assert "rows.csv" in capsys.readouterr().err and not (tmp_path / "calls").exists()
    run.main(["--out", "."])
    assert "needs --literature" in capsys.readouterr().out and "old a" in page.read_text("utf-8")
    (tmp_path / "rows.csv").write_text("measured")
    run.main(["--out", ".", "--literature", "rows.csv"])
    assert "| a \\1 | measured" in page.read_text("utf-8")


def test_other_code_is_measured_afresh(page, tmp_path):
    for code in "x = 1", "x = 1", "x = 2":
        (tmp_path / "module.py").write_text(code)
        run.main(["b"])
    assert [calls.read_text() for calls in tmp_path.glob("runs/*/calls")] == ["b", "b"]


CASES = f"""
import sys
sys.path.append({str(TOOLS / "benchmarks")!r})
from jobs import run_cases

def run(case, folder):
    with open(folder.parents[1] / "calls", "a") as calls:
        calls.write(case)
    return {{"value": 1 / "zxy".index(case)}}

run_cases("", "xyz", run, lambda ended: print([f["value"] for f in ended.values()]), quick="x")
"""


@pytest.mark.slow
def test_a_table_names_what_it_lacks_and_a_whole_run_completes_a_quick_one(page, tmp_path):
    (tmp_path / "cases.py").write_text(CASES, "utf-8")
    run.BENCHMARKS["a"] = run.Benchmark(f"cases.py {run.CASES}", 1)
    run.main(["a", "--quick", "--jobs", "1"])
    assert "[1.0]\n**Not run:** y, z." in page.read_text("utf-8")
    for flags in [], ["--quick"]:
        run.main(["a", "--jobs", "1", *flags])
        assert "[1.0, 0.5]\n**Stopped with an error:** z.\n\nMeasured" in page.read_text("utf-8")
    assert [calls.read_text() for calls in tmp_path.glob("runs/*/calls")] == ["xyz"]


@pytest.mark.parametrize("name", run.BENCHMARKS)
def test_each_benchmark_has_a_block_that_says_whether_it_is_measured(name):
    page, block = run.page_of(name)
    text = block.search(page.read_text("utf-8"))[0]
    assert ("Measured by" in text) != text.startswith("**Not run.**")


@pytest.mark.slow
def test_the_scripts_import():
    pytest.importorskip("rdkit")
    names = ", ".join(each.script.split(".")[0] for each in run.BENCHMARKS.values())
    subprocess.run([sys.executable, "-c", f"import {names}"], cwd=run.HERE, check=True)
