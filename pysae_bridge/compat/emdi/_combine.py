"""emdi's `combine_data`."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import polars as pl

from pysae_bridge._labels import (
    collation_key,
    find_labels,
    label_column,
    label_text,
    match_labels,
    require_distinct,
)
from pysae_bridge._tables import as_frame

#: The key, in the `attrs` of a table that was sorted, of its domains in their earlier order. They are one
#: text, with a line for each, because pandas copies `attrs` in every operation.
EARLIER_ORDER = "order_before_combine_data"


def combine_data(pop_data: Any, pop_domains: str, smp_data: Any, smp_domains: str) -> pd.DataFrame:
    """Join the tables of population and sample aggregates by domain, as `emdi::combine_data`.

    The rows are sorted as R sorts them, so that a matrix or vector made for either table may no longer line
    up. Columns that both tables have end in `.x` for the sample and `.y` for the population.

    Examples
    --------
    >>> from pysae_bridge.compat import emdi
    >>> emdi.combine_data({"area": ["b", "a"], "x": [2, 1]}, "area", {"code": ["b"], "y": [0.5]}, "code")
      code    y  x
    0    a  NaN  1
    1    b  0.5  2
    """
    population, known = _read(pop_data, pop_domains, "pop_data", "pop_domains")
    sample, sampled = _read(smp_data, smp_domains, "smp_data", "smp_domains")
    match_labels(sampled, known, source="smp_data", target="pop_data", remedy="Add them to pop_data.")
    order = _order(known, sampled)
    key = population.pop(pop_domains).iloc[order].reset_index(drop=True).rename(smp_domains)
    if isinstance(sampled.dtype, pl.Enum):
        labels = label_text(known.gather(order)).to_list()
        key = pd.Series(pd.Categorical(labels, _levels(known, sampled)), name=smp_domains)
    sample = sample.drop(columns=smp_domains).reindex(find_labels(known, sampled)[order])
    shared = [name for name in population if name in sample]
    parts = [
        sample.rename(columns={name: f"{name}.x" for name in shared}),
        population.iloc[order].rename(columns={name: f"{name}.y" for name in [*shared, smp_domains]}),
    ]
    combined = pd.concat([key, *(part.reset_index(drop=True) for part in parts)], axis=1)
    combined.attrs = {EARLIER_ORDER: "\n".join(label_text(known))} if (np.diff(order) < 0).any() else {}
    return combined


def earlier_positions(table: Any, labels: pl.Series) -> np.ndarray | None:
    """Where each of these domains stood among them before `table` was sorted; None if none has moved."""
    earlier = getattr(table, "attrs", {}).get(EARLIER_ORDER, "")
    places = find_labels(label_text(labels), pl.Series(earlier.split("\n")).unique(maintain_order=True))
    if (places < 0).any() or (np.diff(places) > 0).all():
        return None
    return np.argsort(np.argsort(places))


def _read(data: Any, domains: str, table: str, argument: str) -> tuple[pd.DataFrame, pl.Series]:
    frame = as_frame(data, table)
    labels = label_column(frame, domains, argument, table)
    require_distinct(labels, table)
    as_given = isinstance(data, pd.DataFrame) and domains in data.columns
    return data.reset_index(drop=True) if as_given else frame.to_pandas(), labels


def _levels(known: pl.Series, sampled: pl.Series) -> list[str]:
    """The levels of the sample's factor, then those that only the population has."""
    lists = (
        each.dtype.categories if isinstance(each.dtype, pl.Enum) else label_text(each)
        for each in (sampled, known)
    )
    return list(dict.fromkeys(level for levels in lists for level in levels))


def _order(known: pl.Series, sampled: pl.Series) -> np.ndarray:
    if known.dtype.is_numeric() and sampled.dtype.is_numeric():
        return known.arg_sort().to_numpy().astype(np.intp)
    text = label_text(known).to_list()
    if isinstance(sampled.dtype, pl.Enum) and len(sampled) < len(known):
        rank = {level: position for position, level in enumerate(_levels(known, sampled))}
        return np.argsort([rank[label] for label in text])
    return np.array(sorted(range(len(text)), key=lambda row: collation_key(text[row])))
