"""The indicators of `direct` that are sums: means, totals, ratios, and shares and counts of categories."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import polars as pl

from pysae_bridge._errors import EstimateWarning, InputError, did_you_mean, listing, warn
from pysae_bridge._indicators import IndicatorsLike, indicator_items, read_indicators
from pysae_bridge._labels import index_labels, label_text
from pysae_bridge._tables import numeric_column
from pysae_bridge.design._survey import DesignSurvey
from pysae_bridge.design._table import IndicatorRows, areas_named, outcome_limits
from pysae_native.design.direct import DomainEstimate, hajek_mean, horvitz_thompson_total, ratio_of_totals
from pysae_native.design.intervals import korn_graubard
from pysae_native.design.quantiles import quantile_level
from pysae_native.indicators.definitions import NAMES, Indicator

SUMS = ("mean", "total", "proportion", "count", "ratio")
TOTALS = ("total", "count")
_MOST_CATEGORIES = 200


def read_direct_indicators(indicators: IndicatorsLike, *, ratio: bool) -> list[Indicator]:
    """The common indicators and a direct estimate's own. With a denominator, a mean becomes a `ratio`."""
    wanted: list[Indicator] = []
    for item in indicator_items(indicators):
        if isinstance(item, str) and quantile_level(Indicator(item)) is not None:
            wanted.append(Indicator(item))
            continue
        if isinstance(item, str) and item not in (known := [*SUMS, *NAMES, "all"]):
            raise InputError(
                f"indicators has {item!r}, which is not one of {listing(known, len(known))}."
                f"{did_you_mean(item, known)} Any other quantile is named by its percentage, as "
                "'quantile_2.5'."
            )
        wanted += [Indicator(item)] if isinstance(item, str) and item in SUMS else read_indicators(item)
    if ratio:
        wanted = [Indicator("ratio") if item.among(("mean", "proportion")) else item for item in wanted]
    ratios = any(item.among(("ratio",)) for item in wanted)
    if ratios != ratio or (ratio and not all(item.among(("ratio", *TOTALS)) for item in wanted)):
        raise InputError(
            "denominator= goes with the indicator 'ratio', beside which only 'total' and 'count' can be "
            "asked for. Give both or neither, and estimate other indicators in another call."
        )
    names = [indicator.name for indicator in wanted]
    if not names or len(set(names)) < len(names):
        raise InputError(f"indicators must name at least one indicator, and none twice, but has {names}.")
    return wanted


def require_means(wanted: list[Indicator], method: str, *, weighted: bool, sized: bool) -> None:
    """Refuse what cannot be estimated with what is known of the weights and the sizes."""
    totals = [indicator.among(TOTALS) for indicator in wanted]
    if method == "horvitz_thompson":
        if others := [indicator.name for indicator in wanted if not indicator.among(SUMS[:-1])]:
            raise InputError(f"method='horvitz_thompson' does not apply to {listing(others)}. Use 'hajek'.")
        if not sized and not all(totals):
            raise InputError(
                "A Horvitz-Thompson mean divides by each domain's known size. Pass population= and size=, "
                "or use method='hajek'."
            )
    if not weighted and (method == "horvitz_thompson" or (any(totals) and not sized)):
        raise InputError("A weighted sum needs the design's weights. Pass weights= or fpc=.")


def sum_rows(
    survey: DesignSurvey, outcome: str, indicator: str, name: str, method: str, denominator: str | None
) -> dict[str, IndicatorRows]:
    """The rows of one indicator, by their names: `name`, or one for each category of the outcome."""
    below, details = None, None
    if denominator is not None:
        below = survey.padded(numeric_column(survey.frame, denominator, "denominator", areas=survey.areas))
        details = {"denominator": survey.domains.sum(survey.domains.design.weights * below)}
    rows = {}
    for category, values in _outcomes(survey, outcome, indicator):
        y, total = survey.padded(values), indicator in TOTALS
        if indicator == "ratio":
            assert below is not None
            rows[name] = _ratio(survey, y, below, str(denominator), details)
        else:
            limits = outcome_limits(values, "total" if total else "mean")
            rows[name + category] = IndicatorRows(_sum(survey, y, total, method), limits, details)
    return rows


def _ratio(
    survey: DesignSurvey,
    y: np.ndarray,
    x: np.ndarray,
    denominator: str,
    details: dict[str, np.ndarray] | None,
) -> IndicatorRows:
    value = ratio_of_totals(survey.domains, y, x)
    if (empty := np.isnan(value.estimate) & (survey.domains.sample_size > 0)).any():
        found = f"denominator='{denominator}' adds up to 0 in {areas_named(survey.labels, empty)}"
        if np.isnan(value.estimate).all():
            raise InputError(f"{found}, so there is no ratio at all. Check that column, and where=.")
        warn(
            f"{found}, which have no ratio. Merge them with other areas, or leave them to a model.",
            EstimateWarning,
        )
    positive = y.min() >= 0 and x.min() >= 0
    share = positive and bool(np.isin(x, (0, 1)).all() and np.isin(y, (0, 1)).all() and (y <= x).all())
    return IndicatorRows(value, (0.0 if positive else -np.inf, 1.0 if share else np.inf), details)


def _outcomes(survey: DesignSurvey, y: str, indicator: str) -> Iterator[tuple[str, np.ndarray]]:
    """The values to be summed, with the end of their row's name: the outcome, or each of its categories."""
    values = survey.frame[y]
    if indicator not in ("proportion", "count"):
        yield "", numeric_column(survey.frame, y, "y", areas=survey.areas)
    elif values.dtype == pl.Boolean or (values.dtype.is_numeric() and ((values == 0) | (values == 1)).all()):
        yield "", values.cast(pl.Float64).to_numpy()
    else:
        index = index_labels(values)
        if len(index) > _MOST_CATEGORIES:
            raise InputError(
                f"y='{y}' has {len(index):,} different values; the limit for proportions is "
                f"{_MOST_CATEGORIES}. Group them, or ask for 'head_count' with a threshold."
            )
        yield from (
            (f":{level}", 1.0 * (index.codes == j)) for j, level in enumerate(label_text(index.labels))
        )


def _sum(survey: DesignSurvey, y: np.ndarray, total: bool, method: str) -> DomainEstimate:
    size = survey.size
    if size is None:
        return (horvitz_thompson_total if total else hajek_mean)(survey.domains, y)
    if method == "hajek":
        mean = hajek_mean(survey.domains, y)
        return mean.times(size) if total else mean
    weighted_sum = horvitz_thompson_total(survey.domains, y)
    return weighted_sum if total else weighted_sum.times(1 / size)


def with_korn_graubard(
    rows: dict[str, IndicatorRows], method: str, confidence: float
) -> dict[str, IndicatorRows]:
    """The rows, with Korn and Graubard's interval for each that is a share of the units."""
    shares = {}
    for name, part in rows.items():
        value, kind = part.value, name.partition(":")[0]
        if kind in (*SUMS, "head_count") and part.limits == (0, 1) and method == "hajek" and value.influence:
            interval = korn_graubard(value.estimate, value.variance, value.influence, confidence)
            shares[name] = replace(part, interval=interval)
    if not shares:
        raise InputError(
            "intervals='korn_graubard' is for a proportion, a head count, or a ratio of 0/1 columns whose "
            "numerator is a part of its denominator, with method='hajek'. There is none here. Use "
            "intervals='t'."
        )
    return rows | shares
