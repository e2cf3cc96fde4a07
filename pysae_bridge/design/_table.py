"""The result of a design-based estimator, with a warning for each variance that is missing or zero."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl
from scipy.special import stdtrit

from pysae_bridge._errors import DataWarning, EstimateWarning, InputError, choice, listing, number, warn
from pysae_bridge._record import UNBOUNDED
from pysae_bridge._results import Result, estimate_table
from pysae_bridge.design._survey import DesignSurvey
from pysae_native.design.components import ComponentSums, component_sums
from pysae_native.design.direct import DomainEstimate, effective_sample_size

INTERVALS = ("normal", "t")


@dataclass(frozen=True, eq=False)
class IndicatorRows:
    """One indicator in every domain: estimates, the range of an interval, and columns for `.details`."""

    value: DomainEstimate
    limits: tuple[float, float] = UNBOUNDED
    details: Mapping[str, np.ndarray] | None = None


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class DesignResult(Result):
    """Design-based estimates.

    Attributes
    ----------
    outcome, domain
        The names of these columns in the survey.
    """

    outcome: str
    domain: str | None
    _values: tuple[DomainEstimate, ...] = ()

    @cached_property
    def _components(self) -> ComponentSums | None:
        """For each row, the sums from which area models pool variances; None for a table of areas."""
        if not self._values:
            return None
        return ComponentSums.interleaved([component_sums(v.influence, v.variance) for v in self._values])

    @property
    def _exact(self) -> np.ndarray:
        """The rows whose variance is truly 0, since the whole domain was sampled."""
        if "complete" not in self.details.columns:
            return np.zeros(self.estimates.height, dtype=bool)
        return self.details["complete"].to_numpy() & (self.estimates["mse"].to_numpy() == 0)


def require_direct(result: object, argument: str, remedy: str) -> DesignResult:
    """Refuse estimates that have already borrowed strength: their MSE is no sampling variance."""
    if isinstance(result, DesignResult) and result._record.kind in ("direct", "tabulated"):
        return result
    found = f"holds '{result.title}'" if isinstance(result, Result) else f"is a {type(result).__name__}"
    raise InputError(
        f"{argument} must be a result of direct(), greg() or smooth_variances(), but {found}. {remedy}"
    )


def outcome_limits(y: np.ndarray, indicator: str) -> tuple[float, float]:
    """An interval keeps the sign that all sampled values have, and a share of 0s and 1s stays below 1."""
    binary = indicator != "total" and bool(((y == 0) | (y == 1)).all())
    return 0.0 if y.min() >= 0 else -np.inf, 1.0 if binary else np.inf


def means_or_totals(indicators: object) -> list[str]:
    names = list(indicators) if isinstance(indicators, list | tuple) else [indicators]
    if not names:
        raise InputError("indicators is empty. Ask for 'mean', 'total' or both.")
    return list(dict.fromkeys(choice("indicators", name, ("mean", "total")) for name in names))


def tabulate(
    survey: DesignSurvey, rows: Mapping[str, IndicatorRows], confidence: float, intervals: str = "normal"
) -> tuple[pl.DataFrame, pl.DataFrame]:
    """The estimates and their details, domain by domain. The caller has warned of any gap."""
    domains, parts = survey.domains, list(rows.values())
    position = np.repeat(np.arange(domains.n_domains), len(parts))

    def stacked(columns: list[np.ndarray]) -> np.ndarray:
        return np.column_stack(columns).ravel()

    lowest, highest = np.tile(np.array([part.limits for part in parts]).T, domains.n_domains)
    estimate = stacked([part.value.estimate for part in parts])
    mse = stacked([part.value.variance for part in parts])
    interval = None
    if intervals == "t":
        level = 0.5 + number("confidence", confidence, above=0, below=1) / 2
        margin = stdtrit(domains.degrees_of_freedom, level)[position] * np.sqrt(mse)
        interval = (estimate - margin, estimate + margin)
    estimates = estimate_table(
        survey.labels.gather(position),
        list(rows) * domains.n_domains if len(rows) > 1 else next(iter(rows)),
        estimate,
        mse,
        domains.sample_size[position],
        domains.sample_size[position] > 0,
        confidence=confidence,
        interval=interval,
        limits=(lowest, highest),
        explained=True,
    )
    details = {
        name: stacked([(part.details or {})[name] for part in parts]) for name in parts[0].details or {}
    }
    details["estimated_size"] = domains.estimated_size[position]
    details["size"] = np.full(len(position), np.nan) if survey.size is None else survey.size[position]
    details["effective_n"] = effective_sample_size(domains)[position]
    details["degrees_of_freedom"] = np.where(domains.sample_size > 0, domains.degrees_of_freedom, 0)[position]
    details["complete"] = domains.complete(survey.size)[position]
    return estimates, pl.DataFrame(details, nan_to_null=True)


def areas_named(labels: pl.Series, chosen: np.ndarray) -> str:
    """As in "2 areas ('A', 'B')"."""
    count = int(chosen.sum())
    return f"{count:,} area{'s' * (count > 1)} ({listing(labels.filter(chosen))})"


def warn_of_gaps(
    survey: DesignSurvey, values: Mapping[str, DomainEstimate], *, without_variance: Collection[str] = ()
) -> None:
    """Name the domains that have no estimate, no variance, or a variance of zero that is not the truth."""
    domains = survey.domains
    sampled = domains.sample_size > 0
    if not sampled.all():
        known = all(np.isfinite(value.estimate[~sampled]).all() for value in values.values())
        warn(
            f"No unit was observed in {areas_named(survey.labels, ~sampled)}: "
            + (
                "the estimate there is synthetic, and has no design variance. `synthetic` gives it an MSE."
                if known
                else "there is no estimate there. `fay_herriot` and `synthetic` give one."
            ),
            EstimateWarning,
        )
    estimate = np.column_stack([value.estimate for value in values.values()])
    variance = np.column_stack([value.variance for value in values.values()])
    defined = np.isfinite(estimate) & sampled[:, None]
    asked = defined & np.array([name not in without_variance for name in values])
    gaps = [
        (~defined & sampled[:, None], "The sample does not define {} in {}."),
        (
            asked & np.isnan(variance),
            "The variance of {} cannot be estimated in {}, where the sample is one unit or one cluster, or "
            "otherwise too small. The MSE and interval are missing. `smooth_variances` can supply one.",
        ),
        (
            asked & (variance == 0) & ~domains.complete(survey.size)[:, None],
            "The estimated variance of {} is 0 in {}. Unless the weights were calibrated on this "
            "outcome, the estimate is not exact: the sample merely shows no variation. `smooth_variances` "
            "can supply a variance.",
        ),
    ]
    for cells, message in gaps:
        if cells.any():
            names = listing(name for name, found in zip(values, cells.any(axis=0), strict=True) if found)
            warn(message.format(names, areas_named(survey.labels, cells.any(axis=1))), EstimateWarning)


def warn_of_scale(estimated_size: np.ndarray, size: np.ndarray) -> None:
    """For an estimator that needs weights on the population's scale: notice those that are far from it."""
    weights, sampled = estimated_size.sum(), size[estimated_size != 0].sum()
    if not sampled / 2 <= weights <= 2 * size.sum():
        warn(
            f"The weights sum to {weights:,.0f}, but the sampled areas hold {sampled:,.0f} units. This "
            "estimator is biased unless the weights expand the sample to the population. Check that they "
            "were not rescaled, and that the sizes count the same units.",
            DataWarning,
        )


def warn_of_range(survey: DesignSurvey, rows: Mapping[str, IndicatorRows]) -> None:
    """Name the domains whose estimate is impossible, such as a negative mean of positive values."""
    outside = np.zeros(survey.domains.n_domains, dtype=bool)
    for part in rows.values():
        estimate = part.value.estimate
        rounding = 1e-12 * np.nanmax(np.abs(estimate), initial=0.0)
        outside |= (estimate < part.limits[0] - rounding) | (estimate > part.limits[1] + rounding)
    if outside.any():
        warn(
            f"The estimate is out of range in {areas_named(survey.labels, outside)}, such as a negative mean "
            "of positive values or a share above 1. It is left as it is, since cutting it would bias it.",
            EstimateWarning,
        )
