"""What the models with correlated effects share: warnings on a fit, and its MSE."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import polars as pl

from pysae_bridge._errors import BoundaryWarning, ConvergenceWarning, resolve_seed, warn
from pysae_bridge.area._solution import without_negatives
from pysae_native.area.bootstrap import Replicates, bootstrap_mse, parametric_draws, resampled_draws
from pysae_native.area.likelihood import ModelFit
from pysae_native.area.mse import second_order_mse

Progress = Callable[[int, int], object]

# The parameter that shapes each variance, and means nothing once that variance is 0.
_SHAPES = {"spatial_correlation": "area", "range": "area", "time_correlation": "time"}


def variance_components(fit: ModelFit) -> dict[str, float]:
    """The parameters by name. A correlation or range whose variance is 0 is given as 0."""
    values = dict(zip(fit.structure.names, map(float, fit.parameters), strict=True))
    return {name: 0.0 if values.get(_SHAPES.get(name, "")) == 0 else value for name, value in values.items()}


def report_fit(fit: ModelFit) -> None:
    """Warn of a fit that did not converge, and of each parameter that ended on a bound."""
    report_convergence(fit)
    values = variance_components(fit)
    for name, on_bound in zip(values, fit.boundary, strict=True):
        if on_bound and name not in _SHAPES:
            shapes = [shape for shape in values if _SHAPES.get(shape) == name]
            warn(
                f"The {name} variance is estimated as exactly 0: the model finds no such variation beyond the "
                "covariates, and its MSEs assume that there is none."
                + "".join(f" '{shape}' then has no meaning, and is given as 0." for shape in shapes),
                BoundaryWarning,
            )
        elif on_bound and values[_SHAPES[name]] > 0:
            warn(
                f"'{name}' is estimated as {values[name]:g}, the edge of its range, where the analytic MSE is "
                "not reliable. Look for a trend that the covariates miss, or use a simpler model.",
                BoundaryWarning,
            )


def report_convergence(fit: ModelFit) -> None:
    if not fit.converged:
        warn(
            f"The estimates of the variance components did not converge in {fit.iterations} iterations, so the "
            "results are not to be trusted. Check the data for errors of unit, or use a simpler model.",
            ConvergenceWarning,
        )


def report_failures(replicates: Replicates) -> None:
    if replicates.failed:
        warn(
            f"{replicates.failed:,} of {replicates.failed + replicates.used:,} bootstrap fits failed or did not "
            f"converge. The result rests on the other {replicates.used:,}, of {replicates.count:,} asked for.",
            ConvergenceWarning,
        )


def correlated_mse(
    fit: ModelFit,
    labels: pl.Series,
    *,
    mse: str = "analytic",
    replicates: int = 200,
    bias_corrected: bool = False,
    seed: int | None = None,
    progress: Progress | None = None,
) -> tuple[np.ndarray, dict[str, Any]]:
    """The MSE of every row, and facts about it. `mse` is "analytic", "bootstrap" or "nonparametric"."""
    if mse == "analytic":
        terms = second_order_mse(fit)
        total = without_negatives(terms.total, terms.g1 + terms.g2 + terms.g3, labels)
        return total, {"mse": "analytic, second order"}
    seed = resolve_seed(seed)
    kind = "nonparametric" if mse == "nonparametric" else "parametric"
    draws = resampled_draws if mse == "nonparametric" else parametric_draws
    drawn = Replicates(fit, draws(fit, np.random.default_rng(seed)), replicates, progress=progress)
    found = bootstrap_mse(drawn, corrected=bias_corrected)
    report_failures(drawn)
    facts = {
        "mse": f"{'bias-corrected ' * bias_corrected}{kind} bootstrap",
        "replicates": found.used,
        "failed replicates": found.failed,
        "seed": seed,
    }
    return found.mse if found.corrected is None else without_negatives(
        found.corrected, found.mse, labels
    ), facts
