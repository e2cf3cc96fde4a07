"""A survey prepared for estimation: its design, cut into labelled domains."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from pysae_bridge._crossing import Crossing
from pysae_bridge._errors import DataWarning, InputError, choice, listing, warn
from pysae_bridge._labels import LabelIndex
from pysae_bridge._population import KnownPopulation, domain_labels
from pysae_bridge._tables import is_missing, where
from pysae_bridge.design._options import SurveyOptions
from pysae_native.design.linear import padded_rows
from pysae_native.design.variance import Domains


@dataclass(frozen=True, eq=False)
class DesignSurvey:
    """`frame` holds the rows that have a domain and every value; the design also keeps the others."""

    frame: pl.DataFrame
    areas: pl.Series  # the label of each row of `frame`
    labels: pl.Series  # the domains, sorted: the population's if there is one
    domains: Domains
    size: np.ndarray | None  # of each domain in the population
    facts: dict[str, Any]
    crossing: Crossing
    crossed: list[pl.Series]  # for each domain, the values of the crossed columns
    replicate_names: list[str]
    whole: pl.DataFrame  # every row of the design
    where: str | None  # the condition that chose the rows

    def padded(self, values: np.ndarray, fill: float = 0.0) -> np.ndarray:
        """Values for the rows of `frame`, spread over the rows of the design."""
        return padded_rows(values, self.domains.domain >= 0, fill)


def read_survey(
    frame: pl.DataFrame, columns: Sequence[str], options: SurveyOptions, population: KnownPopulation | None
) -> DesignSurvey:
    """Check the design and the `columns` to be analysed, and number the domains."""
    choice("missing", options.missing, ("error", "drop"))
    frame, design, account, replicate_names = options.design(frame)
    crossing, domain = options.crossing, options.crossing.name
    selected, inside, facts = _rows(frame, columns, options, design.weights != 0)
    observed = frame if inside.all() else frame.filter(inside)
    areas = domain_labels(observed, domain)
    codes = np.full(frame.height, -1, dtype=np.intp)
    if population is not None:
        labels, codes[inside] = population.labels, population.positions(areas)
    else:
        # A domain whose outcomes are all missing keeps its row.
        listed = selected if domain is None else selected & ~is_missing(frame[domain])
        if domain is None:
            index = LabelIndex(areas.head(1), np.zeros(np.count_nonzero(listed), np.intp))
        else:
            named = frame.select(frame[name] for name in crossing.columns)
            index = crossing.index(named if listed.all() else named.filter(listed))
        labels, codes[inside] = index.labels, index.codes[inside[listed]]
    domains = Domains(design, codes, len(labels))
    if population is not None and (crowded := domains.sample_size > population.size).any():
        raise InputError(
            f"The sample is larger than the population in {listing(labels.filter(crowded))}. "
            + (
                "Name the column of population sizes as size=."
                if population.counts is None
                else "Check size=."
            )
        )
    return DesignSurvey(
        observed,
        areas,
        labels,
        domains,
        None if population is None else population.size,
        {"design": account, **facts},
        crossing,
        crossing.values(labels, frame if population is None else population.frame),
        replicate_names,
        frame,
        options.where,
    )


def _rows(
    frame: pl.DataFrame, columns: Sequence[str], options: SurveyOptions, weighted: np.ndarray
) -> tuple[np.ndarray, np.ndarray, dict[str, Any]]:
    """The rows that `where` selects, those of them that can be used, and facts on the others.

    The others stay in the design, outside every domain, and may lack any value.
    """
    domain, condition = options.crossing.name, options.condition
    selected = np.ones(frame.height, dtype=bool)
    facts: dict[str, Any] = {}
    gaps: dict[str, np.ndarray] = {}
    if condition is not None:
        selected, unknown = condition.test(frame)
        if not (selected & weighted).any():
            raise InputError(
                f"where={condition.text!r} selects nobody. Check it against the values in data: "
                + "; ".join(
                    f"'{name}' has {listing(frame[name].drop_nulls().unique().sort())}"
                    for name in condition.columns
                )
                + "."
            )
        facts["where"] = f"{condition.text} ({(selected & weighted).sum():,} rows)"
        gaps = {name: unknown & is_missing(frame[name]) for name in condition.columns}
        # With no value missing, the condition is unknown where it computes something such as 0/0.
        gaps.setdefault(condition.text, ~np.logical_or.reduce([~unknown, *gaps.values()]))
    for name in (*columns, *options.crossing.columns):
        gaps[name] = (is_missing(frame[name]) & selected) | gaps.get(name, False)
    gaps = {name: absent & weighted for name, absent in gaps.items() if (absent & weighted).any()}
    if not weighted.all():
        facts["rows of weight 0"] = int((~weighted).sum())
    if not gaps:
        return selected, selected & weighted, facts
    dropped = np.logical_or.reduce(list(gaps.values()))
    inside = selected & weighted & ~dropped
    areas = None if domain is None else frame[domain]
    found = "; ".join(f"'{name}' in {where(absent, areas)}" for name, absent in gaps.items())
    if options.missing.casefold() == "error":
        raise InputError(
            f"data has missing values: {found}. Fill them in, or pass missing='drop' to leave these rows out."
        )
    if not inside.any():
        raise InputError(f"data has no complete row: values are missing for {found}. Fill them in.")
    warn(
        f"Dropped {dropped.sum():,} of {frame.height:,} rows of data for missing values: {found}. They "
        "still count in the design. The weights of the other rows are not raised, so a total, or a "
        "Horvitz-Thompson mean, lacks the share of the dropped ones.",
        DataWarning,
    )
    return selected, inside, facts | {"rows with missing values": int(dropped.sum())}
