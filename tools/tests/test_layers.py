"""Imports run one way, and only the outer layers print, parse flags or draw."""

import ast
import graphlib
import re
import sys

import pytest
from helpers import ROOT, TOOLS

# Each may import only from itself and from those before it. "paper" is the top level.
LAYERS = """paper paper_examples errors checks engines molecules dynamics network case states
    analysis setup runs training sampling export workflows figures scripting screening cli
    __main__ diffsim_tools examples""".split()

# Nor may these use the following, though they come before: each is a module or a package.
FILES_OF_RUNS = [f"runs.{name}" for name in ("files", "folders", "records", "storage")]
BARRED = {
    "dynamics": ["molecules"],
    "analysis": ["dynamics", "engines"],
    "setup": ["analysis"],
    "runs": ["analysis", "setup"],
    "training": FILES_OF_RUNS,
    "sampling": FILES_OF_RUNS,
}


def module_name(path):
    """As it is imported, once it is installed."""
    name = ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
    name = re.sub(r"^tools\.(diffsim_tools)?", lambda match: match[1] or "diffsim_tools.", name)
    return re.sub("^examples", "diffsim_examples", name)


FILES = [*ROOT.glob("*.py"), *ROOT.glob("examples/*.py"), *TOOLS.glob("examples/*.py")]
FILES += (TOOLS / "diffsim_tools").rglob("*.py")
TREES = {module_name(path): ast.parse(path.read_text(encoding="utf-8")) for path in FILES}


def layer(module):
    first, *rest = module.split(".")
    if first == "diffsim_tools":
        return rest[0] if rest else first
    return "paper_examples" if first == "diffsim_examples" else "paper"


def imported(tree):
    """Every module named anywhere: in functions and under TYPE_CHECKING too."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, "imports are absolute"
            module = node.module
            for alias in node.names:
                yield f"{module}.{alias.name}" if f"{module}.{alias.name}" in TREES else module


def upward_imports(trees):
    return [
        (name, other)
        for name, tree in trees.items()
        for other in imported(tree)
        if other in TREES and LAYERS.index(layer(other)) > LAYERS.index(layer(name))
    ]


def barred_imports(trees):
    return [
        (name, other)
        for name, tree in trees.items()
        for other in imported(tree)
        for barred in BARRED.get(layer(name), [])
        if f"{other}.".startswith(f"diffsim_tools.{barred}.")
    ]


def sort(trees):
    graph = {name: set(imported(tree)) & set(TREES) for name, tree in trees.items()}
    return list(graphlib.TopologicalSorter(graph).static_order())


def test_imports_follow_the_layers_and_make_no_circle():
    assert upward_imports(TREES) == [] and barred_imports(TREES) == []
    assert set(sort(TREES)) == set(TREES)


def test_each_fault_would_be_caught():
    hidden = ast.parse("def f():\n    from diffsim_tools.cli import main")
    assert upward_imports({"diffsim_tools.runs.files": hidden})
    moving = ast.parse("from diffsim_tools.dynamics.propagator import Propagator")
    assert barred_imports({"diffsim_tools.analysis.rates": moving})
    with pytest.raises(graphlib.CycleError):
        sort({**TREES, "adjoint": ast.parse("if TYPE_CHECKING:\n    import diffsim")})


def test_the_root_needs_only_numpy_scipy_matplotlib_and_pytest():
    files = [*ROOT.glob("*.py"), *ROOT.glob("examples/*.py"), *ROOT.glob("tests/*.py")]
    own = {path.stem for path in files} | sys.stdlib_module_names
    for path in files:
        modules = imported(ast.parse(path.read_text(encoding="utf-8")))
        packages = {module.split(".")[0] for module in modules} - own
        assert packages <= {"numpy", "scipy", "matplotlib", "PIL", "pytest", "cupyx"}, path


def test_minimal_imports_only_numpy_and_matplotlib():
    assert set(imported(TREES["diffsim_examples.minimal"])) == {"numpy", "matplotlib.pyplot"}


OUTER = "cli", "paper_examples", "examples"


@pytest.mark.parametrize("name", [n for n in TREES if layer(n) not in OUTER])
def test_what_computes_does_not_print_parse_or_draw(name):
    packages = {module.split(".")[0] for module in imported(TREES[name])}
    called = {getattr(n.func, "id", "") for n in ast.walk(TREES[name]) if isinstance(n, ast.Call)}
    assert not packages & {"argparse", "tqdm"} and "print" not in called
    assert layer(name) == "figures" or "matplotlib" not in packages
    if name == "dipeptide":  # which reads the force field's numbers
        return
    if layer(name) in ("paper", "dynamics", "states", "training", "sampling", "analysis"):
        assert "pathlib" not in packages and "open" not in called
