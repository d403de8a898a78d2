"""No file is ever half written."""

import pytest

from diffsim_tools.runs import files


def test_a_failed_write_leaves_the_old_file(tmp_path):
    files.write_text(path := tmp_path / "file", "old")
    with pytest.raises(KeyboardInterrupt), files.atomic(path) as file:
        file.write(b"new")
        raise KeyboardInterrupt
    assert path.read_text("utf-8") == "old" and list(tmp_path.iterdir()) == [path]
