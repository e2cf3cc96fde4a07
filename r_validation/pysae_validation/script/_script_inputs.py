"""The tables and vectors of the Python script: read from the user's files, built from results, or saved."""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import pysae_bridge as sb
from pysae_validation.script._calls import UsedFile
from pysae_validation.script._links import Links, Vector, conversion, derived, floats, is_numeric, quoted
from pysae_validation.script._names import DistinctNames
from pysae_validation.script._running import file_sha256

INPUTS = "inputs"
# A loop can make thousands of tables, so each is compared with the latest ones only.
_RECENT = 8
Saver = Callable[[Path], object]


@dataclass(eq=False)
class _Origin:
    """A table that others can be built from. A file has no variable until it is first used."""

    variable: str
    table: pd.DataFrame
    path: Path | None = None


class ScriptInputs:
    """`reads` and `saved` are lines for the top of the script; `pending` must come before the next call."""

    def __init__(self, files: list[UsedFile], folder: Path, names: DistinctNames, links: Links) -> None:
        self.reads: list[str] = []
        self.saved: list[str] = []
        self.pending: list[str] = []
        self.files: dict[str, Saver] = {}
        self._used_files, self._folder, self._names, self._links = files, folder, names, links
        self._tables: list[_Origin] = []
        self._known: dict[int, tuple[Any, str]] = {}

    @cached_property
    def _data_files(self) -> list[_Origin]:
        """The script's data files that are still as R read them, and that we can read."""
        found = []
        for file in self._used_files:
            path = Path(file.path)
            try:
                if file.role == "read" and path.is_file() and file_sha256(path) == file.sha256:
                    with warnings.catch_warnings(action="ignore"):
                        found.append(_Origin("", sb.read_table(path).to_pandas(), path.absolute()))
            except (sb.InputError, OSError, ImportError, ValueError):
                continue
        return found

    def note_table(self, code: str, table: pd.DataFrame) -> None:
        self._tables.append(_Origin(code, table))

    def code(self, value: Any, name: str, needed: Collection[str] | None = None) -> str:
        """Code for a table or an array. Of a table that is read by name, the `needed` columns suffice."""
        if id(value) in self._known:
            return self._known[id(value)][1]
        for known, code in list(self._known.values())[-_RECENT:]:
            if type(known) is type(value) and _equal(known, value):
                return code
        if isinstance(value, pd.DataFrame):
            code = self.built(value, name, needed) or self._partly_saved(value, name, needed)
            self._links.note_input(value)
        else:
            code = self.linked(value, name) or self._save(value, name)
            if value.ndim == 1:
                self._links.note_input(pd.DataFrame({"values": value}))
        self._known[id(value)] = value, code
        return code

    def linked(self, values: Any, name: str) -> str | None:
        """Code for a vector that is a figure of an earlier result, or a column of a table."""
        if np.ndim(values) != 1 or not len(values):
            return None
        column = pd.Series(values)
        for origin in self._origins(len(column)) if column.nunique() > 2 else ():
            if found := _column_from(origin.table, name, column):
                return f"{self._variable(origin, '')}{found}"
        return self._links.code_for(name, floats(column), {}) if is_numeric(column) else None

    def built(self, table: pd.DataFrame, name: str, needed: Collection[str] | None) -> str | None:
        """The variable of a table that can be built with nothing saved; None if it cannot."""
        for origin in self._origins(len(table)):
            taken = {key: _column_from(origin.table, key, column) for key, column in table.items()}
            kept = {key: code for key, code in taken.items() if code}
            if not kept:
                continue
            # Leaving out a column is worth it only if the user's own file can then be read.
            optional = set(table) - set(needed) if needed is not None and origin.path else set()
            wanted = table[[key for key in table if key in kept or key not in optional]]
            added = self._added(wanted, kept, origin.table)
            if len(kept) + len(added) == wanted.shape[1]:
                changed = {key: f"{{}}{code}" for key, code in kept.items() if code != f"[{quoted(key)}]"}
                base = self._variable(origin, "" if changed or added else name)
                return self._assembled(name, base, origin.table, changed | added, wanted, needed is None)
        return None

    def _origins(self, height: int) -> list[_Origin]:
        return [
            origin
            for origin in (*self._data_files, *self._tables[-_RECENT:])
            if len(origin.table) == height > 0
        ]

    def _variable(self, origin: _Origin, name: str) -> str:
        if origin.path and not origin.variable:
            origin.variable = self._names.new(name or f"{origin.path.stem}_file")
            try:
                place = f"HERE / {quoted(Path(os.path.relpath(origin.path, self._folder)).as_posix())}"
            except ValueError:  # on another drive
                place = quoted(origin.path.as_posix())
            self.reads.append(f"{origin.variable} = sb.read_table({place}).to_pandas()")
        return origin.variable

    def _added(self, table: pd.DataFrame, kept: dict[Any, str], base: pd.DataFrame) -> dict[Any, str]:
        """Code for the other columns that we can account for. `{}` in it stands for the base table."""
        keys = {f"{{}}{code}": table[key] for key, code in kept.items() if table[key].dtype.kind != "f"}
        keys |= {
            f"{{}}[{quoted(key)}]": base[key] for key in kept if key in base and base[key].dtype.kind == "f"
        }
        own = [
            Vector(f"{{}}[{quoted(key)}]", floats(column))
            for key, column in base.items()
            if is_numeric(column)
        ]
        added = {}
        for key, column in table.items():
            if key not in kept and (recoded := _recoded(base, str(key), column)):
                added[key] = recoded
            elif key not in kept and is_numeric(column):
                values = floats(column)
                if np.array_equal(values, np.arange(1, len(values) + 1)):
                    code: str | None = "np.arange(1, len({}) + 1)"
                else:
                    code = derived(values, own) if column.nunique() > 2 else None
                if code := code or self._links.code_for(str(key), values, keys):
                    added[key] = code
        return added

    def _partly_saved(self, table: pd.DataFrame, name: str, needed: Collection[str] | None) -> str:
        """Save a table, less the columns that come from earlier results."""
        labels = {key: f"[{quoted(key)}]" for key, column in table.items() if not is_numeric(column)}
        numbers = [key for key, column in table.items() if is_numeric(column)]
        codes = {key: f"[{quoted(key)}]" for key in numbers if (floats(table[key]) % 1 == 0).all()}
        keys = {f"{{}}{code}": table[key] for key, code in (labels | codes).items()}
        added: dict[Any, str] = {}
        for key in numbers:
            usable = {code: column for code, column in keys.items() if column.name not in (key, *added)}
            is_key = any(f"{{}}[{quoted(key)}]" in code for code in added.values())
            if not is_key and (code := self._links.code_for(str(key), floats(table[key]), usable)):
                added[key] = code
        rest = table.drop(columns=list(added))
        if added and rest.empty:
            return self._assembled(name, "pd.DataFrame()", rest, added, table, needed is None)
        base = self._save(rest, f"{name}_base" if added else name)
        self.note_table(base, rest)
        return self._assembled(name, base, rest, added, table, needed is None)

    def _assembled(
        self,
        name: str,
        base: str,
        held: pd.DataFrame,
        added: dict[Any, str],
        table: pd.DataFrame,
        ordered: bool,
    ) -> str:
        select = ordered and list(dict.fromkeys([*held, *added])) != list(table)
        selection = f"[[{', '.join(quoted(key) for key in table)}]]" * select
        if not added:
            return base + selection
        variable = self._names.new(name)
        self.pending.append(f"{variable} = {base}" + ".copy()" * bool(held.shape[1]))
        self.pending += [
            f"{variable}[{quoted(key)}] = {code.replace('{}', base)}" for key, code in added.items()
        ]
        self.pending += [f"{variable} = {variable}{selection}"] * select
        self.note_table(variable, table if select else held.assign(**{key: table[key] for key in added}))
        return variable

    def _save(self, value: Any, name: str) -> str:
        variable = self._names.new(name)
        if isinstance(value, np.ndarray):
            array = value.astype(str) if value.dtype == object else value
            self.files[f"{variable}.npy"] = lambda path: np.save(path, array, allow_pickle=False)
            self.saved.append(f'{variable} = np.load(HERE / "{INPUTS}/{variable}.npy")')
        else:
            is_column = isinstance(value, pd.Series)
            self.files[f"{variable}.parquet"] = (value.to_frame("values") if is_column else value).to_parquet
            column = '["values"]' if is_column else ""
            self.saved.append(f'{variable} = pd.read_parquet(HERE / "{INPUTS}/{variable}.parquet"){column}')
        return variable


def _column_from(table: pd.DataFrame, name: Any, column: pd.Series) -> str | None:
    """Code that takes the column from the table. Another name counts only for values that are telling."""
    first = _rough(column.iat[0])
    for key in sorted((key for key in table if isinstance(key, str)), key=lambda key: key != name):
        if _rough(table[key].iat[0]) != first or (key != name and column.nunique() < 2):
            continue
        if (suffix := conversion(table[key], column)) is not None:
            return f"[{quoted(key)}]{suffix}"
    return None


def _recoded(table: pd.DataFrame, name: str, column: pd.Series) -> str | None:
    """Code for what the adapters make: a category as 0 and 1, and the repair of missing values."""
    if not pd.api.types.is_numeric_dtype(column) or column.hasnans or not column.any():
        return None
    values = floats(column)
    for key, source in table.items():
        code = f"{{}}[{quoted(key)}]"
        if column.dtype == bool:
            if not values.all() and np.array_equal(source.notna(), values):
                return f"{code}.notna()"
        elif isinstance(key, str) and key in name:
            if is_numeric(source) and source.hasnans and np.array_equal(floats(source.fillna(0)), values):
                return f"{code}.fillna(0)"
            level = source.iloc[[int(values.argmax())]].tolist()[0]
            if isinstance(level, str | int) and np.array_equal(source.isin([level]), values):
                return f"{code}.isin([{quoted(level) if isinstance(level, str) else level}]).astype(float)"
    return None


def _rough(value: Any) -> str | None:
    """A value in a form that its other types share. It tells most columns apart at once."""
    try:
        return None if pd.isna(value) else f"{float(value):.9g}"
    except (TypeError, ValueError):
        return str(value)


def _equal(first: Any, second: Any) -> bool:
    if isinstance(first, np.ndarray):
        return np.array_equal(first, second)
    if first.shape != second.shape or not first.equals(second):
        return False
    # pandas overlooks the order of levels, which decides the reference level.
    columns = zip(pd.DataFrame(first).items(), pd.DataFrame(second).items(), strict=True)
    return all(
        a.cat.categories.equals(b.cat.categories) for (_, a), (_, b) in columns if a.dtype == "category"
    )
