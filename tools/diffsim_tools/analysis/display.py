"""A result as a small HTML table, which is how a notebook shows it."""

from collections.abc import Iterable
from html import escape


def with_error(
    value: float | None, error: float | None, unit: str = "kcal/mol", shape: str = ".2f"
) -> str:
    return "withheld" if value is None else f"{value:{shape}} ± {error:{shape}} {unit}"


def html_table(rows: dict[str, str], warnings: Iterable[str] = ()) -> str:
    cells = [*rows.items(), *(("Warning", warning) for warning in warnings)]
    line = '<tr><th>{}</th><td style="text-align: left">{}</td></tr>'
    return f"<table>{''.join(line.format(*map(escape, pair)) for pair in cells)}</table>"
