"""Write files so that none is ever half written, and read them back as data alone."""

import csv
import io
import json
import os
import re
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np

from diffsim_tools.errors import InputError, brief

FORMAT = 5


@contextmanager
def atomic(path: Path) -> Iterator[IO[bytes]]:
    """Write a file so that, whenever the process dies, it is the old one or the whole new one."""
    partial = path.with_name(f".{path.name}.partial")
    try:
        with open(partial, "wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    with atomic(path) as file:
        file.write(text.encode("utf-8"))


def write_json(path: Path, content: Any) -> None:
    write_text(path, json.dumps(content, indent=2) + "\n")


def write_csv(path: Path, rows: Sequence[dict[str, Any]]) -> None:
    text = io.StringIO()
    table = [list(rows[0]), *(row.values() for row in rows)]
    csv.writer(text, lineterminator="\n").writerows(map(_as_text, row) for row in table)
    write_text(path, text.getvalue())


def _as_text(cell: Any) -> Any:
    """A spreadsheet takes text that starts with one of these signs for a formula, if no number."""
    formula = isinstance(cell, str) and re.match(r"\s*([=@]|[+-](?![\d.]+$))", cell)
    return f"'{cell}" if formula else cell


def write_npz(path: Path, meta: dict[str, Any], **arrays: Any) -> None:
    with atomic(path) as file:
        np.savez(file, format_version=FORMAT, meta=json.dumps(meta), **arrays)


@contextmanager
def blamed_on(path: Path, remedy: str) -> Iterator[None]:
    """If this block cannot use what a file holds, that file is damaged."""
    try:
        yield
    except (InputError, PermissionError):
        raise
    except Exception as error:  # zip, zlib, NumPy and JSON each have errors of their own
        raise InputError(f"{path} is damaged ({brief(error)}); {remedy}") from error


@contextmanager
def reading(
    path: Path, remedy: str = "restore it from a copy, or train again"
) -> Iterator[tuple[dict[str, Any], dict[str, np.ndarray]]]:
    """The (meta, arrays) of one of our files."""
    if not path.is_file():
        raise InputError(f"{path} is missing; give the folder of a training run")
    with blamed_on(path, remedy):
        with open(path, "rb") as file:
            if not zipfile.is_zipfile(file):  # NumPy would take it for a pickle
                raise ValueError("it is no whole .npz archive")
            file.seek(0)
            arrays = dict(np.load(file, allow_pickle=False))
        if not {"format_version", "meta"} <= set(arrays):
            raise InputError(f"{path} was not written by diffsim; {remedy}")
        if (version := int(arrays.pop("format_version"))) > FORMAT:
            raise InputError(f"{path} has the newer format {version}; upgrade diffsim to read it")
        meta = json.loads(str(arrays.pop("meta")))
        if not all(np.isfinite(array).all() for array in arrays.values()):
            raise ValueError("it holds numbers that are not finite")
        yield meta, arrays
