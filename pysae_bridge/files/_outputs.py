"""Checking a run's outputs before its work starts."""

from __future__ import annotations

import os
import tempfile
from collections.abc import Iterable
from pathlib import Path

from pysae_bridge._errors import InputError
from pysae_bridge.files._atomic import checked_target, explained, real_path
from pysae_bridge.files._write import FORMATS, output_format

PLOT_FORMATS = (".png", ".svg", ".pdf")
REPORT_FORMATS = (".html", ".htm")
_FORMATS = {"table": FORMATS, "plot": PLOT_FORMATS, "report": REPORT_FORMATS}
_SHAPEFILE_PARTS = (".shx", ".dbf", ".prj", ".cpg")


def check_outputs(outputs: Iterable[tuple[str, Path]], inputs: Iterable[Path] = ()) -> None:
    """Refuse outputs that cannot be written, that share a name, or that would spoil an input.

    Each output has a kind. A "table", "plot" or "report" needs a suffix of its own, a "folder" is written
    into, and any other kind is a file of any name. Nothing is left on the disk.
    """
    sources = [real_path(path) for path in inputs]
    sources += [s.with_suffix(part) for s in sources if s.suffix == ".shp" for part in _SHAPEFILE_PARTS]
    taken: dict[Path, str] = {}
    for kind, path in outputs:
        try:
            target = real_path(path) if kind == "folder" else checked_target(path)
            for source in sources:
                _require_apart(path, target, source, is_table=kind == "table")
            if kind in _FORMATS:
                output_format(path, _FORMATS[kind])
            _try_writing(target, is_folder=kind == "folder")
        except OSError as error:
            raise InputError(explained(f"'{path}'", error)) from error
        files = [other for other, its_kind in taken.items() if its_kind != "folder"]
        in_the_way = kind != "folder" and any(other.is_relative_to(target) for other in taken)
        if in_the_way or any(target.is_relative_to(file) for file in files):
            raise InputError(f"The outputs name the same file twice: '{path}'. Give each its own name.")
        taken[target] = kind


def _require_apart(path: Path, target: Path, source: Path, *, is_table: bool) -> None:
    # `samefile` also sees hard links, and names that differ only in case on Windows and macOS.
    if target.is_file() and source.is_file() and target.samefile(source):
        raise InputError(f"The run would overwrite its own input '{path}'. Write to another file.")
    if is_table and source.is_dir() and target.is_relative_to(source):
        parts = {".parquet"} | {file.suffix.lower() for file in source.rglob("*.*") if file != target}
        if target.suffix.lower() in parts:
            raise InputError(
                f"The output '{path}' lies in the input folder '{source.name}', and would be read as a part "
                "of it. Write to another folder."
            )


def _try_writing(target: Path, *, is_folder: bool) -> None:
    folders = [target, *target.parents] if is_folder else target.parents
    with tempfile.TemporaryFile(
        dir=next(folder for folder in folders if folder.exists()), buffering=0
    ) as file:
        file.write(b"\0")
    if os.name == "nt" and target.is_file():
        target.open("r+b").close()  # Windows cannot replace a file that Excel has open.
