"""The lasso of `select_covariates` against glmnet."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from pysae_native.unit.elimination import standardise
from pysae_native.unit.lasso import cross_validate, fold_moments
from pysae_validation.suite import R_SEARCH, Case


def _candidates() -> dict[str, pd.DataFrame]:
    """Twelve correlated candidates in different units, of which four matter; weights; and unequal folds."""
    random, n = np.random.RandomState(3), 400
    x = (random.normal(size=(n, 12)) + random.normal(size=(n, 1))) * np.geomspace(0.1, 50, 12)
    y = 2 + (x / x.std(axis=0))[:, [0, 3, 7, 11]] @ [1.0, -0.6, 0.3, 0.15] + random.normal(size=n)
    table = pd.DataFrame(x, columns=[f"x{j}" for j in range(12)])
    return {"survey": table.assign(y=y, w=random.uniform(1, 9, n), fold=random.randint(1, 6, n))}


def _lasso(survey: pd.DataFrame) -> dict[str, Any]:
    x, (y, w, fold) = survey.iloc[:, :12].to_numpy(), (survey[name].to_numpy() for name in ("y", "w", "fold"))
    columns = standardise(x.copy(), w)
    moments = fold_moments(columns, y, w, fold - 1)
    path = cross_validate(moments, np.arange(13), np.zeros(12, dtype=bool), wide=False, tolerance=1e-20)
    return {
        "penalties": path.penalties[:40],
        "error": path.error,
        "standard_error": path.standard_error,
        "chosen": path.penalties[[path.best, path.simplest]],
        "coefficients": path.coefficients[path.simplest] * columns.std(axis=0) / x.std(axis=0),
    }


CASES = [
    Case(
        name="glmnet-weighted-lasso",
        packages=["glmnet"],
        data=_candidates,
        # glmnet ends its own path early, so the cross-validation is given the whole of it.
        r="""x <- as.matrix(survey[, 1:12])
        own <- glmnet::glmnet(x, survey$y, weights = survey$w)$lambda
        fit <- glmnet::cv.glmnet(x, survey$y, weights = survey$w, foldid = survey$fold, thresh = 1e-20,
                                 lambda = own[1] * 1e-4^(0:99 / 99))
        list(penalties = own[1:40], error = unname(fit$cvm), standard_error = unname(fit$cvsd),
             chosen = c(fit$lambda.min, fit$lambda.1se),
             coefficients = as.numeric(coef(fit, s = "lambda.1se"))[-1])""",
        ours=_lasso,
        tolerance=R_SEARCH,
    )
]
