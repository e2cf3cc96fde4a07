"""The poverty and inequality indicators of `direct`, and the user's own."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from pysae_bridge._errors import (
    DataWarning,
    EstimateWarning,
    InputError,
    listing,
    resolve_seed,
    warn,
    whole_number,
)
from pysae_bridge._indicators import MedianShare, ignoring_weights, needs_threshold
from pysae_bridge._tables import numeric_column, to_numbers, where
from pysae_bridge.design._survey import DesignSurvey
from pysae_bridge.design._table import IndicatorRows, areas_named
from pysae_native.design.direct import DomainEstimate
from pysae_native.design.indicators import Line, bootstrapped, linearised, reweighted
from pysae_native.design.quantiles import DomainDistribution, quantile_level
from pysae_native.indicators.definitions import POVERTY, Indicator
from pysae_native.replicates.intervals import critical_value

# Below this share of usable replicates, a variance describes only the resamples that held the domain.
_FEW_REPLICATES = 0.5


@dataclass(frozen=True, eq=False)
class OutcomeRows:
    """An outcome's rows by indicator, with the poverty line and the bootstrap behind them, if any."""

    rows: dict[str, IndicatorRows]
    threshold: float | str | None
    replicates: int | None
    seed: int | None
    rank: np.ndarray | None  # of the units, which with the seed fixes the replicates behind the covariances


def indicator_rows(
    survey: DesignSurvey,
    outcome: str,
    indicators: list[Indicator],
    threshold: float | str | MedianShare | None,
    *,
    mse: str,
    replicates: int,
    seed: int | None,
    woodruff: float | None = None,
    rank: np.ndarray | None = None,
) -> OutcomeRows:
    """Estimate these indicators. `woodruff` is the level of Woodruff's intervals, and `rank` is that of an
    earlier outcome's bootstrap."""
    domains = survey.domains
    values = numeric_column(survey.frame, outcome, "y", areas=survey.areas)
    y, weights = survey.padded(values), domains.design.weights[domains.domain >= 0]
    if (weights <= 0).any() and (ranked := [item.name for item in indicators if not item.among(POVERTY)]):
        raise InputError(
            f"{listing(ranked)} need positive weights, which {where(weights <= 0, survey.areas)} lack. "
            "Calibrate with method='raking' or 'logit'."
        )
    line, line_used = Line(), None
    if needs_threshold(indicators):
        y, line, line_used = _line(survey, threshold, outcome, y)

    resampled = [item for item in indicators if item.function is not None or mse == "bootstrap"]
    analytic = [item for item in indicators if item not in resampled]
    found: dict[str, DomainEstimate] = {}
    if analytic:
        found |= zip((item.name for item in analytic), linearised(domains, y, analytic, line), strict=True)
    _require_bootstrap(survey, resampled, mse)
    if resampled and domains.design.replicates is not None:
        found |= zip((item.name for item in resampled), reweighted(domains, y, resampled, line), strict=True)
        resampled = []
    if resampled:
        replicates, seed = whole_number("replicates", replicates), resolve_seed(seed)
    unweighted = ignoring_weights(resampled)
    if unweighted and weights.min() < weights.max():
        warn(
            f"The survey weights differ, but {listing(unweighted)} takes none, and so describes the sample "
            "only. Give the function an argument named weights.",
            DataWarning,
        )
    for weighted in (True, False):
        if chosen := [item for item in resampled if (item.name not in unweighted) == weighted]:
            assert seed is not None
            bootstrap = partial(
                bootstrapped, domains, y, chosen, line, replicates=replicates, seed=seed, weighted=weighted
            )
            results, used = bootstrap()
            influence = results[0].influence
            assert influence is not None and influence.resampling is not None
            own_rank = influence.resampling[0]
            rank = own_rank if rank is None else rank
            if influence.deviations is not None and not np.array_equal(rank, own_rank):
                # An outcome's variances are the same whether or not others are estimated with it. Its
                # covariances with the others need the very resamples that they had.
                common = bootstrap(rank=rank)[0]
                results = [
                    replace(own, influence=c.influence) for own, c in zip(results, common, strict=True)
                ]
            found |= zip((item.name for item in chosen), results, strict=True)
            few = ((used >= 2) & (used < _FEW_REPLICATES * replicates)).any(axis=1) & ~domains.one_cluster
            if few.any():
                warn(
                    f"Fewer than half of the bootstrap replicates gave a value in "
                    f"{areas_named(survey.labels, few)}, so the variances there are not to be trusted.",
                    EstimateWarning,
                )
    lowest = 0.0 if values.min() >= 0 else -np.inf
    rows, distribution = {}, DomainDistribution(domains, y)
    for item in indicators:
        value, interval = found[item.name], None
        if woodruff is not None and quantile_level(item) is not None:
            lower, upper = distribution.interval(
                value.estimate, critical_value(domains.degrees_of_freedom, woodruff)
            )
            unknown = np.where(np.isnan(value.variance), np.nan, 0.0)
            interval = lower + unknown, upper + unknown
        rows[item.name] = IndicatorRows(value, item.bounds(lowest), interval=interval)
    return OutcomeRows(rows, line_used, replicates if resampled else None, seed, rank)


def _require_bootstrap(survey: DesignSurvey, resampled: list[Indicator], mse: str) -> None:
    design = survey.domains.design
    if resampled and design.pairs is not None:
        raise InputError(
            f"{listing(item.name for item in resampled)} would take a bootstrap, which cannot follow "
            "joint_probabilities. Use mse='analytic' with built-in indicators, or give strata= and cluster=."
        )
    if design.replicates is not None and mse == "bootstrap":
        raise InputError("The replicate weights give the variances. Leave mse='bootstrap' out.")
    if design.replicates is not None and (unweighted := ignoring_weights(resampled)):
        raise InputError(
            f"Replicate weights give no variance for {listing(unweighted)}, which takes no weights. Give the "
            "function an argument named weights."
        )


def _line(
    survey: DesignSurvey, threshold: float | str | MedianShare | None, outcome: str, y: np.ndarray
) -> tuple[np.ndarray, Line, Any]:
    """The outcome in every row that the line needs, the line, and what the summary says of it."""
    if isinstance(threshold, str):
        lines = numeric_column(survey.frame, threshold, "threshold", areas=survey.areas, sign="positive")
        return y, Line(survey.padded(lines, 1.0)), threshold
    if not isinstance(threshold, MedianShare):
        return y, Line(threshold), threshold
    line, weights = Line(share=threshold.share), survey.domains.design.weights
    if survey.where is not None:
        # Children are poor by the line of the whole population, and not by that of children.
        y = to_numbers(survey.whole[outcome])
        if (absent := ~np.isfinite(y) & (weights != 0)).any():
            warn(
                f"The poverty line is a share of the whole sample's median, which leaves out {where(absent)} "
                f"where '{outcome}' is missing. Fill them in, or give threshold= as a number.",
                DataWarning,
            )
        y, line = np.where(np.isfinite(y), y, 0.0), Line(None, line.share, np.isfinite(y) & (weights != 0))
    weights = weights * line.units(survey.domains.domain)
    if (weights < 0).any():
        raise InputError(
            "A median needs positive weights. Give threshold= as a number, or calibrate by raking."
        )
    value = line.of(y, weights)
    if not (isinstance(value, float) and value > 0):
        raise InputError(f"The poverty line, a share of the median, is {value}. Give a positive threshold=.")
    return y, line, value
