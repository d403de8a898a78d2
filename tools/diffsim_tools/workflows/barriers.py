"""One compound's motions: a rough height for each, and a run folder and a rate for the slow."""

import json
import logging
import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from itertools import compress
from pathlib import Path
from typing import Any

import numpy as np

from descriptors import Dihedrals, wrap
from diffsim import BlowUp
from diffsim_tools.analysis.lifetimes import best_estimate, lifetime, verdict
from diffsim_tools.engines.adapter import Engine, Failed
from diffsim_tools.errors import InputError
from diffsim_tools.molecules.bond_graph import BondGraph
from diffsim_tools.molecules.compounds import Compound
from diffsim_tools.molecules.loading import load_molecule
from diffsim_tools.molecules.pairs import load_pair
from diffsim_tools.runs.files import blamed_on, write_json, write_text
from diffsim_tools.runs.folders import clear, holds_run, locked
from diffsim_tools.runs.workers import Machine
from diffsim_tools.setup.conformers import Conformers, Move
from diffsim_tools.setup.refinement import refined_minimum, refined_saddle
from diffsim_tools.setup.saddles import Scan, Search
from diffsim_tools.workflows.rate import find_rate
from diffsim_tools.workflows.train import molecule_run

SLOW = 10.0  # kcal/mol of height: at room temperature, a conformer then lasts microseconds
RIVAL = 10.0  # kcal/mol above the lowest way, within which a better energy may prefer another
MISMATCH = 6.0  # kcal/mol between ΔG‡ and the height, which is more than entropy could explain
TOLERANCE = 0.4  # of a rate. That is 0.25 kcal/mol, and far less than the energy's own error.
TRAINING = 300_000  # force evaluations. A rate needs only the beginnings of a bias.
UNITS = {"barrier": "kcal/mol", "height": "kcal/mol", "energy": "kcal/mol", "rate": "1/s"}
UNITS |= {"half_life": "s", "temperature": "K", "seconds": "s"}


@dataclass
class Study:
    """Of one compound, in its own folder. `run` goes on wherever an earlier one stopped."""

    compound: Compound
    folder: Path
    drawn: Any  # RDKit's molecule
    smiles: str
    temperature: float
    seed: int
    refine: str | None  # the name of the better energy
    engine: Engine | None  # and that energy
    named: bool  # or else it is a script's own, which may have other settings each time
    overwrite: bool
    workers: int | None = 1
    progress: Callable[[str], object] = str  # told what is under way

    def run(self) -> dict[str, Any]:
        """Write barriers.json, and return what it holds."""
        self.folder.mkdir(parents=True, exist_ok=True)
        with locked(self.folder), _quietly():
            self._claim()
            if not (result := self._finished()):
                result = self._result()
                write_json(self.folder / "barriers.json", result)
        return result

    def _claim(self) -> None:
        """Run folders are kept for as long as the molecule, the temperature and the seed are."""
        path = self.folder / "inputs.json"
        inputs = {
            "molecule": self.compound.text,
            "method": 2,  # results from before a file's conformer was dropped are wrong
            "temperature": self.temperature,
            "seed": self.seed,
        }
        if self.overwrite:
            (self.folder / "barriers.json").unlink(missing_ok=True)
            for start in self.folder.glob("*/reactant.sdf"):
                clear(start.parent, overwrite=True)
        elif path.exists() or (self.folder / "barriers.json").exists():
            stored = _read(path) if path.exists() else {}  # a list's folder has none
            if other := [name for name, value in inputs.items() if stored.get(name) != value]:
                raise InputError(
                    f"{self.folder} holds the barriers for another {other[0]}; give another `out`, "
                    "or `overwrite` to replace them"
                )
        write_json(path, inputs)

    def _finished(self) -> dict[str, Any] | None:
        """An earlier result, unless `diffsim rate` has since done better in one of its folders."""
        if not (path := self.folder / "barriers.json").exists():
            return None
        times = [rate.stat().st_mtime for rate in self.folder.glob("*/rate.json")]
        result, stale = _read(path), max(times, default=0) > path.stat().st_mtime
        if stale or not self.named or result.get("refine", "") != self.refine:
            return None
        return {**result, "name": self.compound.name}

    def _result(self) -> dict[str, Any]:
        started, slow, fast = time.perf_counter(), [], []
        self.progress("conformers")
        self.conformers = Conformers(self.drawn, self.seed)
        write_text(start := self.folder / "conformer.sdf", self.conformers.sdf(self.conformers.x))
        moves = []
        if self.drawn.GetNumAtoms() > 3:  # or it has no dihedral
            self.graph = BondGraph(load_molecule(start))
            moves = self.conformers.moves(self.graph)
            write_text(start, self.conformers.sdf(self.conformers.x))
        for move in moves:
            names = [self.graph.molecule.atoms[n].name for n in move.atoms]
            self.progress(label := f"{move.kind} {'–'.join(names)}")
            ends = np.array([self.conformers.x, move.product])
            search = Search(self.graph.molecule.potential, self.graph, ends)
            scans = search.over(move.motion)
            row: dict[str, Any] = {"kind": move.kind, "atoms": move.atoms, "label": label}
            row["height"] = float(scans[0].height)
            if scans[0].height < SLOW:
                fast.append(row)
                continue
            row |= {
                "exchange": move.exchange,
                "product_energy": search.end_energies[1] - search.end_energies[0],
            }
            row |= {"run": "-".join([*move.kind.split(), *names]), "warnings": []}
            if not scans[0].top:
                row["warnings"].append("no saddle was found, so the height may be far too great")
            self._sample(row, move)
            self._refine(row, scans)
            slow.append((row, self._is_chiral(move, scans[0])))

        slow.sort(key=lambda pair: -best_estimate(pair[0]))
        chiral = [row for row, is_chiral in slow if is_chiral]
        # With a stereocentre, or a slower axis, a turn gives a diastereomer and no mirror image.
        racemising = chiral[0] if chiral and not self.conformers.has_stereocentre() else None
        motions = [row | lifetime(row, self.temperature, row is racemising) for row, _ in slow]
        return {
            "name": self.compound.name,
            "smiles": self.smiles,
            "units": UNITS,
            "temperature": self.temperature,
            "seed": self.seed,
            "refine": self.refine,
            "verdict": verdict(motions),
            "notes": self.compound.notes + self.conformers.notes + self.conformers.unflipped,
            "motions": motions,
            "fast_motions": sorted(fast, key=lambda row: -row["height"]),
            "seconds": time.perf_counter() - started,
        }

    def _sample(self, row: dict[str, Any], move: Move) -> None:
        (folder := self.folder / row["run"]).mkdir(exist_ok=True)
        write_text(folder / "reactant.sdf", self.conformers.sdf(self.conformers.x))
        write_text(folder / "product.sdf", self.conformers.sdf(move.product))
        try:
            if not (folder / "rate.json").exists():
                self._find_rate(folder, row["label"])
            rate = _read(folder / "rate.json")
        except (InputError, BlowUp) as error:
            rate = {"warnings": [str(error)]}
        if abs((rate.get("barrier_forward") or row["height"]) - row["height"]) > MISMATCH:
            rate = {"warnings": ["the sampled paths do not lead over this motion's saddle"]}
        row["barrier"] = rate.get("barrier_forward")
        row["barrier_error"] = rate.get("barrier_forward_error")
        row["warnings"] += [f"no rate is given: {warning}" for warning in rate["warnings"]]

    def _find_rate(self, folder: Path, label: str) -> None:
        """As `diffsim train --levelling-only` and then `diffsim rate`."""
        self.progress(f"{label}: training")
        molecule, given = load_pair(folder / "reactant.sdf", folder / "product.sdf")
        resume = holds_run(folder)
        run = molecule_run(
            folder,
            molecule,
            given,
            resume=resume,
            temperature=self.temperature,
            seed=self.seed,
            budget=None if resume else TRAINING,
        )
        with run.working(Machine(1)) as map:
            list(run.epochs(map, abf_only=True))

        def progress(stage: str, _: float) -> None:
            self.progress(f"{label}: {stage}")

        find_rate(
            folder, tolerance=TOLERANCE, seed=self.seed, workers=self.workers, progress=progress
        )

    def _refine(self, row: dict[str, Any], scans: list[Scan]) -> None:
        """Each way's highest saddle is found again, and the lowest of those counts."""
        tops = [scan.top for scan in scans if scan.top]
        # Two of one energy are the same, or mirror images.
        gaps = np.diff([-np.inf, *(top.energy for top in tops)])
        tops = [top for top in compress(tops, gaps > 0.1) if top.energy < row["height"] + RIVAL]
        found = []
        for top in tops if self.engine else []:
            self.progress(f"{row['label']}: refining")
            try:
                found.append(self._refined(top.x, scans[0].rows))
            except Failed as error:
                row["warnings"].append(f"the saddle at {top.energy:.1f} is not refined: {error}")
        unrefined = None, tops[0].x if tops else None
        height, x = min(found, key=lambda pair: pair[0], default=unrefined)
        known = None not in (height, row["barrier"])
        row["refined_height"] = height
        row["refined_barrier"] = row["barrier"] + height - row["height"] if known else None
        row["transition_state"] = None if x is None else f"{row['run']}/saddle.sdf"
        if x is not None:
            write_text(self.folder / row["transition_state"], self.conformers.sdf(x))
        row["profile"] = self._profile(scans[0], x if found else None)

    def _refined(self, start: np.ndarray, rows: list[list[int]]) -> tuple[float, np.ndarray]:
        assert self.engine is not None
        floor, (energy, x) = self._floor, refined_saddle(self.engine, self.graph, start, rows)
        return energy - floor, x

    @cached_property
    def _floor(self) -> float:
        assert self.engine is not None
        return refined_minimum(self.engine, self.graph, self.conformers.x)[0]

    def _profile(self, scan: Scan, refined: np.ndarray | None) -> dict[str, Any]:
        """Over the scan's first dihedral, with the angles of its saddle and of the refined one."""
        molecule, frames, atoms = self.graph.molecule, scan.frames[1:], scan.rows[0]
        xi, U = Dihedrals([atoms], len(molecule.atoms)), molecule.potential
        angles = np.unwrap(xi.at(frames).value[:, 0])
        energy = U.energy(frames) - U.energy(self.conformers.x[None])

        def degrees(x: np.ndarray | None) -> float | None:
            top = angles[energy.argmax()]
            return None if x is None else math.degrees(top + wrap(xi.at(x[None]).value - top)[0, 0])

        return {
            "dihedral": atoms,
            "degrees": np.degrees(angles).tolist(),
            "energy": energy.tolist(),
            "saddle": degrees(scan.top.x if scan.top else None),
            "refined": degrees(refined),
        }

    def _is_chiral(self, move: Move, scan: Scan) -> bool:
        """An axis is if its barrier lies where its two ends are in one plane."""
        if move.kind != "axis" or move.exchange:
            return False
        kinds, near = self.graph.kinds, self.graph.neighbours
        for end, other in move.atoms, move.atoms[::-1]:
            if (
                self.graph.in_ring(end, other)
                and sum(kinds[n] == kinds[other] for n in near[end]) > 1
            ):
                return False  # it has a twin, as in a butterfly's two wings
        top = scan.frames[[self.graph.molecule.potential.energy(scan.frames).argmax()]]
        twist = Dihedrals(scan.rows, len(self.graph.elements)).at(top).value
        return self.graph.in_ring(*move.atoms) or bool(np.cos(2 * twist).mean() > 0)


def _read(path: Path) -> dict[str, Any]:
    with blamed_on(path, "delete it, or give `overwrite`"):
        return dict(json.loads(path.read_text(encoding="utf-8")))


@contextmanager
def _quietly() -> Iterator[None]:
    """The notes of `train` and `rate` are for their own users. The result has what matters."""
    log = logging.getLogger("diffsim_tools")
    level = log.level
    log.setLevel(logging.ERROR)
    try:
        yield
    finally:
        log.setLevel(level)
