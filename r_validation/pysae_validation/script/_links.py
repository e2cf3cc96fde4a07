"""Finds where the columns of a call's tables came from, so that the Python script can compute them too.

R's own preparation of the data is not translated. A column is recognised by its values: it is a column of a
file or of another table, or a figure of an earlier result, or a simple function of one of these.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import polars as pl

import pysae_bridge as sb
from pysae_validation._comparison import differences

# Longer columns are of units, which no model's results feed.
_MOST_AREAS = 50_000
# So few distinct values could match by chance.
_FEWEST_VALUES = 3
_KEPT = 40
_STEPS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "{}": lambda values: values,
    "{} ** 2": np.square,
    "np.sqrt({})": np.sqrt,
    "np.exp({})": np.exp,
    "np.log({})": np.log,
}
_LABELS = ("Domain", "domain")


def by_area(areas: Any, labels: Any, values: Any) -> np.ndarray:
    """The values for `areas`, from a result that has these labels. An area that it lacks gets NaN."""
    known = pd.Series(np.asarray(values, float), np.asarray(labels).astype(str))
    return known.reindex(np.asarray(areas).astype(str)).to_numpy()


def quoted(name: object) -> str:
    text = str(name)
    literal = repr(text)
    return literal if '"' in text or "'" in text else f'"{literal[1:-1]}"'


@dataclass(frozen=True, eq=False)
class Vector:
    """Numbers that the script can reach as `code`, and the labels of their areas if they have any."""

    code: str
    values: np.ndarray
    tolerance: float = 1e-12
    labels_code: str = ""
    labels: Any = None


def is_numeric(column: Any) -> bool:
    return pd.api.types.is_numeric_dtype(column) and not pd.api.types.is_bool_dtype(column)


def floats(column: pd.Series) -> np.ndarray:
    return column.to_numpy(float, na_value=np.nan)


def _is_telling(values: np.ndarray) -> bool:
    return len(values) <= _MOST_AREAS and len(np.unique(values[np.isfinite(values)])) >= _FEWEST_VALUES


def tables_in(result: Any, code: str) -> Iterator[tuple[str, Any]]:
    """The tables and the vectors within one of our results, each with the code that reaches it."""
    if isinstance(result, sb.Result):
        indicators = result.estimates["indicator"].unique(maintain_order=True)
        for name in indicators:
            chosen = f".filter(indicator={quoted(name)})" * (len(indicators) > 1)
            yield f"{code}.estimates{chosen}", result.estimates.filter(indicator=name)
    if isinstance(result, sb.Fit):
        yield f"{code}.effects", result.effects
    elif isinstance(result, sb.Calibration):
        yield f"{code}.weights.to_numpy()", result.weights.to_numpy()
    elif isinstance(result, Mapping):
        for key, item in result.items():
            if key != "framework":
                yield from tables_in(item, f"{code}[{quoted(str(key))}]")
    elif isinstance(result, pd.DataFrame):
        yield code, result
    elif isinstance(result, np.ndarray | pd.Series) and is_numeric(result) and result.shape[1:] in ((), (1,)):
        yield (
            (code if isinstance(result, np.ndarray) and result.ndim == 1 else f"np.ravel({code})"),
            np.ravel(result),
        )


class Links:
    """The figures of the results so far, except those that only repeat an input."""

    def __init__(self, constant: Callable[[str, float], str]) -> None:
        self._constant = constant
        self._vectors: list[Vector] = []
        self._given = np.empty(0)

    def note_input(self, table: pd.DataFrame) -> None:
        if len(table) <= _MOST_AREAS:
            columns = [floats(column) for _, column in table.items() if is_numeric(column)]
            self._given = np.unique(np.concatenate([self._given, *columns]))

    def note_result(self, result: Any, code: str, tolerance: float) -> None:
        for path, part in tables_in(result, code):
            vectors = (
                [Vector(path, np.asarray(part, float), tolerance)] if isinstance(part, np.ndarray) else []
            )
            if not vectors:
                table = part.to_pandas() if isinstance(part, pl.DataFrame) else part
                key = next(
                    (name for name in _LABELS if name in table and table[name].astype(str).is_unique), None
                )
                labels = (f"{path}[{quoted(key)}]", table[key]) if key else ()
                vectors = [
                    Vector(f"{path}[{quoted(name)}].to_numpy()", floats(column), tolerance, *labels)
                    for name, column in table.items()
                    if isinstance(name, str) and name not in _LABELS and is_numeric(column)
                ]
            for vector in vectors:
                values = vector.values[np.isfinite(vector.values)]
                # Counts are often among the inputs by chance.
                is_copy = np.isin(values, self._given).all() and (values % 1 != 0).any()
                if _is_telling(vector.values) and not is_copy:
                    self._vectors.append(vector)
        # A loop can make thousands of results. The first ones and the latest are those that get used.
        del self._vectors[_KEPT:-_KEPT]

    def code_for(self, name: str, target: np.ndarray, keys: Mapping[str, pd.Series]) -> str | None:
        """Code for these values from an earlier result. `keys` has the table's other columns, by code."""
        if not _is_telling(target):
            return None
        # A survey can have a hundred columns of whole numbers, so few of them must be tried as labels.
        row, distinct = int(np.isfinite(target).argmax()), len(np.unique(target[np.isfinite(target)]))
        vectors = [vector for vector in self._vectors if len(vector.values) >= distinct]
        labels = {code: str(key.iat[row]) for code, key in keys.items()} if vectors else {}
        candidates = [
            aligned for vector in vectors for aligned in _aligned(vector, len(target), keys, labels)
        ]
        return derived(target, candidates) or self._scaled(name, target, candidates)

    def _scaled(self, name: str, target: np.ndarray, candidates: list[Vector]) -> str | None:
        """A figure times a number, as a percentage is, or a variance function that keeps an earlier sum."""
        if len(np.unique(target)) < 2 * _FEWEST_VALUES:
            return None
        largest = int(np.nanargmax(np.abs(target)))
        for code, values, tolerance in _stepped(candidates):
            with np.errstate(all="ignore"):
                factor = float(target[largest] / values[largest])
                if not (np.isfinite(factor) and _close(factor * values, target, tolerance)):
                    continue
            if (short := _rounded(factor, tolerance)) is not None:
                return f"{short:g} * {code}"
            for whole in self._vectors:
                total = float(np.nansum(whole.values))
                short = _rounded(float(np.nansum(target)) / total, tolerance) if total > 0 else None
                if short is not None and len(whole.values) == len(target):
                    return (
                        f"{short:g} * " * (short != 1)
                        + f"{code} * np.nansum({whole.code}) / np.nansum({code})"
                    )
            return f"{self._constant(f'{name}_factor', factor)} * {code}"
        return None


def _rounded(factor: float, tolerance: float) -> float | None:
    """The factor, if it is a round number such as 1, 100 or 0.5."""
    short = float(f"{factor:.1g}")
    return short if abs(factor - short) <= min(tolerance, 1e-6) * abs(short) else None


def _aligned(
    vector: Vector, size: int, keys: Mapping[str, pd.Series], needed: Mapping[str, str]
) -> Iterator[Vector]:
    """The vector for a table's rows: by the labels in one of its columns if possible, else by position.

    `needed` has, for each of these columns, a label that the vector must know.
    """
    if vector.labels is not None:
        known = set(np.asarray(vector.labels).astype(str))
        for key_code, key in keys.items():
            if needed[key_code] in known:
                code = f"by_area({key_code}, {vector.labels_code}, {vector.code.removesuffix('.to_numpy()')})"
                yield Vector(code, by_area(key, vector.labels, vector.values), vector.tolerance)
    if len(vector.values) == size:
        yield vector


def _stepped(candidates: list[Vector]) -> Iterator[tuple[str, np.ndarray, float]]:
    for template, step in _STEPS.items():
        with np.errstate(all="ignore"):
            stepped = [step(vector.values) for vector in candidates]
        for vector, values in zip(candidates, stepped, strict=True):
            yield template.format(vector.code), values, max(2 * vector.tolerance, 1e-12)


def _slack(target: np.ndarray) -> float:
    return 0.01 * abs(float(target[0])) + 1e-9 * abs(float(target[-1]))


def _close(ours: np.ndarray, theirs: np.ndarray, tolerance: float) -> bool:
    if abs(float(ours[0]) - float(theirs[0])) > _slack(theirs):
        return False
    with np.errstate(all="ignore"):
        return bool(differences(ours, theirs).max() <= tolerance)


def derived(target: np.ndarray, candidates: list[Vector]) -> str | None:
    """Code for the target, if it is one of the candidates, or its square, root, exponential or logarithm."""
    firsts = np.array([vector.values[0] for vector in candidates], float)
    with np.errstate(all="ignore"):
        gaps = np.abs([step(firsts) - target[0] for step in _STEPS.values()])
    # Most candidates fail on one value, which is far quicker to see.
    is_far = ((gaps > _slack(target)) | (np.isnan(gaps) & np.isfinite(target[0]))).all(axis=0)
    near = [vector for vector, far in zip(candidates, is_far, strict=True) if not far]
    return next((code for code, values, limit in _stepped(near) if _close(values, target, limit)), None)


def conversion(source: pd.Series, target: pd.Series) -> str | None:
    """What to append to a column so that it equals R's: nothing, or a change of type. None if it differs."""
    if is_numeric(target):
        if is_numeric(source):
            return "" if np.allclose(floats(source), floats(target), 1e-14, 0, equal_nan=True) else None
        # R reads a code such as 007 as a number.
        if (
            not pd.api.types.is_string_dtype(source)
            or pd.isna(pd.to_numeric(source.iloc[:1], "coerce")).all()
        ):
            return None
        return ".pipe(pd.to_numeric)" if conversion(pd.to_numeric(source, "coerce"), target) == "" else None
    if not all(_same_text(source.iloc[:rows], target.iloc[:rows]) for rows in (20, len(target))):
        return None
    if not isinstance(target.dtype, pd.CategoricalDtype):
        is_alike = source.dtype == target.dtype or (_is_text(source) and _is_text(target))
        return "" if is_alike else ".astype(str)" if _is_text(target) and not target.hasnans else None
    levels = list(target.cat.categories)
    if source.dtype == "category" and list(source.cat.categories) == levels:
        return ""
    if not _is_text(source) and source.hasnans:
        return None
    as_text = "" if _is_text(source) else ".astype(str)"
    if levels == sorted(set(source.dropna().astype(str))):
        return f'{as_text}.astype("category")'
    return f"{as_text}.astype(pd.CategoricalDtype([{', '.join(map(quoted, levels))}]))"


def _is_text(column: pd.Series) -> bool:
    return pd.api.types.infer_dtype(column) == "string"


def _same_text(first: pd.Series, second: pd.Series) -> bool:
    present = first.notna().to_numpy()
    return np.array_equal(present, second.notna()) and np.array_equal(
        first[present].astype(str), second[present].astype(str)
    )
