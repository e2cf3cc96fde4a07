"""Summaries, as plain text for terminals and logs and as HTML for notebooks."""

from __future__ import annotations

import textwrap
from collections.abc import Mapping, Sequence
from html import escape
from typing import Any

import polars as pl

_MOST_ROWS = 30
_FIRST_ROWS = 10
_LABEL_COLUMNS = ("domain", "period")


class Summary(str):
    """The text of a summary. It prints without quotes, and a notebook shows it as tables."""

    _html = ""

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self._html


def display(value: Any) -> str:
    """A value as people read it: six significant digits, yes or no, and a dash for nothing."""
    if value is None:
        return "-"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return f"{value:.0f}" if 1e6 <= abs(value) < 1e12 else f"{value:.6g}"
    return str(value)


def summarise(
    title: str, facts: Mapping[str, Any], tables: Mapping[str, pl.DataFrame], warnings: Sequence[str]
) -> Summary:
    """Lay out a title, facts, tables by heading, and warnings. Long tables show their first rows."""
    width = max(map(len, facts), default=0)
    text = [title, "=" * len(title), *(f"{name:<{width}}  {display(fact)}" for name, fact in facts.items())]
    html = [f"<h4>{escape(title)}</h4>", _html_table([[name, display(fact)] for name, fact in facts.items()])]
    for heading, table in tables.items():
        if table.is_empty():
            continue
        if table.height > _MOST_ROWS:
            heading, table = (
                f"{heading} (first {_FIRST_ROWS} of {table.height:,} rows)",
                table.head(_FIRST_ROWS),
            )
        columns = [[c.name, *map(str if c.name in _LABEL_COLUMNS else display, c)] for c in table]
        text += ["", heading, *_text_table(columns, [dtype.is_numeric() for dtype in table.dtypes])]
        html += [f"<h5>{escape(heading)}</h5>", _html_table(list(zip(*columns, strict=True)), header=True)]
    if warnings:
        text += ["", "Warnings", *(textwrap.fill(f"- {w}", 100, subsequent_indent="  ") for w in warnings)]
        html += ["<h5>Warnings</h5><ul>", *(f"<li>{escape(w)}</li>" for w in warnings), "</ul>"]
    summary = Summary("\n".join(text))
    summary._html = "".join(html)
    return summary


def _text_table(columns: list[list[str]], numeric: list[bool]) -> list[str]:
    padded = []
    for cells, right in zip(columns, numeric, strict=True):
        width = max(map(len, cells))
        padded.append([cell.rjust(width) if right else cell.ljust(width) for cell in cells])
    return ["  " + "  ".join(row).rstrip() for row in zip(*padded, strict=True)]


def _html_table(rows: Sequence[Sequence[str]], *, header: bool = False) -> str:
    lines = []
    for position, row in enumerate(rows):
        tag = "th" if header and position == 0 else "td"
        lines.append("<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in row) + "</tr>")
    return f"<table>{''.join(lines)}</table>"
