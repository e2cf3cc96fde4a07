"""povmap's tables about the estimates: the poorest domains, CVs beside direct ones, and descriptives."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import polars as pl

from pysae_bridge._errors import InputError, choice, listing, number, switch, whole_number
from pysae_bridge._labels import collation_key, find_labels, label_column, label_text, match_labels, r_levels
from pysae_bridge._tables import as_frame, as_series, numeric_column
from pysae_bridge.compat._differences import follows_r, meets
from pysae_bridge.compat._printing import common_format
from pysae_bridge.compat._runtime import RList
from pysae_bridge.compat.emdi._generics import class_of
from pysae_bridge.compat.povmap._direct import direct as direct_estimates
from pysae_bridge.compat.povmap._ebp import PovmapResult
from pysae_bridge.formula._use import used_columns
from pysae_native.design.groups import group_sum


def ebp_report_byrank(
    model: RList,
    pop_data: Any,
    pop_domains: str,
    pop_weights: str | None = None,
    byrank_indicator: str = "count",
    number_to_list: int | None = None,
    head: bool = True,
    indicator: str = "Head_Count",
) -> pd.DataFrame:
    """The domains in descending order of poverty, as `povmap::ebp_report_byrank`.

    Parameters
    ----------
    model, pop_data, pop_domains, pop_weights
        A result of `ebp`, and the population with its columns of domains and weights.
    byrank_indicator
        "count" sorts by the number of poor, and any other word by the indicator.
    number_to_list, head
        How many rows to keep, from the top or else from the bottom.

    Returns
    -------
    pandas.DataFrame
        `domain, population`, the indicator, and `poor_count`, which is their product.

    Examples
    --------
    >>> import pysae_bridge as sb
    >>> from pysae_bridge import compat
    >>> country = sb.example_data()
    >>> fit = compat.emdi.ebp("income ~ age", country.census, "district", country.survey, "district", L=1)
    >>> compat.povmap.ebp_report_byrank(fit, country.census, "district", number_to_list=5).shape
    (5, 4)
    """
    class_of(model, "ebp_report_byrank", ("ebp",))
    labels = _in_collation_order(model["ind"]["Domain"])
    estimate = _figures(model, "ind", indicator, labels, "model")
    census = as_frame(pop_data, "pop_data", use=used_columns(pop_domains, numbers=pop_weights))
    size = _totals(census, pop_domains, _weights(census, pop_weights, "pop_data"), labels, "pop_data")
    table = pd.DataFrame(
        {"domain": labels.to_list(), "population": size, indicator: estimate, "poor_count": size * estimate}
    )
    key = "poor_count" if byrank_indicator == "count" else indicator
    table = table.sort_values(key, ascending=False, kind="stable", ignore_index=True)
    if number_to_list is None:
        return table
    count = whole_number("number_to_list", number_to_list, at_least=1)
    return table.head(count) if switch("head", head) else table.tail(count)


def ebp_compute_cv(
    model: RList,
    calibvar: str | None = None,
    boot_type: str = "calibrate",
    designvar: str | None = None,
    threshold: float | None = None,
    B: int | None = None,
) -> pd.DataFrame:
    """The CVs of the head count, from the model and from the survey alone, as `povmap::ebp_compute_cv`.

    Parameters
    ----------
    model
        A result of `povmap.ebp` with an MSE.
    calibvar, boot_type
        A column of the model's sample, to whose categories a bootstrap of this type is calibrated.
    designvar
        A column of the model's sample with the strata of `DesignEffect_CV`.
    threshold
        The poverty line. As in R, the default is 60% of the sample's median, whatever the model used.
    B
        The number of replicates; by default the model's.

    Returns
    -------
    pandas.DataFrame
        For each sampled domain, `Direct_Head_Count, EBP_Head_Count, HT_Head_Count_CV, CB_Head_Count_CV`
        (with `calibvar`), `DesignEffect_CV` and `EBP_Head_Count_CV`.

    Examples
    --------
    >>> import pysae_bridge as sb
    >>> from pysae_bridge import compat
    >>> country = sb.example_data()
    >>> tables = (country.census, "region", country.survey, "region")
    >>> options = {"L": 1, "B": 3, "MSE": True, "transformation": "log", "weights": "weight"}
    >>> with compat.corrected():
    ...     compat.povmap.ebp_compute_cv(compat.povmap.ebp("income ~ age", *tables, **options)).shape
    (3, 6)
    """
    if not isinstance(model, PovmapResult):
        raise InputError("ebp_compute_cv needs a result of povmap's ebp as model.")
    survey, y = as_frame(model["framework"]["smp_data"]), model._hidden.response
    common: dict[str, Any] = {
        "y": _response_name(model),
        "smp_data": survey,
        "smp_domains": model["framework"]["smp_domains"],
        "weights": model.weights_column,
        "threshold": _line(threshold, y),
        "var": True,
        "B": model.replicates if B is None else B,
    }
    variants: dict[str, dict[str, Any]] = {"HT_Head_Count_CV": {"HT": True}}
    choice("boot_type", boot_type, ("naive", "calibrate"))
    if calibvar is not None:
        category = label_column(survey, calibvar, "calibvar", "the model's sample")
        variants["CB_Head_Count_CV"] = {"boot_type": boot_type, "X_calib": category.to_dummies().to_numpy()}
    strata = None if designvar is None else label_column(survey, designvar, "designvar", "the model's sample")
    variants["DesignEffect_CV"] = {} if strata is None or follows_r("povmap-Q14") else {"design": designvar}

    labels = _sampled_domains(model)
    modelled = _cv(model, "Head_Count", labels, "model")
    results = {name: direct_estimates(**common, **options) for name, options in variants.items()}
    columns = {
        "Domain": pd.Categorical(labels.to_list(), labels.to_list()),
        "Direct_Head_Count": _figures(results["HT_Head_Count_CV"], "ind", "Head_Count", labels, "direct"),
        "EBP_Head_Count": _figures(model, "ind", "Head_Count", labels, "model"),
        **{name: _cv(result, "Head_Count", labels, "direct") for name, result in results.items()},
        "EBP_Head_Count_CV": modelled,
    }
    return pd.DataFrame(columns)


def ebp_reportdescriptives(
    model: RList,
    direct: RList,
    pop_data: Any,
    pop_domains: str,
    smp_data: Any,
    threshold: float | None = None,
    weights: str | None = None,
    pop_weights: str | None = None,
    CV_level: str | None = None,
    indicator: str = "Head_Count",
) -> RList:
    """Mean CVs by region, counts of units and areas, and national rates, as `povmap::ebp_reportdescriptives`.

    Parameters
    ----------
    model, direct
        Results of `ebp` and of `direct`, each with its MSE.
    pop_data, pop_domains, smp_data, weights, pop_weights
        The two tables and their columns, as given to `ebp`.
    threshold
        The poverty line. As in R, the default is 60% of the sample's median, whatever the model used.
    CV_level
        The column of regions, in both tables.

    Returns
    -------
    RList
        The tables `cv_table`, `basicinfo_df` and `poverty_df`. As in R, the last holds text.

    Examples
    --------
    >>> import pysae_bridge as sb
    >>> from pysae_bridge import compat
    >>> country = sb.example_data()
    >>> census, survey = country.census, country.survey
    >>> with compat.corrected():
    ...     fit = compat.povmap.ebp("income ~ age", census, "region", survey, "region", L=1, MSE=True, B=2)
    ...     alone = compat.povmap.direct("income", survey, "region", "weight", var=True, HT=True)
    ...     found = compat.povmap.ebp_reportdescriptives(
    ...         fit, alone, census, "region", survey, CV_level="region"
    ...     )
    >>> list(found)
    ['cv_table', 'basicinfo_df', 'poverty_df']
    """
    class_of(model, "ebp_reportdescriptives", ("ebp",))
    class_of(direct, "The argument direct", ("direct",))
    if CV_level is None:
        raise InputError("CV_level is required: name the column of regions.")
    smp_domains, y = model["framework"]["smp_domains"], model._hidden.response
    census = as_frame(pop_data, "pop_data", use=used_columns(pop_domains, CV_level, numbers=pop_weights))
    use = used_columns(smp_domains, CV_level, numbers=[weights, _response_name(model)])
    survey = as_frame(smp_data, "smp_data", use=use)
    if survey.height != y.size:
        raise InputError(
            f"smp_data has {survey.height:,} rows, but the model was fitted to {y.size:,}. Pass those rows."
        )
    survey_weights, census_weights = (
        _weights(survey, weights, "smp_data"),
        _weights(census, pop_weights, "pop_data"),
    )
    labels = _sampled_domains(model)
    survey_size = _totals(survey, smp_domains, survey_weights, labels, "smp_data")
    census_size = _totals(census, pop_domains, census_weights, labels, "pop_data")
    regions = [
        label_column(t, CV_level, "CV_level", n) for t, n in ((census, "pop_data"), (survey, "smp_data"))
    ]
    region = _region_of_domains(labels, census[pop_domains], regions[0])
    as_r = follows_r("povmap-Q13")

    estimate = _figures(model, "ind", indicator, labels, "model")
    model_cv = _cv(model, indicator, labels, "model")
    if as_r:
        model_cv = model_cv**2 * estimate  # the MSE over the estimate
    cvs = {
        "ebp_cv": (model_cv, census_size),
        "direct_cv": (_cv(direct, indicator, labels, "direct"), survey_size),
    }
    counts = {
        name: [table.height, level.n_unique(), table[domains].n_unique()]
        for name, table, level, domains in zip(
            ("census", "survey"), (census, survey), regions, (pop_domains, smp_domains), strict=True
        )
    }
    line = _line(threshold, y)
    if as_r:
        rates = np.average(estimate, weights=survey_size), np.average(y < line, weights=survey_weights)
    else:
        every = _in_collation_order(model["ind"]["Domain"])
        sizes = _totals(census, pop_domains, census_weights, every, "pop_data")
        # The model's copy of the response is in another order than the weights.
        response = numeric_column(survey, _response_name(model), "The response", table="smp_data")
        rates = (
            np.average(_figures(model, "ind", indicator, every, "model"), weights=sizes),
            np.average(response < line, weights=survey_weights),
        )
    poverty = {
        name: common_format([rate, line], always_fixed=True)
        for name, rate in zip(("model", "survey"), rates, strict=True)
    }
    units = ["Number of Units", "Number of Regions", "Number of Target Areas"]
    return RList(
        {
            "cv_table": _cv_table(region, cvs, as_r),
            "basicinfo_df": pd.DataFrame({"indicator": units, **counts}),
            "poverty_df": pd.DataFrame(
                {"indicator": ["National Poverty Rate", "National Poverty Line"], **poverty}
            ),
        }
    )


def _cv_table(region: pl.Series, cvs: dict[str, tuple[np.ndarray, np.ndarray]], as_r: bool) -> pd.DataFrame:
    """The weighted mean CV of each region's sampled domains. R's labels and divisors are out of line."""
    ordered = pl.Series(r_levels(region), dtype=pl.String)
    appearing = label_text(region).unique(maintain_order=True)
    code, columns = find_labels(region, ordered), {}
    for name, (cv, size) in cvs.items():
        known = ~np.isnan(cv)
        divisor = (
            np.bincount(code, size)[find_labels(ordered, appearing)]
            if as_r
            else np.bincount(code, size * known)
        )
        with np.errstate(invalid="ignore"):
            columns[name] = np.bincount(code, np.where(known, cv * size, 0)) / divisor
    return pd.DataFrame(
        {"indicator": [f"CV for Area: {label}" for label in (appearing if as_r else ordered)], **columns}
    )


def _region_of_domains(labels: pl.Series, domains: pl.Series, regions: pl.Series) -> pl.Series:
    pairs = pl.DataFrame({"domain": domains, "region": regions}).unique(maintain_order=True)
    if (split := pairs["domain"].is_duplicated()).any():
        raise InputError(
            f"The domains {listing(pairs['domain'].filter(split))} lie in several regions of "
            f"'{regions.name}'. Give as CV_level regions that hold whole domains."
        )
    return pairs["region"].gather(find_labels(labels, pairs["domain"]))


def _response_name(model: RList) -> str:
    return str(model["fixed"]).partition("~")[0].strip().strip("`")


def _sampled_domains(model: RList) -> pl.Series:
    return _in_collation_order(model["framework"]["smp_domains_vec"].categories)


def _in_collation_order(domains: pd.Series | pd.Index) -> pl.Series:
    return pl.Series("Domain", sorted(label_text(as_series(domains, "Domain")), key=collation_key))


def _figures(result: RList, key: str, indicator: str, labels: pl.Series, argument: str) -> np.ndarray:
    """One column of `ind` or `MSE`, for these domains."""
    table = result[key]
    if table is None:
        raise InputError(f"{argument} has no MSE. Compute it with MSE=True in ebp, or var=True in direct.")
    name = choice("indicator", indicator, list(table.columns[1:]))
    remedy = "Use results for the model's own domains, without aggregate_to."
    domains = as_series(table["Domain"], "Domain")
    rows = match_labels(labels, domains, source="the sample", target=argument, remedy=remedy)
    return table[name].to_numpy(float)[rows]


def _cv(result: RList, indicator: str, labels: pl.Series, argument: str) -> np.ndarray:
    estimate, mse = (_figures(result, key, indicator, labels, argument) for key in ("ind", "MSE"))
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.sqrt(mse) / estimate


def _weights(frame: pl.DataFrame, name: str | None, table: str) -> np.ndarray:
    if name is None:
        meets("povmap-Q17")
        return np.ones(frame.height)
    argument = "pop_weights" if table == "pop_data" else "weights"
    return numeric_column(frame, name, argument, table=table, sign="non-negative")


def _totals(
    frame: pl.DataFrame, domains: str, weights: np.ndarray, labels: pl.Series, table: str
) -> np.ndarray:
    """The sum of the weights in each of these domains."""
    column = label_column(frame, domains, "The column of domains", table)
    match_labels(labels, column.unique(), source="model", target=table, remedy="Pass the model's own table.")
    return group_sum(weights, find_labels(column, labels), len(labels))


def _line(threshold: float | None, y: np.ndarray) -> float:
    return 0.6 * float(np.median(y)) if threshold is None else number("threshold", threshold)
