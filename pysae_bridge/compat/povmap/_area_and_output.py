"""The functions that povmap takes from emdi with a small change: `fh` and the two spreadsheet writers."""

from __future__ import annotations

import os
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from pysae_bridge._errors import InputError
from pysae_bridge._tables import as_frame
from pysae_bridge.compat import emdi
from pysae_bridge.compat._runtime import RList
from pysae_bridge.compat.emdi._output_excel import write_sheets
from pysae_bridge.compat.povmap._model_reports import ebp_reportcoef_table


def fh(
    fixed: str,
    vardir: str,
    combined_data: Any,
    domains: str | None = None,
    method: str = "reml",
    interval: Sequence[float] | None = None,
    k: float = 1.345,
    mult_constant: float = 1,
    transformation: str = "no",
    backtransformation: str | None = None,
    eff_smpsize: str | None = None,
    correlation: str = "no",
    corMatrix: Any = None,
    Ci: Any = None,
    tol: float = 1e-4,
    maxit: int = 100,
    MSE: bool = False,
    mse_type: str = "analytical",
    B: int | Sequence[int] = (50, 0),
    seed: int | None = 123,
) -> RList:
    """The Fay-Herriot model, as `povmap::fh`. This is `emdi.fh` without the logit transformation.

    Examples
    --------
    >>> from pysae_bridge.compat import povmap
    >>> povmap.fh("y ~ 1", "v", {"y": [10.2, 14.9, 11.1, 17.8], "v": [1] * 4}).ind.shape
    (4, 4)
    """
    given = dict(locals())
    if str(transformation).casefold() == "logit":
        raise InputError("povmap has no transformation='logit'. Use 'arcsin', or compat.emdi.fh.")
    return emdi.fh(**given)


def write_excel(
    object: RList,
    file: str | os.PathLike[str] | None = None,
    indicator: str | Sequence[str] = "all",
    MSE: bool = False,
    CV: bool = False,
    split: bool = False,
    model: bool = False,
) -> Path:
    """As `emdi.write_excel`, and returns the file's path. By default the file is in a new temporary folder.

    For a result of `ebp`, `model` adds a last sheet with the table of `ebp_reportcoef_table`.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> from pysae_bridge.compat import povmap
    >>> fit = povmap.fh("y ~ 1", "v", {"y": [10.2, 14.9, 11.1, 17.8], "v": [1] * 4})
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     povmap.write_excel(fit, pathlib.Path(folder, "fh.xlsx")).name
    'fh.xlsx'
    """
    more = {"Model": as_frame(ebp_reportcoef_table(object))} if model else {}
    path = _or_temporary(file, "excel_output.xlsx")
    write_sheets(object, path, ".xlsx", indicator, MSE, CV, split, more)
    return Path(path)


def write_ods(
    object: RList,
    file: str | os.PathLike[str] | None = None,
    indicator: str | Sequence[str] = "all",
    MSE: bool = False,
    CV: bool = False,
    split: bool = False,
) -> Path:
    """As `emdi.write_ods`, and returns the file's path. By default the file is in a new temporary folder.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> from pysae_bridge.compat import povmap
    >>> fit = povmap.fh("y ~ 1", "v", {"y": [10.2, 14.9, 11.1, 17.8], "v": [1] * 4})
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     povmap.write_ods(fit, pathlib.Path(folder, "fh.ods")).name
    'fh.ods'
    """
    path = _or_temporary(file, "ods_output.ods")
    emdi.write_ods(object, path, indicator, MSE, CV, split)
    return Path(path)


def _or_temporary(file: str | os.PathLike[str] | None, name: str) -> str | os.PathLike[str]:
    return Path(tempfile.mkdtemp(prefix="povmap-"), name) if file is None else file
