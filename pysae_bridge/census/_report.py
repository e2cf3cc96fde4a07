"""From the engine's arrays to the labelled result, with its facts and warnings."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl

from pysae_bridge._errors import EstimateWarning, listing, warn
from pysae_bridge._indicators import MedianShare
from pysae_bridge._labels import label_text
from pysae_bridge._record import ResultRecord
from pysae_bridge._results import estimate_table
from pysae_bridge.census._preparation import PreparedCensus
from pysae_bridge.census._request import Request
from pysae_bridge.census._result import CensusResult
from pysae_bridge.census._survey_side import direct_estimates, survey_groups
from pysae_native.census.engine import Prediction
from pysae_native.census.estimators import CEILING_MULTIPLE
from pysae_native.census.intervals import Scales, interval
from pysae_native.indicators.definitions import ENTROPY, LINEAR, Indicator

if TYPE_CHECKING:
    from pysae_bridge.unit._model import NestedErrorModel

_FEWEST_REPLICATES = 10
_BOOTSTRAPS = {"bootstrap": "parametric bootstrap", "wild": "wild bootstrap"}
_ELL_NOTE = "Census EB (method='eb') is now preferred to ELL: it uses what the survey says of each area."


@dataclass(frozen=True, eq=False)
class CensusFigures:
    prediction: Prediction
    mse: np.ndarray | None  # (2, n_groups, n_indicators), as in a `Tally`
    count: np.ndarray | None  # the replicates behind each entry of `mse`
    used: int  # the replicates or ELL draws that were made
    scales: Scales
    sizes: np.ndarray  # (n_groups,)
    linked: int
    seed: int


def report(
    model: NestedErrorModel,
    request: Request,
    plan: PreparedCensus,
    outcome: CensusFigures,
    covariates: pl.DataFrame,
) -> CensusResult:
    columns = [level.labels for level in plan.levels.values()]
    if len({column.dtype for column in columns}) > 1:
        columns = [label_text(column) for column in columns]
    labels = pl.concat([column.alias("domain") for column in columns])
    k = len(request.indicators)
    group = np.repeat(np.arange(len(labels)), k)

    estimate = outcome.prediction.values[0]
    estimate = np.where(np.isfinite(estimate), estimate, np.nan)
    mse = limits = None
    if outcome.mse is not None and outcome.count is not None:
        mse = np.where(np.isnan(estimate), np.nan, outcome.mse[0]).ravel()
        lower, upper = interval(estimate, outcome.mse, outcome.count, outcome.scales, request.confidence)
        limits = lower.ravel(), upper.ravel()
    _warn_of_undefined(labels, request.indicators, estimate, outcome)
    _warn_of_short_run(request, outcome)

    placed = survey_groups(model, request, plan)
    n = np.concatenate(
        [np.bincount(codes[codes >= 0], minlength=len(plan.levels[name])) for name, codes in placed.items()]
    )
    extra: dict[str, Any] = {}
    if len(plan.levels) > 1:
        level = np.repeat(np.arange(len(columns)), [k * len(column) for column in columns])
        extra["level"] = pl.Series(list(plan.levels)).gather(level)
    names = pl.Series([indicator.name for indicator in request.indicators]).gather(
        np.tile(np.arange(k), len(labels))
    )
    estimates = estimate_table(
        labels.gather(group),
        names,
        estimate.ravel(),
        mse,
        n[group],
        n[group] > 0,
        confidence=request.confidence,
        interval=limits,
        explained=True,
        **extra,
    )
    details = {"households": plan.loader.layout.group_rows[group], "size": outcome.sizes[group]}
    details |= direct_estimates(model, request, plan, placed)
    return CensusResult(
        title="Poverty map",
        facts=_facts(model, request, plan, outcome),
        estimates=estimates,
        details=pl.DataFrame(details, nan_to_null=True),
        covariates=covariates,
        model=model,
        domain=request.levels[0],
        _record=ResultRecord(
            domain=(request.levels[0],),
            outcome=model._survey.response,
            limits={item.name: outcome.scales.limits(item) for item in request.indicators},
            household_size=request.household_size,
            threshold=None if isinstance(request.threshold, str | None) else plan.loader.fields.line,
            confidence=request.confidence,
        ),
    )


def _facts(
    model: NestedErrorModel, request: Request, plan: PreparedCensus, outcome: CensusFigures
) -> dict[str, Any]:
    ell = request.method != "eb"
    simulated = [item.name for item in request.indicators if ell or not item.among(LINEAR)]
    facts: dict[str, Any] = {"formula": model._survey.coding.formula.text}
    if ell:
        errors = "normal" if request.method == "ell" else "resampled"
        facts |= {"method": f"ELL with {errors} errors", "note": _ELL_NOTE}
    elif outcome.linked:
        facts |= {"method": "EB", "observed households": outcome.linked}
    else:
        facts["method"] = "Census EB"
    facts |= {"transform": model._fit.parameters.transformation.name}
    facts["households"] = int(plan.loader.coder.classes.counts.sum())
    if request.household_size is not None:
        facts["household size"] = request.household_size
    if request.threshold is not None:
        facts["threshold"] = (
            request.threshold if isinstance(request.threshold, str) else plan.loader.fields.line
        )
    if isinstance(request.threshold, MedianShare):
        facts["threshold rule"] = f"{100 * request.threshold.share:g}% of the survey's median"
        if outcome.mse is not None:
            covered = plan.median_weights is not None
            facts["threshold rule"] += (
                "; the MSE covers its error" if covered else "; the MSE takes it as fixed"
            )
    if simulated:
        facts |= {"simulated": ", ".join(simulated), "draws": request.draws}
    if request.bootstraps:
        facts |= {"MSE": _BOOTSTRAPS[request.mse], "replicates": outcome.used}
    else:
        facts["MSE"] = "variance of the draws" if ell else "none"
    if outcome.mse is not None:
        facts["confidence"] = request.confidence
    if simulated or request.bootstraps:
        facts["seed"] = outcome.seed
    return facts | _out_of_range(model, outcome, request.draws if simulated else 0)


def _out_of_range(model: NestedErrorModel, outcome: CensusFigures, draws: int) -> dict[str, float]:
    """Count the values beyond the Box-Cox transformation's range, and warn if there are any."""
    transformation = model._fit.parameters.transformation
    below, above = outcome.prediction.outside.tolist()
    if transformation.bounds == (-np.inf, np.inf):
        return {}
    count, side = (below, "below") if transformation.parameter > 0 else (above, "above")
    if count * max(draws, 1) >= 0.5:
        found = (
            f"In {draws} simulated censuses, {round(count * draws):,} values"
            if draws
            else f"An expected {count:,.1f} households"
        )
        if side == "below":
            action = f"They are given the lowest possible value, {0.0 - transformation.shift:g}."
        else:
            action = (
                f"Values there grow without limit, so they are capped at {outcome.scales.ceiling:g}, "
                f"{CEILING_MULTIPLE} times the survey's largest; the mean and the inequality measures "
                "depend on that cap."
            )
        warn(
            f"{found} fall {side} the range of the Box-Cox transformation with power "
            f"{transformation.parameter:.3g}. {action} transform='dual' or 'shifted_log' has no such end.",
            EstimateWarning,
        )
    return {f"households {side} the transformation's range": count}


def _warn_of_short_run(request: Request, outcome: CensusFigures) -> None:
    if outcome.mse is not None and 0 < outcome.used < _FEWEST_REPLICATES:
        option, usual = ("replicates", 200) if request.bootstraps else ("draws", 100)
        warn(
            f"With {outcome.used} {option}, each MSE has a standard error of about "
            f"{(2 / outcome.used) ** 0.5:.0%} of itself. Use {option}={usual} for figures that you publish.",
            EstimateWarning,
        )


def _warn_of_undefined(
    labels: pl.Series, indicators: tuple[Indicator, ...], estimate: np.ndarray, outcome: CensusFigures
) -> None:
    for j, indicator in enumerate(indicators):
        if indicator.among(ENTROPY):
            cause = (
                "It needs positive values, and the model gives others; use transform='log' without a shift."
            )
        elif indicator.among(("quintile_share",)):
            cause = "It needs at least five households, and some income in the bottom fifth."
        elif indicator.function is not None:
            cause = "Make the function return a finite number for every area."
        else:
            cause = "Check the model's fit, and the census's covariates for extreme values."
        undefined = np.isnan(estimate[:, j])
        if undefined.any():
            warn(
                f"'{indicator.name}' is not defined in {undefined.sum():,} of {len(labels):,} areas, which "
                f"have no estimate: {_named(labels, undefined)}. {cause}",
                EstimateWarning,
            )
        if outcome.count is None:
            continue
        short = ~undefined & (outcome.count[0, :, j] < max(outcome.used, 1))
        if short.any():
            warn(
                f"'{indicator.name}' was not defined in some replicates for {short.sum():,} areas: "
                f"{_named(labels, short)}. Their MSE rests on the others, as few as "
                f"{int(outcome.count[0, short, j].min())}, and is missing if there are none. {cause}",
                EstimateWarning,
            )


def _named(labels: pl.Series, chosen: np.ndarray) -> str:
    return listing(labels.filter(chosen).to_list())
