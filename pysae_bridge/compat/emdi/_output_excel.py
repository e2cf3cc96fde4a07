"""`emdi::write.excel` and `write.ods`."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd
import polars as pl

from pysae_bridge._labels import label_text
from pysae_bridge._tables import as_frame
from pysae_bridge.compat._differences import meets
from pysae_bridge.compat._runtime import RList
from pysae_bridge.compat.emdi._accessors import area_variance
from pysae_bridge.compat.emdi._generics import class_of, estimators, summary
from pysae_bridge.files._atomic import atomic_write
from pysae_bridge.files._ods import write_ods_sheets
from pysae_bridge.files._workbook import workbook
from pysae_bridge.files._write import output_format

_TITLES = {"fh": "Fay-Herriot Approach", "ebp": "Empirical Best Prediction", "direct": "Direct Estimation"}


def write_excel(
    object: RList,
    file: str | os.PathLike[str] = "excel_output.xlsx",
    indicator: str | Sequence[str] = "all",
    MSE: bool = False,
    CV: bool = False,
    split: bool = False,
) -> None:
    """Write the summary and the estimates to a workbook with the sheets of `emdi::write.excel`.

    Parameters
    ----------
    object
        A result of `fh`, `ebp` or `direct`.
    file
        An .xlsx file, which is replaced whole or not at all.
    indicator, MSE, CV
        As in `estimators`.
    split
        Put the estimates, the MSEs and the CVs on a sheet each.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import pysae_bridge as sb
    >>> from pysae_bridge.compat import emdi
    >>> fit = emdi.fh("y ~ 1", "v", {"y": [10.2, 14.9, 11.1, 17.8], "v": [1] * 4}, MSE=True)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     emdi.write_excel(fit, pathlib.Path(folder, "fh.xlsx"), "FH", CV=True)
    ...     sb.read_table(pathlib.Path(folder, "fh.xlsx"), sheet="Estimates").columns
    ['Domain', 'FH', 'FH_CV']
    """
    write_sheets(object, file, ".xlsx", indicator, MSE, CV, split, {})


def write_ods(
    object: RList,
    file: str | os.PathLike[str] = "ods_output.ods",
    indicator: str | Sequence[str] = "all",
    MSE: bool = False,
    CV: bool = False,
    split: bool = False,
) -> None:
    """Write the sheets of `write_excel` to one OpenDocument spreadsheet, for `emdi::write.ods`.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import pysae_bridge as sb
    >>> from pysae_bridge.compat import emdi
    >>> fit = emdi.fh("y ~ 1", "v", {"y": [10.2, 14.9, 11.1, 17.8], "v": [1] * 4}, MSE=True)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     emdi.write_ods(fit, pathlib.Path(folder, "fh.ods"), "FH", CV=True)
    ...     sb.read_table(pathlib.Path(folder, "fh.ods"), sheet="Estimates").columns
    ['Domain', 'FH', 'FH_CV']
    """
    write_sheets(object, file, ".ods", indicator, MSE, CV, split, {})


def write_sheets(
    object: RList,
    file: str | os.PathLike[str],
    suffix: str,
    indicator: str | Sequence[str],
    MSE: bool,
    CV: bool,
    split: bool,
    more: Mapping[str, pl.DataFrame],
) -> None:
    """The summary, the estimates, and then the sheets in `more`, in the format of the suffix."""
    kind = class_of(object, "write_ods" if suffix == ".ods" else "write_excel")
    output_format(file, (suffix,))
    table = as_frame(estimators(object, indicator, MSE, CV)["ind"])
    table = table.with_columns(label_text(table["Domain"]))
    sheets = {"Estimates": table}
    if split or not (MSE or CV):
        names = list(estimators(object, indicator)["ind"].columns[1:])
        parts = {"Point": "", **{name: f"_{name}" for name, wanted in (("MSE", MSE), ("CV", CV)) if wanted}}
        sheets = {
            f"{part} Estimators": pl.DataFrame(
                [table["Domain"], *(table[n + ending].alias(n) for n in names)]
            )
            for part, ending in parts.items()
        }
    blocks = [("", block) for block in _summary_tables(object, kind)]
    sheets |= more
    if suffix == ".ods":
        page = [[_TITLES[kind]], *(row for _, block in blocks for row in [[], *_rows(block)])]
        with atomic_write(file) as temporary:
            write_ods_sheets(temporary, {"summary": page} | {name: _rows(t) for name, t in sheets.items()})
        return
    with atomic_write(file) as temporary, workbook(temporary) as book:
        book.add_page("summary", _TITLES[kind], blocks, start=(4, 2))
        for name, sheet in sheets.items():
            book.add_table(name, sheet, filters=False)


def _rows(table: pl.DataFrame) -> list[Sequence[Any]]:
    return [table.columns, *table.iter_rows()]


def _summary_tables(object: RList, kind: str) -> list[pl.DataFrame]:
    found = summary(object)
    counts = {
        "out of sample domains": found["out_of_smp"],
        "in sample domains": found["in_smp"],
        "out of sample observations": found["size_pop"],
        "in sample observations": found["size_smp"],
    }
    tables = [pd.Series(counts).dropna().astype(int).to_frame("Count"), found["size_dom"]]
    if kind == "fh":
        model, method = object["model"], object["method"]
        fit = {"Variance estimation": method["method"], "Estimated variance": area_variance(object)}
        if model["correlation"] == "spatial":
            fit["Spatial correlation"] = model["variance"]["correlation"].iloc[0]
        if "k" in model:
            fit["k"] = model["k"]
        if method["method"] == "reblupbc":
            fit["mult_constant"] = model["mult_constant"]
        tables += [pd.DataFrame([{**fit, "MSE estimation": method["MSE_method"]}])]
        tables += [found["transform"], found["normality"], model.get("model_select")]
    elif kind == "ebp":
        meets("emdi-ebp-Q16")
        tables += [found["transform"], found["normality"], found["coeff_determ"]]
    else:
        sizes = found["smp_size_tab"]
        tables += [pd.DataFrame({"Domain": sizes.index.astype(str), "Frequency": sizes.to_numpy()})]
    return [as_frame(_with_row_names(table)) for table in tables if table is not None]


def _with_row_names(table: pd.DataFrame) -> pd.DataFrame:
    named = any(isinstance(name, str) and name for name in table.index)
    return table.rename_axis("row.names") if named else table
