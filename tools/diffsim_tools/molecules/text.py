"""A user's file as bytes or as text, after undoing what gzip and editors do to it."""

import codecs
import gzip
import tempfile
import warnings
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from diffsim_tools.errors import InputError, brief

MAX_BYTES = 100_000_000
ARCHIVES = {b"PK\3\4": "zip", b"BZh9": "bzip2", b"\xfd7zX": "xz", b"\x28\xb5\x2f\xfd": "zstd"}


def suffix_of(path: Path) -> str:
    """Such as .pdb, for a.PDB or a.pdb.gz."""
    return Path(path.name.lower().removesuffix(".gz")).suffix


def read_bytes(path: Path) -> bytes:
    """The file's content, of which no more than the limit is ever unpacked."""
    if not path.is_file():
        raise InputError(f"{path} is not a file that exists; check the path")
    with open(path, "rb") as file:
        start = file.read(4)
    if start in ARCHIVES:
        raise InputError(f"{path} is a {ARCHIVES[start]} archive; unpack it, or use gzip")
    try:
        with gzip.open(path) if start.startswith(b"\x1f\x8b") else open(path, "rb") as content:
            data = content.read(MAX_BYTES + 1)
    except EOFError as error:
        raise InputError(f"{path} is a truncated gzip file; copy it again") from error
    except (gzip.BadGzipFile, zlib.error) as error:
        raise InputError(f"{path} is a damaged gzip file; copy it again") from error
    if len(data) > MAX_BYTES:
        raise InputError(
            f"{path} is past the limit of {MAX_BYTES / 1e6:.0f} MB; give one structure"
        )
    return data


def decode(path: Path, data: bytes) -> str:
    """Text in any usual encoding, with Unix line ends."""
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif data[:200].count(0) > len(data[:200]) / 3:  # UTF-16 with no mark
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    else:
        encoding = "utf-8-sig"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        text = data.decode("latin-1")
    if "\0" in text:
        raise InputError(f"{path} is binary, or damaged; give the plain text file")
    text = (
        text.replace("\r\n", "\n")
        .replace("\r", "\n")
        .replace("\ufeff", "")
        .replace("\xa0", " ")
        .rstrip("\x1a")
    )
    if not text.strip():
        raise InputError(f"{path} is empty; save it again")
    return text


def filled_lines(text: str) -> list[str]:
    return [line.rstrip() for line in text.split("\n") if line.strip()]


def truncated(path: Path, where: str) -> InputError:
    return InputError(f"{path} is truncated {where}; save it again")


@contextmanager
def parsing(path: Path, kind: str) -> Iterator[None]:
    """Parsers raise whatever they happen to hit."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"{path} cannot be read as {kind} ({brief(error)}); check that it is one, and whole"
        ) from error


@contextmanager
def as_file(lines: list[str]) -> Iterator[str]:
    """Some of OpenMM's parsers take only a file name."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "input")
        path.write_text("\n".join(lines) + "\n", encoding="ascii", errors="replace")
        yield str(path)
