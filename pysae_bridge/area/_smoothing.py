"""Smoothing the variances of direct estimates before an area-level model takes them as known."""

from __future__ import annotations

import dataclasses

import numpy as np
import polars as pl

from pysae_bridge._crossing import Crossing, LabelColumns
from pysae_bridge._errors import DataWarning, EstimateWarning, InputError, choice, records_warnings, warn
from pysae_bridge._indicators import is_total
from pysae_bridge._record import ResultRecord
from pysae_bridge._results import Result, estimate_table
from pysae_bridge._tables import Table, as_frame, numeric_column, where
from pysae_bridge.area._pooling import pooled_variances
from pysae_bridge.area._table import limits_of, sample_sizes, sorted_by_label
from pysae_bridge.design._direct import DirectResult
from pysae_bridge.design._table import DesignResult, require_direct
from pysae_bridge.formula import INTERCEPT, Formula, check_rank, learn_coding, parse_formula, used_columns
from pysae_native.area.smoothing import fit_variance_function, sizes_too_alike
from pysae_native.rounding import zero_if_rounded

_LOG_SIZES = ("log(n)", "log(effective_n)")
_FAR_OUTSIDE = 10.0


@records_warnings
def smooth_variances(
    data: Table,
    *,
    formula: str = "~ log(n)",
    method: str = "regression",
    replace: str = "all",
    domain: LabelColumns | None = None,
    estimate: str | None = None,
    variance: str | None = None,
    sample_size: str | None = None,
    confidence: float = 0.95,
) -> Result:
    """Replace the noisy variances of direct estimates by a generalised variance function.

    The logarithm of the variance is regressed on `formula`, over the areas whose variance is positive, and
    the fit is scaled to keep their sum. Areas whose variance is 0 or missing get one too, unless they
    were wholly sampled. If the sample sizes are too alike to show the slope of `log(n)`, it is held at -1.

    Parameters
    ----------
    data
        A result of `direct`, whose indicators are smoothed one by one; or a table with a row per area.
    formula
        The right side of the regression. For a result it may use `n`, `estimate` and the columns of
        `.details`, such as `effective_n`. For a table it may use any column, and `n` for `sample_size`.
        Add `log(estimate)` if, and only if, the model will have `transform="log"`.
    method
        `"regression"` on `formula`, or `"pooled"`, which is recommended. That pools the variances within and
        between clusters over the areas and applies each area's own weights, so it also corrects the variances
        from one or two clusters, which are far too small. For a share, `.details` gains `pooled_size`, to
        pass as `Transform("arcsine", effective_size="pooled_size")`.
    replace
        `"all"` variances, or only the `"unusable"` ones, which are 0 or missing.
    domain, estimate, variance, sample_size
        For a table, the columns of labels, direct estimates, their variances and sample sizes.
        `domain` may cross several columns.
    confidence
        The level of the intervals.

    Returns
    -------
    Result
        The same estimates with the smoothed variances as `mse`, ready for `fay_herriot(direct=...)`.
        `.details` gains `raw_variance`, and `.facts` the fitted function.

    Examples
    --------
    >>> import pysae_bridge as sb
    >>> survey = sb.example_data().survey
    >>> direct = sb.direct("income", survey, domain="district", weights="weight")
    >>> smoothed = sb.smooth_variances(direct, formula="~ log(effective_n)")
    >>> smoothed.estimates["estimate"].equals(direct.estimates["estimate"])
    True
    """
    everywhere = choice("replace", replace, ("all", "unusable")) == "all"
    pooled = choice("method", method, ("regression", "pooled")) == "pooled"
    if pooled and formula != "~ log(n)":
        raise InputError("formula= applies to method='regression'. Leave one of them out.")
    columns = {"domain": domain, "estimate": estimate, "variance": variance, "sample_size": sample_size}
    if isinstance(data, Result):
        if given := [name for name, value in columns.items() if value is not None]:
            raise InputError(f"{given[0]}= names a column of a table, but data is a result. Leave it out.")
        direct = require_direct(data, "data", "Smooth the variances before any model uses them.")
        predictors = data.estimates.with_columns(data.details.get_columns())
    else:
        figures = [estimate, variance, sample_size]
        use = used_columns(domain, numbers=figures, formulas=formula)
        # The formula's n is the column of sample sizes, whatever its name.
        frame = as_frame(data, use=use and use.without_need_of("n"))
        direct, predictors = _from_table(frame, domain, estimate, variance, sample_size)
    if "n" not in predictors.columns and "n" in parse_formula(formula, response=False).covariate_columns:
        user = "method='pooled'" if pooled else f"formula={formula!r}"
        raise InputError(f"{user} uses the sample sizes. Name their column in sample_size=.")
    model = parse_formula(formula, predictors, response=False)
    if model.response is not None:
        raise InputError(f"formula={formula!r} must have no left side. Write it as in '~ log(n)'.")

    table = direct.estimates
    values, raw = table["estimate"].to_numpy(), table["mse"].to_numpy()
    if np.isnan(values).any():
        warn(
            f"There is no direct estimate in {where(np.isnan(values), table['domain'])}, which stay empty. "
            "`fay_herriot` takes them as unsampled.",
            EstimateWarning,
        )
    smoothed, limits = raw.copy(), np.empty((2, table.height))
    facts: dict[str, object] = {}
    sizes = np.full(table.height, np.nan)
    for indicator in table["indicator"].unique(maintain_order=True):
        mine = (table["indicator"] == indicator).to_numpy()
        limits[:, mine] = np.array(limits_of(direct, indicator))[:, None]
        sized = pooled or {*model.covariate_columns} & {"estimate", "size", "estimated_size"}
        if is_total(indicator) and not sized:
            warn(
                f"The variance of a total grows with its area's size, which formula={formula!r} ignores. "
                "Add log(estimated_size), or smooth the variances of means.",
                EstimateWarning,
            )
        rows = mine & ~np.isnan(values) & ~direct._exact
        labels = table["domain"].filter(rows)
        variances = zero_if_rounded(raw[rows], values[rows])
        if pooled:
            found, sizes[rows], account = pooled_variances(direct, rows, variances, indicator)
            found = found if everywhere else np.where(variances > 0, variances, found)
        else:
            found, account = _smooth(model, predictors.filter(rows), variances, labels, indicator, everywhere)
        smoothed[rows], facts[f"variance function of {indicator}"] = found, account
    estimates = estimate_table(
        table["domain"],
        table["indicator"].to_list(),
        values,
        smoothed,
        table["n"].to_numpy(),
        table["in_sample"].to_numpy(),
        confidence=confidence,
        limits=(limits[0], limits[1]),
        explained=True,
    )
    facts |= {"variances replaced": replace.lower(), "intervals": "normal", "confidence": confidence}
    added = [table["mse"].alias("raw_variance")]
    if np.isfinite(sizes).any():
        added.append(pl.Series("pooled_size", sizes, nan_to_null=True))
    return dataclasses.replace(
        direct,
        title="Direct estimates with smoothed variances",
        facts={**direct.facts, **facts},
        estimates=table.with_columns(estimates.get_columns()),
        details=pl.DataFrame([*direct.details.drop("raw_variance", "pooled_size", strict=False), *added]),
        _record=dataclasses.replace(
            direct._record,
            confidence=confidence,
            pooled_variances=everywhere and (estimate or "estimate") not in model.covariate_columns,
        ),
    )


def _smooth(
    model: Formula, frame: pl.DataFrame, raw: np.ndarray, labels: pl.Series, indicator: str, everywhere: bool
) -> tuple[np.ndarray, str]:
    usable = raw > 0
    if not usable.any():
        raise InputError(
            f"No area has a positive variance of '{indicator}', so there is nothing to smooth from. Estimate "
            "the variances first, or leave that indicator out."
        )
    coding = learn_coding(model, frame.filter(usable), areas=labels.filter(usable))
    design = coding.matrix(frame, areas=labels)
    sizes = [j for j, name in enumerate(coding.names) if name in _LOG_SIZES and model.intercept]
    held = next((j for j in sizes if sizes_too_alike(raw, design, usable, j)), None)
    free = [j for j in range(design.shape[1]) if j != held]
    rows = f"areas with a positive variance of '{indicator}'"
    check_rank(design[usable][:, free], [coding.names[j] for j in free], rows=rows)
    fit = fit_variance_function(raw, design, usable, held)
    known = fit.smoothed[usable]
    far = (fit.smoothed > _FAR_OUTSIDE * known.max()) | (fit.smoothed < known.min() / _FAR_OUTSIDE)
    if far.any():
        warn(
            f"The variance function of '{indicator}' is extrapolated more than tenfold beyond its fitted "
            f"values in {where(far, labels)}. Check these areas, or use a simpler formula.",
            DataWarning,
        )
    terms = " ".join(
        f"{value:+.4g}" + f" {name}" * (name != INTERCEPT)
        for name, value in zip(coding.names, fit.coefficients, strict=True)
    )
    account = (
        f"{fit.correction:.4g} exp({terms.lstrip('+')}), from {usable.sum():,} of {usable.size:,} areas, "
        f"R-squared {fit.r_squared:.2f}"
    )
    if held is not None:
        account += f"; the slope of {coding.names[held]} is held at -1, as the sample sizes hardly differ"
    return fit.smoothed if everywhere else np.where(usable, raw, fit.smoothed), account


def _from_table(
    frame: pl.DataFrame,
    domain: LabelColumns | None,
    estimate: str | None,
    variance: str | None,
    sample_size: str | None,
) -> tuple[DesignResult, pl.DataFrame]:
    if domain is None or estimate is None or variance is None:
        raise InputError(
            "For a table, name its columns in domain=, estimate= and variance=. A result of direct() needs "
            "none."
        )
    crossing = Crossing.of(domain)
    frame = sorted_by_label(crossing.labelled(frame), crossing, None, "error")
    labels = frame[crossing.column]
    values = numeric_column(frame, estimate, "estimate", areas=labels, allow_missing=True)
    raw = numeric_column(frame, variance, "variance", areas=labels, allow_missing=True, sign="non-negative")
    sampled = ~np.isnan(values)
    n = sample_sizes(frame, sample_size, sampled, labels)
    table = estimate_table(labels, "mean", values, np.where(sampled, raw, np.nan), n, sampled, explained=True)
    direct = DirectResult(
        title="",
        estimates=crossing.spelt_out(table, frame),
        outcome=estimate,
        domain=crossing.column,
        _record=ResultRecord(kind="tabulated", domain=crossing.columns, outcome=estimate),
    )
    if n is not None and "n" in frame.columns and sample_size != "n":
        warn(
            "data has a column 'n', so `n` in the formula is that column and not "
            f"sample_size='{sample_size}'. Write {sample_size} in the formula to use the sample sizes.",
            DataWarning,
        )
    return direct, frame if n is None or "n" in frame.columns else frame.with_columns(table["n"])
