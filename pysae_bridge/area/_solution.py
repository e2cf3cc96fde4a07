"""What every kind of Fay-Herriot fit hands to the result, and the warnings that they share."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import polars as pl

from pysae_bridge._errors import BoundaryWarning, ConvergenceWarning, EstimateWarning, InputError, warn
from pysae_bridge._tables import where
from pysae_bridge.area._options import Bootstrap
from pysae_native.area.jackknife import MAX_AREAS, Jackknife
from pysae_native.area.likelihood import ModelFit
from pysae_native.replicates.joint import JointErrors
from pysae_native.replicates.loop import Replicates


@dataclass(frozen=True, eq=False, kw_only=True)
class AreaSolution:
    """Arrays cover all rows and are on the scale of the model, except `original_mse`.

    `leading` is the MSE with known parameters, and `effect_variance` that of `synthetic`.
    `interval_mse` is what normal intervals use, `interval` a
    bootstrap one. `standardised` and `influence` describe the residuals of the sampled rows. `refit`
    repeats a likelihood fit with independent effects, whose working arrays are too large to keep.
    `errors` is given where area effects are correlated; for the other fits they follow from `shrinkage`.
    """

    estimate: np.ndarray
    synthetic: np.ndarray
    shrinkage: np.ndarray | None
    leading: np.ndarray
    effect_variance: np.ndarray
    mse: np.ndarray | None
    interval_mse: np.ndarray | None
    interval: tuple[np.ndarray, np.ndarray] | None = None
    original_mse: np.ndarray | None = None
    coefficients: np.ndarray
    covariance: np.ndarray
    variance_components: dict[str, float]
    converged: bool
    on_boundary: bool
    standardised: np.ndarray
    influence: np.ndarray | None = None
    facts: dict[str, Any]
    diagnostics: dict[str, float] = field(default_factory=dict)
    refit: Callable[[], ModelFit] | None = None
    errors: JointErrors | None = None


def named_columns(labels: pl.Series | None = None, **columns: np.ndarray | pl.Series) -> pl.DataFrame:
    """A table of `domain`, if given, and these columns; what is NaN becomes null."""
    first = [] if labels is None else [labels.alias("domain")]
    return pl.DataFrame([*first, *(pl.Series(name, v, nan_to_null=True) for name, v in columns.items())])


def report_area_variance(converged: bool, area_variance: float, remedy: str = "") -> None:
    if not converged:
        warn(
            "The estimate of the area variance did not converge. Check the data for errors of unit, or try "
            "another method.",
            ConvergenceWarning,
        )
    if area_variance == 0:
        warn(
            "The area variance is estimated as exactly 0: the model finds no variation between areas beyond "
            f"the covariates, and its MSEs assume that there is none.{remedy}",
            BoundaryWarning,
        )


def report_replicates(replicates: Replicates, seed: int | None) -> dict[str, Any]:
    """Warn of failed replicates, and return the facts of a bootstrap."""
    if replicates.failed:
        warn(
            f"{replicates.failed:,} of {replicates.used + replicates.failed:,} bootstrap fits failed or did "
            f"not converge. The result rests on the other {replicates.used:,}.",
            ConvergenceWarning,
        )
    return {"replicates": replicates.used, "failed replicates": replicates.failed, "seed": seed}


def report_bootstrap_mse(options: Bootstrap, replicates: Replicates, seed: int | None) -> dict[str, Any]:
    """As `report_replicates`, with the name of this MSE among the facts."""
    name = f"{'bias-corrected ' * options.bias_corrected}{options.kind} bootstrap"
    return {"MSE": name, **report_replicates(replicates, seed)}


def require_jackknife(n_sampled: int, fewest: int) -> None:
    """Refuse a jackknife whose reduced fits do not exist, or whose cost, m fits of m areas, is too high."""
    if n_sampled <= fewest:
        raise InputError(
            f"The jackknife needs more than {fewest} sampled areas for this model, but there are "
            f"{n_sampled}. Use fewer covariates."
        )
    if n_sampled > MAX_AREAS:
        raise InputError(
            f"The jackknife refits the model once for each of the {n_sampled:,} sampled areas; the limit is "
            f"{MAX_AREAS:,}. Use another MSE, or mse=None."
        )


def require_deletable(leverage: np.ndarray, labels: pl.Series) -> None:
    """Refuse a jackknife in which some area, of those in `labels`, alone determines a coefficient."""
    alone = leverage > 1 - 1e-9
    if alone.any():
        raise InputError(
            f"The jackknife cannot leave out {where(alone, labels)}, since each alone determines a "
            "coefficient. Merge their categories with others, or use another MSE."
        )


def without_negatives(mse: np.ndarray, uncorrected: np.ndarray, labels: pl.Series) -> np.ndarray:
    """The MSE, with its bias correction left out where that makes it negative."""
    negative = mse < 0
    if negative.any():
        warn(
            f"The bias correction makes the MSE estimate negative in {where(negative, labels)}. They get the "
            "estimate without that correction. The plain bootstrap MSE is never negative.",
            EstimateWarning,
        )
    return np.where(negative, uncorrected, mse)


def jackknife_total(parts: Jackknife, labels: pl.Series) -> np.ndarray:
    return without_negatives(parts.mse, parts.leading + parts.spread, labels)
