"""Keep the states of stages as data: JSON and arrays. Their classes come from the code alone."""

import hashlib
import json
import typing
from dataclasses import is_dataclass
from pathlib import Path
from typing import Any

import numpy as np

from diffsim_tools.runs.files import blamed_on, reading, write_npz

Arrays = dict[str, np.ndarray]


def pack(record: Any, name: str, arrays: Arrays) -> dict[str, Any]:
    """The plain fields of a dataclass or named tuple. Its arrays join `arrays`, as NAME_FIELD."""
    meta = {}
    for field, value in (record._asdict() if hasattr(record, "_fields") else vars(record)).items():
        if isinstance(value, np.ndarray):
            arrays[f"{name}_{field}"] = value
        elif _is_record(type(value)):
            meta[field] = pack(value, f"{name}_{field}", arrays)
        else:
            meta[field] = value.item() if isinstance(value, np.generic) else value
    return meta


def unpack(kind: type, meta: dict[str, Any], name: str, arrays: Arrays) -> Any:
    """The record that `pack` was given. A field that is missing takes its default."""
    fields = {}
    for field, hint in typing.get_type_hints(kind).items():
        inner = next(filter(_is_record, [hint, *typing.get_args(hint)]), None)
        if (key := f"{name}_{field}") in arrays:
            fields[field] = arrays[key]
        elif inner and meta.get(field) is not None:
            fields[field] = unpack(inner, meta[field], key, arrays)
        elif field in meta:
            fields[field] = meta[field]
    return kind(**fields)


def _is_record(kind: Any) -> bool:
    return is_dataclass(kind) or hasattr(kind, "_fields")


class Journal:
    """The states of a row of stages, in one file. `key` is all that they depend on.

    Unfinished work is in NAME.npz. Once it is finished, or if other work has that name, it is in
    NAME-DIGEST.npz, where the next command with the same key finds it. So none is ever lost.
    """

    REMEDY = "delete it, to do that work afresh"

    def __init__(self, folder: Path, name: str, key: list[Any]) -> None:
        self.key = json.loads(json.dumps(key), parse_int=float)  # 300 K and 300.0 K are the same
        digest = hashlib.sha256(json.dumps(self.key).encode()).hexdigest()[:8]
        self.path, self.own = folder / f"{name}.npz", folder / f"{name}-{digest}.npz"
        self.stored: list[dict[str, Any]] = []
        self.arrays: Arrays = {}
        if self.own.exists() or self.path.exists() and not self._read():
            self.path = self.own
            if self.own.exists():
                self._read()

    @property
    def finished(self) -> bool:
        return self.path == self.own and bool(self.stored)

    def _read(self) -> bool:
        with reading(self.path, self.REMEDY) as (meta, arrays):
            if matches := meta["key"] == self.key and "stages" in meta:
                self.stored, self.arrays = list(meta["stages"]), arrays
        return matches

    def restore(self, index: int, fresh: Any) -> Any:
        """The stored state of a stage, or else `fresh`."""
        if index >= len(self.stored):
            return fresh
        with blamed_on(self.path, self.REMEDY):
            return unpack(type(fresh), self.stored[index], str(index), self.arrays)

    def save(self, states: list[Any]) -> None:
        """Later stages, which an earlier command reached and this one has not, are kept."""
        count = len(states)
        arrays = {k: a for k, a in self.arrays.items() if int(k.split("_")[0]) >= count}
        stages = [pack(state, str(n), arrays) for n, state in enumerate(states)]
        write_npz(self.path, {"key": self.key, "stages": stages + self.stored[count:]}, **arrays)

    def discard(self) -> None:
        """For work that no later command can use."""
        self.path.unlink(missing_ok=True)

    def finish(self) -> None:
        if self.path.exists():
            self.path = self.path.replace(self.own)
