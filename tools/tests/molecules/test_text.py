"""Text as editors and spreadsheets save it."""

import pytest

from diffsim_tools.errors import InputError
from diffsim_tools.molecules.text import read_text


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "windows-1252"])
@pytest.mark.parametrize("name", ["(±)-ibuprofène", "°", "Müller’s – €5"])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_even_a_short_file_keeps_its_letters(encoding, name, end, tmp_path):
    text = f"smiles\tname\nCCO\t{name}\n"
    (tmp_path / "a.txt").write_bytes(text.replace("\n", end).encode(encoding))
    assert read_text(tmp_path / "a.txt") == text


def test_an_empty_file_gets_one_line_and_no_warning(tmp_path, caplog):
    (tmp_path / "a.txt").touch()
    with pytest.raises(InputError, match="is empty"):
        read_text(tmp_path / "a.txt")
    assert not caplog.records
