"""`diffsim barriers` for a script: one compound or a list of them, and their report."""

import hashlib
import os
import re
import shlex
from collections.abc import Callable
from pathlib import Path
from typing import Any

from diffsim_tools.engines.calculators import calculator_engine
from diffsim_tools.engines.named import named_calculator
from diffsim_tools.errors import InputError, brief, require
from diffsim_tools.figures.report import write_report
from diffsim_tools.molecules.compounds import Compound, parsed, read_compounds
from diffsim_tools.runs.files import write_csv, write_json
from diffsim_tools.runs.folders import choose_folder
from diffsim_tools.runs.workers import Machine
from diffsim_tools.workflows.barriers import Study
from diffsim_tools.workflows.equilibrium import check_positive

COLUMNS = """kind label barrier barrier_error refined_barrier height refined_height rate half_life
    half_life_of laplante_class""".split()


def find_barriers(
    source: str | os.PathLike[str],
    out: str | os.PathLike[str] | None = None,
    *,
    refine: Any = None,
    temperature: float = 300.0,
    seed: int = 0,
    overwrite: bool = False,
    workers: int | None = 1,
    progress: Callable[[int, int, str], object] = lambda done, total, doing: None,
) -> dict[str, Any]:
    """Every slow motion of a SMILES, or of each compound in a .smi, CSV or SDF file.

    `refine` is a calculator, or its name. This writes barriers.json, barriers.csv and report.html
    into `out`, and returns the first with its `folder`. The same call goes on where it stopped.
    """
    check_positive(temperature=temperature)
    require("rdkit", "rdkit"), require("jinja2", "rdkit")
    compounds, calculator = read_compounds(source), named_calculator(refine)
    if refine is not None:
        require("ase", "xtb")
    named = isinstance(refine, str | None)
    name = refine if named else type(refine).__name__
    settings = float(temperature), seed
    out = Path(out or f"runs/barriers-{_digest(os.fspath(source), *settings)}")
    folder = choose_folder("barriers", out, overwrite=True)

    def study(compound: Compound, place: Path) -> Study:
        drawn, smiles = parsed(compound)
        numbers = tuple(atom.GetAtomicNum() for atom in drawn.GetAtoms())
        charge = sum(atom.GetFormalCharge() for atom in drawn.GetAtoms())
        engine = None if refine is None else calculator_engine(calculator, numbers, charge, None)
        return Study(compound, place, drawn, smiles, *settings, name, engine, named, overwrite)

    if len(compounds) == 1:
        alone = study(compounds[0], folder)
        alone.workers, alone.progress = workers, lambda doing: progress(0, 1, doing)
        with Machine(1).pool(1):
            results = [result := alone.run()]
        places = [folder]
    else:
        if (folder / "inputs.json").exists() and not overwrite:
            raise InputError(f"{folder} holds one compound; give another `out`, or `overwrite`")
        (folder / "inputs.json").unlink(missing_ok=True)
        # A folder is named by what it holds, so the list can be edited and then run again.
        stems = (re.sub(r"[^A-Za-z0-9]+", "-", each.name)[:40].strip("-") for each in compounds)
        places = [
            folder / f"{stem or 'compound'}-{_digest(each.name, each.text, *settings)}"
            for stem, each in zip(stems, compounds, strict=True)
        ]
        found = _screen(dict(zip(places, compounds, strict=True)), study, workers, progress)
        results = [{**found[place], "folder": place.name} for place in places]
        result = {"temperature": temperature, "seed": seed, "refine": name, "molecules": results}
        write_json(folder / "barriers.json", result)

    write_csv(folder / "barriers.csv", [row for each in results for row in _rows(each)])
    flags = ["--refine", name] * bool(name) + ["--temperature", f"{temperature:g}", "--seed", seed]
    command = shlex.join(["diffsim", "barriers", os.fspath(source), *map(str, flags)])
    write_report(folder / "report.html", results, places, temperature, name, command)
    return {**result, "folder": str(folder)}


def _screen(
    compounds: dict[Path, Compound],
    study: Callable[[Compound, Path], Study],
    workers: int | None,
    progress: Callable[[int, int, str], object],
) -> dict[Path, dict[str, Any]]:
    """A compound to each worker."""
    results, studies = {}, []
    for place, compound in compounds.items():
        place.parent.mkdir(parents=True, exist_ok=True)
        try:
            studies.append(study(compound, place))
        except InputError as error:
            results[place] = _failure(compound, error)
    with Machine(workers).pool(max(len(studies), 1)) as map:
        answers = iter(map(_attempt, studies))
        for each in studies:
            progress(len(results), len(compounds), each.compound.name)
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
