"""The checks that `bayes_area` always makes: whether its areas add up to what the survey says."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from pysae_bridge.bayes._rows import AreaRows
from pysae_bridge.bayes._sampling import Sampling
from pysae_bridge.design._sums import SUMS
from pysae_bridge.design._whole import LEAST_TOLERANCE, WholeCheck, too_far, warn_of_whole
from pysae_native.bayes.checks import gap_variance
from pysae_native.bayes.marginals import Marginals
from pysae_native.design.groups import divide
from pysae_native.design.influence import Influence
from pysae_native.design.ratio_bias import ratio_bias, weights_in_whole
from pysae_native.indicators.definitions import POVERTY


def check_whole(
    sampling: Sampling, figures: Marginals, indicators: list[str], sizes: np.ndarray | None
) -> list[WholeCheck]:
    """The checks of every indicator whose areas add up. Warns if any fails."""
    rows = sampling.rows
    checks: list[WholeCheck] = []
    mean, mse = (own.reshape(len(rows.labels), -1)[rows.sampled] for own in (figures.mean, figures.variance))
    for k, name in enumerate(indicators):
        if rows.source is None or name.partition(":")[0] in (*SUMS, *POVERTY):
            checks += _checks(sampling, k, name, mean[:, k], mse[:, k], sizes)
    known = "sampling_variance" in sampling.details and "variance_freedom" not in sampling.details
    advice = "Variances that are taken as known can cause this: let the model pool them. " * known
    warn_of_whole(checks, advice)
    return checks


def _checks(
    sampling: Sampling, k: int, name: str, mean: np.ndarray, mse: np.ndarray, sizes: np.ndarray | None
) -> Iterator[WholeCheck]:
    """For the outcome `k`. `mean` and `mse` cover the sampled rows."""
    rows, link = sampling.rows, sampling.target.link
    influence, domains = rows.influences[k] if rows.influences else (None, None)
    if influence is not None:
        shares = weights_in_whole(influence)[domains]
    elif sizes is not None:
        shares = sizes[rows.sampled]
    else:
        # Counts make up their whole in proportion to their trials or exposures. Other areas count alike.
        shares = sampling.details.get("effective_size", np.ones(mean.size))
    shares = shares / shares.sum()

    # The slope of the estimate on the linear predictor is also the variance of one unit of a share or a rate.
    slope = {"identity": np.ones(mean.size), "logit": mean * (1 - mean)}.get(link, mean)
    if "effective_size" in sampling.details:
        noise = slope / sampling.details["effective_size"]
    else:
        noise = sampling.details["sampling_variance"]
    noise = noise * (1 - sampling.target.fraction[rows.sampled])
    model, direct = float(shares @ mean), float(shares @ rows.direct[rows.sampled, k])
    if (variance := float(shares**2 @ noise)) > 0:
        of_gap = gap_variance(shares, divide(slope, noise, 0.0), np.maximum(noise - mse, 0))
        yield WholeCheck.of_gap(name, model, direct, variance, of_gap)
        if influence is not None and influence.mean_weights is not None:
            yield from _ratio_bias(rows, k, name, influence, shares, noise, model)


def _ratio_bias(
    rows: AreaRows,
    k: int,
    name: str,
    influence: Influence,
    shares: np.ndarray,
    noise: np.ndarray,
    model: float,
) -> Iterator[WholeCheck]:
    """The model takes the direct estimates as unbiased, so its whole inherits the mean of their biases."""
    assert rows.squares is not None
    squares, domains = rows.squares[k], rows.influences[k][1]
    # A bias is at most the standard error times the spread of the clusters' shares of the weights.
    # So large samples and equal weights need no test.
    uneven = np.maximum(squares.cluster_weights - 1 / squares.clusters, 0)
    if shares @ np.sqrt(noise * uneven) < LEAST_TOLERANCE * abs(model):
        return
    biases, squared_cv = (own[domains] for own in ratio_bias(influence))
    bias, variance = float(shares @ biases), float(shares**2 @ noise)
    # Each bias is a sample covariance. Where the weights' sums are fixed it is 0 but for rounding.
    by_chance = float(shares**2 @ (noise * squared_cv / np.maximum(squares.between_freedom, 1)))
    evidence = (
        f"the weights follow '{name}', which makes the weighted means of samples this small about "
        f"{too_far(model, bias)}"
    )
    yield WholeCheck("ratio_bias", name, model, bias, by_chance + 1e-6 * variance, variance, evidence)
