"""Write an exported bias, without replacing a file that is somebody else's work."""

import logging
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from diffsim_tools.errors import InputError, require
from diffsim_tools.export.openmm import NAME, openmm_force
from diffsim_tools.export.plumed import HEADER, plumed_input
from diffsim_tools.export.source import load_source, warn_if_crossing
from diffsim_tools.export.tables import CELLS
from diffsim_tools.runs.files import write_text

PathLike = str | os.PathLike[str]

log = logging.getLogger(__name__)


def export_plumed(
    run_dir: PathLike,
    path: PathLike,
    form: str | None = None,
    overwrite: bool = False,
    *,
    bias: str = "crossing",
    atoms: Sequence[int] | None = None,
    topology: Any = None,
) -> None:
    """Write the bias as PLUMED input. A table goes into a second file beside it.

    The keywords are those of `openmm_force`, so `atoms` count from 0.
    """
    source, path = load_source(run_dir, bias, atoms, topology), Path(path)
    _check(path, "plumed", overwrite)
    # PLUMED reads this name, so spell out whatever it could take for syntax.
    grid_name = re.sub(r"[^A-Za-z0-9_.-]", lambda c: f"_{ord(c[0]):x}_", path.name) + ".grid"
    form, text, grid = plumed_input(source, form, grid_name)
    if grid:
        _check(path.with_name(grid_name), "plumed", overwrite)
        write_text(path.with_name(grid_name), grid)
    write_text(path, text)
    more = ", and its restraints are ds_walls.bias" if source.restraint else ""
    log.info(f"Wrote {path} in the {form} form. Its bias is diffsim.bias{more}")
    warn_if_crossing(bias)
    if grid:
        log.info(
            f"PLUMED must run in a folder with {grid_name}. `form` matrix is exact, but slower"
        )
    elif form == "matrix":
        log.info("It needs PLUMED 2.10 or later. For an older one, give `form` scalar")
        if source.size in CELLS:
            log.info("`form` table runs many times faster, and prints its error")


def export_openmm(
    run_dir: PathLike,
    path: PathLike,
    form: str | None = None,
    overwrite: bool = False,
    *,
    bias: str = "crossing",
    atoms: Sequence[int] | None = None,
    topology: Any = None,
) -> None:
    """Write the bias as an OpenMM Force in XML, which holds no pickle and needs no diffsim."""
    path, form = Path(path), form or "network"
    if form not in ("network", "table"):
        raise InputError(f"an OpenMM file has no {form} form; give `form` network or table")
    _check(path, "openmm", overwrite)
    force = openmm_force(run_dir, form, bias=bias, atoms=atoms, topology=topology)
    write_text(path, require("openmm", "openmm").XmlSerializer.serialize(force))
    log.info(f"Wrote {path} in the {form} form. Read it with openmm.XmlSerializer.deserialize")
    if form == "network":
        log.info("OpenMM compiles it for each Context, which takes from seconds to two minutes")


def _check(path: Path, program: str, overwrite: bool) -> None:
    if not path.parent.is_dir() or path.exists() and not path.is_file():
        raise InputError(f"cannot write {path}; give `{program}` a file in a folder that exists")
    if path.exists() and not (overwrite or _is_ours(path.read_bytes(), program)):
        raise InputError(f"{path} exists and holds other input; give another name, or `overwrite`")


def _is_ours(content: bytes, program: str) -> bool:
    """Empty, or an earlier export for this program with nothing added to it."""
    if not content:
        return True
    if program == "openmm":
        return bool(re.match(rf'<\?xml[^>]*>\s*<Force [^>]*name="{NAME}"'.encode(), content))
    if content.startswith(HEADER.encode()):
        return all(line.startswith((b"#", b"ds_", b"diffsim:")) for line in content.splitlines())
    return bool(re.match(rb"#! FIELDS [^\n]* ds_table\.bias ", content))
