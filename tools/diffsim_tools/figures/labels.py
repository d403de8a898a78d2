"""The words and numbers on an axis: short names, and degrees."""

import textwrap
from typing import Any

import numpy as np
from matplotlib import font_manager
from matplotlib.ticker import MaxNLocator

from descriptors import Angles, Internal
from diffsim_tools.case import Case

PEPTIDE = {"C–N–CA–C": "φ", "N–CA–C–N": "ψ", "CA–C–N–CA": "ω", "N–CA–CB–CG": "χ₁"}


def short_names(case: Case) -> list[str]:
    """A name for each descriptor, or its number if Matplotlib's font cannot draw that."""
    names = [_short(case, n) for n in range(len(case.labels))]
    names = [name if _drawable(name) else f"descriptor {n}" for n, name in enumerate(names, 1)]
    return [f"{n}: {name}" if names.count(name) > 1 else name for n, name in enumerate(names, 1)]


def _short(case: Case, index: int) -> str:
    label, molecule = " ".join(case.labels[index].split()), case.molecule
    if not molecule or not isinstance(case.descriptor, Internal):
        return label
    row = case.descriptor.atoms[index]
    atoms = [molecule.atoms[n] for n in row]
    name = "–".join(atom.name for atom in atoms)
    if case.labels[index] != molecule.label(row):  # a script chose it
        return PEPTIDE.get(name, label)
    if len({atom.number for atom in molecule.atoms}) == 1:
        return name
    if len(atoms) == 2 and atoms[0].number != atoms[1].number:
        return "–".join(map(str, atoms))
    name = PEPTIDE.get(name) or PEPTIDE.get("–".join(atom.name for atom in atoms[::-1]), name)
    return f"{name} of {atoms[1].residue}{atoms[1].number}"


def fitted(name: str, width: int) -> str:
    """On two lines at most, and as plain text: $ would start a formula."""
    return textwrap.fill(name, width, max_lines=2, placeholder="…").replace("$", r"\$")


def is_angle(case: Case) -> bool:
    return case.descriptor.periodic or isinstance(case.descriptor, Angles)


def axis_label(case: Case, index: int) -> str:
    return f"{fitted(short_names(case)[index], 36)} ({'°' if is_angle(case) else case.unit})"


class _RoundDegrees(MaxNLocator):
    def tick_values(self, vmin: float, vmax: float) -> Any:
        return np.radians(super().tick_values(np.degrees(vmin), np.degrees(vmax)))


def name_axis(axis: Any, case: Case, index: int) -> None:
    """An angle is drawn in radians, as it is computed, and only its ticks are in degrees."""
    axis.set_label_text(axis_label(case, index))
    axis.set_tick_params(pad=6)  # clear of a mark on the edge
    if is_angle(case):
        axis.set_major_locator(_RoundDegrees(5, steps=[1, 1.5, 2, 3, 4.5, 6, 9, 10]))
        axis.set_major_formatter(lambda x, _: f"{np.degrees(x) + 0:g}".replace("-", "−"))


def _drawable(name: str) -> bool:
    """Whether the font of Matplotlib's settings has every character."""
    font = font_manager.get_font(font_manager.findfont(font_manager.FontProperties()))
    return all(font.get_char_index(ord(character)) for character in name)
