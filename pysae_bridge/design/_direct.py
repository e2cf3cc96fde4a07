"""Direct estimates: each domain from its own sample."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from pysae_bridge._errors import InputError, choice, did_you_mean, listing, records_warnings
from pysae_bridge._indicators import (
    IndicatorsLike,
    MedianShare,
    needs_threshold,
    read_indicators,
    read_threshold,
)
from pysae_bridge._labels import index_labels, label_text
from pysae_bridge._record import ResultRecord, domain_columns
from pysae_bridge._tables import Table, as_frame, numeric_column, require_columns
from pysae_bridge.design._calibrate import Calibration
from pysae_bridge.design._design import Stages, stage_columns
from pysae_bridge.design._population import read_population
from pysae_bridge.design._survey import DesignSurvey, read_survey
from pysae_bridge.design._table import (
    INTERVALS,
    DesignResult,
    IndicatorRows,
    outcome_limits,
    tabulate,
    warn_of_gaps,
    warn_of_range,
    warn_of_scale,
)
from pysae_native.design.direct import DomainEstimate, hajek_mean, horvitz_thompson_total
from pysae_native.indicators.definitions import NAMES, Indicator

_SUMS = ("mean", "total", "proportion")
_MOST_CATEGORIES = 200


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class DirectResult(DesignResult):
    """Direct estimates, whose `mse` is the design variance.

    Attributes
    ----------
    details
        `estimated_size` (the sum of the weights), `size` (if known), `effective_n` (Kish's),
        `degrees_of_freedom` and `complete` (the whole domain was sampled).
    """


@records_warnings
def direct(
    y: str,
    data: Table,
    *,
    domain: str | None = None,
    weights: str | Calibration | None = None,
    strata: str | None = None,
    cluster: Stages = None,
    fpc: Stages = None,
    single_cluster: str = "error",
    indicators: IndicatorsLike = "mean",
    threshold: float | str | MedianShare | None = None,
    method: str = "hajek",
    population: Table | None = None,
    size: str | None = None,
    mse: str = "analytic",
    replicates: int = 200,
    seed: int | None = None,
    intervals: str = "normal",
    confidence: float = 0.95,
    missing: str = "error",
) -> DirectResult:
    """Estimate each domain from its own sample, with variances under the whole sampling design.

    Parameters
    ----------
    y
        The outcome's column.
    data
        The whole sample, one row per unit. Do not filter it: make the part of interest a domain.
    domain
        The column of domain labels. By default there is one domain, "all".
    weights
        The column of weights, or the result of `calibrate`. By default they follow from `fpc`, or are equal.
    strata, cluster
        The columns of strata and of first-stage clusters; `cluster` may list one column for each stage.
    fpc
        The column with each stratum's number of clusters (or units) in the population, or its sampling
        fraction; or a list of these, stage by stage. Without it, sampling counts as with replacement.
    single_cluster
        What to do with a stratum that has one cluster: "error", "adjust" (measure its deviation from zero,
        which is conservative), "average" (give it the other strata's mean variance) or "certainty".
    indicators
        One or several of "mean", "total", "proportion" (of a 0/1 outcome, or of each category of any
        other), "head_count", "poverty_gap", "poverty_severity", "gini", "quintile_share", "quantile_10",
        "quantile_25", "median", "quantile_75", "quantile_90", "theil", "mean_log_deviation"; "all" for the
        mean and the last twelve; or `{"name": function}` with `function(y, weights[, threshold])`.
    threshold
        The poverty line: a number, a column, or `MedianShare(0.6)`, the default, whose own sampling error
        enters the variances.
    method
        "hajek" divides by the sum of the weights; a total is that mean times the domain's size if
        `population` gives it, and otherwise the weighted sum. "horvitz_thompson" always takes the weighted
        sum, and divides it by the known size for a mean or proportion.
    population, size
        A table with a row for each domain and its column of sizes, or the population's units. Its unsampled
        domains get a row with no estimate.
    mse
        "analytic" (linearised) or "bootstrap", for poverty and inequality indicators. Functions always
        take the bootstrap; means, totals and proportions never do.
    replicates, seed
        For the bootstrap; `replicates=0` skips it.
    intervals, confidence
        "normal", or "t" on each domain's degrees of freedom, which covers better where it has few clusters.
    missing
        "error", or "drop": a row that lacks its outcome or domain then stays in the design, in no domain.

    Examples
    --------
    >>> import pysae_bridge as sb
    >>> survey = sb.example_data().survey
    >>> result = sb.direct(
    ...     "income", survey, domain="region", weights="weight", strata="district", cluster="village"
    ... )
    >>> result.estimates["domain"].to_list(), result.estimates["n"].sum() == survey.height
    (['Centre', 'East', 'West'], True)
    """
    method = choice("method", method, ("hajek", "horvitz_thompson"))
    mse = choice("mse", mse, ("analytic", "bootstrap"))
    intervals = choice("intervals", intervals, INTERVALS)
    wanted = _read(indicators)
    others = [indicator for indicator in wanted if not indicator.among(_SUMS)]
    line = read_threshold(threshold) if needs_threshold(others) or threshold is not None else None
    frame = as_frame(data)
    require_columns(frame, [y], "y")
    line_columns = [line] if isinstance(line, str) else []
    require_columns(frame, line_columns, "threshold")
    known = read_population(population, domain, size)
    if known is not None:
        known.require_distinct([], by_domain=domain is not None)
    _require_means(
        wanted, method, weighted=weights is not None or bool(stage_columns(fpc)), sized=known is not None
    )
    survey = read_survey(
        frame,
        [y, *line_columns],
        domain=domain,
        weights=weights,
        strata=strata,
        cluster=cluster,
        fpc=fpc,
        single_cluster=single_cluster,
        missing=missing,
        population=known,
    )

    if method == "horvitz_thompson" and known is not None:
        warn_of_scale(survey.domains.estimated_size, known.size)
    facts: dict[str, Any] = {"outcome": y, "method": method, "intervals": intervals, "confidence": confidence}
    facts |= survey.facts
    found: dict[str, IndicatorRows] = {}
    skipped: list[str] = []
    if others:
        from pysae_bridge.design._direct_indicators import indicator_rows

        found, more, skipped = indicator_rows(
            survey, y, others, line, mse=mse, replicates=replicates, seed=seed
        )
        facts |= more
    rows: dict[str, IndicatorRows] = {}
    for indicator in wanted:
        if not indicator.among(_SUMS):
            rows[indicator.name] = found[indicator.name]
            continue
        for name, values in _outcomes(survey, y, indicator.name).items():
            value = _sum(survey, survey.padded(values), indicator.name == "total", method)
            rows[name] = IndicatorRows(value, outcome_limits(values, indicator.name))
    warn_of_gaps(survey, {name: part.value for name, part in rows.items()}, without_variance=skipped)
    warn_of_range(survey, rows)
    estimates, details = tabulate(survey, rows, confidence, intervals)
    return DirectResult(
        title="Direct estimates",
        facts=facts,
        estimates=estimates,
        details=details,
        outcome=y,
        domain=domain,
        _values=tuple(part.value for part in rows.values()),
        _record=ResultRecord(
            kind="direct",
            domain=domain_columns(domain),
            outcome=y,
            limits={name: part.limits for name, part in rows.items()},
            confidence=confidence,
            threshold=None if isinstance(used := facts.get("threshold"), str) else used,
        ),
    )


def _read(indicators: IndicatorsLike) -> list[Indicator]:
    """The common indicators, and the two that only a direct estimate has."""
    single = isinstance(indicators, str | Mapping) or not isinstance(indicators, Iterable)
    items: Any = [indicators] if single else indicators
    wanted: list[Indicator] = []
    for item in items:
        if isinstance(item, str) and item not in (known := [*_SUMS, *NAMES, "all"]):
            raise InputError(
                f"indicators has {item!r}, which is not one of {listing(known, len(known))}."
                f"{did_you_mean(item, known)}"
            )
        wanted += [Indicator(item)] if isinstance(item, str) and item in _SUMS else read_indicators(item)
    names = [indicator.name for indicator in wanted]
    if not names or len(set(names)) < len(names):
        raise InputError(f"indicators must name at least one indicator, and none twice, but has {names}.")
    return wanted


def _require_means(wanted: list[Indicator], method: str, *, weighted: bool, sized: bool) -> None:
    """Refuse what cannot be estimated with what is known of the weights and the sizes."""
    totals = [indicator.among(("total",)) for indicator in wanted]
    if method == "horvitz_thompson":
        if others := [indicator.name for indicator in wanted if not indicator.among(_SUMS)]:
            raise InputError(f"method='horvitz_thompson' does not apply to {listing(others)}. Use 'hajek'.")
        if not sized and not all(totals):
            raise InputError(
                "A Horvitz-Thompson mean divides by each domain's known size. Pass population= and size=, "
                "or use method='hajek'."
            )
    if not weighted and (method == "horvitz_thompson" or (any(totals) and not sized)):
        raise InputError("A weighted sum needs the design's weights. Pass weights= or fpc=.")


def _outcomes(survey: DesignSurvey, y: str, indicator: str) -> dict[str, np.ndarray]:
    """The values to be summed, by the name of their row: the outcome, or each of its categories."""
    values = survey.frame[y]
    if indicator != "proportion":
        return {indicator: numeric_column(survey.frame, y, "y", areas=survey.areas)}
    if values.dtype == pl.Boolean or (values.dtype.is_numeric() and ((values == 0) | (values == 1)).all()):
        return {indicator: values.cast(pl.Float64).to_numpy()}
    index = index_labels(values)
    if len(index) > _MOST_CATEGORIES:
        raise InputError(
            f"y='{y}' has {len(index):,} different values; the limit for proportions is {_MOST_CATEGORIES}. "
            "Group them, or ask for 'head_count' with a threshold."
        )
    return {
        f"proportion:{level}": 1.0 * (index.codes == j) for j, level in enumerate(label_text(index.labels))
    }


def _sum(survey: DesignSurvey, y: np.ndarray, total: bool, method: str) -> DomainEstimate:
    size = survey.size
    if size is None:
        return (horvitz_thompson_total if total else hajek_mean)(survey.domains, y)
    if method == "hajek":
        mean = hajek_mean(survey.domains, y)
        return mean.times(size) if total else mean
    weighted_sum = horvitz_thompson_total(survey.domains, y)
    return weighted_sum if total else weighted_sum.times(1 / size)
