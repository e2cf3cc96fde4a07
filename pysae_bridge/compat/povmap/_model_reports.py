"""povmap's tables about a model: its coefficients, its residuals, and whether survey and census agree."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import polars as pl
from scipy.special import ndtr, stdtr

from pysae_bridge._errors import DataWarning, InputError, warn, whole_number
from pysae_bridge._labels import collation_key
from pysae_bridge._tables import as_frame, complete_rows, numeric_column, require_columns
from pysae_bridge.compat import emdi
from pysae_bridge.compat._differences import follows_r, keeps_convention, meets
from pysae_bridge.compat._runtime import RList
from pysae_bridge.compat.emdi._accessors import degrees_of_freedom
from pysae_bridge.compat.emdi._generics import class_of
from pysae_bridge.formula._use import used_columns

# povmap shows a value below this with two significant digits.
_SMALL = 0.0004999999


def ebp_reportcoef_table(model: RList, decimals: int = 3) -> pd.DataFrame:
    """The mixed model's coefficients as text for a report, as `povmap::ebp_reportcoef_table`.

    As in R, values below 0.0005, and so all negative ones, get two significant digits and the others
    `decimals` places. `***` marks p < 0.001, and `**` marks p < 0.05.

    Examples
    --------
    >>> import pysae_bridge as sb
    >>> from pysae_bridge import compat
    >>> country = sb.example_data()
    >>> fit = compat.emdi.ebp("income ~ age", country.census, "district", country.survey, "district", L=1)
    >>> list(compat.povmap.ebp_reportcoef_table(fit).columns)
    ['Variable', 'coeff', 'std_error']
    """
    class_of(model, "ebp_reportcoef_table", ("ebp",))
    places, estimate = whole_number("decimals", decimals), emdi.fixef(model)
    errors = np.sqrt(np.diag(emdi.vcov(model)))
    if model["model"]["method"] == "ML":
        errors *= np.sqrt(emdi.nobs(model) / (emdi.nobs(model) - estimate.size))
    p_values = 2 * stdtr(degrees_of_freedom(model), -np.abs(estimate.to_numpy() / errors))

    as_r = keeps_convention("povmap-Q15")

    def text(value: float) -> str:
        if (value if as_r else abs(value)) >= _SMALL:
            return f"{value:.{places}f}"
        return np.format_float_positional(float(f"{value:.1e}"), trim="-")

    stars = np.select([p_values < 0.001, p_values < 0.05], ["***", "**"], "")
    coefficients = [text(value) + mark for value, mark in zip(estimate, stars.tolist(), strict=True)]
    return pd.DataFrame(
        {"Variable": estimate.index, "coeff": coefficients, "std_error": [text(error) for error in errors]}
    )


def ebp_normalityfit(model: RList) -> pd.DataFrame:
    """The R-squared, skewness and kurtosis of `summary` in one table, as `povmap::ebp_normalityfit`.

    Examples
    --------
    >>> import pysae_bridge as sb
    >>> from pysae_bridge import compat
    >>> country = sb.example_data()
    >>> fit = compat.emdi.ebp("income ~ age", country.census, "district", country.survey, "district", L=1)
    >>> with compat.corrected():
    ...     compat.povmap.ebp_normalityfit(fit).shape
    (6, 2)
    """
    class_of(model, "ebp_normalityfit", ("ebp",))
    found = emdi.summary(model)
    shapes = [f"{part}_{moment}" for part in ("epsilon", "random") for moment in ("skewness", "kurtosis")]
    values = [
        *found["coeff_determ"].iloc[0],
        *found["normality"][["Skewness", "Kurtosis"]].to_numpy().ravel(),
    ]
    return pd.DataFrame({"indicator": ["rsq_marginal", "rsq_conditional", *shapes], "value": values})


def ebp_test_means(
    varlist: str | Sequence[str],
    smp_data: Any,
    pop_data: Any,
    weights: str | None = None,
    pop_weights: str | None = None,
) -> pd.DataFrame:
    """Test whether variables have the same mean in the survey and the census, as `povmap::ebp_test_means`.

    A factor counts as its codes 1, 2, ..., and incomplete rows are left out.

    Returns
    -------
    pandas.DataFrame
        `variable, smp_means, pop_means, diff` (census minus survey) and `pvalue`.

    Examples
    --------
    >>> from pysae_bridge import compat
    >>> with compat.corrected():
    ...     table = compat.povmap.ebp_test_means("x", {"x": [1, 2, 3]}, {"x": [2, 4, 6, 8]})
    >>> table["diff"].tolist()
    [3.0]
    """
    names = sorted(set(np.atleast_1d(varlist).tolist()), key=lambda name: collation_key(str(name)))
    if not names:
        raise InputError("varlist is empty. Name the columns to compare.")
    if len(names) == 1:
        meets("povmap-Q17")
    survey = as_frame(smp_data, "smp_data", use=used_columns(numbers=[names, weights]))
    census = as_frame(pop_data, "pop_data", use=used_columns(numbers=[names, pop_weights]))
    as_r = follows_r("povmap-Q12")
    sample_mean, sample_spread = _moments(survey, names, weights, "weights", "smp_data", as_r)
    census_mean, census_spread = _moments(census, names, pop_weights, "pop_weights", "pop_data", as_r)
    for name in names:
        kinds = survey[name].dtype, census[name].dtype
        if any(isinstance(kind, pl.Enum) for kind in kinds) and kinds[0] != kinds[1]:
            warn(
                f"'{name}' has other levels in smp_data than in pop_data, so the means of its codes do not "
                "compare. Give both the same levels, in the same order.",
                DataWarning,
            )
    difference = census_mean - sample_mean
    with np.errstate(divide="ignore", invalid="ignore"):
        p_values = 2 * ndtr(-np.abs(difference) / np.sqrt(sample_spread + census_spread))
    columns = {"smp_means": sample_mean, "pop_means": census_mean, "diff": difference, "pvalue": p_values}
    return pd.DataFrame({"variable": names, **columns})


def _moments(
    frame: pl.DataFrame, names: list[str], weights: str | None, argument: str, table: str, as_r: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The weighted means, and their variances; with `as_r`, the variances of single values instead."""
    require_columns(frame, names, "varlist", table)
    named = [] if weights is None else [weights]
    require_columns(frame, named, argument, table)
    frame = complete_rows(frame, [*names, *named], missing="drop", table=table)
    factors = [name for name in names if isinstance(frame[name].dtype, pl.Enum)]
    frame = frame.with_columns(frame[name].to_physical().cast(pl.Float64) + 1 for name in factors)
    x = np.column_stack([numeric_column(frame, name, "varlist", table=table) for name in names])
    w = np.ones(len(x))
    if weights is not None:
        w = numeric_column(frame, weights, argument, table=table, sign="non-negative")
    count = np.count_nonzero(w)
    if count < 2:
        raise InputError(f"{table} needs at least 2 complete rows with a positive weight, but has {count}.")
    share = w / w.sum()
    mean = share @ x
    spread = share @ (x - x.mean(axis=0)) ** 2 if as_r else share**2 @ (x - mean) ** 2
    return mean, count / (count - 1) * spread
