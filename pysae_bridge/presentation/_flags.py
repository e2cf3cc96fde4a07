"""Which estimates are precise enough to publish."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import polars as pl

from pysae_bridge._errors import InputError, number, whole_number

if TYPE_CHECKING:
    from pysae_bridge._results import Result

FLAGS = ("publish", "caution", "suppress")
_KEPT_WHEN_SUPPRESSED = ("domain", "indicator", "n", "in_sample", "period", "level", "flag", "reason")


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
    blank: bool = True

    def __post_init__(self) -> None:
        for name in ("caution_cv", "suppress_cv"):
            limit = getattr(self, name)
            if limit is not None and number(name, limit, above=0) > 2:
                raise InputError(f"{name} is a fraction: for {limit:g}% write {limit / 100:g}.")
        for name in ("caution_n", "suppress_n"):
            whole_number(name, getattr(self, name))
        if not isinstance(self.blank, bool):
            raise InputError(f"blank must be True or False, but is {self.blank!r}.")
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
            if tests:
                sentences.append(f"{flag.capitalize()}: {' or '.join(tests)}.")
        return " ".join(sentences) or "No limits."


def _limits(rules: PublicationRules) -> list[tuple[str, float | None, int]]:
    return [("suppress", rules.suppress_cv, rules.suppress_n), ("caution", rules.caution_cv, rules.caution_n)]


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
    if (rules.caution_cv or rules.suppress_cv) and estimates["mse"].null_count() == estimates.height:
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
    tests = [(pl.col("estimate").fill_nan(None).is_null(), "suppress", "no estimate")]
    for flag, most_cv, least_n in _limits(rules):
        if most_cv is not None:
            tests += [(cv > most_cv, flag, _cv_reason(most_cv)), (cv.is_null(), flag, "no CV")]
        tests.append((size < least_n, flag, f"n below {least_n}"))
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
    figures = [name for name in table.columns if name not in _KEPT_WHEN_SUPPRESSED]
    return table.with_columns(pl.when(pl.col("flag") != "suppress").then(pl.col(name)) for name in figures)
