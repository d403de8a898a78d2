"""The advice for a missing extra."""

import importlib.metadata

import pytest

from diffsim_tools.errors import InputError, require

DECLARED = [
    "numpy>=2.0",
    'ase>=3.23; extra == "xtb"',
    'tblite; extra == "xtb"',
    'diffsim[openmm]; extra == "xtb"',
    'rdkit; extra == "rdkit"',
]


def test_the_advice_names_the_packages_of_the_extra_and_never_ours(monkeypatch):
    monkeypatch.setattr(importlib.metadata, "requires", lambda name: DECLARED)
    with pytest.raises(InputError, match=r'; run: pip install "ase>=3.23" "tblite"$'):
        require("not_installed.ase", "xtb")


def test_the_advice_when_diffsim_is_only_on_the_path(monkeypatch):
    def not_found(name):
        raise importlib.metadata.PackageNotFoundError(name)

    monkeypatch.setattr(importlib.metadata, "requires", not_found)
    with pytest.raises(InputError, match=r'; run: pip install "not_installed"$'):
        require("not_installed.app", "openmm")


def test_a_missing_system_library_is_not_left_to_pip(tmp_path, monkeypatch):
    """RDKit's drawing links against libXrender, which its wheel lacks."""
    loader = "libXrender.so.1: cannot open shared object file: No such file or directory"
    (tmp_path / "draws.py").write_text(f"raise ImportError({loader!r})")
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(InputError, match="; install libXrender with the system's package manager"):
        require("draws", "rdkit")
