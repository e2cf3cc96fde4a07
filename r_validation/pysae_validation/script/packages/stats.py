"""R's `lm`, as the smoothing of variances uses it."""

from __future__ import annotations

from typing import Any

import pandas as pd

from pysae_bridge.compat import stats
from pysae_validation._comparison import Tolerance
from pysae_validation.script._translation import PythonCall, Translation

_LEAST_SQUARES = Tolerance(1e-8, "A closed form, whose rounding errors grow with collinearity.")


def _exact_fit(fit: Any) -> dict[str, Tolerance]:
    """The residuals of a perfect fit are rounding errors, and so are its standard errors."""
    noise = 1e-10 * float(abs(fit["fitted"]).max())
    if not fit["sigma"] < noise:
        return {}
    limit = Tolerance(1.0, "The fit is perfect, so only rounding errors are left.", max(noise, 1e-8))
    return {"sigma": limit, "standard_errors": limit}


def _lm(formula: str, data: pd.DataFrame, weights: str | None = None) -> Translation:
    call = PythonCall("stats.lm", stats.lm, [formula, data], {"weights": weights} if weights else {})
    return Translation(call, _LEAST_SQUARES, exceptions=_exact_fit)


TRANSLATIONS = {"lm": _lm}
