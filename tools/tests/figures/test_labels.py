"""What a reader sees on the axes: names, degrees and the marks of the wells."""

import io
import os
import subprocess
import sys
import warnings
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from helpers import DIHEDRALS, FIXTURES

from descriptors import Dihedrals
from diffsim import Well
from diffsim_tools.analysis.bins import View
from diffsim_tools.analysis.rates import Rate
from diffsim_tools.case import Case
from diffsim_tools.figures import labels, maps
from diffsim_tools.runs.storage import load_case


@pytest.fixture(scope="module")
def paracetamol():
    """Its third dihedral turns a ring, which is the same after half a turn."""
    return load_case(FIXTURES / "format3" / "paracetamol")


def marked(case, over):
    figure, ax = maps.panels(1)
    maps.draw_map(ax, View.of(case, over=over), np.zeros([8] * len(over)), "", "")
    return figure, ax


def test_names_are_short_and_tell_descriptors_apart(paracetamol, alanine, alanine_wells):
    assert labels.short_names(paracetamol)[0] == "C1–C2–N1–C3"
    names = tuple(map(alanine.label, DIHEDRALS))
    case = Case("", SimpleNamespace(wells=alanine_wells), names, (0, 1), 0, alanine)
    short = labels.short_names(case)
    assert short[:2] == ["φ of ALA2", "ψ of ALA2"] and short[4] == "C–N–CA–CB of ALA2"
    twins = replace(paracetamol, labels=("a", "b", "a"))
    assert labels.short_names(twins) == ["1: a", "b", "3: a"]


def test_ticks_are_at_the_degrees_that_they_name(paracetamol):
    _, ax = marked(paracetamol, [0, 1])
    for axis in ax.xaxis, ax.yaxis:
        ticks = {tick.get_text(): np.degrees(at) for tick, at in ticks_of(axis)}
        assert ticks == pytest.approx({"−180": -180, "−90": -90, "0": 0, "90": 90, "180": 180})
        assert axis.get_label_text().endswith("(°)")


def ticks_of(axis):
    return zip(axis.get_ticklabels(), axis.get_ticklocs(), strict=True)


def test_a_symmetric_groups_well_is_marked_where_its_frames_are(paracetamol):
    # The ring's other ortho carbon is half a turn away, so one of the two is far from the mean.
    ring, molecule = paracetamol.descriptor.atoms[2].tolist(), paracetamol.molecule
    xyz = molecule.positions.reshape(-1, 3)
    near = np.argsort(np.linalg.norm(xyz - xyz[ring[2]], axis=1))[1:4]
    for ortho in set(near) - {ring[1]}:
        descriptor = Dihedrals([paracetamol.descriptor.atoms[0], [*ring[:3], ortho]], len(xyz))
        descriptor.symmetry = np.array([1.0, 2.0])
        wells = tuple(Well(well.frames, descriptor, 0.9) for well in paracetamol.system.wells)
        case = Case("", replace(paracetamol.system, wells=wells), ("a", "b"), (0, 1), 0, molecule)
        for well, text in zip(wells, marked(case, [0, 1])[1].texts, strict=True):
            offsets = descriptor.at(well.frames).value - text.get_position()
            assert np.cos(offsets).mean(axis=0).min() > 0.5


def test_wells_in_one_place_share_a_mark(paracetamol):
    system = replace(paracetamol.system, wells=paracetamol.system.wells[:1] * 2)
    for over in [0], [0, 1]:
        _, ax = marked(replace(paracetamol, system=system), over)
        assert [text.get_text() for text in ax.texts] == ["R, P"]


@pytest.mark.parametrize("name", ["酰胺的二面角", "ψ угол"])
def test_no_glyph_is_missing(name, paracetamol, caplog):
    figure, ax = marked(replace(paracetamol, labels=(name, "b", "c")), [0, 1])
    with warnings.catch_warnings(action="error"):
        maps.write_png(figure, io.BytesIO())
    drawable = name.startswith("ψ")  # Matplotlib's own font has no Chinese
    assert ax.get_xlabel() == f"{name if drawable else 'descriptor 1'} (°)" and not caplog.text


def test_a_notebooks_table_keeps_text_as_text_and_withholds():
    html = Rate(["<script>"], 10, {})._repr_html_()
    assert html.count("withheld") == 4 and "&lt;script&gt;" in html and "<script>" not in html
    assert (
        "9.10 ± 0.05"
        in Rate([], 1, {}, barrier_forward=9.1, barrier_forward_error=0.05)._repr_html_()
    )


@pytest.mark.slow
def test_a_notebook_shows_a_free_energy_with_its_surface(tmp_path):
    pytest.importorskip("IPython")
    script = f"""
import shutil
from IPython.core.interactiveshell import InteractiveShell
shell = InteractiveShell.instance()
from diffsim_tools import find_free_energy
run = shutil.copytree({str(FIXTURES / "format3" / "paracetamol")!r}, "run")
found = find_free_energy(run, steps=200, ladders=4)
print(ascii(shell.display_formatter.format(found)[0]["text/html"]))
"""
    environment = {**os.environ, "IPYTHONDIR": str(tmp_path)}
    html = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, env=environment)
    assert b"F (product" in html and b'<img src="data:image/png;base64,iVBOR' in html
