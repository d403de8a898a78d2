"""`diffsim barriers` for a script: one compound or a list of them, and their report."""

import hashlib
import importlib.util
import os
import re
import shlex
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from diffsim_tools.engines import dft
from diffsim_tools.engines.named import GFN2, named_calculator
from diffsim_tools.errors import InputError, brief, require
from diffsim_tools.figures.report import write_report
from diffsim_tools.molecules.compounds import Compound, parsed, read_compounds
from diffsim_tools.runs.files import write_csv, write_json
from diffsim_tools.runs.folders import choose_folder, locked
from diffsim_tools.runs.workers import Machine
from diffsim_tools.workflows.barriers import OUTPUTS, Settings, Study
from diffsim_tools.workflows.equilibrium import check_positive

COLUMNS = """kind label barrier barrier_error refined_barrier height refined_height rate half_life
    half_life_of laplante_class reverse_barrier enthalpy entropy""".split()
Progress = Callable[[int, int, str], object]


def find_barriers(
    source: str | os.PathLike[str],
    out: str | os.PathLike[str] | None = None,
    *,
    refine: Any = None,
    single_point: Any = None,
    bond: Sequence[int] | None = None,
    temperature: float = 300.0,
    seed: int = 0,
    overwrite: bool = False,
    workers: int | None = 1,
    progress: Progress = lambda done, total, doing: None,
    found: Callable[[dict[str, Any]], object] = str,
) -> dict[str, Any]:
    """Every slow motion of a SMILES, or of each compound in a .smi, CSV or SDF file.

    `refine` and `single_point` are calculators, or their names. The first is GFN2-xTB by default,
    where that is installed. `found` is given each slow motion of a lone compound once it is known.
    This writes barriers.json, barriers.csv and report.html into `out`, and returns the first with
    its `folder`. The same call goes on where it stopped.
    """
    check_positive(temperature=temperature)
    require("rdkit.Chem.Draw.rdMolDraw2D", "rdkit"), require("jinja2", "rdkit")
    settings = Settings(*_energies(refine, single_point), _bond(bond), float(temperature), seed)
    compounds, same = read_compounds(source), (settings.temperature, seed)
    if len(compounds) == 1:
        parsed(compounds[0])  # so that a slip leaves no folder
    out = Path(out or f"runs/barriers-{_digest(os.fspath(source), *same, 'network')}")
    folder = choose_folder("barriers", out, overwrite=True)
    _check_kept(source, folder)
    folder.mkdir(parents=True, exist_ok=True)

    with locked(folder):
        if len(compounds) == 1:
            study = Study(compounds[0], folder, settings, overwrite, found=found)
            study.progress = lambda doing: progress(0, 1, doing)
            with Machine(1).pool(1):
                results, places = [result := study.run()], [folder]
        else:
            if (folder / "inputs.json").exists() and not overwrite:
                raise InputError(f"{folder} holds one compound; give another `out`, or `overwrite`")
            (folder / "inputs.json").unlink(missing_ok=True)
            places = [folder / _place(each, *same) for each in compounds]
            unique = dict(zip(places, compounds, strict=True)).items()
            studies = [Study(each, place, settings, overwrite) for place, each in unique]
            answers = _screen(studies, workers, progress)
            results = [answers[place] | {"folder": place.name} for place in places]
            write_json(
                folder / "barriers.json", result := settings.named() | {"molecules": results}
            )
        write_csv(folder / "barriers.csv", [row for each in results for row in _rows(each)])
        command = shlex.join(["diffsim", "barriers", os.fspath(source), *settings.flags()])
        write_report(folder / "report.html", results, places, settings.named(), command)
    return {**result, "folder": str(folder)}


def _energies(refine: Any, single_point: Any) -> tuple[Any, Any]:
    """Checked before any work, and with our own names in lower case."""
    refine, single_point = (
        name.lower() if isinstance(name, str) and name.lower().startswith(ours) else name
        for name, ours in ((refine, ("none", GFN2)), (single_point, (*dft.GRIDS,)))
    )
    if refine is None:
        refine = GFN2 if single_point or importlib.util.find_spec("tblite") else "none"
    if refine == "none":
        if single_point:
            raise InputError("`single_point` needs refined structures; leave out `refine`")
        return None, None
    if named_calculator(refine) == GFN2:
        require("tblite.interface", "xtb")
    if isinstance(single_point, str) and single_point in dft.GRIDS:
        dft.pyscf()
    elif single_point is not None:
        try:
            named_calculator(single_point)
        except InputError as error:
            raise InputError(f"{error}, or for `single_point` {' or '.join(dft.GRIDS)}") from error
    return refine, single_point


def _bond(bond: Sequence[int] | None) -> tuple[int, int] | None:
    if bond is not None and len(bond) != 2:
        raise InputError("`bond` is the numbers of two atoms, from 1")
    return None if bond is None else (int(min(bond)), int(max(bond)))


def _check_kept(source: str | os.PathLike[str], folder: Path) -> None:
    ours = [folder / name for name in OUTPUTS] + [*folder.glob("*/conformer.sdf")]
    ours += [path for top in folder.glob("**/saddle.sdf") for path in top.parent.glob("*.sdf")]
    if os.path.isfile(source) and any(path.exists() and path.samefile(source) for path in ours):
        raise InputError(f"the results would replace {source}; give another `out`")


def _place(compound: Compound, *settings: Any) -> str:
    """A folder is named by what it holds, so the list can be edited and then run again."""
    stem = re.sub(r"[^A-Za-z0-9]+", "-", compound.name)[:40].strip("-")
    return f"{stem or 'compound'}-{_digest(compound.name, compound.text, *settings, 'network')}"


def _screen(
    studies: list[Study], workers: int | None, progress: Progress
) -> dict[Path, dict[str, Any]]:
    """A compound to each worker."""
    results: dict[Path, dict[str, Any]] = {}
    with Machine(workers).pool(len(studies)) as map:
        answers = iter(map(_attempt, studies))
        for each in studies:
            progress(len(results), len(studies), each.compound.name)
            results[each.folder] = next(answers)
    return results


def _attempt(study: Study) -> dict[str, Any]:
    try:
        return study.run()
    except (OSError, MemoryError):  # the machine's fault, which the next compound would meet too
        raise
    except Exception as error:
        return _failure(study.compound, error)


def _failure(compound: Compound, error: Exception) -> dict[str, Any]:
    reason = (
        str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {brief(error)}"
    )
    empty: dict[str, Any] = {"notes": [], "motions": [], "fast_motions": []}
    return {"name": compound.name, "smiles": compound.smiles, "error": reason, **empty}


def _rows(result: dict[str, Any]) -> list[dict[str, Any]]:
    """One for each slow motion, or else one that says why there is none."""
    return [
        {
            "name": result["name"],
            "smiles": result["smiles"],
            **{column: motion.get(column) for column in COLUMNS},
            "verdict": result.get("verdict"),
            "notes": "; ".join(result["notes"] + motion.get("warnings", [])),
            "error": result.get("error"),
        }
        for motion in result["motions"] or [{}]
    ]


def _digest(*parts: Any) -> str:
    return hashlib.sha256(ascii(parts).encode()).hexdigest()[:8]
