"""A result's figure in a notebook, below the table that the result makes of itself."""

import base64
import io
from collections.abc import Callable
from functools import partial
from typing import Any

from matplotlib.figure import Figure

from diffsim_tools.analysis.free_energy import FreeEnergy
from diffsim_tools.analysis.mechanism import Mechanism
from diffsim_tools.figures.maps import write_png
from diffsim_tools.figures.mechanism import mechanism_figure
from diffsim_tools.figures.surfaces import surface_figure


def show_figures_in(shell: Any) -> None:
    """`shell` is IPython's. Results cannot do this, as nothing that computes may draw."""
    formatter = shell.display_formatter.formatters["text/html"]
    formatter.for_type(FreeEnergy, partial(_with_figure, surface_figure))
    formatter.for_type(Mechanism, partial(_with_figure, mechanism_figure))


def _with_figure(draw: Callable[[Any], Figure], result: Any) -> str:
    write_png(figure := draw(result), png := io.BytesIO())
    source = f"data:image/png;base64,{base64.b64encode(png.getvalue()).decode()}"
    return f'{result._repr_html_()}<img src="{source}" width="{100 * figure.get_figwidth():.0f}">'
