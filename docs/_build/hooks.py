"""MkDocs hooks: the tables that the manual takes from the code, each in place of a marker."""

from __future__ import annotations

import importlib
import inspect
import re
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

from pysae_bridge.compat._known_differences import DIFFERENCES, Kind
from pysae_validation.suite import markdown_table

DOCS = Path(__file__).parents[1]


def _table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in [header, ["---"] * len(header), *rows])


def differences(kind: str) -> str:
    last = "what compat does" if kind == "BREAKDOWN" else "remedy"
    rows = [[d.key, d.functions, d.r_does, d.remedy] for d in DIFFERENCES.values() if d.kind is Kind[kind]]
    return _table(["key", "functions", "what R does", last], rows)


def api(module: str) -> str:
    """One mkdocstrings block for each public name of a module, functions first."""
    names = importlib.import_module(module).__all__
    members = [getattr(importlib.import_module(module), name) for name in names]
    ordered = sorted(dict.fromkeys(filter(callable, members)), key=lambda m: (inspect.isclass(m), m.__name__))
    return "\n\n".join(f"::: {member.__module__}.{member.__name__}" for member in ordered)


def gathered(heading: str) -> str:
    """The section of this heading from every page, so that each is written once."""
    parts = []
    for page in sorted(DOCS.glob("*/*.md")):
        text = page.read_text("utf-8")
        if section := re.search(rf"^## {heading}\n(.*?)(?=^## |\Z)", text, re.MULTILINE | re.DOTALL):
            folder, title = page.parent.name, text.splitlines()[0].removeprefix("# ")
            body = re.sub(r"\]\(#", f"]({page.name}#", section[1])
            body = re.sub(r"\]\((?!\.\./|http)", f"](../{folder}/", body)
            parts.append(f"## [{title}](../{folder}/{page.name})\n{body}")
    return "\n".join(parts)


GENERATORS: dict[str, Callable[[str], str]] = {
    "differences": differences,
    "api": api,
    "gathered": gathered,
    "validation": lambda _: markdown_table(),
}


def on_page_markdown(markdown: str, **_: Any) -> str:
    marker = r"<!-- generated: (\w+) ?(.*?) -->"
    return re.sub(marker, lambda match: GENERATORS[match[1]](match[2]), markdown)
