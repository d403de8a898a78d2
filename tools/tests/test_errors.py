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
