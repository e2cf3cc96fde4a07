"""msae's multivariate Fay-Herriot models."""

from __future__ import annotations

from itertools import combinations
from typing import Any

import pandas as pd

from pysae_validation._comparison import Tolerance
from pysae_validation.script._translation import Translation, coefficient_figures, main_api


def _figures(fit: Any) -> dict[str, Any]:
    outcomes = fit.estimates.partition_by("indicator", maintain_order=True)
    return coefficient_figures(fit) | {
        "eblup": [rows["estimate"] for rows in outcomes],
        "mse": [rows["mse"] for rows in outcomes],
        "variances": list(fit.variance_components.values()),
    }


def _autoregressive_figures(fit: Any) -> dict[str, Any]:
    """msae's model 3 has u1 = rho u0 + a1 and u2 = rho u1 + a2, where u0 has the variance 1."""
    first, second, covariance = fit.variance_components.values()
    rho = covariance / first
    return _figures(fit) | {"variances": [first - rho**2, second - rho**2 * first], "correlation": rho}


def _fit(
    formulas: list[str],
    data: pd.DataFrame,
    domain: str,
    vardir: list[str],
    correlated: bool = False,
    PRECISION: float = 1e-4,
) -> Translation:
    outcomes = [formula.partition("~")[0].strip().strip("`") for formula in formulas]
    # The variances come first. The covariances follow, unless the outcomes are fitted one by one.
    covariance = dict(zip([*outcomes, *combinations(outcomes, 2)], vardir, strict=False))
    return Translation(
        main_api(
            "multivariate_fay_herriot",
            formulas,
            data,
            domain=domain,
            covariance=covariance,
            effects="unstructured" if correlated else "independent",
        ),
        Tolerance(
            5e-5 + 2 * min(PRECISION, 1e-3),
            "msae rounds to five significant digits, and stops when a step is below PRECISION.",
        ),
        _autoregressive_figures if correlated else _figures,
    )


TRANSLATIONS = dict.fromkeys(["eblupMFH1", "eblupMFH3", "eblupUFH"], _fit)
