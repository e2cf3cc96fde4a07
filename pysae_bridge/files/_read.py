"""One entry point for every kind of table file."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import polars as pl

from pysae_bridge._errors import InputError, did_you_mean
from pysae_bridge._forks import never_hangs
from pysae_bridge.files._batches import spooled
from pysae_bridge.files._csv import read_csv
from pysae_bridge.files._excel import read_excel
from pysae_bridge.files._labelled import READERS, read_labelled
from pysae_bridge.files._options import ReadOptions
from pysae_bridge.files._packing import Content, is_packed, is_workbook, unpacked
from pysae_bridge.files._parquet import open_arrow, open_parquet
from pysae_bridge.files._r_data import read_r_data

_R_FILES = (".rds", ".rda", ".rdata")
#: A file of more bytes than this is read in batches where the caller allows it. A packed one counts tenfold.
LARGE_FILE = 32 << 20
#: The size of a batch: in bytes for text, and in values for other formats.
BATCH_BYTES, BATCH_CELLS = 8 << 20, 2 << 20


@never_hangs
def read_table(
    path: str | os.PathLike[str],
    *,
    columns: Sequence[str] | None = None,
    text: Sequence[str] = (),
    sheet: str | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    skip_rows: int | Sequence[int] | None = None,
    missing_values: Sequence[str] | None = None,
    value_labels: bool = True,
) -> pl.DataFrame:
    """Read a table from CSV, Excel, Parquet, R, Stata, SPSS or SAS.

    The encoding, separator, decimal mark and header row of a text file are detected. Where a file can be
    read in two ways, the error names the cause and the option that settles it. Codes such as ``007`` stay
    text, and factors become Enums with their levels in order.

    Parameters
    ----------
    path : str or path
        A file, or a folder of Parquet files. A file may be compressed (gzip, bzip2, xz, zstd, zip). The
        suffixes .dta, .sav, .zsav, .por, .sas7bdat and .xpt need the ``formats`` extra.
    columns : list of str, optional
        Read only these columns, in this order.
    text : list of str
        Columns of codes to keep as text, whatever they look like. One with value labels gives its codes.
    sheet : str, optional
        The sheet of a workbook (by default the first that holds a table), the object in an .rda file, or
        the file in a zip archive.
    encoding : str, optional
        Such as ``"cp1250"``. UTF-8, UTF-16 and Windows-1252 are recognised.
    separator : str, optional
        The character between cells. Comma, semicolon, tab and ``|`` are recognised.
    decimal : {".", ","}, optional
        The decimal mark; the other one may then separate thousands.
    skip_rows : int or list of int, optional
        The number of rows above the header, or the numbers of rows to leave out, counted from 1.
    missing_values : list of str, optional
        The values or value labels that mean missing in every column, in place of ``NA``. An empty cell
        always does. A number matches however it is written.
    value_labels : bool
        Whether the value labels of Stata, SPSS and SAS replace their codes.

    Returns
    -------
    polars.DataFrame

    Examples
    --------
    >>> import pathlib, tempfile
    >>> folder = tempfile.TemporaryDirectory()
    >>> file = pathlib.Path(folder.name, "areas.csv")
    >>> _ = file.write_text("Mean income\\n\\ncode;income\\n007;1.234,5\\n012;NA\\n")
    >>> read_table(file).rows()
    [('007', 1234.5), ('012', None)]
    >>> folder.cleanup()
    """
    file = table_file(
        path,
        columns=columns,
        text=text,
        sheet=sheet,
        encoding=encoding,
        separator=separator,
        decimal=decimal,
        skip_rows=skip_rows,
        missing_values=missing_values,
        value_labels=value_labels,
    )
    return read_with(file)


def table_file(path: str | os.PathLike[str], **options: Any) -> ReadOptions:
    """A file with the options of `read_table`, of which an estimator will read what it needs."""
    for name in ("columns", "text", "missing_values"):
        if options.get(name) is not None:
            options[name] = _strings(options[name], name)
    if isinstance(options.get("skip_rows"), list | tuple | range):
        options["skip_rows"] = tuple(options["skip_rows"])
    options["text"] = options.get("text") or ()
    return ReadOptions(_name(path), **options)


def read_with(options: ReadOptions) -> pl.DataFrame:
    """The table in the file that the options name."""
    with file_errors(options):
        if options.use is not None and not options.use.keep_others and _is_large(options):
            return scan_with(options)[0].collect()
        (table,) = _batches(options, whole=True)
        return table


def scan_with(options: ReadOptions) -> tuple[pl.LazyFrame, bool]:
    """A lazy frame that never holds a large file in memory; and whether it can be sent to other processes."""
    file = Path(options.name).expanduser()
    with file_errors(options):
        if _is_parquet(file):
            columnar = open_parquet(file, options)
            if columnar.is_final:
                return columnar.frame, True
            return spooled(
                lambda again: replace(columnar, options=again).batches(BATCH_CELLS), options
            ), False
        if _is_large(options):
            return spooled(partial(_batches, whole=False), options), False
        return read_with(options).lazy(), True


def _batches(options: ReadOptions, *, whole: bool) -> Iterator[pl.DataFrame]:
    """Choose the reader, by content where the content tells."""
    file = Path(options.name).expanduser()
    cells = None if whole else BATCH_CELLS
    if _is_parquet(file):
        yield from open_parquet(file, options).batches(cells)
        return
    with unpacked(file, options) as content:
        if content.member_named:
            options = replace(options, sheet=None)
        kind = _kind(content)
        if kind in READERS:
            unused = ["sheet", "skip_rows", "separator", "decimal", *["encoding"] * (kind == ".por")]
            options.check_unused(f"a {kind} file", *unused)
            yield from read_labelled(content, kind, options, cells)
        elif kind == ".rds":
            yield read_r_data(content.stream.read(), options)
        elif kind in (".parquet", ".arrow"):
            opened = open_parquet if kind == ".parquet" else open_arrow
            yield from opened(content.stream.read(), options).batches(cells)
        elif is_workbook(content):
            yield read_excel(content.stream.read(), options)
        else:
            yield from read_csv(content.stream, options, None if whole else BATCH_BYTES)


def _kind(content: Content) -> str:
    """The usual suffix of a binary format; empty for text and workbooks."""
    start = content.head(16)
    if content.suffix in _R_FILES or re.match(rb"(RDX[23]\n)?X\n\0\0\0[\2\3]", start):
        return ".rds"
    marks = {b"PAR1\x15": ".parquet", b"ARROW1": ".arrow", b"<stata_dta>": ".dta", b"$FL2@": ".sav"}
    by_name = content.suffix if content.suffix in READERS else ""
    return next((kind for mark, kind in marks.items() if start.startswith(mark)), by_name)


def _is_large(options: ReadOptions) -> bool:
    file = Path(options.name).expanduser()
    if not file.is_file() or _is_parquet(file):
        return False
    with file.open("rb") as source:
        start = source.read(10)
    packed = is_packed(start) or start.startswith(b"$FL3")  # SPSS's .zsav is compressed within.
    return file.stat().st_size * (10 if packed else 1) > LARGE_FILE


def _name(path: object) -> str:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must be the name of a file, but is a {type(path).__name__}.")
    return os.fspath(path)


def _strings(values: Sequence[str], argument: str) -> tuple[str, ...]:
    if isinstance(values, str | int | float):
        return (str(values),)
    try:
        return tuple(dict.fromkeys(map(str, values)))
    except TypeError:
        raise InputError(f"{argument} must be a list of strings, but is {values!r}.") from None


@contextmanager
def file_errors(options: ReadOptions) -> Iterator[None]:
    """Turn what the system or polars says about a file into an `InputError`."""
    if re.match(r"[A-Za-z][A-Za-z0-9+]+:[/\\]", options.name) and not os.path.exists(options.name):
        raise options.error(
            "it is an address, and only files on this machine or on a mounted drive are read. Download it "
            "first or, for Parquet in cloud storage, pass polars.scan_parquet(address) as the table."
        )
    try:
        yield
    except FileNotFoundError as error:
        file = Path(options.name).expanduser()
        beside = [other.name for other in file.parent.glob("*")]
        hint = did_you_mean(file.name, beside)
        if not (hint or file.is_absolute()):
            hint = f" Relative paths start from '{Path.cwd()}'."
        raise InputError(f"The file '{options.name}' does not exist.{hint}") from error
    except OSError as error:
        raise options.error(f"{error.strerror or error}.") from error
    except pl.exceptions.PolarsError as error:
        raise options.error(
            f"{str(error).splitlines()[0]}. It may be damaged, or its parts may have different columns."
        ) from error


def _is_parquet(file: Path) -> bool:
    if file.is_dir():
        return True
    file.stat()
    if not file.is_file():  # A pipe can be read only once.
        return False
    with file.open("rb") as source:
        return file.suffix.lower() in (".parquet", ".pq") or source.read(5) == b"PAR1\x15"
