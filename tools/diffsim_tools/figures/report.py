"""The barriers of some compounds as a table, and as one HTML file that needs no other."""

import base64
import io
from importlib.resources import files
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from diffsim_tools.analysis.lifetimes import best_estimate, duration
from diffsim_tools.engines.named import GFN2
from diffsim_tools.errors import require, version_of
from diffsim_tools.network.bottlenecks import SLOW
from diffsim_tools.runs.files import write_text
from diffsim_tools.workflows.barriers import ERRORS

HEADINGS = "Slow motion", "ΔG‡", "Half-life", "Range", "Populations", "Class"
MARK = (1.0, 0.72, 0.3)
SPELLING = {None: "MMFF94s", GFN2: "GFN2-xTB", "b97-3c": "B97-3c", "r2scan-3c": "r²SCAN-3c"}


def cells(motion: dict[str, Any]) -> list[str]:
    """Under `HEADINGS`."""
    life, *ends = (
        "over 10⁹ years" if seconds > 3e16 else duration(seconds)
        for seconds in (motion["half_life"], *motion["half_life_range"])
    )
    minor = round(100 * motion["populations"][1])
    ratio = f"{100 - minor} : {minor}" if 0 < minor < 100 else "<1 : 99" if minor else ">99 : 1"
    return [
        motion["label"],
        f"{best_estimate(motion):.1f} ± {motion['barrier_error']:g}",
        f"{life} ({motion['half_life_of']})",
        " to ".join(dict.fromkeys(ends)),
        "one form" if motion["exchange"] else ratio,
        str(motion["laplante_class"]),
    ]


def conditions(settings: dict[str, Any]) -> str:
    """Such as "at 300 K in water, by GFN2-xTB". Of another calculator, no solvent is known."""
    refine, single_point = settings["refine"], settings["single_point"]
    solvent = "vacuum" if refine in SPELLING else ""
    if refine and refine.startswith(f"{GFN2}:"):
        refine, solvent = refine.split(":", 1)
    energies = [SPELLING.get(name, name) for name in [single_point] * bool(single_point) + [refine]]
    where = f" in {solvent}" * bool(solvent)
    return f"at {settings['temperature']:g} K{where}, by {' at the structures of '.join(energies)}"


def write_report(
    path: Path,
    results: list[dict[str, Any]],
    folders: list[Path],
    settings: dict[str, Any],
    command: str,
) -> None:
    jinja = require("jinja2", "rdkit")
    pages = jinja.Environment(autoescape=True, undefined=jinja.StrictUndefined, trim_blocks=True)
    template = pages.from_string((files(__package__) / "report.html").read_text(encoding="utf-8"))
    text = template.render(
        compounds=list(zip(results, folders, strict=True)),
        settings=settings,
        conditions=conditions(settings),
        measured=(settings["single_point"] or settings["refine"]) in ERRORS,
        command=command,
        version=version_of("diffsim"),
        slow=f"{SLOW:g}",
        headings=HEADINGS,
        cells=cells,
        drawing=_drawing,
        profile=_profile,
        download=lambda path: _uri("chemical/x-mdl-sdfile", path.read_text(encoding="utf-8")),
    )
    write_text(path, text)


def _uri(kind: str, text: str) -> str:
    return f"data:{kind};base64,{base64.b64encode(text.encode()).decode()}"


def _drawing(folder: Path, motions: list[dict[str, Any]]) -> str:
    """The molecule, with the bonds of its slow motions marked and their atoms numbered."""
    Chem = require("rdkit.Chem.AllChem", "rdkit")
    Draw = require("rdkit.Chem.Draw.rdMolDraw2D", "rdkit")
    drawn = Chem.MolFromMolFile(str(folder / "conformer.sdf"), removeHs=False)
    named = {n for motion in motions for n in motion["atoms"] + motion["profile"]["dihedral"]}
    for n in named:
        drawn.GetAtomWithIdx(n).SetProp("atomNote", str(n + 1))
    Chem.Compute2DCoords(drawn := Chem.RemoveHs(drawn))
    place = {a.GetPropsAsDict().get("atomNote"): a.GetIdx() for a in drawn.GetAtoms()}
    groups = [{place[n + 1] for n in motion["atoms"]} for motion in motions]
    bonds = [
        bond.GetIdx()
        for bond in drawn.GetBonds()
        if any({bond.GetBeginAtomIdx(), bond.GetEndAtomIdx()} <= group for group in groups)
    ]
    canvas = Draw.MolDraw2DSVG(520, 320)
    options = canvas.drawOptions()
    options.setHighlightColour(MARK)
    options.annotationFontScale, options.fixedBondLength = 0.75, 42
    Draw.PrepareAndDrawMolecule(canvas, drawn, "", [n for group in groups for n in group], bonds)
    canvas.FinishDrawing()
    return _uri("image/svg+xml", canvas.GetDrawingText())


def _profile(motion: dict[str, Any]) -> str:
    """A reaction profile: a level for each minimum and transition state, over its dihedral."""
    path, figure = motion["profile"], Figure(figsize=(4.6, 3.0), layout="constrained")
    axes, energy = figure.subplots(), path["energy"]
    steps, top = np.arange(len(energy)), int(np.argmax(energy))
    axes.plot((steps[:, None] + [-0.25, 0.25]).ravel(), np.repeat(energy, 2), ":", color="0.55")
    if motion["height"] is not None:
        axes.hlines(energy, steps - 0.25, steps + 0.25, color="0.3", lw=2, label="MMFF94s")
    if motion["refined_height"] is not None:
        refined = 0, motion["refined_height"], motion["product_energy"]
        axes.plot([0, top, steps[-1]], refined, "D", color="tab:orange", label="refined")
    atoms = "–".join(str(n + 1) for n in path["dihedral"])
    axes.set_xticks(steps, [str(round(angle)) for angle in path["degrees"]])
    axes.tick_params("x", labelrotation=90 * (len(steps) > 9))
    axes.set(xlabel=f"dihedral {atoms} (°)", ylabel="energy (kcal/mol)")
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside upper center", ncols=2, frameon=False, fontsize=9)
    figure.savefig(text := io.StringIO(), format="svg", metadata={"Date": None})
    return _uri("image/svg+xml", text.getvalue())
