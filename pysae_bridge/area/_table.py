"""From a table of areas, and perhaps a result of direct estimation, to checked arrays."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from pysae_bridge._crossing import SEPARATOR, Crossing, LabelColumns
from pysae_bridge._errors import DataWarning, InputError, choice, listing, warn
from pysae_bridge._labels import (
    find_labels,
    index_labels,
    label_column,
    label_order,
    match_labels,
    require_distinct,
)
from pysae_bridge._record import ResultRecord
from pysae_bridge._results import Result
from pysae_bridge._screening import screen_variances
from pysae_bridge._tables import (
    Table,
    as_frame,
    column,
    complete_rows,
    numeric_column,
    require_columns,
    to_numbers,
    where,
)
from pysae_bridge.formula import Formula, check_rank, learn_coding, parse_formula, used_columns
from pysae_native.rounding import zero_if_rounded

_ADDED = ("(direct estimate)", "(direct variance)", "(sample size)", "(exact value)")
_DIRECT, _VARIANCE, _SIZE, _EXACT = _ADDED


@dataclass(frozen=True, eq=False)
class AreaTable:
    """One row per area, or per area and period, sorted by label.

    `direct` and `sampling_variance` are NaN in unsampled rows. `n` is None if sample sizes are unknown.
    `variance_source` says where the variances came from, for messages. `limits` is the range of the
    indicator, as far as it is known. `exact`, if some area was wholly sampled, holds the values of those
    areas and NaN elsewhere; the model leaves them aside, like unsampled ones.
    """

    formula: Formula
    frame: pl.DataFrame
    crossing: Crossing
    labels: pl.Series
    periods: pl.Series | None
    direct: np.ndarray
    sampling_variance: np.ndarray
    design: np.ndarray
    names: list[str]
    sampled: np.ndarray
    n: np.ndarray | None
    indicator: str
    variance_source: str
    limits: tuple[float, float]
    exact: np.ndarray | None = None

    def parts(self, labels: pl.Series) -> list[pl.Series]:
        """The values of the crossed columns for these labels; none if the domain is one column."""
        return self.crossing.values(labels, self.frame)

    def spelt_out(self, table: pl.DataFrame) -> pl.DataFrame:
        return self.crossing.spelt_out(table, self.frame)

    def require_variances(self, rows: np.ndarray) -> None:
        """Refuse sampling variances that are not finite and positive in these rows."""
        values = self.sampling_variance
        invalid = rows & ~(np.isfinite(values) & (values > 0))
        if invalid.any():
            first = "missing" if np.isnan(values[invalid][0]) else f"{values[invalid][0]:g}"
            if first == "0" and (given := self.frame[_VARIANCE].to_numpy()[invalid][0]):
                first = f"{given:g}, which is 0 but for rounding"
            raise InputError(
                f"{self.variance_source} must be finite and positive in every sampled area, but is not in "
                f"{where(invalid, self.labels)}; the first is {first}. "
                "Correct these variances, replace them with smooth_variances(), or leave the direct estimate "
                "empty to treat the area as unsampled."
            )


def prepare_areas(
    formula: str,
    data: Table,
    *,
    domain: LabelColumns,
    variance: str | None = None,
    direct: Result | None = None,
    missing: str = "error",
    period: str | None = None,
    columns: Mapping[str, list[str]] | None = None,
    sample_size: str | None = None,
    needs_variances: bool = True,
    borrowed: str | None = None,
    optional: object = (),
) -> AreaTable:
    """Check an area table and code it. A row without a direct estimate is an unsampled area.

    `columns` are others that every row needs, by the option that names them. Without
    `needs_variances`, the caller checks the sampling variances that it uses, and there need be none. The
    column `borrowed` comes from the details of `direct` if the table has none of that name. Other
    columns are in the result's frame only if `optional` names them.
    """
    missing = choice("missing", missing, ("error", "drop"))
    wanted = columns or {}
    # With `direct`, the formula's left side names an indicator, and the areas may be known by their codes.
    terms = formula if direct is None else "~" + str(formula).partition("~")[2]
    crossing = Crossing.of(domain)
    domain = crossing.column
    use = used_columns(
        crossing.columns,
        period,
        numbers=[variance, sample_size, wanted],
        formulas=terms,
        optional=[borrowed, optional],
        codes=coded_columns(direct, crossing),
    )
    frame = crossing.labelled(as_frame(data, use=use))
    for argument, names in wanted.items():
        require_columns(frame, names, argument)
    needed = [name for names in wanted.values() for name in names]
    frame = sorted_by_label(frame, crossing, period, missing)
    reserved = [domain, *crossing.columns, variance, period, sample_size, borrowed, *needed, *_ADDED]
    if direct is None:
        if variance is None and needs_variances:
            raise InputError(
                "Name the column of sampling variances in variance=, or pass a result of direct() as direct=."
            )
        model, indicator = parse_formula(formula, frame, reserved=reserved), "mean"
        source = f"variance='{variance}'" if variance is not None else "The sampling variance (variance=)"
        y = model.response_values(frame, frame[domain])
        noise = np.full(y.size, np.nan)
        if variance is not None:
            noise = to_numbers(column(frame, variance, "variance"), frame[domain])
        frame = frame.hstack([pl.Series(_DIRECT, y), pl.Series(_VARIANCE, noise)])
    else:
        for name, given in {"variance": variance, "sample_size": sample_size, "period": period}.items():
            if given is not None:
                raise InputError(f"{name}= cannot be combined with direct=. Leave one of them out.")
        model, frame, indicator = _join_direct(formula, frame, domain, direct, reserved, borrowed)
        source = "The variance of the direct estimate (the mse column of direct=)"
    frame = complete_rows(frame, [*model.covariate_columns, *needed], missing=missing, domain=domain)
    if borrowed is None and (variance is not None or direct is not None):
        frame = _with_variances(frame, domain, source, missing, required=needs_variances)

    labels, y = frame[domain], frame[_DIRECT].to_numpy()
    sampled = ~np.isnan(y)
    design, names = design_matrix(model, frame, sampled, labels)
    noise = zero_if_rounded(np.where(sampled, frame[_VARIANCE].to_numpy(), np.nan), y)
    screen_variances(noise, y, variance or "mse", lambda rows: where(rows, labels))
    table = AreaTable(
        formula=model,
        frame=frame,
        crossing=crossing,
        labels=labels,
        periods=None if period is None else frame[period],
        direct=y,
        sampling_variance=noise,
        design=design,
        names=names,
        sampled=sampled,
        n=sample_sizes(frame, _SIZE if direct is not None else sample_size, sampled, labels),
        indicator=indicator,
        variance_source=source,
        limits=limits_of(direct, indicator),
        exact=frame[_EXACT].to_numpy() if _EXACT in frame.columns else None,
    )
    if needs_variances:
        table.require_variances(sampled)
    return table


def coded_columns(direct: object, crossing: Crossing) -> list[str]:
    """The domain columns for which `direct` has codes. A file with value labels gives its codes too."""
    if not isinstance(direct, Result):
        return []
    schema = direct.estimates.schema
    if not crossing.crossed:
        return [*crossing.columns] * schema["domain"].is_numeric()
    return [name for name in crossing.columns if name in schema and schema[name].is_numeric()]


def labelled_like(direct: Result | None, domain: LabelColumns) -> Result | None:
    """`direct`, with its labels rebuilt if it crosses the columns of `domain` in another order."""
    crossing = Crossing.of(domain)
    if not isinstance(direct, Result) or not crossing.crossed:
        return direct
    theirs = direct._record.domain
    if theirs == crossing.columns or sorted(theirs) != sorted(crossing.columns):
        return direct
    labels = crossing.labelled(direct.estimates)[crossing.column]
    record = replace(direct._record, domain=crossing.columns)
    return replace(direct, estimates=direct.estimates.with_columns(domain=labels), _record=record)


def direct_positions(labels: pl.Series, areas: pl.Series, direct: Result) -> np.ndarray:
    """The place among the table's `areas` of each of the `labels` of `direct`."""
    remedy, theirs = "Add these areas to data.", list(direct._record.domain)
    crossed = len(theirs) > 1 or SEPARATOR in areas.name
    if crossed and SEPARATOR.join(theirs) != areas.name and (find_labels(labels, areas) < 0).all():
        remedy = f"direct was made with domain={theirs}. Give both calls the same columns in domain=."
    return match_labels(labels, areas, source="direct", target="data", remedy=remedy)


def limits_of(result: Result | None, indicator: str) -> tuple[float, float]:
    """The range of an indicator: as the result knows it, or as its name implies."""
    return (ResultRecord() if result is None else result._record).limits_of(indicator)


def design_matrix(
    model: Formula, frame: pl.DataFrame, sampled: np.ndarray, labels: pl.Series
) -> tuple[np.ndarray, list[str]]:
    """The model matrix of all rows, in the coding of the sampled ones, and the names of its columns."""
    if not sampled.any():
        raise InputError(
            f"No area has a direct estimate: '{model.response_name or 'estimate'}' is missing in every row. "
            "Check the column, or the join that made the table."
        )
    everywhere = bool(sampled.all())
    fitted_rows, fitted_labels = (
        (frame, labels) if everywhere else (frame.filter(sampled), labels.filter(sampled))
    )
    coding = learn_coding(model, fitted_rows, areas=fitted_labels, screened=False)
    design, names = coding.matrix(frame, areas=labels), coding.names
    coding.screen(frame, labels)
    check_rank(design if everywhere else design[sampled], names, rows="sampled areas")
    return design, names


def sample_sizes(
    frame: pl.DataFrame, name: str | None, sampled: np.ndarray, labels: pl.Series
) -> np.ndarray | None:
    """The column of sample sizes, with 0 for an unsampled area that has none; None if they are unknown."""
    if name is None:
        return None
    n = numeric_column(frame, name, "sample_size", areas=labels, allow_missing=True, sign="non-negative")
    if name == _SIZE and np.isnan(n[sampled]).any():
        return None
    invalid = sampled & ~((n > 0) & (n == np.round(n)))
    if invalid.any():
        raise InputError(
            f"sample_size='{name}' must be a positive whole number in every sampled area, but is not in "
            f"{where(invalid, labels)}. Correct these values."
        )
    return np.nan_to_num(n)


def sorted_by_label(
    frame: pl.DataFrame, crossing: Crossing, period: str | None, missing: str
) -> pl.DataFrame:
    """A labelled table in order of area and period, each of which it must have once."""
    domain = crossing.column
    if period in crossing.columns:
        raise InputError(f"period='{period}' is also in domain=. Name it once, as the period.")
    if period is not None and crossing.crossed and "period" in crossing.columns:
        raise InputError("domain crosses 'period', but a panel's estimates have that column. Rename it.")
    if missing == "drop":
        require_columns(frame, [domain], "domain")
        require_columns(frame, [period] if period is not None else [], "period")
        frame = complete_rows(frame, [domain] if period is None else [domain, period], missing=missing)
    areas = crossing.index(frame) if crossing.crossed else None
    labels = label_column(frame, domain)
    if period is None:
        if labels.dtype.is_integer() and np.all((codes := labels.to_numpy())[1:] > codes[:-1]):
            return frame
        require_distinct(labels)
        order = label_order(labels) if areas is None else np.argsort(areas.codes)
    else:
        periods = label_column(frame, period, "period")
        times = index_labels(periods)
        keys = (areas or index_labels(labels)).codes.astype(np.int64) * len(times) + times.codes
        order = np.argsort(keys, kind="stable")
        repeated = order[1:][np.diff(keys[order]) == 0]
        if repeated.size:
            pairs = (f"{labels[int(row)]} in {periods[int(row)]}" for row in repeated[:1000])
            raise InputError(
                f"data has duplicate rows for an area and period ('{domain}', '{period}'): {listing(pairs)}. "
                "Keep one row for each."
            )
    return frame if np.all(order[1:] > order[:-1]) else frame[order]


def _with_variances(
    frame: pl.DataFrame, domain: str, source: str, missing: str, *, required: bool
) -> pl.DataFrame:
    absent = ~np.isnan(frame[_DIRECT].to_numpy()) & np.isnan(frame[_VARIANCE].to_numpy())
    if not absent.any() or (missing == "error" and not required):
        return frame
    found = f"{source} is missing in {where(absent, frame[domain])} that have a direct estimate."
    if missing == "error":
        raise InputError(
            f"{found} Fill it in with smooth_variances(), or pass missing='drop' to leave these areas out."
        )
    warn(f"Dropped {absent.sum():,} of {frame.height:,} rows of data. {found}", DataWarning)
    return frame.filter(~absent)


def _join_direct(
    formula: str,
    frame: pl.DataFrame,
    domain: str,
    direct: Result,
    reserved: list[str | None],
    borrowed: str | None,
) -> tuple[Formula, pl.DataFrame, str]:
    """Add the direct estimates that the formula's left side picks to the table, by label."""
    from pysae_bridge.design._table import require_direct

    direct = require_direct(
        direct,
        "direct",
        "For columns of data, name the estimates in the formula and their variances in variance=.",
    )
    left = formula.partition("~")[0] + "~ 1" if isinstance(formula, str) and "~" in formula else formula
    outcome = parse_formula(left, response=False).response_name
    indicator = pick_indicator(outcome, direct)
    rows, sources = direct.estimates, {_DIRECT: "estimate", _VARIANCE: "mse", _SIZE: "n"}
    if (exact := pl.Series(direct._exact)).any():
        if exact.all():
            raise InputError("Every area of direct was wholly sampled, so its estimates need no model.")
        rows = rows.with_columns(pl.when(exact).then("estimate").alias(_EXACT))
        rows = rows.with_columns(pl.when(exact).then(np.nan).otherwise("estimate").alias("estimate"))
        sources[_EXACT] = _EXACT
    if borrowed is not None and borrowed not in frame.columns:
        if borrowed in direct.details.columns:
            rows = rows.with_columns(direct.details[borrowed])
        if borrowed in rows.columns:
            sources[borrowed] = borrowed
    rows = rows.filter(
        pl.col("indicator") == indicator, pl.col("in_sample"), pl.col("estimate").is_not_null()
    )
    require_distinct(rows["domain"], "direct", "Pass the estimates of one period and one level.")
    positions = direct_positions(rows["domain"], frame[domain], direct)
    joined = []
    for name, source in sources.items():
        values = np.full(frame.height, np.nan)
        values[positions] = to_numbers(rows[source])
        joined.append(pl.Series(name, values))
    known = frame.with_columns(joined[0].alias(outcome)) if outcome else frame
    return (
        parse_formula(formula, known, response=False, reserved=reserved),
        frame.with_columns(joined),
        indicator,
    )


def pick_indicator(outcome: str, direct: Result) -> str:
    """The indicator that a formula's left side names, in full or as "income" names "mean:income"."""
    indicators = direct.estimates["indicator"].unique(maintain_order=True).to_list()
    if outcome in indicators:
        return outcome
    if len(ending := [name for name in indicators if name.endswith(f":{outcome}")]) == 1:
        return ending[0]
    if len(indicators) == 1 and outcome in ("", "estimate", getattr(direct, "outcome", None)):
        return indicators[0]
    raise InputError(
        "With direct=, the left side of the formula must name one of its indicators, "
        f"{listing(indicators, 12)}, as in '{indicators[0]} ~ x', but is "
        f"{repr(outcome) if outcome else 'empty'}. To model on another scale, use transform=."
    )
