"""Self-contained HTML pages in one style."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

import jinja2

from pysae_bridge._version import __version__
from pysae_bridge.files._atomic import atomic_write

TEMPLATES = Path(__file__).with_name("templates")


def write_page(template: Path, path: str | os.PathLike[str], /, **context: Any) -> None:
    """Fill a template, which may extend ``page.html``, and write it whole. Every value is escaped."""
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader([template.parent, TEMPLATES]),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    page = environment.get_template(template.name).render(version=__version__, **context)
    with atomic_write(path) as temporary:
        temporary.write_text(page, encoding="utf-8", errors="replace")
