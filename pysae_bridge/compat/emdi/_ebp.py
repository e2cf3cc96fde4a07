"""emdi's `ebp`: Census EB of ten indicators, with R's order of draws."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pysae_bridge._errors import BoundaryWarning, InputError, choice, warn
from pysae_bridge.compat._runtime import RList
from pysae_bridge.compat.emdi._ebp_inputs import Tables, read_tables
from pysae_bridge.compat.emdi._ebp_methods import indicator_table
from pysae_bridge.compat.emdi._ebp_run import EbpColumns, EbpRun, EbpSettings
from pysae_bridge.compat.emdi._ebp_transform import TRANSFORMS, fit_options
from pysae_bridge.compat.sae._bhf import warn_of_variances
from pysae_native.unit.fitting import Refitter, fit
from pysae_native.unit.model import UnitFit

_SHOWN_IN_CALL = ("pop_domains", "smp_domains", "transformation", "weights", "pop_weights", "aggregate_to")


def ebp(
    fixed: str,
    pop_data: Any,
    pop_domains: str,
    smp_data: Any,
    smp_domains: str,
    L: int = 50,
    threshold: float | Callable[[np.ndarray], float] | None = None,
    transformation: str = "box.cox",
    interval: Any = "default",
    MSE: bool = False,
    B: int = 50,
    seed: int | None = 123,
    boot_type: str = "parametric",
    parallel_mode: str = "multicore",
    cpus: int = 1,
    custom_indicator: Mapping[str, Callable[..., float]] | None = None,
    na_rm: bool = False,
    weights: str | None = None,
    pop_weights: str | None = None,
    aggregate_to: str | None = None,
) -> RList:
    """Empirical best prediction of poverty and inequality indicators, as `emdi::ebp`.

    Parameters
    ----------
    fixed
        The model's formula; the response is a bare column.
    pop_data, pop_domains, smp_data, smp_domains
        The population and the sample, each with its column of domains.
    L
        The number of simulated populations.
    threshold
        The poverty line: a number, or `function(y)` of the sample. By default 60% of its median.
    transformation, interval
        "no", "log", "box.cox", "dual" or "log.shift", and where to look for its parameter.
    MSE, B, boot_type
        Whether to run the bootstrap, its length, and "parametric" or "wild".
    seed
        R's seed; None continues the stream of `set_seed`.
    parallel_mode, cpus
        Accepted for R's sake. The result is always that of one core.
    custom_indicator
        Further indicators by name, each `function(y[, pop_weights][, threshold])`.
    na_rm
        Whether to drop incomplete rows.
    weights, pop_weights
        Columns of survey weights (for the pseudo-EB) and of population weights.
    aggregate_to
        A column of the population whose groups are reported in place of the domains.

    Returns
    -------
    RList
        `ind`, `MSE`, `transform_param`, `model`, `framework`, `transformation`, `method`, `fixed`, `call`
        and `successful_bootstraps`.

    Examples
    --------
    >>> import pysae_bridge as sb
    >>> from pysae_bridge.compat import emdi
    >>> country = sb.example_data()
    >>> tables = (country.census, "district", country.survey, "district")
    >>> emdi.ebp("income ~ age + education", *tables, L=5, transformation="log").ind.shape
    (60, 11)
    """
    given = dict(locals())
    given["transformation"] = transformation = choice("transformation", transformation, TRANSFORMS)
    settings = EbpSettings.read(given)
    if weights is not None and (transformation not in ("no", "log") or settings.wild):
        raise InputError(
            "As in R, weights go only with transformation 'no' or 'log' and the parametric bootstrap. "
            "pysae_bridge.nested_error takes weights with every transformation."
        )
    tables, columns = read_tables(given), EbpColumns(list(settings.indicators))
    y = tables.response
    refitter = Refitter(tables.sample, fit_options(transformation, interval, y))
    fitted = refitter.fit(y)
    warn_of_fit(fitted)
    run = EbpRun(settings, tables, columns)
    estimates, mse = run.figures(fitted, lambda response: refitter.fit_original(response[None])[0])
    stored = fitted if weights is None else fit(replace(tables.sample, weights=None), y, fitted.options)
    entries = ebp_entries(given, tables, columns.names, estimates, mse, fitted, stored)
    return RList(entries, r_class=("ebp", "emdi"), hidden=stored)


def ebp_entries(
    given: Mapping[str, Any],
    tables: Tables,
    names: list[str],
    estimates: np.ndarray,
    mse: np.ndarray | None,
    fitted: UnitFit,
    stored: UnitFit,
) -> dict[str, Any]:
    """R's list. `fitted` made the predictions, and `stored` is the mixed model that R keeps."""
    model = _model(stored, tables, given["smp_domains"])
    if given["weights"] is not None:
        model["coefficients_weighted"] = pd.Series(fitted.parameters.coefficients, tables.coding.names)
    shown = "".join(f', {name} = "{given[name]}"' for name in _SHOWN_IN_CALL if given[name] is not None)
    return {
        "ind": indicator_table(tables.labels, names, estimates),
        "MSE": None if mse is None else indicator_table(tables.labels, names, mse),
        "transform_param": _transform_param(fitted),
        "model": model,
        "framework": _framework(tables, given["smp_domains"]),
        "transformation": given["transformation"],
        "method": "reml",
        "fixed": given["fixed"],
        "call": f"ebp(fixed = {given['fixed']}, L = {int(given['L'])}{shown})",
        "successful_bootstraps": None,
    }


def warn_of_fit(fitted: UnitFit) -> None:
    warn_of_variances(fitted)
    found, ends = _transform_param(fitted)["optimal_lambda"], fitted.search_interval
    # A search that ends at 0 has found the logarithm, which is no fault.
    if ends and any(end != 0 and abs(found - end) < max(5e-4, 1e-6 * abs(end)) for end in ends):
        warn(
            f"lambda = {found:.4g} lies at an end of its interval. A wider interval may fit better.",
            BoundaryWarning,
        )


def _transform_param(fitted: UnitFit) -> RList:
    found = fitted.parameters.transformation
    power = {"none": None, "log": None, "shifted_log": found.shift}.get(found.name, found.parameter)
    return RList(
        {"optimal_lambda": power, "shift_par": None if found.name in ("none", "shifted_log") else found.shift}
    )


def _model(fitted: UnitFit, tables: Tables, domain: str) -> RList:
    """The numbers of nlme's fitted model."""
    parameters, names, group = fitted.parameters, tables.coding.names, f"as.factor({domain})"
    random = pd.DataFrame({"(Intercept)": parameters.area_effect}, tables.sampled_domains)
    predictions = pd.DataFrame(
        {"fixed": fitted.sample.design @ parameters.coefficients, group: fitted.fitted}
    )
    entries = {
        "coefficients": RList(
            {"fixed": pd.Series(parameters.coefficients, names), "random": RList({group: random})}
        ),
        "varFix": pd.DataFrame(fitted.covariance, names, names),
        "sigma": parameters.unit_variance**0.5,
        "logLik": fitted.loglikelihood,
        "method": fitted.options.method.upper(),
        "fitted": predictions,
        "residuals": predictions.rsub(fitted.transformed, axis=0),
    }
    return RList(entries, r_class=("lme",))


def _framework(tables: Tables, domain: str) -> RList:
    census, sample = tables.census, tables.sample
    return RList(
        {
            "N_dom_unobs": len(tables.domains) - sample.n_domains,
            "N_dom_smp": sample.n_domains,
            "N_smp": tables.frame.height,
            "N_pop": tables.weights.size,
            "smp_domains": domain,
            "smp_data": tables.frame.to_pandas(),
            "smp_domains_vec": pd.Categorical.from_codes(sample.domain, pd.Index(tables.sampled_domains)),
            "pop_domains_vec": pd.Categorical.from_codes(
                census.spread(np.arange(len(tables.domains))), pd.Index(tables.domains)
            ),
        }
    )
