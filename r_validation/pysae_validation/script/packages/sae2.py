"""sae2's Rao-Yu model."""

from __future__ import annotations

from typing import Any

import pandas as pd

from pysae_validation._comparison import Tolerance
from pysae_validation.script._translation import Translation, coefficient_figures, main_api

_ML_MSE = "sae2 uses REML's formula for the MSE, where we add the term for the bias of ML."


def _figures(fit: Any) -> dict[str, Any]:
    found = fit.variance_components
    return coefficient_figures(fit) | {
        "eblup": fit.estimates["estimate"],
        "mse": fit.estimates["mse"],
        "variances": [found["area"], found["time"]],
        "correlation": found["time_correlation"],
    }


def _rao_yu(
    formula: str,
    data: pd.DataFrame,
    domain: str,
    period: str,
    variance: str,
    method: str,
    periods: list[int] | None = None,
    sampling_covariance: pd.DataFrame | None = None,
    PRECISION: float = 1e-6,
) -> Translation:
    columns = {"domain": domain, "period": period, "variance": variance}
    options = {"periods": periods, "sampling_covariance": sampling_covariance, "method": method}
    return Translation(
        main_api("rao_yu", formula, data, **columns, **options),
        Tolerance(
            min(max(500 * PRECISION, 1e-7), 1e-2),
            "sae2 takes damped steps, and stops when one is below PRECISION.",
        ),
        _figures,
        unconfirmed={"mse": _ML_MSE} if method == "ml" else {},
    )


TRANSLATIONS = {"eblupRY": _rao_yu}
