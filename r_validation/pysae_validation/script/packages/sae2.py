"""sae2's Rao-Yu model."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from pysae_bridge.compat._differences import keeps_convention
from pysae_native.area.likelihood import fit_at
from pysae_native.area.mse import second_order_mse
from pysae_validation._comparison import Tolerance
from pysae_validation.script._translation import Translation, coefficient_figures, main_api

_ML_MSE = "These MSEs have a term for the bias of ML, which R's lack. The check left it out."


def _mse_without_bias(fit: Any) -> np.ndarray:
    """g1 + g2 + 2 g3, where g3 rests on the information of ML."""
    *inputs, restricted, rows = fit._record.errors.arguments
    model = fit_at(*inputs, restricted=restricted)
    variance = np.linalg.inv(model.point.information())
    return second_order_mse(model, variance=variance, bias=np.zeros(len(variance))).total[rows]


def _figures(fit: Any, method: str) -> dict[str, Any]:
    as_r = method == "ml" and keeps_convention("sae2-Q1")
    mse = _mse_without_bias(fit) if as_r else fit.estimates["mse"]
    found = fit.variance_components
    return coefficient_figures(fit) | {
        "eblup": fit.estimates["estimate"],
        "mse": mse,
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
        lambda fit: _figures(fit, method),
        note=_ML_MSE * (method == "ml"),
    )


TRANSLATIONS = {"eblupRY": _rao_yu}
