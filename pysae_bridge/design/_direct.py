"""Direct estimates: each domain from its own sample."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from pysae_bridge._crossing import LabelColumns
from pysae_bridge._errors import InputError, choice, number, records_warnings
from pysae_bridge._indicators import IndicatorsLike, MedianShare, needs_threshold, read_threshold
from pysae_bridge._tables import Table, require_columns
from pysae_bridge._unused import warn_unused, warn_unused_replicates
from pysae_bridge.design._calibrate import Calibration
from pysae_bridge.design._design import Stages
from pysae_bridge.design._joint_probabilities import JointProbabilities
from pysae_bridge.design._options import Clusters, SurveyOptions
from pysae_bridge.design._replicate_weights import ReplicateWeights
from pysae_bridge.design._sums import (
    SUMS,
    read_direct_indicators,
    require_means,
    sum_rows,
    with_korn_graubard,
)
from pysae_bridge.design._survey import read_survey
from pysae_bridge.design._table import (
    INTERVALS,
    DesignResult,
    IndicatorRows,
    result_fields,
    warn_of_gaps,
    warn_of_lost_replicates,
    warn_of_range,
    warn_of_scale,
)


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class DirectResult(DesignResult):
    """Direct estimates, whose `mse` is the design variance.

    Attributes
    ----------
    details
        `estimated_size` (the sum of the weights), `size` (if known), `effective_n` (Kish's, from the
        weights alone), `degrees_of_freedom`, `complete` (the whole domain was sampled), `clusters`,
        `design_effect`, `effective_size` (n over the design effect) and, for a ratio, `denominator`.
    """


@records_warnings
def direct(
    y: str | Sequence[str],
    data: Table,
    *,
    domain: LabelColumns | None = None,
    weights: str | Calibration | None = None,
    strata: LabelColumns | None = None,
    cluster: Clusters = None,
    fpc: Stages = None,
    single_cluster: str = "error",
    replicate_weights: ReplicateWeights | None = None,
    joint_probabilities: JointProbabilities | Table | None = None,
    where: str | None = None,
    indicators: IndicatorsLike = "mean",
    denominator: str | None = None,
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
        The outcome's column, or a list of them. With a list, rows are named as in "mean:income".
    data
        The whole sample, one row per unit. Do not filter it: use `where`.
    domain
        The column of domain labels, or a list of columns to cross, each of which then follows in the
        estimates. By default there is one domain, "all".
    weights
        The column of weights, or the result of `calibrate`. By default they follow from `fpc`, or are equal.
        A row of weight 0 keeps its cluster in the design, and may lack every other value.
    strata, cluster
        The columns of strata and of first-stage clusters. `strata` may list columns to cross. `cluster` may
        list one entry for each stage, so crossed columns are a list within it: `[["province", "psu"]]`.
    fpc
        The column with each stratum's number of clusters (or units) in the population, or its sampling
        fraction; or a list of these, stage by stage. Without it, sampling counts as with replacement.
    single_cluster
        What to do with a stratum that has one cluster: "error", "adjust" (measure its deviation from the
        mean of all clusters), "adjust_zero" (from zero), "average" (give it the other strata's mean
        variance) or "certainty".
    replicate_weights, joint_probabilities
        A `ReplicateWeights` or a `JointProbabilities`, in place of `strata`, `cluster` and `fpc`.
    where
        A condition, such as "age >= 15 & sex == 'F'". The other rows stay in the design, in no domain.
    indicators
        One or several of "mean", "total", "proportion" and "count" (of a 0/1 outcome, or of each category
        of any other), "head_count", "poverty_gap", "poverty_severity", "gini", "quintile_share", "median",
        any quantile in percent ("quantile_10", "quantile_2.5"), "theil", "mean_log_deviation"; "all" for the
        mean and twelve usual ones; or `{"name": function}` with `function(y, weights[, threshold])`.
    denominator
        A column. The mean becomes the "ratio" of the outcome's total to this column's.
    threshold
        The poverty line: a number, a column, or `MedianShare(0.6)`, the default, whose own sampling error
        enters the variances. That median is the whole sample's, whatever `where` selects.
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
        "korn_graubard" does better still for proportions, and "woodruff" for quantiles; both give the other
        indicators t intervals.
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
    intervals = choice("intervals", intervals, (*INTERVALS, "korn_graubard", "woodruff"))
    number("confidence", confidence, above=0, below=1)
    options = SurveyOptions(
        domain=domain,
        weights=weights,
        strata=strata,
        cluster=cluster,
        fpc=fpc,
        single_cluster=single_cluster,
        replicate_weights=replicate_weights,
        joint_probabilities=joint_probabilities,
        where=where,
        missing=missing,
    )
    outcomes = _outcome_columns(y)
    wanted = read_direct_indicators(indicators, ratio=denominator is not None)
    others = [indicator for indicator in wanted if not indicator.among(SUMS)]
    line = read_threshold(threshold) if needs_threshold(others) or threshold is not None else None
    if not needs_threshold(others):
        warn_unused("Ask for a poverty indicator, such as 'head_count'.", threshold=threshold)
    if mse == "bootstrap" and not others:
        warn_unused("Means, totals and proportions have an exact formula.", mse=mse)
    extra = {
        "threshold": [line] if isinstance(line, str) else [],
        "denominator": [] if denominator is None else [denominator],
    }
    categories = all(indicator.among(("proportion", "count")) for indicator in wanted)
    frame = options.read(data, outcomes * categories, numbers=[extra, [] if categories else outcomes])
    for argument, names in {"y": outcomes, **extra}.items():
        require_columns(frame, names, argument)
    known = options.population(population, size, frame)
    if known is not None and known.counts is not None and domain is not None:
        known.require_distinct()
    require_means(wanted, method, weighted=options.weighted, sized=known is not None)
    survey = read_survey(frame, [*outcomes, *extra["threshold"], *extra["denominator"]], options, known)
    if method == "horvitz_thompson" and known is not None:
        warn_of_scale(survey.domains.estimated_size, known.size)

    facts: dict[str, Any] = {"outcome": ", ".join(outcomes)} | (
        {"denominator": denominator} if denominator else {}
    )
    facts |= {"method": method, "intervals": intervals, "confidence": confidence, **survey.facts}
    rows: dict[str, IndicatorRows] = {}
    skipped, own, lines, drawn, rank = [], set(), set(), None, None
    for outcome in outcomes:
        suffix = f":{outcome}" * (len(outcomes) > 1)
        found: dict[str, IndicatorRows] = {}
        if others:
            from pysae_bridge.design._direct_indicators import indicator_rows

            woodruff = confidence if intervals == "woodruff" else None
            made = indicator_rows(
                survey,
                outcome,
                others,
                line,
                mse=mse,
                replicates=replicates,
                seed=seed,
                woodruff=woodruff,
                rank=rank,
            )
            found, seed, drawn, rank = made.rows, made.seed, made.replicates, made.rank
            lines.add(made.threshold)
            if made.threshold is not None:
                facts[f"threshold{suffix}"] = made.threshold
            if drawn is not None:
                facts |= {"replicates": drawn, "seed": seed}
        for indicator in wanted:
            name = indicator.name + suffix
            if indicator.among(SUMS):
                rows |= sum_rows(survey, outcome, indicator.name, name, method, denominator)
                continue
            rows[name] = found[indicator.name]
            if indicator.function is not None:
                own.add(name)
            if drawn == 0 and (indicator.function is not None or mse == "bootstrap"):
                skipped.append(name)
    if drawn is None:
        warn_unused_replicates(replicates)
    if intervals == "korn_graubard":
        rows = with_korn_graubard(rows, method, confidence)
    elif intervals == "woodruff" and all(part.interval is None for part in rows.values()):
        raise InputError("intervals='woodruff' is for quantiles, and none is asked for. Use intervals='t'.")
    warn_of_gaps(survey, {name: part.value for name, part in rows.items()}, without_variance=skipped)
    warn_of_lost_replicates(survey, rows)
    warn_of_range(survey, rows)
    used = lines.pop() if len(lines) == 1 else None
    record = {
        "kind": "direct",
        "unsummable": frozenset(own),
        "threshold": None if isinstance(used, str) else used,
    }
    fields = result_fields(survey, rows, outcomes, confidence, intervals, **record)
    return DirectResult(title="Direct estimates", facts=facts, **fields)


def _outcome_columns(y: str | Sequence[str]) -> list[str]:
    outcomes: list[Any] = list(y) if isinstance(y, list | tuple) else [y]
    if not outcomes or (
        all(isinstance(name, str) for name in outcomes) and len(set(outcomes)) < len(outcomes)
    ):
        raise InputError(f"y must name at least one column, and none twice, but is {y!r}.")
    return outcomes
