"""R's `lm`, for scripts that smooth their variances by a regression of their own."""

from __future__ import annotations

from typing import Any

import numpy as np

from pysae_bridge._errors import InputError
from pysae_bridge._tables import complete_rows, numeric_column
from pysae_bridge.compat._arguments import vector
from pysae_bridge.compat._loose_vectors import with_loose_vectors
from pysae_bridge.compat._runtime import RList
from pysae_bridge.formula import check_rank, learn_coding, parse_formula
from pysae_native.area.regression import least_squares_fit

__all__ = ["lm"]


def lm(formula: str, data: Any = None, *, weights: Any = None) -> RList:
    """A linear regression, as R's `lm`. It is the regression behind `smooth_variances`.

    Parameters
    ----------
    formula, data
        An R formula and its table. What that lacks is taken from your variables. A missing value is an error.
    weights
        A column or vector, inversely proportional to the rows' variances. A row of weight 0 is not fitted.

    Returns
    -------
    mapping
        `coefficients` and `standard_errors` by term, `sigma`, and each row's `fitted` value and residual.

    Examples
    --------
    >>> from pysae_bridge.compat import stats
    >>> fit = stats.lm("log(v) ~ log(n)", {"v": [0.9, 0.55, 0.24, 0.13], "n": [10, 20, 40, 80]})
    >>> round(float(fit.coefficients["log(n)"]), 3)
    -0.957
    """
    import pandas as pd

    formula, frame = with_loose_vectors(formula, data, number=weights)
    model = parse_formula(formula, frame, reserved=[weights] if isinstance(weights, str) else [])
    complete_rows(frame, model.columns, remedy="Fill them in, or drop the rows.")
    coding = learn_coding(model, frame)
    design, y = coding.matrix(frame), model.response_values(frame)
    weight = np.ones(len(y))
    if weights is not None:
        given = vector(weights, "weights", frame)
        weight = numeric_column(given.to_frame(), given.name, "weights", sign="non-negative")
    if (weight > 0).sum() <= design.shape[1]:
        raise InputError(f"The regression has {design.shape[1]} coefficients, and needs more rows than that.")
    check_rank(design[weight > 0], coding.names, rows="rows")
    fit, sigma = least_squares_fit(design, y, weight)
    return RList(
        {
            "coefficients": pd.Series(fit.coefficients, coding.names),
            "standard_errors": pd.Series(np.sqrt(np.diag(fit.covariance)), coding.names),
            "sigma": sigma,
            "fitted": fit.fitted,
            "residuals": fit.residuals,
        },
        r_class=("lm",),
    )
