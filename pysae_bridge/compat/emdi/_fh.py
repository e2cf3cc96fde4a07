"""emdi's `fh`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pysae_bridge._errors import EstimateWarning, warn
from pysae_bridge._results import coefficient_table
from pysae_bridge._tables import where
from pysae_bridge.compat._column_matrix import column_matrix
from pysae_bridge.compat._runtime import RList, r_stream
from pysae_bridge.compat.emdi._fh_inputs import FhAreas, FhSolution, Settings, read_areas, read_settings
from pysae_bridge.compat.emdi._fh_likelihood import likelihood_outcome
from pysae_bridge.compat.emdi._fh_methods import Printed
from pysae_bridge.compat.emdi._fh_special import measurement_error_outcome, robust_outcome, spatial_outcome


def fh(
    fixed: str,
    vardir: str,
    combined_data: Any,
    domains: str | None = None,
    method: str = "reml",
    interval: Sequence[float] | None = None,
    k: float = 1.345,
    mult_constant: float = 1,
    transformation: str = "no",
    backtransformation: str | None = None,
    eff_smpsize: str | None = None,
    correlation: str = "no",
    corMatrix: Any = None,
    Ci: Any = None,
    tol: float = 1e-4,
    maxit: int = 100,
    MSE: bool = False,
    mse_type: str = "analytical",
    B: int | Sequence[int] = (50, 0),
    seed: int | None = 123,
) -> RList:
    """The Fay-Herriot model and its extensions, as `emdi::fh`.

    Parameters
    ----------
    fixed, vardir, combined_data, domains
        The formula, the column of sampling variances, the table and its column of labels. A row whose
        outcome is missing is out of sample.
    method
        `"reml"`, `"ml"`, `"amrl"`, `"ampl"`, `"amrl_yl"`, `"ampl_yl"`, `"me"`, `"reblup"` or `"reblupbc"`.
    interval
        Where the likelihood methods search for the variance; from 0 to that of the outcome by default.
    k, mult_constant
        The robust methods' tuning constant, and how many standard errors `"reblupbc"` may stray.
    transformation, backtransformation, eff_smpsize
        `"log"` with `"bc_crude"` or `"bc_sm"`; `"arcsin"` or `"logit"` with `"naive"` or `"bc"`. The arcsine
        needs the column of effective sample sizes.
    correlation, corMatrix
        `"spatial"`, and the weights between the in-sample domains. They are read by position, unless they
        are a pandas frame labelled with the domains.
    Ci
        For `"me"`, the covariance of the covariates' errors: (coefficients, coefficients, domains).
    tol, maxit
        The stop rule of the spatial, measurement-error and robust fits.
    MSE, mse_type, B
        Whether to estimate the MSE, and how. `B` holds its replicates and those of the information criteria.
    seed
        Calls `set_seed` first, unless it is None.

    Returns
    -------
    mapping
        `ind`, `MSE`, `model`, `framework`, `transformation`, `method` and R's other keys.

    Examples
    --------
    >>> from pysae_bridge.compat import emdi
    >>> areas = {"y": [10.2, 14.9, 11.1, 17.8, 15.0, 21.3, None], "v": [1] * 7, "x": [1, 2, 3, 4, 5, 6, 7]}
    >>> fit = emdi.fh("y ~ x", "v", areas, MSE=True)
    >>> list(fit.ind.columns), fit.method.MSE_method
    (['Domain', 'Direct', 'FH', 'Out'], 'prasad-rao')
    """
    given = dict(locals())
    settings = read_settings(given)
    areas = read_areas(given, settings)
    stream = r_stream(seed)
    if settings.robust:
        outcome = robust_outcome(areas, settings, stream, given)
    elif settings.method == "me":
        outcome = measurement_error_outcome(areas, settings, stream, given)
    elif settings.correlation == "spatial":
        outcome = spatial_outcome(areas, settings, stream, given)
    else:
        outcome = likelihood_outcome(areas, settings, stream)
    _report_gaps(areas, outcome)
    return _result(areas, settings, outcome, given)


def _report_gaps(areas: FhAreas, outcome: FhSolution) -> None:
    absent = np.isnan(outcome.estimate)
    gaps = {"As in R, this method gives no estimate in {}. pysae_bridge.fay_herriot does.": absent}
    if outcome.mse is not None:
        gaps["As in R, this method gives no MSE in {}. pysae_bridge.fay_herriot does."] = (
            np.isnan(outcome.mse) & ~absent
        )
        gaps["The MSE is negative in {}, as it is in R. Do not use these values."] = outcome.mse < 0
    for message, rows in gaps.items():
        if rows.any():
            warn(message.format(where(rows, areas.labels)), EstimateWarning)


def _result(areas: FhAreas, settings: Settings, outcome: FhSolution, given: Mapping[str, Any]) -> RList:
    table, rows = given["combined_data"], areas.sampled
    if isinstance(table, pd.DataFrame) and given["domains"] in table.columns:
        labels = table[given["domains"]].reset_index(drop=True)
    else:
        labels = areas.labels.to_pandas()
    out = (~rows).astype(int)
    mse = None
    if outcome.mse is not None:
        mse = pd.DataFrame({"Domain": labels, "Direct": areas.variance, "FH": outcome.mse, "Out": out})
    elif settings.transformation != "no":
        mse = pd.DataFrame({"Domain": labels, "Direct": areas.variance})
    framework = {
        "direct": areas.y[rows],
        "vardir": areas.noise[rows],
        "N_dom_smp": int(rows.sum()),
        "N_dom_unobs": int(out.sum()),
        "combined_data": table,
        "domains": given["domains"],
    }
    shown = (f"{name}={value!r}" for name, value in given.items() if isinstance(value, str | int | float))
    items = {
        "ind": pd.DataFrame({"Domain": labels, "Direct": areas.direct, "FH": outcome.estimate, "Out": out}),
        "MSE": mse,
        "transform_param": None,
        "model": _model(areas, settings, outcome, labels, given["seed"]),
        "framework": RList(framework | outcome.framework),
        "transformation": RList(
            {"transformation": settings.transformation, "backtransformation": given["backtransformation"]}
        ),
        "method": RList({"method": settings.method, "MSE_method": settings.mse_method}),
        "fixed": given["fixed"],
        "call": f"fh({', '.join(shown)})",
        "successful_bootstraps": outcome.successful,
    }
    return Printed(items, r_class=("fh", "emdi"), hidden=given)


def _model(
    areas: FhAreas, settings: Settings, outcome: FhSolution, labels: pd.Series, seed: int | None
) -> RList:
    rows = areas.sampled
    fitted = areas.design[rows] @ outcome.coefficients
    residuals = areas.y[rows] - fitted - outcome.effects
    deviation = np.sqrt(areas.noise[rows])
    table = coefficient_table(areas.names, outcome.coefficients, outcome.covariance).drop("term")
    model: dict[str, Any] = {
        "coefficients": pd.DataFrame(
            table.to_numpy(), areas.names, ["coefficients", "std.error", "t.value", "p.value"]
        ),
        "variance": outcome.variance,
        "random_effects": column_matrix(outcome.effects),
        "fitted": fitted,
        "real_residuals": column_matrix(residuals),
        "std_real_residuals": column_matrix(residuals / np.where(deviation > 0, deviation, np.nan)),
    }
    if outcome.shrinkage is not None:
        model["gamma"] = pd.DataFrame({"Domain": labels, "Gamma": outcome.shrinkage})
    if outcome.criteria is not None:
        model["model_select"] = pd.DataFrame([outcome.criteria])
    model["correlation"] = settings.correlation
    if settings.robust:
        model |= {"k": settings.tuning, "mult_constant": settings.limit}
    if settings.method != "me":
        model["seed"] = seed
    return RList({**model, "beta_vcov": outcome.covariance})
