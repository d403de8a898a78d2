"""The README and docs: their Python gives what they show, and what they name exists.

The rule for a page's ```python blocks, which run in order in one empty folder:

- Put what a block prints in a ```text block right after it, or else give the block an `assert`.
- The words must match. A percentage may be off by 15 points, and another number by a tenth of
  itself and one in its last decimal place, since trajectories differ between machines.
- A page that names runs/molecule is given a barely trained run there, with beta.pdb and c7ax.pdb,
  and its `range(1000)` is cut to 10. So its numbers need only be printed, and finite.
"""

import pkgutil
import re
import shutil
from decimal import Decimal

import pytest
from helpers import ROOT, TOOLS, diffsim

from diffsim_tools.cli.commands import COMMANDS

PAGES = [*ROOT.glob("*.md"), *ROOT.glob("docs/*.md"), *TOOLS.glob("*.md"), *TOOLS.glob("docs/*.md")]
PAGES.sort()
MODULES = "|".join(
    [path.stem for path in ROOT.glob("*.py")] + ["diffsim_tools", "diffsim_examples"]
)
SCRIPTS = [*ROOT.glob("examples/[a-z]*.py"), *TOOLS.glob("examples/[a-z]*.py")]
EXAMPLES = sorted(f"example {path.stem}" for path in SCRIPTS if path.stem != "example_helpers")
TESTS = [*ROOT.glob("tests/*.py"), *TOOLS.glob("tests/**/*.py")]
NUMBER = r"[-+]?\d+(?:\.\d+)?(?:e[-+]?\d+)?%?"


def snippets(page):
    """Each Python block, with the output shown for it or else an empty string."""
    pattern = r"```python\n(.*?)```(?:\s*```text\n(.*?)```)?"
    return re.findall(pattern, page.read_text(encoding="utf-8"), re.DOTALL)


def wording(text):
    return re.sub(NUMBER, " # ", text).split()


def agrees(printed, shown):
    if wording(printed) != wording(shown):
        return False
    for ours, theirs in zip(re.findall(NUMBER, printed), re.findall(NUMBER, shown), strict=True):
        value, expected = (Decimal(number.rstrip("%")) for number in (ours, theirs))
        last_digit = Decimal(10) ** expected.as_tuple().exponent if "." in theirs else 0
        if abs(value - expected) > (15 if "%" in theirs else abs(expected) / 10 + last_digit):
            return False
    return True


def name_of(page):
    return page.relative_to(ROOT).as_posix()


def as_parameter(page):
    trains = any(re.search(r"\b(train|find_bias)\(", code) for code, _ in snippets(page))
    return pytest.param(page, id=name_of(page), marks=[pytest.mark.slow] * trains)


@pytest.mark.parametrize("page", [as_parameter(page) for page in PAGES if snippets(page)])
def test_snippets_run(page, request, tmp_path, monkeypatch, capsys):
    if page.name == "barriers.md":
        pytest.importorskip("rdkit"), pytest.importorskip("tblite")
    stand_in = any("runs/molecule" in code for code, _ in snippets(page))
    if stand_in:
        shutil.copytree(request.getfixturevalue("molecule_run"), tmp_path / "runs/molecule")
        shutil.copytree(request.getfixturevalue("pdbs"), tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    names = {}
    for code, shown in snippets(page):
        capsys.readouterr()
        exec(code.replace("range(1000)", "range(10)") if stand_in else code, names)
        printed = capsys.readouterr().out
        assert not re.search(r"\b(nan|inf)\b", printed), printed
        if shown and stand_in:
            assert wording(printed) == wording(shown)
        elif shown:
            assert agrees(printed, shown), printed
        elif not re.search(r"^\s*assert ", code, re.MULTILINE):
            assert stand_in and re.search(NUMBER, printed), f"show the output of:\n{code}"


def test_other_output_would_be_caught():
    shown = "epoch 5: 90% cross, ΔF = -2.64"
    assert agrees("epoch  5:  81% cross, ΔF = -2.5", shown)
    for right, wrong in ("5", "6"), ("90", "70"), ("-2.64", "2.64"), ("-2.64", "nan"), ("F", "U"):
        assert not agrees(shown.replace(right, wrong), shown)


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_what_a_page_names_exists(page):
    text = page.read_text(encoding="utf-8")
    tests = "".join(path.read_text(encoding="utf-8") for path in TESTS)
    for name in re.findall(r"`(test_\w+)`", text):
        assert f"def {name}(" in tests
    for name in re.findall(rf"`((?:{MODULES})(?:\.\w+)+)[`(]", text):
        if not name.endswith((".py", ".png", ".npz")) and name != "diffsim.bias":  # PLUMED's label
            assert pkgutil.resolve_name(name)
    for target in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / target).exists()


@pytest.mark.parametrize("words", ["", *COMMANDS, *EXAMPLES])
def test_help(words, capsys):
    with pytest.raises(SystemExit) as stop:
        diffsim(*words.split(), "--help")
    assert stop.value.code == 0 and f"usage: diffsim {words}" in capsys.readouterr().out


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8").lower(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_find_their_heading(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#(.*?)\)", page.read_text("utf-8")):
        assert anchor in anchors(page.parent / file if file else page), f"{file}#{anchor}"
