"""The arguments of sae's unit-level functions, read as R reads them."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import polars as pl

from pysae_bridge._errors import DataWarning, InputError, listing, warn
from pysae_bridge._labels import find_labels, index_labels, label_column, label_text, r_levels
from pysae_bridge._tables import as_series, complete_rows, is_missing, numeric_column
from pysae_bridge.compat._arguments import vector
from pysae_bridge.compat._differences import meets
from pysae_bridge.compat._loose_vectors import with_loose_vectors
from pysae_bridge.formula import Coding, check_rank, learn_coding, parse_formula
from pysae_native.unit.model import Sample

_WORD = re.compile("[A-ZÀ-Þ]?[a-zß-ÿ]+|[A-ZÀ-Þ]+(?![a-zß-ÿ])|[0-9]+")


@dataclass(frozen=True, eq=False)
class RSample:
    """The complete rows in data order. Domain codes follow the domains' first appearance."""

    sample: Sample
    response: np.ndarray
    labels: pl.Series  # by code; a factor's are text
    sorted_codes: np.ndarray  # the codes in the order of R's factor levels
    coding: Coding


def read_sample(formula: str, dom: Any, data: Any) -> RSample:
    """Rows with a missing value are dropped, as in R, but with a warning."""
    formula, frame = with_loose_vectors(formula, data, label=dom)
    name = dom if isinstance(dom, str) else "(dom)"
    model = parse_formula(formula, frame)
    types = data.dtypes.items() if isinstance(data, pd.DataFrame) else ()
    if ordered := [key for key, kind in types if key in model.columns and getattr(kind, "ordered", False)]:
        raise InputError(
            f"{listing(ordered)} is an ordered factor. R codes it by polynomial contrasts and this function "
            "by dummies, so the population's columns could be misread. Use .cat.as_unordered(), with a "
            "population column for each level but the first; or put the contrasts in data as numbers."
        )
    frame = frame.with_columns(vector(dom, "dom", frame).alias(name))
    frame = complete_rows(frame, [*model.columns, name], missing="drop", domain=name)
    areas = label_column(frame, name, "dom")
    coding = learn_coding(model, frame, areas=areas)
    design = coding.matrix(frame, areas=areas)
    try:
        check_rank(design, coding.names, rows="sampled units", spare=2)
    except InputError:
        meets("sae-B11")
        raise
    domains = index_labels(areas)
    first = np.unique(domains.codes, return_index=True)[1]
    appearance = np.argsort(first)
    labels = as_text_if_factor(domains.labels.gather(appearance))
    sorted_codes = find_labels(pl.Series(r_levels(domains.labels), dtype=pl.String), labels)
    sample = Sample(design, np.argsort(appearance)[domains.codes])
    return RSample(sample, model.response_values(frame, areas), labels, sorted_codes, coding)


def as_text_if_factor(labels: pl.Series) -> pl.Series:
    return label_text(labels) if labels.dtype in (pl.Enum, pl.Categorical) else labels


def selected_domains(selectdom: Any, survey: RSample) -> pl.Series:
    """The domains of the output: those asked for without repeats, else the sampled ones."""
    if selectdom is None:
        return survey.labels
    labels = as_text_if_factor(as_series([selectdom] if np.ndim(selectdom) == 0 else selectdom, "selectdom"))
    if labels.is_empty() or is_missing(labels).any():
        raise InputError("selectdom must list domain codes, none of them missing. Leave it out for all.")
    return labels.unique(maintain_order=True)


def population_design(table: pl.DataFrame, coding: Coding, argument: str) -> np.ndarray:
    """The columns after a table's codes as the model's columns, with a leading 1 if it is left out."""
    names, given = coding.names, table.columns[1:]
    implied = coding.formula.intercept and len(given) == len(names) - 1
    if not implied and len(given) != len(names):
        wanted = names[1:] if coding.formula.intercept else names
        raise InputError(
            f"{argument} must have the domain codes and then {len(wanted)} columns, for "
            f"{listing(wanted, 12)}, but has {len(given)} after the codes."
        )
    codes = table.to_series(0)
    if len(names) == 2 and coding.formula.intercept and not codes.dtype.is_numeric():
        meets("sae-B15")
    design = np.ones((table.height, len(names)))
    for j, name in enumerate(_in_model_order(given, names[implied:], argument), start=implied):
        design[:, j] = numeric_column(table, name, "column", areas=codes, table=argument)
    return design


def _in_model_order(given: Sequence[str], terms: Sequence[str], argument: str) -> list[str]:
    """R takes columns by position. Here a column named after a term goes to that term.

    A name that only holds a term's, as MeanCornPix holds CornPix, counts if at most one is left over.
    """
    claims = {term: term for term in terms if term in given}
    loose: dict[str, list[str]] = {}
    for name in given:
        held = [term for term in terms if _holds(name, term)]
        if held and name not in claims:
            loose.setdefault(max(held, key=len), []).append(name)
    hinted = {term: names[0] for term, names in loose.items() if len(names) == 1 and term not in claims}
    if len(claims) + len(hinted) >= len(terms) - 1:
        claims |= hinted
    rest = iter(name for name in given if name not in claims.values())
    ordered = [claims[term] if term in claims else next(rest) for term in terms]
    if ordered != list(given):
        meets("sae-B10")
        pairs = ", ".join(f"'{name}' for {term}" for name, term in zip(ordered, terms, strict=True))
        warn(
            f"The names of the columns of {argument} show another order than the formula's, and are "
            f"followed: {pairs}. R takes the columns by position, and gives other figures. [sae-B10]",
            DataWarning,
        )
    return ordered


def _holds(name: str, term: str) -> bool:
    """Whether the term is a run of whole words of the name, in any case; words part at capitals too."""

    def words(text: str) -> str:
        return f" {' '.join(_WORD.findall(text)).casefold()} "

    return bool(words(term).strip()) and words(term) in words(name)
