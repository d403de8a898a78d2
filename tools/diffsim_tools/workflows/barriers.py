"""One compound's folder: its search and refinements, which resume, and the files of its result."""

import hashlib
import json
import re
import shlex
import time
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from diffsim_tools.analysis.lifetimes import best_estimate, lifetime, verdict
from diffsim_tools.engines import dft
from diffsim_tools.engines.adapter import EnginePotential, Failed
from diffsim_tools.engines.calculators import calculator_engine
from diffsim_tools.engines.named import GFN2, named_calculator
from diffsim_tools.errors import InputError
from diffsim_tools.molecules.compounds import Compound, parsed
from diffsim_tools.molecules.conformers import Embedded
from diffsim_tools.network.compound import Names, search_of, torsions_of
from diffsim_tools.network.refine import Refinement
from diffsim_tools.network.search import Search
from diffsim_tools.network.stationary import Stationary
from diffsim_tools.network.surface import Surface
from diffsim_tools.runs.files import blamed_on, reading, write_json, write_npz, write_text
from diffsim_tools.runs.folders import clear, locked, remove
from diffsim_tools.workflows.assessment import Assessment, Finding

METHOD = 3  # of inputs.json. Results of another are never reused.
# kcal/mol within which nine in ten measured barriers lay. The figures are in docs/barriers.md.
ERRORS = {None: 15.0, GFN2: 8.0, "b97-3c": 3.0}
UNITS = dict.fromkeys(["barrier", "height", "energy", "enthalpy"], "kcal/mol")
UNITS |= {"entropy": "cal/(mol K)", "rate": "1/s", "half_life": "s", "temperature": "K"}
OUTPUTS = "barriers.json barriers.csv report.html conformer.sdf network.npz refined.json".split()
REMEDY = "delete it, or give `overwrite`"


@dataclass(frozen=True)
class Settings:
    """`refine` and `single_point` are names, or a script's own calculators, or None."""

    refine: Any
    single_point: Any
    bond: tuple[int, int] | None
    temperature: float
    seed: int

    def named(self) -> dict[str, Any]:
        named = dict(vars(self), bond=self.bond and list(self.bond))
        for key in "refine", "single_point":
            if not isinstance(named[key], str | None):
                named[key] = type(named[key]).__name__
        return named

    @property
    def lasting(self) -> bool:
        """A script's calculator may have other settings each time, so its work is not reused."""
        return isinstance(self.refine, str | None) and isinstance(self.single_point, str | None)

    def flags(self) -> list[str]:
        refine, single_point, bond, temperature, seed = self.named().values()
        flags = ["--refine", refine or "none"] * (refine != GFN2)
        flags += ["--single-point", single_point] * bool(single_point)
        flags += ["--bond", *bond] if bond else []
        flags += ["--temperature", f"{temperature:g}"] * (temperature != 300)
        return [*map(str, flags + ["--seed", seed] * bool(seed))]


@dataclass
class Study:
    """Of one compound, in a folder that the caller locks. `run` goes on where the last stopped."""

    compound: Compound
    folder: Path
    settings: Settings
    overwrite: bool
    progress: Callable[[str], object] = str  # told what is under way
    found: Callable[[dict[str, Any]], object] = str  # and each slow motion, as soon as it is known

    def run(self) -> dict[str, Any]:
        """Write barriers.json, and return what it holds."""
        self.drawn, self.smiles, self.notes = parsed(self.compound)
        self.folder.mkdir(exist_ok=True)
        self._claim()
        stored = _read(self.folder / "barriers.json")
        if self.settings.lasting and stored.items() >= self.settings.named().items():
            return stored | {"name": self.compound.name}
        write_json(self.folder / "barriers.json", result := self._result())
        return result

    def _claim(self) -> None:
        inputs = {"molecule": self.compound.text, "method": METHOD, "seed": self.settings.seed}
        inputs["temperature"] = self.settings.temperature
        stored = _read(self.folder / "inputs.json") if not self.overwrite else {}
        if self.overwrite:
            for start in self.folder.glob("*/reactant.sdf"):
                with locked(start.parent):
                    clear(start.parent, overwrite=True)
            remove(self.folder, OUTPUTS)
        elif stored or (self.folder / "barriers.json").exists():  # a list's folder has no inputs
            if other := [name for name, value in inputs.items() if stored.get(name) != value]:
                raise InputError(
                    f"{self.folder} holds the barriers for another {other[0]}; give another `out`, "
                    "or `overwrite` to replace them"
                )
        write_json(self.folder / "inputs.json", inputs)

    def _result(self) -> dict[str, Any]:
        started, settings = time.process_time(), self.settings
        self.progress("conformers")
        self.embedded = compound = Embedded(self.drawn, settings.seed)
        self.memory = _read(self.folder / "refined.json") if settings.lasting else {}
        findings, left_out, x = list[Finding](), list[str](), compound.structures[0]
        if len(compound.elements) > 3 and len(torsions := torsions_of(compound)):
            names = Names(compound, torsions)
            search = self._searched(search_of(compound, torsions, names.picked(settings.bond)))
            assessment = Assessment(
                search,
                names,
                settings.temperature,
                settings.refine and self._refinement(search.surface),
                settings.single_point and self._single_point,
                self.progress,
                lambda finding: finding.slow and self.found(self._completed(finding.row)),
            )
            findings, left_out = assessment.findings(), assessment.left_out
            x = search.network.x(search.tree().start)
        elif settings.bond:
            raise InputError("it has no bond that can turn; leave out `bond`")
        slow = sorted((f for f in findings if f.slow), key=lambda f: -best_estimate(f.row))
        seen = Counter[str]()
        for row in (finding.row for finding in slow):  # a label also names a folder
            seen[label := row["label"]] += 1
            row["label"] += f" ({seen[label]})" * (seen[label] > 1)
        motions = [self._saved(finding) for finding in slow]
        x = slow[0].crossing.reactant.x if slow and slow[0].crossing else x
        write_text(self.folder / "conformer.sdf", compound.sdf(x))

        notes, left_out = self.notes + compound.notes, self._unseen() + left_out
        said = verdict(motions, settings.temperature, left_out, self._remedy())
        if not said.startswith("Not assessed"):
            notes += [reason[0].upper() + reason[1:] for reason in left_out]
        fast = [_brief(finding.row) for finding in findings if not finding.slow]
        return {
            "name": self.compound.name,
            "smiles": self.smiles,
            "units": UNITS,
            **settings.named(),
            "verdict": said,
            "notes": notes,
            "motions": motions,
            "fast_motions": sorted(fast, key=lambda row: -row["height"]),
            "seconds": time.process_time() - started,
        }

    def _searched(self, search: Search) -> Search:
        path, wanted = self.folder / "network.npz", search.wanted
        if path.exists():
            with reading(path, REMEDY) as (meta, arrays):
                if meta["wanted"] == wanted:
                    search.restore(meta)
                    search.network.restore(arrays)
        if not search.network.minima:
            search.add(self.embedded.structures)
        if not search.network.minima:
            raise InputError("MMFF94s reached no minimum of it; check its bonds and charges")
        while search.step():
            self.progress(f"searching: {len(search.network.minima)} minima")
            write_npz(path, search.state() | {"wanted": wanted}, **search.network.arrays())
        return search

    def _potential(self, calculator: Any) -> EnginePotential:
        engine = calculator_engine(named_calculator(calculator), *self.embedded.state, None)
        return EnginePotential(engine, remember=True)

    def _refinement(self, rough: Surface) -> Refinement:
        surface = Surface(self._potential(self.settings.refine), rough.torsions, rough.potential)
        name = self.settings.named()["refine"]
        return Refinement(surface, lambda what, x, do: self._remember(f"{name} {what}", x, do))

    def _single_point(self, at: Stationary) -> float:
        method, refine = self.settings.single_point, self.settings.named()["refine"]

        def energy(calculator: Any) -> float:
            if np.isnan(found := self._potential(calculator).energy(at.x[None])[0]):
                raise Failed("a single point could not be computed")
            return float(found)

        def compute() -> float:
            wet = refine.startswith(f"{GFN2}:") and not str(method).startswith(f"{GFN2}:")
            solvation = at.energy - energy(GFN2) if wet else 0
            if isinstance(method, str) and method in dft.GRIDS:
                return dft.single_point(method, *self.embedded.state, at.x) + solvation
            return energy(method) + solvation

        return self._remember(f"{refine} {self.settings.named()['single_point']}", at.x, compute)

    def _remember(self, what: str, x: np.ndarray, compute: Callable[[], Any]) -> Any:
        key = f"{what} {hashlib.sha256(x.tobytes()).hexdigest()[:16]}"
        if key not in self.memory:
            try:
                self.memory[key] = {"value": compute()}
            except Failed as error:
                self.memory[key] = {"failed": str(error)}
            if self.settings.lasting:
                write_text(self.folder / "refined.json", json.dumps(self.memory))
        if "failed" in self.memory[key]:
            raise Failed(self.memory[key]["failed"])
        return self.memory[key]["value"]

    def _completed(self, row: dict[str, Any]) -> dict[str, Any]:
        """An energy whose error was not measured is given that of GFN2-xTB."""
        energy = self.settings.named()["single_point"] or GFN2
        error = ERRORS[None] if row["refined_barrier"] is None else ERRORS.get(energy, ERRORS[GFN2])
        row = row | {"barrier_error": error}
        return row | lifetime(row, self.settings.temperature)

    def _saved(self, finding: Finding) -> dict[str, Any]:
        run = "-".join(re.findall(r"\w+", finding.row["label"]))
        (self.folder / run).mkdir(exist_ok=True)
        assert finding.crossing
        for name, each in zip(("reactant", "saddle", "product"), finding.crossing, strict=True):
            write_text(self.folder / run / f"{name}.sdf", self.embedded.sdf(each.x))
        return self._completed(finding.row) | {"run": run, "transition_state": f"{run}/saddle.sdf"}

    def _unseen(self) -> list[str]:
        """What keeps these settings from clearing a compound, whatever is found."""
        reasons = {
            "MMFF94s alone can be off by 20 kcal/mol; refine it with gfn2-xtb, of the extra xtb": (
                not self.settings.refine
            ),
            "only one bond was searched": self.settings.bond,
            "the conformers of a zwitterion were searched in vacuum, where its charges pair; give "
            "its neutral form": self.embedded.is_zwitterion(),
        }
        return [reason for reason, holds in reasons.items() if holds]

    def _remedy(self) -> str:
        if self.settings.single_point:
            return "Variable-temperature NMR or chiral HPLC would decide."
        flags = [*self.settings.flags(), "--single-point", "b97-3c"]
        source = self.compound.smiles or self.smiles
        return f"DFT would narrow that: {shlex.join(['diffsim', 'barriers', source, *flags])}"


def _brief(row: dict[str, Any]) -> dict[str, Any]:
    """Of a fast motion, with the lower of its two barriers."""
    height = min(best_estimate(row), row["reverse_barrier"]) if "enthalpy" in row else row["height"]
    return {name: row[name] for name in ("kind", "atoms", "label")} | {"height": max(height, 0)}


def _read(path: Path) -> dict[str, Any]:
    with blamed_on(path, REMEDY):
        return dict(json.loads(path.read_text(encoding="utf-8"))) if path.exists() else {}
