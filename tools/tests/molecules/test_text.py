"""Text as editors and spreadsheets save it."""

import pytest

from diffsim_tools.molecules.text import read_text


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "windows-1252"])
@pytest.mark.parametrize("name", ["(±)-ibuprofène", "°", "Müller’s – €5"])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_even_a_short_file_keeps_its_letters(encoding, name, end, tmp_path):
    text = f"smiles\tname\nCCO\t{name}\n"
    (tmp_path / "a.txt").write_bytes(text.replace("\n", end).encode(encoding))
    assert read_text(tmp_path / "a.txt") == text
