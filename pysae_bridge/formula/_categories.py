"""Categories that the survey has and its population lacks."""

from __future__ import annotations

import numpy as np
import polars as pl

from pysae_bridge._errors import DataWarning, listing, warn
from pysae_bridge._tables import where
from pysae_bridge.formula._coding import Coding


def warn_of_survey_only_categories(
    coding: Coding,
    design: np.ndarray,
    areas: pl.Series,
    population_means: np.ndarray,
    table: str,
    covered: np.ndarray | None = None,
) -> None:
    """Warn of a category that was sampled, though no unit of the population is in it.

    Its coefficient takes up the level of its areas, and is then left out of their predictions.
    `design` (n, p) and `areas` are the survey's, and `population_means` (p,) the means of the same columns
    over `table`. Only the `covered` rows count: those whose area is in that table.
    """
    terms = np.array(coding.column_terms)
    covered = np.ones(len(design), dtype=bool) if covered is None else covered
    for term in coding.formula.terms:
        factors = [str(variable) for variable in term if str(variable) in coding.levels]
        if not factors:
            continue
        label = ":".join(map(str, term))
        columns = np.flatnonzero(terms == label)
        names = coding.levels[label][-columns.size :] if len(term) == 1 else np.array(coding.names)[columns]
        sampled = {
            str(name): design[:, j] != 0
            for name, j in zip(names, columns, strict=True)
            if population_means[j] == 0
        }
        has_reference = len(term) == 1 and columns.size < len(coding.levels[label])
        if has_reference and abs(population_means[columns].sum() - 1) < 1e-12:
            sampled[coding.levels[label][0]] = ~design[:, columns].any(axis=1)
        sampled = {name: rows & covered for name, rows in sampled.items() if (rows & covered).any()}
        if sampled:
            rows = np.logical_or.reduce(list(sampled.values()))
            warn(
                f"{label} has the categories {listing(sampled)} in {where(rows, areas)} of the survey, but "
                f"nowhere in {table}. The estimates of those areas are biased if these are other spellings "
                "or codes. Write the categories alike in both tables, or merge them with others.",
                DataWarning,
            )
