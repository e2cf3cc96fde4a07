"""Domain labels: indexing them, and matching them between tables whatever their types."""

from __future__ import annotations

import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import polars as pl

from pysae_bridge._columns import column, is_missing, where
from pysae_bridge._errors import DataWarning, InputError, listing, warn

_SINGLE_PRECISION = 2**24  # a 32-bit float holds every whole number up to this one
_SHORT = 2_000  # below this many labels, plain Python is quicker than starting a polars query
_PUNCTUATION_ORDER = "\t\n _-,;:!?.'\"()[]{}@*/\\&#%`^+<=>|~$"
_PLAIN_LETTERS = str.maketrans({"ø": "o", "đ": "d", "ł": "l", "æ": "ae", "œ": "oe"})


def label_text(labels: pl.Series) -> pl.Series:
    """The text under which labels meet: 7, 7.0 and "7" are one label, and "007" is another."""
    if (
        labels.dtype == pl.String
        and len(labels) < _SHORT
        and "".join(filter(None, labels.to_list())).isascii()
    ):
        return labels
    if labels.dtype == pl.Boolean:
        return labels.cast(pl.String).str.to_uppercase()
    if labels.dtype.is_decimal():
        return labels.cast(pl.String).str.replace(r"\.0*$", "")
    if labels.dtype.is_float():
        labels = labels.fill_nan(None)
        whole = labels.cast(pl.Int64, strict=False)
        return whole.cast(pl.String).zip_with((whole == labels).fill_null(False), labels.cast(pl.String))
    if labels.dtype.is_nested() or labels.dtype in (pl.Object, pl.Binary, pl.Duration):
        raise InputError(f"Column '{labels.name}' has type {labels.dtype}. Use text or numbers as labels.")
    text = labels.cast(pl.String)
    return text if labels.dtype.is_integer() else text.str.normalize("NFC")


def label_order(labels: pl.Series) -> np.ndarray:
    """The positions that sort labels. Neither their type nor a level order changes it.

    Codes that are all numbers sort by value, also when stored as text; other text by code point.
    """
    if labels.dtype.is_numeric() or labels.dtype.is_temporal():
        return labels.arg_sort().to_numpy().astype(np.intp)
    text = label_text(labels)
    for number_type in (pl.Int64, pl.Float64):
        value = text.cast(number_type, strict=False)
        if value.null_count() == 0:
            keys = pl.DataFrame({"value": value, "text": text})
            return keys.select(pl.arg_sort_by("value", "text")).to_series().to_numpy().astype(np.intp)
    return text.arg_sort().to_numpy().astype(np.intp)


def collation_key(text: str) -> tuple[list[int], str, str]:
    """Sort key for text as R orders it in an English locale.

    Punctuation comes before digits, and digits before letters; accents and then case only break ties.
    """
    accented = unicodedata.normalize("NFD", text.casefold())
    plain = (letter for letter in accented.translate(_PLAIN_LETTERS) if not unicodedata.combining(letter))
    ranks = [_PUNCTUATION_ORDER.index(c) if c in _PUNCTUATION_ORDER else 100 + ord(c) for c in plain]
    return ranks, accented, text.swapcase()


def r_levels(values: pl.Series) -> list[str]:
    """The values in use, as text, in the order of R's `factor`: by level, by value or by collation."""
    used = values.unique().drop_nulls()
    if values.dtype in (pl.String, pl.Categorical):
        return sorted(set(label_text(used)), key=collation_key)
    return list(dict.fromkeys(label_text(used.sort()).drop_nulls()))


@dataclass(frozen=True, eq=False)
class LabelIndex:
    """Rows grouped by label: row i belongs to `labels[codes[i]]`. The labels are distinct and sorted."""

    labels: pl.Series
    codes: np.ndarray

    def __len__(self) -> int:
        return len(self.labels)

    @property
    def counts(self) -> np.ndarray:
        """The number of rows of each label."""
        return np.bincount(self.codes, minlength=len(self))


def from_single_precision(values: pl.Series) -> pl.Series:
    """Values that were stored as 32-bit floats. If they may be rounded codes, their type still shows it."""
    rounded = (values.abs() >= _SINGLE_PRECISION).any() and (values == values.floor()).all()
    return values.cast(pl.Float32 if rounded else pl.Float64)


def require_unrounded(codes: pl.Series, subject: str) -> None:
    """Refuse codes that are too large for their floating-point type to tell one from the next."""
    if not codes.dtype.is_float():
        return
    bits = np.finfo(codes.clear().to_numpy().dtype).nmant + 1
    if (codes.fill_nan(None).abs() >= 2.0**bits).any():
        raise InputError(
            f"{subject} holds long codes as floating-point numbers, which round those above {2**bits:,}, so "
            "different areas may have merged. Build the codes again from their source, as text or as "
            "integers (in Stata, as long or double)."
        )


def _were_single_precision(codes: pl.Series) -> bool:
    """Whether long codes all fall on the few values that a 32-bit float can hold, beyond any chance."""
    if not (codes.dtype.is_float() or codes.dtype.is_integer()) or codes.is_empty():
        return False
    if not _SINGLE_PRECISION < codes.max() < 2**53:  # type: ignore[operator]
        return False
    values = codes.cast(pl.Float64).to_numpy()
    if (values.astype(np.float32) != values).any():
        return False
    # Codes that end in zeros are multiples of 2, 4 or 8 by design, and are no evidence.
    telling = np.unique(values[(values > _SINGLE_PRECISION) & (values % 10 != 0)])
    return bool(np.log2(np.spacing(telling.astype(np.float32))).sum() >= 20)


def label_column(frame: pl.DataFrame, name: str, argument: str = "domain", table: str = "data") -> pl.Series:
    """The column of labels that an option names; none may be missing or rounded."""
    labels = column(frame, name, argument, table)
    absent = is_missing(labels)
    if absent.any():
        raise InputError(f"{argument}='{name}' is missing in {where(absent)} of {table}. Label every row.")
    require_unrounded(labels, f"{argument}='{name}' in {table}")
    if _were_single_precision(labels):
        warn(
            f"The long codes of {argument}='{name}' in {table} look rounded: a 32-bit float can hold every "
            "one of them. If they were once stored so, different areas have merged; build them again.",
            DataWarning,
        )
    return labels


def index_labels(labels: pl.Series) -> LabelIndex:
    """Group rows by their labels, none of which is missing."""
    if labels.dtype.is_numeric():
        ordered = labels.unique().sort()
    else:
        distinct = labels.unique().sort()
        merged = distinct.gather(label_text(distinct).arg_unique())
        ordered = merged.gather(label_order(merged))
    return LabelIndex(ordered, find_labels(labels, ordered))


def require_distinct(
    labels: pl.Series, table: str = "data", remedy: str = "Keep one row for each area."
) -> None:
    """Refuse a table in which a label occurs twice."""
    keys = labels if labels.dtype.is_numeric() else label_text(labels)
    if keys.n_unique() < len(keys):
        raise InputError(
            f"Column '{labels.name}' of {table} has duplicate areas: "
            f"{listing(labels.filter(keys.is_duplicated()))}. {remedy}"
        )


def _positions(wanted: pl.Series, available: pl.Series) -> np.ndarray:
    """As `find_labels`, for two columns of one type whose values are compared as they are."""
    if wanted.dtype.is_integer() and not wanted.is_empty() and not wanted.has_nulls():
        codes = wanted.to_numpy()
        low, high = int(codes.min()), int(codes.max())
        if high - low < 4 * codes.size and codes.dtype != np.uint64 and not available.has_nulls():
            # Codes that lie close together index a table, which is several times faster than a join.
            known, table = available.to_numpy(), np.full(high - low + 1, -1)
            rows = np.flatnonzero((known >= low) & (known <= high))[::-1]
            table[known[rows].astype(np.int64) - low] = rows
            return table.take(np.subtract(codes, low, dtype=np.int64))
    lookup = available.alias("key").to_frame().with_row_index("position")
    if available.n_unique() < len(available):
        lookup = lookup.unique("key", keep="first")
    found = wanted.alias("key").to_frame().join(lookup, on="key", how="left", maintain_order="left")
    return found.get_column("position").cast(pl.Int64).fill_null(-1).to_numpy(writable=True)


def find_labels(wanted: pl.Series, available: pl.Series) -> np.ndarray:
    """The first position in `available` of each wanted label, or -1. Fast on long columns."""
    if len(wanted) + len(available) < _SHORT:
        lookup = {label: i for i, label in reversed(list(enumerate(label_text(available).to_list())))}
        lookup[None] = -1
        return np.array([lookup.get(label, -1) for label in label_text(wanted).to_list()], dtype=np.int64)
    if wanted.dtype.is_integer() and wanted.dtype == available.dtype:
        return _positions(wanted, available)
    text = label_text(available)
    few = len(text) < len(wanted) / 10
    if wanted.dtype == pl.String and few and text.drop_nulls().n_unique() == len(text):
        # Nearly always each label is spelt exactly as in `available`, and one pass finds them all.
        exact = wanted.cast(pl.Enum(text), strict=False)
        if not exact.has_nulls():
            return exact.to_physical().to_numpy().astype(np.int64)
    distinct = wanted.drop_nulls().unique()
    found = np.append(_positions(label_text(distinct), text), -1)
    return found[_positions(wanted.to_physical(), distinct.to_physical())]


def match_labels(
    wanted: pl.Series, available: pl.Series, *, source: str, target: str, remedy: str
) -> np.ndarray:
    """As `find_labels`, but every label of the table `source` must be in the table `target`."""
    positions = find_labels(wanted, available)
    if (positions < 0).any():
        absent = label_text(wanted.filter(positions < 0).unique(maintain_order=True))
        raise InputError(
            f"Column '{available.name}' of {target} lacks {len(absent):,} of the areas of {source}: "
            f"{listing(absent)}.{why_unmatched(absent, label_text(available.unique()))} {remedy}"
        )
    return positions


def why_unmatched(absent: Iterable[str], available: Iterable[str]) -> str:
    """A sentence, with a leading space, if some label is only spelt differently in the other table."""

    def loose(label: str) -> tuple[int, ...]:
        return tuple(collation_key(" ".join(label.split()).lstrip("0"))[0])

    known = {loose(label): label for label in available if label is not None}
    for label in absent:
        if label is not None and (twin := known.get(loose(label))) is not None:
            cause = (
                "leading zeros, which a code loses when it is stored as a number"
                if label.lstrip("0") == twin.lstrip("0")
                else "spaces, accents or letter case"
            )
            return f" '{label}' and '{twin}' differ only in {cause}; write the codes alike in both tables."
    return ""
