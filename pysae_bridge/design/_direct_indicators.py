"""The poverty and inequality indicators of `direct`, and the user's own."""

from __future__ import annotations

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
from pysae_bridge._tables import numeric_column, where
from pysae_bridge.design._survey import DesignSurvey
from pysae_bridge.design._table import IndicatorRows, areas_named
from pysae_native.design.direct import DomainEstimate
from pysae_native.design.indicators import Line, bootstrapped, linearised
from pysae_native.indicators.definitions import POVERTY, Indicator

# Below this share of usable replicates, a variance describes only the resamples that held the domain.
_FEW_REPLICATES = 0.5


def indicator_rows(
    survey: DesignSurvey,
    outcome: str,
    indicators: list[Indicator],
    threshold: float | str | MedianShare | None,
    *,
    mse: str,
    replicates: int,
    seed: int | None,
) -> tuple[dict[str, IndicatorRows], dict[str, Any], list[str]]:
    """The rows by indicator, facts for the summary, and the indicators whose bootstrap was skipped."""
    domains = survey.domains
    values = numeric_column(survey.frame, outcome, "y", areas=survey.areas)
    y, weights = survey.padded(values), domains.design.weights[domains.domain >= 0]
    if (weights <= 0).any() and (ranked := [item.name for item in indicators if not item.among(POVERTY)]):
        raise InputError(
            f"{listing(ranked)} need positive weights, which {where(weights <= 0, survey.areas)} lack. "
            "Calibrate with method='raking' or 'logit'."
        )
    facts: dict[str, Any] = {}
    line = Line()
    if needs_threshold(indicators):
        line, facts["threshold"] = _line(survey, threshold, values, weights)

    resampled = [item for item in indicators if item.function is not None or mse == "bootstrap"]
    analytic = [item for item in indicators if item not in resampled]
    found: dict[str, DomainEstimate] = {}
    if analytic:
        found |= zip((item.name for item in analytic), linearised(domains, y, analytic, line), strict=True)
    if resampled:
        facts["replicates"] = replicates = whole_number("replicates", replicates)
        facts["seed"] = seed = resolve_seed(seed)
    unweighted = ignoring_weights(resampled)
    if unweighted and weights.min() < weights.max():
        warn(
            f"The survey weights differ, but {listing(unweighted)} takes none, and so describes the sample "
            "only. Give the function an argument named weights.",
            DataWarning,
        )
    for weighted in (True, False):
        if chosen := [item for item in resampled if (item.name not in unweighted) == weighted]:
            rng = np.random.default_rng(seed)
            results, used = bootstrapped(
                domains, y, chosen, line, replicates=replicates, rng=rng, weighted=weighted
            )
            found |= zip((item.name for item in chosen), results, strict=True)
            few = ((used >= 2) & (used < _FEW_REPLICATES * replicates)).any(axis=1) & ~domains.one_cluster
            if few.any():
                warn(
                    f"Fewer than half of the bootstrap replicates gave a value in "
                    f"{areas_named(survey.labels, few)}, so the variances there are not to be trusted.",
                    EstimateWarning,
                )
    lowest = 0.0 if values.min() >= 0 else -np.inf
    rows = {item.name: IndicatorRows(found[item.name], item.bounds(lowest)) for item in indicators}
    return rows, facts, [] if replicates else [item.name for item in resampled]


def _line(
    survey: DesignSurvey, threshold: float | str | MedianShare | None, y: np.ndarray, weights: np.ndarray
) -> tuple[Line, Any]:
    """The line, and what the summary says of it."""
    if isinstance(threshold, str):
        lines = numeric_column(survey.frame, threshold, "threshold", areas=survey.areas, sign="positive")
        return Line(survey.padded(lines, 1.0)), threshold
    if not isinstance(threshold, MedianShare):
        return Line(threshold), threshold
    line = Line(share=threshold.share)
    if (weights <= 0).any():
        raise InputError(
            "A median needs positive weights. Give threshold= as a number, or calibrate by raking."
        )
    value = line.of(y, weights)
    if not (isinstance(value, float) and value > 0):
        raise InputError(f"The poverty line, a share of the median, is {value}. Give a positive threshold=.")
    return line, value
