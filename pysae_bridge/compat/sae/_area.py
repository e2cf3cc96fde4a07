"""sae's Fay-Herriot functions: `eblupFH` and `mseFH`."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pysae_bridge._errors import choice, whole_number
from pysae_bridge.area._solution import report_replicates
from pysae_bridge.compat._column_matrix import column_matrix
from pysae_bridge.compat._differences import meets
from pysae_bridge.compat._runtime import RList, r_stream
from pysae_bridge.compat.sae._area_shared import SaeAreas, goodness, read_areas, report, report_negative
from pysae_native.area.bootstrap import area_replicates, parametric_draws
from pysae_native.area.criteria import bootstrap_criteria
from pysae_native.area.independent import Independent
from pysae_native.area.likelihood import ModelFit, fit_model
from pysae_native.area.moments import NewtonRule, moment_accuracy
from pysae_native.area.mse import second_order_mse
from pysae_native.area.scoring import FisherScoring
from pysae_native.area.search import Rule
from pysae_native.area.variance_rules import MomentRule

_BOOTSTRAP_CRITERIA = ("AICc", "AICb1", "AICb2", "KICc", "KICb1", "KICb2")


def eblupFH(
    formula: str,
    vardir: Any,
    method: str = "REML",
    MAXITER: int = 100,
    PRECISION: float = 1e-4,
    B: int = 0,
    data: Any = None,
    *,
    seed: int | None = None,
) -> RList:
    """EBLUPs under the Fay-Herriot model, as `sae::eblupFH`.

    Parameters
    ----------
    formula, data
        The model, and the table with one row per area. As in R, the formula may also name the caller's own
        vectors and matrices, or columns such as `milk$yi`; `data` is then optional.
    vardir
        The sampling variances: a column name or a vector.
    method
        `"REML"`, `"ML"` or `"FH"`.
    MAXITER, PRECISION
        The most iterations, and the relative change at which they stop.
    B
        The number of replicates for the bootstrap information criteria.
    seed
        Calls `set_seed` first.

    Returns
    -------
    mapping
        `eblup`, a one-column matrix, and `fit`: `method, convergence, iterations, estcoef, refvar,
        goodness`. Without convergence the estimates are NaN.

    Examples
    --------
    >>> from pysae_bridge.compat import sae
    >>> result = sae.eblupFH("y ~ 1", [1, 1, 1, 1], data={"y": [1, 3, 5, 7]})
    >>> round(result.fit.refvar, 4)
    5.6667
    """
    return _estimate(read_areas(formula, vardir, data, MAXITER, PRECISION), method, B, seed, "")[1]


def mseFH(
    formula: str,
    vardir: Any,
    method: str = "REML",
    MAXITER: int = 100,
    PRECISION: float = 1e-4,
    B: int = 0,
    data: Any = None,
    *,
    seed: int | None = None,
) -> RList:
    """The result of `eblupFH` as `est`, and the second-order `mse` of each area, as `sae::mseFH`.

    Examples
    --------
    >>> from pysae_bridge.compat import sae
    >>> sae.mseFH("y ~ 1", [1, 1, 1, 1], data={"y": [1, 3, 5, 7]}).mse.round(4).tolist()
    [1.0375, 1.0375, 1.0375, 1.0375]
    """
    areas = read_areas(formula, vardir, data, MAXITER, PRECISION)
    fit, result = _estimate(areas, method, B, seed, "X")
    if fit is None:
        return RList({"est": result, "mse": np.nan})
    variance = bias = None
    if result.fit.method == "FH":
        variance, bias = moment_accuracy("fay_herriot", fit.parameters[0], areas.variance)
    mse = second_order_mse(fit, variance=variance, bias=bias).total
    return RList({"est": result, "mse": report_negative(mse)})


def _estimate(
    areas: SaeAreas, method: str, count: int, seed: int | None, prefix: str
) -> tuple[ModelFit | None, RList]:
    method, count, stream = (
        choice("method", method, ("REML", "ML", "FH")),
        whole_number("B", count),
        r_stream(seed),
    )
    structure = Independent(areas.variance)
    rule: Rule = FisherScoring([areas.median_variance], areas.tolerance, areas.max_iterations)
    if method == "FH":
        rule = MomentRule("fay_herriot", newton=NewtonRule(areas.tolerance, areas.max_iterations))
    fit = areas.fit(structure, rule, method)
    iterations = fit.iterations if fit else 0
    if method == "FH" and not (fit and fit.converged) and areas.variance.all():
        exact = areas.fit(structure, MomentRule("fay_herriot"), method)
        if exact and exact.parameters[0] == 0:
            meets("sae-B5")
            fit = exact
    report(fit, "fay_herriot")
    summary = RList({"method": method, "convergence": bool(fit and fit.converged), "iterations": iterations})
    if fit is None or not fit.converged:
        summary.update(estcoef=np.nan, refvar=np.nan, goodness=np.nan)
        return None, RList({"eblup": np.nan, "fit": summary})
    criteria = goodness(fit, ("AIC", "BIC", "KIC"))
    if count:
        refit = partial(
            fit_model, design=areas.design, structure=structure, restricted=fit.restricted, rule=rule
        )
        replicates = area_replicates(
            fit, parametric_draws(fit, stream, skip_zero=False), count, refit=refit, redraw=True
        )
        found = bootstrap_criteria(fit, replicates)
        report_replicates(replicates, seed)
        criteria |= {name: getattr(found, name.lower()) for name in _BOOTSTRAP_CRITERIA}
        criteria["nBootstrap"] = replicates.used
    summary.update(
        estcoef=areas.coefficients(fit, prefix), refvar=float(fit.parameters[0]), goodness=pd.Series(criteria)
    )
    return fit, RList({"eblup": column_matrix(fit.estimate), "fit": summary})
