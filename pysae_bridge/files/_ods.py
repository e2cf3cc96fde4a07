"""Writing OpenDocument spreadsheets (OASIS ODF 1.2), as plain sheets of text and numbers."""

from __future__ import annotations

import math
import re
import zipfile
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any
from xml.sax.saxutils import escape, quoteattr

_MEDIA_TYPE = "application/vnd.oasis.opendocument.spreadsheet"
_DECLARATION = '<?xml version="1.0" encoding="UTF-8"?>\n'
_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f]")


def write_ods_sheets(path: Path, sheets: Mapping[str, Iterable[Sequence[Any]]]) -> None:
    """Write each sheet's rows. Text is never taken for a formula, and a missing value is an empty cell."""
    manifest = (
        f'<manifest:manifest {_namespaces("manifest")} manifest:version="1.2">'
        f'<manifest:file-entry manifest:full-path="/" manifest:media-type="{_MEDIA_TYPE}"/>'
        '<manifest:file-entry manifest:full-path="content.xml" manifest:media-type="text/xml"/>'
        "</manifest:manifest>"
    )
    tables = "".join(
        f"<table:table table:name={quoteattr(name)}><table:table-column/>"
        f"{''.join(map(_row, rows))}</table:table>"
        for name, rows in sheets.items()
    )
    content = (
        f'<office:document-content {_namespaces("office", "table", "text")} office:version="1.2">'
        f"<office:body><office:spreadsheet>{tables}</office:spreadsheet></office:body>"
        "</office:document-content>"
    )
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        # Programs recognise the format by this entry, which must come first and uncompressed.
        archive.writestr("mimetype", _MEDIA_TYPE, zipfile.ZIP_STORED)
        archive.writestr("META-INF/manifest.xml", _DECLARATION + manifest)
        archive.writestr("content.xml", _DECLARATION + content)


def _namespaces(*names: str) -> str:
    return " ".join(f'xmlns:{name}="urn:oasis:names:tc:opendocument:xmlns:{name}:1.0"' for name in names)


def _row(cells: Sequence[Any]) -> str:
    return f"<table:table-row>{''.join(map(_cell, cells or [None]))}</table:table-row>"


def _cell(value: Any) -> str:
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return "<table:table-cell/>"
    is_number = isinstance(value, int | float) and not isinstance(value, bool) and math.isfinite(value)
    kind = f'"float" office:value="{value}"' if is_number else '"string"'
    text = escape(_NOT_IN_XML.sub("\ufffd", str(value)))
    return f"<table:table-cell office:value-type={kind}><text:p>{text}</text:p></table:table-cell>"
