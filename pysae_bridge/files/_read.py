"""One entry point for every kind of table file."""

from __future__ import annotations

import io
import os
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import polars as pl

from pysae_bridge._columns import require_columns
from pysae_bridge._errors import InputError, did_you_mean
from pysae_bridge.files._csv import read_csv
from pysae_bridge.files._excel import read_excel
from pysae_bridge.files._labelled import READERS, read_labelled
from pysae_bridge.files._options import ReadOptions
from pysae_bridge.files._parquet import scan_parquet
from pysae_bridge.files._r_data import read_r_data

_WORKBOOKS = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")
_R_FILES = (".rds", ".rda", ".rdata")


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
        A file, or a folder of Parquet files. Text may be compressed (gzip, bzip2, xz, zip). The suffixes
        .rds, .rda, .RData, .dta, .sav, .zsav, .por, .sas7bdat and .xpt need the ``formats`` extra.
    columns : list of str, optional
        Read only these columns, in this order.
    text : list of str
        Columns to keep as text, whatever they look like.
    sheet : str, optional
        The sheet of a workbook (by default the first that holds a table), or the object in an .rda file.
    encoding : str, optional
        Such as ``"cp1250"``. UTF-8, UTF-16 and Windows-1252 are recognised.
    separator : str, optional
        The character between cells. Comma, semicolon, tab and ``|`` are recognised.
    decimal : {".", ","}, optional
        The decimal mark; the other one may then separate thousands.
    skip_rows : int or list of int, optional
        The number of rows above the header, or the numbers of rows to leave out, counted from 1.
    missing_values : list of str, optional
        The cells that mean missing in every column of a text file or workbook, in place of ``NA``. An empty
        cell always does.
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
    options = ReadOptions(
        name=_name(path),
        columns=None if columns is None else _strings(columns, "columns"),
        text=_strings(text, "text"),
        sheet=sheet,
        encoding=encoding,
        separator=separator,
        decimal=decimal,
        skip_rows=tuple(skip_rows) if isinstance(skip_rows, list | tuple | range) else skip_rows,  # type: ignore[arg-type]
        missing_values=None if missing_values is None else _strings(missing_values, "missing_values"),
        value_labels=value_labels,
    )
    return read_with(options)


def scan_table(path: str | os.PathLike[str]) -> pl.LazyFrame:
    """A lazy frame that reads Parquet only as far as it is asked to; other formats are read in full."""
    options = ReadOptions(name=_name(path))
    file = Path(options.name).expanduser()
    with file_errors(options):
        return scan_parquet(file, options) if _is_parquet(file) else read_with(options).lazy()


def read_with(options: ReadOptions) -> pl.DataFrame:
    """Read the file that the options name, choosing the reader by content where the content tells."""
    file = Path(options.name).expanduser()
    suffix = file.suffix.lower()
    with file_errors(options):
        if _is_parquet(file):
            frame = scan_parquet(file, options)
        elif suffix in _R_FILES:
            frame = read_r_data(file, options).lazy()
        elif suffix in READERS:
            frame = read_labelled(file, options).lazy()
        else:
            data = file.read_bytes()
            if not data.startswith(b"ARROW1"):
                cells = read_excel(data, options) if _is_workbook(data, suffix) else read_csv(data, options)
                del data
                return pl.DataFrame([cells.typed(name) for name in _chosen(cells.frame.columns, options)])
            frame = pl.read_ipc(data).lazy()
        table = frame.select(pl.nth(j) for j in _positions(frame, options)).collect()
        return table.with_columns(table[name].cast(pl.String) for name in options.text if name in table)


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


def _is_workbook(data: bytes, suffix: str) -> bool:
    """By content, since many a .xls file is tab-separated text."""
    if not data.startswith(b"PK\x03\x04"):
        return data.startswith(b"\xd0\xcf\x11\xe0")
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            return suffix in _WORKBOOKS or "[Content_Types].xml" in archive.namelist()
    except (zipfile.BadZipFile, ValueError, NotImplementedError):
        return suffix in _WORKBOOKS


def _chosen(available: Sequence[str], options: ReadOptions) -> Sequence[str]:
    require_columns(available, options.columns or (), "columns", f"'{options.name}'")
    require_columns(available, options.text, "text", f"'{options.name}'")
    return available if options.columns is None else options.columns


def _positions(frame: pl.LazyFrame, options: ReadOptions) -> list[int]:
    """Positions, because polars reads a name such as ^a$ as a pattern."""
    available = frame.collect_schema().names()
    position = {name: j for j, name in enumerate(available)}
    return [position[name] for name in _chosen(available, options)]
