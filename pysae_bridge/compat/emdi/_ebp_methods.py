"""What emdi's `ebp` and `direct` share: their table of indicators, `estimators` and `summary`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pysae_bridge._errors import EstimateWarning, InputError, did_you_mean, listing, warn
from pysae_bridge._indicators import user_indicator
from pysae_bridge.compat._differences import follows_r, meets
from pysae_bridge.compat._runtime import RList
from pysae_bridge.compat.emdi._estimates_table import EstimatesTable
from pysae_native.area.diagnostics import normality_test, shape_moments
from pysae_native.indicators.definitions import Indicator

#: R's name of each of its ten indicators, and ours.
COLUMNS = {
    "Mean": "mean",
    "Head_Count": "head_count",
    "Poverty_Gap": "poverty_gap",
    "Gini": "gini",
    "Quintile_Share": "quintile_share",
    "Quantile_10": "quantile_10",
    "Quantile_25": "quantile_25",
    "Median": "median",
    "Quantile_75": "quantile_75",
    "Quantile_90": "quantile_90",
}
#: povmap's `ebp` has one more.
POVMAP_COLUMNS = dict(list(COLUMNS.items())[:3]) | {"Poverty_Severity": "poverty_severity"} | COLUMNS
_GROUPS = {
    "quantiles": ["Quantile_10", "Quantile_25", "Median", "Quantile_75", "Quantile_90"],
    "poverty": ["Head_Count", "Poverty_Gap"],
    "inequality": ["Gini", "Quintile_Share"],
}
_SIZE_COLUMNS = ["Min.", "1st Qu.", "Median", "Mean", "3rd Qu.", "Max."]


def emdi_indicators(
    custom: Any, weights_keyword: str, standard: Mapping[str, str] = COLUMNS
) -> dict[str, Indicator]:
    """R's own indicators and then those of `custom_indicator`, by the name of their column."""
    custom = {} if custom is None else custom
    if not isinstance(custom, Mapping) or any(name in (*standard, "Domain") for name in custom):
        raise InputError("custom_indicator must map new names to functions, as {'my_max': lambda y: max(y)}.")
    own = {
        str(name): user_indicator(str(name), item, weights_keyword=weights_keyword)
        for name, item in custom.items()
    }
    return {column: Indicator(name) for column, name in standard.items()} | own


def indicator_table(labels: list[str], names: Sequence[str], values: np.ndarray) -> pd.DataFrame:
    """R's `ind` or `MSE`, from values (n_domains, n_indicators)."""
    return pd.DataFrame({"Domain": pd.Categorical(labels, labels), **dict(zip(names, values.T, strict=True))})


def warn_of_cells(problem: str, cells: np.ndarray, names: Sequence[str], labels: list[str]) -> None:
    """Warn of the indicators and domains that a mask (n_domains, n_indicators) marks."""
    if cells.any():
        columns, domains = np.array(names)[cells.any(axis=0)], np.array(labels)[cells.any(axis=1)]
        warn(f"{problem} {listing(columns, 3)} in the domains {listing(domains)}.", EstimateWarning)


def estimators(object: RList, indicator: Any = "all", MSE: bool = False, CV: bool = False) -> RList:
    """The chosen columns of a result of `ebp` or `direct`."""
    table, errors = object["ind"], object["MSE"]
    if (MSE or CV) and errors is None:
        raise InputError("This result has no MSE. Compute it with MSE=True in ebp, or var=True in direct.")
    known = list(table.columns[1:])
    from_povmap = "model_par" in object
    standard = [*POVMAP_COLUMNS, "Mean_bench", "Head_Count_bench"] if from_povmap else COLUMNS
    groups = {**_GROUPS, "custom": [name for name in known if name not in standard], "all": known}
    groups |= {name.capitalize(): members for name, members in groups.items()}
    asked = [indicator] if np.ndim(indicator) == 0 else list(indicator)
    if from_povmap and ("custom" in asked or "Custom" in asked):
        meets("povmap-Q16")
    for name in asked or [None]:
        if not isinstance(name, str) or not (name in known or groups.get(name)):
            options = [*known, *(group for group, members in groups.items() if members and group.islower())]
            raise InputError(
                f"indicator has {name!r}, which is not one of "
                f"{listing(options, len(options))}.{did_you_mean(name, options)}"
            )
    grouped = [
        member for group in groups for member in groups[group] if group in asked and group not in known
    ]
    chosen = list(dict.fromkeys([*(name for name in asked if name in known), *grouped]))
    if (MSE or CV) and (
        (len(asked) > 1 and asked[0].lower() in _GROUPS) or any(" " in name for name in chosen)
    ):
        meets("emdi-ebp-Q17")

    columns = {"Domain": table["Domain"]}
    for name in filter(chosen.__contains__, known):
        columns[name] = table[name]
        if MSE:
            columns[f"{name}_MSE"] = errors[name]
        if CV:
            columns[f"{name}_CV"] = np.sqrt(errors[name]) / table[name]
    title = "All indicators" if {"all", "All"} & set(asked) else ", ".join(chosen)
    return EstimatesTable.of(columns, title)


def summary(object: RList) -> RList:
    """Sizes of a result of `ebp` or `direct`, and for `ebp` the diagnostics of its unweighted model."""
    framework, kind = object["framework"], object.r_class[0]
    sizes = {"Sample_domains": pd.Series(framework["smp_domains_vec"]).value_counts(sort=False)}
    if kind == "ebp":
        sizes["Population_domains"] = pd.Series(framework["pop_domains_vec"]).value_counts(sort=False)
    spreads = [
        np.insert(np.quantile(counts, [0, 0.25, 0.5, 0.75, 1]), 3, counts.mean()) for counts in sizes.values()
    ]
    entries = {
        "out_of_smp": framework.get("N_dom_unobs"),
        "in_smp": framework["N_dom_smp"],
        "size_smp": framework["N_smp"],
        "size_pop": framework.get("N_pop"),
        "size_dom": pd.DataFrame(spreads, list(sizes), _SIZE_COLUMNS),
        "smp_size_tab": None if kind == "ebp" else sizes["Sample_domains"],
    }
    model = (
        _model_summary(object)
        if kind == "ebp"
        else dict.fromkeys(["transform", "normality", "icc", "coeff_determ", "model"])
    )
    return RList({**entries, **model, "call": object["call"]}, r_class=(f"summary.{kind}", "emdi"))


def _model_summary(result: RList) -> dict[str, Any]:
    fitted = result._hidden
    parameters, found = fitted.parameters, result["transform_param"]
    synthetic = fitted.sample.design @ parameters.coefficients
    errors = fitted.transformed - synthetic if follows_r("emdi-ebp-Q15") else fitted.residuals
    errors, rows = errors / np.sqrt(fitted.sample.factors), {}
    for name, values in {"Error": errors, "Random_effect": parameters.area_effect}.items():
        test = normality_test(values if values.size > 3 else values[:0])
        if test.p_value is None:
            warn(
                f"The Shapiro-Wilk test of '{name}' needs 4 to 4,999 values that differ, so it is missing.",
                EstimateWarning,
            )
        rows[name] = [*shape_moments(values), test.value, np.nan if test.p_value is None else test.p_value]

    transform: dict[str, Any] = {"Transformation": result["transformation"]}
    if found["optimal_lambda"] is not None:
        transform |= {"Method": result["method"], "Optimal_lambda": found["optimal_lambda"]}
    if found["shift_par"] is not None:
        transform["Shift_parameter"] = round(found["shift_par"], 3)
    elif result["transformation"] in ("arcsin", "ordernorm"):
        transform["Shift_parameter"] = 0.0
    explained, area, unit = synthetic.var(ddof=1), parameters.area_variance, parameters.unit_variance
    shares = {"Marginal_R2": explained, "Conditional_R2": explained + area}
    return {
        "transform": pd.DataFrame(transform, [""]) if len(transform) > 1 else None,
        "normality": pd.DataFrame.from_dict(
            rows, "index", columns=["Skewness", "Kurtosis", "Shapiro_W", "Shapiro_p"]
        ),
        "icc": area / (area + unit),
        "coeff_determ": pd.DataFrame(shares, [""]) / (explained + area + unit),
    }
