"""The result of a design-based estimator, with a warning for each variance that is missing or zero."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl

from pysae_bridge._errors import DataWarning, EstimateWarning, InputError, choice, listing, number, warn
from pysae_bridge._record import UNBOUNDED, ResultRecord
from pysae_bridge._results import Result, estimate_table
from pysae_bridge.design._survey import DesignSurvey
from pysae_native.design.components import ComponentSums, component_sums
from pysae_native.design.direct import DomainEstimate, effective_sample_size
from pysae_native.design.groups import divide
from pysae_native.design.influence import Influence
from pysae_native.design.intervals import simple_variance
from pysae_native.replicates.intervals import t_interval
from pysae_native.replicates.joint import DeferredErrors, JointErrors

INTERVALS = ("normal", "t")


@dataclass(frozen=True, eq=False)
class IndicatorRows:
    """One indicator in every domain: estimates, the range of an interval, and columns for `.details`."""

    value: DomainEstimate
    limits: tuple[float, float] = UNBOUNDED
    details: Mapping[str, np.ndarray] | None = None
    interval: tuple[np.ndarray, np.ndarray] | None = None  # in place of the t interval
    reference: Influence | None = None  # the plain estimator, if the design effect is measured against it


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
        if not self._values or self._record.kind != "direct":
            return None
        return ComponentSums.interleaved([component_sums(v.influence, v.variance) for v in self._values])

    def _influence(self, rows: np.ndarray) -> tuple[Influence, np.ndarray]:
        """For rows of one indicator that has `_components`: the make-up of its errors, and their domains."""
        influence = self._values[rows[0] % len(self._values)].influence
        assert influence is not None
        return influence, rows // len(self._values)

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


def result_fields(
    survey: DesignSurvey,
    rows: Mapping[str, IndicatorRows],
    outcomes: Sequence[str],
    confidence: float,
    intervals: str = "normal",
    **record: Any,
) -> dict[str, Any]:
    """What every `DesignResult` holds. The caller has warned of any gap."""
    values = tuple(part.value for part in rows.values())
    estimates, details = _tabulate(survey, rows, confidence, intervals)
    joint = all(v.influence and (v.influence.scores is not None or v.influence.deviations) for v in values)
    return {
        "estimates": estimates,
        "details": details,
        "outcome": ", ".join(outcomes),
        "domain": survey.crossing.name,
        "_values": values,
        "_record": ResultRecord(
            domain=survey.crossing.columns,
            outcome=outcomes[0] if len(outcomes) == 1 else None,
            limits={name: part.limits for name, part in rows.items()},
            where=survey.where,
            confidence=confidence,
            errors=DeferredErrors(joint_errors, ("design_errors", values)) if joint else None,
            **record,
        ),
    }


def joint_errors(builder: str, *arguments: Any) -> JointErrors:
    """Call a builder of `pysae_native.design.joint`. It is imported late, as sparse algebra loads slowly."""
    from pysae_native.design import joint

    return getattr(joint, builder)(*arguments)


def _tabulate(
    survey: DesignSurvey, rows: Mapping[str, IndicatorRows], confidence: float, intervals: str
) -> tuple[pl.DataFrame, pl.DataFrame]:
    """The estimates and their details, domain by domain."""
    domains, parts = survey.domains, list(rows.values())
    position = np.repeat(np.arange(domains.n_domains), len(parts))

    def stacked(columns: Sequence[np.ndarray]) -> np.ndarray:
        return np.column_stack(columns).ravel()

    lowest, highest = np.tile(np.array([part.limits for part in parts]).T, domains.n_domains)
    estimate = stacked([part.value.estimate for part in parts])
    mse = stacked([part.value.variance for part in parts])
    # A ratio rests only on the units that enter it.
    used = [part.value.influence.domains if part.value.influence else domains for part in parts]
    interval = None
    if intervals != "normal":
        number("confidence", confidence, above=0, below=1)
        lower, upper = zip(
            *(
                part.interval
                or t_interval(part.value.estimate, part.value.variance, own.degrees_of_freedom, confidence)
                for part, own in zip(parts, used, strict=True)
            ),
            strict=True,
        )
        interval = stacked(lower), stacked(upper)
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
    details["degrees_of_freedom"] = stacked(
        [np.where(own.sample_size > 0, own.degrees_of_freedom, 0) for own in used]
    )
    details["complete"] = domains.complete(survey.size)[position]
    details["clusters"] = stacked([own.clusters for own in used])
    simple = stacked(
        [simple_variance(part.reference or part.value.influence, domains.n_domains) for part in parts]
    )
    details["design_effect"] = effect = divide(np.where(mse > 0, mse, np.nan), simple)
    details["effective_size"] = stacked([own.sample_size for own in used]) / effect
    if survey.crossed:
        estimates = estimates.hstack([column.gather(position) for column in survey.crossed])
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
    gaps: list[tuple[Any, str]] = [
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
        (
            variance < 0,
            "The estimated variance of {} is negative in {}, as joint probabilities can make it. There is no "
            "interval. Use the form 'sen_yates_grundy', or describe the sample as drawn with replacement.",
        ),
    ]
    for cells, message in gaps:
        if cells.any():
            names = listing(name for name, found in zip(values, cells.any(axis=0), strict=True) if found)
            warn(message.format(names, areas_named(survey.labels, cells.any(axis=1))), EstimateWarning)


def warn_of_lost_replicates(survey: DesignSurvey, rows: Mapping[str, IndicatorRows]) -> None:
    """Name the domains in which some replicate weights give no estimate."""
    if not survey.replicate_names:
        return
    lost = np.zeros((survey.domains.n_domains, len(survey.replicate_names)), dtype=bool)
    for value in (part.value for part in rows.values()):
        if value.influence is not None and value.influence.deviations is not None:
            lost |= value.influence.deviations.lost & np.isfinite(value.estimate)[:, None]
    if lost.any():
        warn(
            f"The replicate weights {listing(np.array(survey.replicate_names)[lost.any(axis=0)])} leave "
            f"{areas_named(survey.labels, lost.sum(axis=1) > 0)} empty, or without an estimate. The variance "
            "there comes from the other replicates, if these show any, and may be too small. Merge these "
            "areas with others, or use `smooth_variances`.",
            EstimateWarning,
        )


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
