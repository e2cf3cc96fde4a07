"""The lines of the Python script that write its results."""

from __future__ import annotations

import re
from collections.abc import Iterator
from pathlib import PureWindowsPath

import numpy as np
import pandas as pd

import pysae_bridge as sb
from pysae_validation.script._arguments import Translator, plain_table
from pysae_validation.script._calls import CapturedCall, Recording
from pysae_validation.script._judging import Check
from pysae_validation.script._links import quoted, tables_in
from pysae_validation.script._script_inputs import ScriptInputs
from pysae_validation.script._translation import Earlier
from pysae_validation.suite._case import python_name

# The parts of a compat result that hold figures by area.
_BY_AREA = re.compile(r'\["(ind|MSE|eblup|mse|eb|fitted)"\]\)?$')


def _path(name: str) -> str:
    """The code for a file in the output folder, whichever folder R's own name for it has."""
    return f"OUTPUT / {quoted(PureWindowsPath(name).name or 'output')}"


def result_files(check: Check, variable: str | None) -> Iterator[str]:
    """Each result is written as CSV, under the name of its variable."""
    if variable is None:
        return
    several = check.call.is_adapted and type(check.result) is dict
    results = {f"{variable}[{quoted(key)}]": item for key, item in check.result.items()} if several else {}
    for code, result in (results or {variable: check.result}).items():
        stem = "_".join(re.findall(r"\w+", code))
        if isinstance(result, sb.Result):
            yield f"{code}.estimates.write_csv({_path(f'{stem}.csv')})"
        elif isinstance(result, sb.Fit):
            yield f"{code}.coefficients.write_csv({_path(f'{stem}.csv')})"
        elif isinstance(result, sb.Calibration):
            yield f"{code}.weights.to_frame().write_csv({_path(f'{stem}.csv')})"
        else:
            yield from _compat_files(result, code, stem)


def _compat_files(result: object, variable: str, stem: str) -> Iterator[str]:
    columns = []
    for code, part in tables_in(result, variable):
        key = _BY_AREA.search(code)
        if isinstance(part, pd.DataFrame) and (key or code == variable):
            path = _path(f"{stem}_{key[1]}.csv" if key else f"{stem}.csv")
            # The table of ranef or confint has its areas or terms in the index.
            yield f"{code}.to_csv({path}, index={not pd.api.types.is_integer_dtype(part.index)})"
        elif isinstance(part, np.ndarray) and key and '["model"]["fitted"]' not in code:
            columns.append((len(part), f'"{key[1]}": {code}'))
    if columns:
        items = ", ".join(item for size, item in columns if size == columns[0][0])
        yield f"pd.DataFrame({{{items}}}).to_csv({_path(f'{stem}.csv')}, index=False)"


def written_tables(recording: Recording, inputs: ScriptInputs) -> Iterator[str]:
    """The tables that the R script wrote, as far as all their columns can be accounted for."""
    for name, value in recording.outputs.items():
        stem = PureWindowsPath(name).stem
        code = inputs.built(plain_table(value), stem, None) if value.inherits("data.frame") else None
        yield from inputs.pending
        inputs.pending.clear()
        if code:
            yield f"{code}.to_csv({_path(f'{stem}.csv')}, index=False)"
        else:
            yield f"# NOT TRANSLATED. R wrote {name!r} with columns that it computed itself."


def workbook_call(call: CapturedCall, results: dict[int, str]) -> str:
    """The same call of write.excel or write.ods, into the output folder; "" for any other call."""
    name = python_name(call.name)
    if name not in ("write_excel", "write_ods") or call.obstacle or call.is_adapted:
        return ""
    try:
        options = Translator().arguments(call).named
    except sb.InputError:
        return ""
    fit, file = (
        options.pop("object", None),
        options.pop("file", f"output.{'ods' if 'ods' in name else 'xlsx'}"),
    )
    is_plain = all(
        key.isidentifier() and isinstance(value, str | int | list) for key, value in options.items()
    )
    if not (isinstance(fit, Earlier) and fit.number in results and isinstance(file, str) and is_plain):
        return ""
    rest = "".join(f", {key}={value!r}" for key, value in options.items())
    return f"{call.package}.{name}({results[fit.number]}, file={_path(file)}{rest})"
