"""A user's file as bytes or as text."""

import gzip
import io
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from bs4 import UnicodeDammit

from diffsim_tools.errors import InputError, brief

MAX_BYTES = 100_000_000


def suffix_of(path: Path) -> str:
    """Such as .pdb, for a.PDB or a.pdb.gz."""
    return Path(path.name.lower().removesuffix(".gz")).suffix


def read_bytes(path: Path) -> bytes:
    """The file's content, unpacked if its name ends in .gz."""
    if not path.is_file():
        raise InputError(f"{path} is not a file that exists; check the path")
    opener = gzip.open if path.suffix.lower() == ".gz" else open
    with opener(path, "rb") as file, parsing(path, "a gzip file"):
        data = file.read(MAX_BYTES + 1)
    if len(data) > MAX_BYTES:
        raise InputError(f"{path} is past the limit of {MAX_BYTES / 1e6:.0f} MB; give a part of it")
    return data


def read_text(path: Path) -> str:
    """The file's text, from UTF-8, UTF-16 or Windows-1252, with plain line ends and spaces."""
    data = read_bytes(path) or b" "  # of no bytes, the library would warn that they do not decode
    text = UnicodeDammit(data, user_encodings=["utf-8", "windows-1252"]).unicode_markup
    if not text or text.isspace() or "\0" in text:
        raise InputError(f"{path} is empty, or is not text; save it again as UTF-8")
    return io.StringIO(text, newline=None).read().replace("\xa0", " ")


def filled_lines(text: str) -> list[str]:
    return [line.rstrip() for line in text.split("\n") if line.strip()]


def truncated(path: Path, where: str) -> InputError:
    return InputError(f"{path} is truncated {where}; save it again")


@contextmanager
def parsing(path: Path, kind: str) -> Iterator[None]:
    """Whatever a parser raises in this block becomes one line that names the file."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"{path} cannot be read as {kind} ({brief(error)}); "
            "check that it is one, and is not truncated"
        ) from error


@contextmanager
def as_file(lines: list[str]) -> Iterator[str]:
    """The name of a temporary file with these lines, for OpenMM's parsers that take no stream."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "input")
        path.write_text("\n".join(lines) + "\n", encoding="ascii", errors="replace")
        yield str(path)
