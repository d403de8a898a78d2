"""The barriers of some compounds as a table, and as one HTML file that needs no other."""

import base64
import io
from importlib.resources import files
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from diffsim_tools.analysis.lifetimes import duration
from diffsim_tools.errors import require, version_of
from diffsim_tools.runs.files import write_text
from diffsim_tools.workflows.barriers import SLOW

HEADINGS = "Slow motion", "ΔG‡, MMFF94s", "ΔG‡, refined", "Half-life", "Class"
MARK = (1.0, 0.72, 0.3)


def cells(motion: dict[str, Any]) -> list[str]:
    """Under `HEADINGS`. Where the rate is withheld, a saddle's height is shown and called so."""
    label, height, refined = motion["label"], motion["height"], motion["refined_height"]
    if motion["barrier"] is None:
        heights = ["–" if h is None else f"saddle {h:.1f}" for h in (height, refined)]
        return [label, *heights, "withheld", f"{motion['laplante_class']}?"]
    life = "for ever" if motion["half_life"] is None else duration(motion["half_life"])
    return [
        label,
        f"{motion['barrier']:.1f} ± {max(motion['barrier_error'], 0.1):.1f}",
        "–" if refined is None else f"{motion['refined_barrier']:.1f}",
        f"{life} ({motion['half_life_of']})",
        str(motion["laplante_class"]),
    ]


def known_errors(results: list[dict[str, Any]], refine: str | None) -> list[str]:
    """Of the energies behind these results. The figures are those of docs/results.md."""
    refined = [m["refined_height"] is not None for result in results for m in result["motions"]]
    rough = (
        "Unrefined barriers are MMFF94s's. On ten hindered axes it was off the measured ΔG‡ by 7 "
        "kcal/mol on average and by up to 14, mostly too high, which can change the class. "
        "Refine them, as with gfn2-xtb."
    )
    better = (
        "On ten hindered axes, barriers refined by GFN2-xTB in vacuum were off the measured ΔG‡ by "
        "2.3 kcal/mol on average and by up to 4.4. Each 1.4 is a factor of ten in a half-life."
        if (refine or "").lower().startswith("gfn2-xtb")
        else f"The error of {refine} against experiment has not been measured here."
    )
    return [better] * any(refined) + [rough] * (not all(refined))


def write_report(
    path: Path,
    results: list[dict[str, Any]],
    folders: list[Path],
    temperature: float,
    refine: str | None,
    command: str,
) -> None:
    jinja = require("jinja2", "rdkit")
    pages = jinja.Environment(autoescape=True, undefined=jinja.StrictUndefined, trim_blocks=True)
    template = pages.from_string((files(__package__) / "report.html").read_text(encoding="utf-8"))
    text = template.render(
        compounds=list(zip(results, folders, strict=True)),
        temperature=f"{temperature:g}",
        refine=refine,
        command=command,
        errors=known_errors(results, refine),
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
    scan, figure = motion["profile"], Figure(figsize=(4.6, 3.0), layout="constrained")
    axes = figure.subplots()
    axes.plot(scan["degrees"], scan["energy"], ".-", color="0.45", label="scan, MMFF94s")
    if scan["saddle"] is not None:
        axes.plot(scan["saddle"], motion["height"], "^", color="black", label="saddle, MMFF94s")
    if (angle := scan["refined"]) is not None:
        axes.plot(angle, motion["refined_height"], "D", color="tab:orange", label="saddle, refined")
    atoms = "–".join(str(n + 1) for n in scan["dihedral"])
    axes.set(xlabel=f"dihedral {atoms} (°)", ylabel="energy (kcal/mol)")
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside upper center", ncols=3, frameon=False, fontsize=8, columnspacing=0.8)
    figure.savefig(text := io.StringIO(), format="svg", metadata={"Date": None})
    return _uri("image/svg+xml", text.getvalue())
