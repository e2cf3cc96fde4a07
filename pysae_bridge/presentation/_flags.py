"""Which estimates are precise enough to publish."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import polars as pl

from pysae_bridge._errors import InputError, did_you_mean, listing, number, switch, whole_number

if TYPE_CHECKING:
    from pysae_bridge._results import Result

FLAGS = ("publish", "caution", "suppress")
_KEPT_WHEN_SUPPRESSED = ("domain", "indicator", "n", "in_sample", "period", "level", "flag", "reason")

_ABSOLUTE = {"se": "standard error", "width": "interval width"}

Limit = float | Mapping[str, float] | None


@dataclass(frozen=True, kw_only=True)
class PublicationRules:
    """Limits that sort estimates into publish, caution and suppress.

    Parameters
    ----------
    caution_cv, suppress_cv : float or None
        An estimate whose CV, as a fraction, is above the limit gets that flag. ``None`` sets no limit. An
        estimate without a CV cannot be shown to meet a limit, and gets the stricter flag that has one.
    caution_n, suppress_n : int
        An estimate from fewer sampled units gets that flag. Any limit above 0 catches unsampled areas.
    caution_se, suppress_se, caution_width, suppress_width : float, dict or None
        Limits on the standard error, and on the width of the interval, in the unit of the estimates. A
        mapping gives each indicator its own. The limits on the CV apply as well, unless they are set to
        ``None``.
    exempt_se : float, dict or None
        An estimate whose standard error is no larger than this is not judged by its CV. That suits small
        rates: 0.4% with an interval of 0.0% to 1.1% has a large CV, and yet says all that a reader needs.
    blank : bool
        Whether files, maps and reports leave out the figures of suppressed estimates.

    Examples
    --------
    >>> PublicationRules(caution_cv=0.2, suppress_cv=0.3, suppress_n=5).describe()
    'Suppress: CV above 30% or n below 5. Caution: CV above 20%.'
    """

    caution_cv: float | None = 0.166
    suppress_cv: float | None = 0.333
    caution_n: int = 0
    suppress_n: int = 0
    caution_se: Limit = None
    suppress_se: Limit = None
    caution_width: Limit = None
    suppress_width: Limit = None
    exempt_se: Limit = None
    blank: bool = True

    def __post_init__(self) -> None:
        for name in ("caution_cv", "suppress_cv"):
            limit = getattr(self, name)
            if limit is not None and number(name, limit, above=0) > 2:
                raise InputError(f"{name} is a fraction: for {limit:g}% write {limit / 100:g}.")
        for name in ("caution_n", "suppress_n"):
            whole_number(name, getattr(self, name))
        for name, limit in _absolute_limits(self).items():
            for each in limit.values() if isinstance(limit, Mapping) else [limit]:
                number(name, each, above=0)
        for measure in _ABSOLUTE:
            milder, stricter = (vars(self)[f"{flag}_{measure}"] for flag in ("caution", "suppress"))
            if isinstance(milder, int | float) and isinstance(stricter, int | float) and milder > stricter:
                raise InputError(
                    f"caution_{measure} is above suppress_{measure}. Use the smaller limit for caution."
                )
        switch("blank", self.blank)
        if self.caution_cv and self.suppress_cv and self.caution_cv > self.suppress_cv:
            raise InputError(
                f"caution_cv={self.caution_cv:g} is above suppress_cv={self.suppress_cv:g}. Set both, with "
                "the smaller limit for caution, or pass caution_cv=None."
            )
        if 0 < self.caution_n < self.suppress_n:
            raise InputError(
                f"caution_n={self.caution_n} is below suppress_n={self.suppress_n}. Use the larger limit "
                "for caution."
            )

    def describe(self) -> str:
        """The limits in words."""
        sentences = []
        for flag, cv, n in _limits(self):
            tests = [_cv_reason(cv)] * (cv is not None) + [f"n below {n}"] * (n > 0)
            for measure, words in _ABSOLUTE.items():
                if (limit := vars(self)[f"{flag}_{measure}"]) is not None:
                    tests.append(f"{words} above {_written(limit)}")
            if tests:
                sentences.append(f"{flag.capitalize()}: {' or '.join(tests)}.")
        if self.exempt_se is not None:
            sentences.append(f"The CV does not count up to a standard error of {_written(self.exempt_se)}.")
        return " ".join(sentences) or "No limits."


def _limits(rules: PublicationRules) -> list[tuple[str, float | None, int]]:
    return [("suppress", rules.suppress_cv, rules.suppress_n), ("caution", rules.caution_cv, rules.caution_n)]


def _absolute_limits(rules: PublicationRules) -> dict[str, float | Mapping[str, float]]:
    return {
        name: limit
        for name, limit in vars(rules).items()
        if name.endswith(("_se", "_width")) and limit is not None
    }


def _written(limit: float | Mapping[str, float]) -> str:
    if isinstance(limit, Mapping):
        return ", ".join(f"{value:g} for {name}" for name, value in limit.items())
    return f"{limit:g}"


def _limit_by_row(name: str, limit: float | Mapping[str, float], indicators: list[str]) -> pl.Expr:
    """An absolute limit for each row; null for the indicators that a mapping leaves out."""
    if not isinstance(limit, Mapping):
        return pl.lit(float(limit))
    for indicator in set(limit) - set(indicators):
        raise InputError(
            f"{name} names the indicator '{indicator}', which the result does not have."
            f"{did_you_mean(indicator, indicators)} It has {listing(indicators, 12)}."
        )
    return pl.col("indicator").replace_strict(
        {key: float(value) for key, value in limit.items()}, default=None
    )


def _cv_reason(limit: float | None) -> str:
    return f"CV above {100 * (limit or 0):g}%"


def read_rules(flags: object) -> PublicationRules | None:
    """The rules that a `flags` argument stands for: True means the default limits."""
    if flags is None or flags is False:
        return None
    if flags is True:
        return PublicationRules()
    if not isinstance(flags, PublicationRules):
        raise InputError(f"flags must be True or a PublicationRules(...), but is {flags!r}.")
    return flags


def flag_result(result: Result, rules: PublicationRules | None = None) -> pl.DataFrame:
    """The estimates, every figure intact, with their `flag` and the `reason` for it."""
    rules = read_rules(rules) or PublicationRules()
    estimates = result.estimates
    indicators = estimates["indicator"].unique(maintain_order=True).to_list()
    absolute = {
        name: _limit_by_row(name, limit, indicators) for name, limit in _absolute_limits(rules).items()
    }
    if (rules.caution_cv or rules.suppress_cv or absolute) and estimates[
        "mse"
    ].null_count() == estimates.height:
        raise InputError(
            "These estimates have no MSE, so limits on the CV cannot be applied. Estimate the MSE, or pass "
            "PublicationRules(caution_cv=None, suppress_cv=None) with limits on n alone."
        )
    if (rules.caution_n or rules.suppress_n) and estimates["n"].filter(estimates["in_sample"]).has_nulls():
        raise InputError(
            "The sample sizes behind these estimates are unknown, so caution_n and suppress_n cannot be "
            "applied. Give the estimator the sample sizes, or set limits on the CV alone."
        )
    cv, size = pl.col("cv").fill_nan(None), pl.col("n").fill_null(0)
    measures = {"se": pl.col("mse").sqrt().fill_nan(None), "width": pl.col("upper") - pl.col("lower")}
    # A standard error of 0 means that the sample showed no variation, not that the estimate is exact.
    judged = ~measures["se"].is_between(0, absolute.get("exempt_se", 0), closed="right").fill_null(False)
    complete = pl.lit(
        result.details["complete"] if "complete" in result.details.columns else result._record.kind == "model"
    )
    tests = [(pl.col("estimate").fill_nan(None).is_null(), "suppress", "no estimate")]
    for flag, most_cv, least_n in _limits(rules):
        if most_cv is not None:
            tests += [
                (judged & (cv > most_cv), flag, _cv_reason(most_cv)),
                (judged & cv.is_null(), flag, "no CV"),
            ]
        for measure, words in _ABSOLUTE.items():
            if (limit := absolute.get(f"{flag}_{measure}")) is not None:
                value, name = measures[measure], f"{words} above the limit"
                unknown = value.is_null() | ((measures["se"] == 0) & ~complete)
                tests += [(value > limit, flag, name), (unknown & limit.is_not_null(), flag, f"no {words}")]
        tests.append((size < least_n, flag, f"n below {least_n}"))
    for indicator, reason in result._record.withheld.items():
        tests.append((pl.col("indicator") == indicator, "caution", reason))
    return estimates.with_columns(
        flag=pl.coalesce(*(pl.when(test).then(pl.lit(flag)) for test, flag, _ in tests), pl.lit("publish")),
        reason=pl.coalesce(pl.when(test).then(pl.lit(reason)) for test, _, reason in tests),
    )


def published(result: Result, rules: PublicationRules | None, *, details: bool = False) -> pl.DataFrame:
    """The table as readers get it: flagged if there are rules, and without the suppressed figures."""
    table = result.estimates if rules is None else flag_result(result, rules)
    if details:
        table = table.hstack([column for column in result.details if column.name not in table.columns])
    if rules is None or not rules.blank:
        return table
    figures = [
        name for name in table.columns if name not in (*_KEPT_WHEN_SUPPRESSED, *result._record.crossed)
    ]
    return table.with_columns(pl.when(pl.col("flag") != "suppress").then(pl.col(name)) for name in figures)
