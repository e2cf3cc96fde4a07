"""The HTML form of a report."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from pysae_bridge.presentation._page import write_page
from pysae_validation.script._report import summary
from pysae_validation.script._rules import OTHER_DRAWS


def write_html(content: dict[str, Any], path: Path) -> None:
    write_page(
        Path(__file__).with_name("script_report.html"),
        path,
        title=f"Validation of {content['script']}",
        report=content,
        summary=summary(content),
        other_draws=OTHER_DRAWS,
        figure=lambda value: "NA" if value is None else f"{value:.9g}",
        small=lambda value: "not comparable" if value is None else f"{value:.1e}" if value else "0",
        percent=_percent,
        seconds=lambda value: "" if value is None else f"{value:,.3f}",
    )


def _percent(value: float | None) -> str:
    if value is None:
        return "not defined"
    if abs(value) >= 1e4:
        return "from nearly 0"
    return f"{100 * value:+.3g}%" if abs(value) < 1 else f"{value:+,.0%}"
