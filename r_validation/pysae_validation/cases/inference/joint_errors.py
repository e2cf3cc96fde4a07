"""The joint errors of Fay-Herriot estimates, against metafor."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

import pysae_bridge as sb
from pysae_validation.cases import _area_data as tables
from pysae_validation.suite import Case, Tolerance


def _ours(areas: pd.DataFrame) -> dict[str, Any]:
    fit = sb.fay_herriot("y ~ x1 + x2", areas, domain="area", variance="v")
    covariance = fit.covariance()
    whole = fit.aggregate(areas, size="share").estimates
    return {
        "between": covariance[np.triu_indices(len(areas), 1)],
        "whole": whole["estimate"],
        "mse": whole["mse"],
    }


CASES = [
    Case(
        name="metafor-joint-errors",
        packages=["metafor"],
        data=lambda: {"areas": tables.sampled()},
        # blup() gives the variances g1 + g2. Between areas the errors share only that of the fitted values.
        # metafor leaves out the error of the estimated area variance, so 2 g3 is added here.
        r="""
            fit <- metafor::rma(y, v, mods = ~ x1 + x2, data = areas, control = list(threshold = 1e-12))
            best <- metafor::blup(fit)
            rest <- areas$v / (areas$v + fit$tau2)
            C <- vcov(fit, type = "fitted") * outer(rest, rest)
            total <- areas$v + fit$tau2
            diag(C) <- best$se^2 + 2 * rest^2 / total * 2 / sum(total^-2)
            w <- areas$share / sum(areas$share)
            list(between = C[lower.tri(C)], whole = sum(w * best$pred), mse = drop(w %*% C %*% w))
        """,
        ours=_ours,
        tolerance=Tolerance(1e-7, "R iterates to a change of 1e-12 in the area variance, at a linear rate"),
    )
]
