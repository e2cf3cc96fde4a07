"""emdi's `ebp`: Census EB of ten indicators, with R's order of draws."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pysae_bridge._errors import (
    BoundaryWarning,
    ConvergenceWarning,
    InputError,
    choice,
    listing,
    number,
    warn,
    whole_number,
)
from pysae_bridge._indicators import ignoring_weights
from pysae_bridge.compat._differences import follows_r, meets
from pysae_bridge.compat._runtime import RList, r_stream
from pysae_bridge.compat.emdi._ebp_inputs import Tables, read_tables
from pysae_bridge.compat.emdi._ebp_methods import emdi_indicators, indicator_table, warn_of_cells
from pysae_bridge.compat.emdi._ebp_transform import TRANSFORMS, EbpInverse, fit_options
from pysae_native.indicators.definitions import Conventions, Indicator
from pysae_native.indicators.evaluation import IndicatorGroups
from pysae_native.r_random import RStream
from pysae_native.unit.census.sequential import parametric_replicate, predict_census_by_census, wild_replicate
from pysae_native.unit.fitting import Refitter, fit
from pysae_native.unit.model import Parameters, UnitFit

_CONVENTIONS = Conventions(tie_tolerance=0.0, interpolate_unweighted=True, share_of_means=True)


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
    transformation = choice("transformation", transformation, TRANSFORMS)
    wild = choice("boot_type", boot_type, ("parametric", "wild")) == "wild"
    draws, replicates = whole_number("L", L, at_least=1), whole_number("B", B, at_least=2) if MSE else 0
    if whole_number("cpus", cpus, at_least=1) > 1 and parallel_mode != "socket":
        meets("emdi-ebp-Q12")
    if weights is not None and (transformation not in ("no", "log") or (MSE and wild)):
        raise InputError(
            "As in R, weights go only with transformation 'no' or 'log' and the parametric bootstrap. "
            "pysae_bridge.nested_error takes weights with every transformation."
        )
    indicators = emdi_indicators(custom_indicator, "pop_weights")
    if pop_weights is not None and (unweighted := ignoring_weights(indicators)):
        raise InputError(
            f"With pop_weights, the function {listing(unweighted)} needs an argument named pop_weights."
        )
    columns = {"weights": weights, "pop_weights": pop_weights, "aggregate_to": aggregate_to}
    tables = read_tables(fixed, pop_data, pop_domains, smp_data, smp_domains, na_rm=na_rm, **columns)
    y = tables.response
    refitter = Refitter(tables.sample, fit_options(transformation, interval, y))
    fitted = refitter.fit(y)
    _warn_of_fit(fitted)

    run = _Run(tables, indicators, draws, r_stream(seed), EbpInverse())
    line = _line(0.6 * np.median(y) if threshold is None else threshold, y)
    estimates = run.predict(fitted.parameters, line)
    mse = (
        _bootstrap(run, fitted, refitter, threshold if callable(threshold) else line, replicates, wild)
        if MSE
        else None
    )
    run.back.report()
    if (tables.group_sizes == 1).any():
        meets("emdi-ebp-Q9")
    undefined = np.isnan(estimates) if mse is None else np.isnan(estimates + mse)
    warn_of_cells("Some simulated populations do not define", undefined, indicators, tables.labels)

    unweighted_fit = (
        fitted if weights is None else fit(replace(tables.sample, weights=None), y, fitted.options)
    )
    model = _model(unweighted_fit, tables, smp_domains)
    if weights is not None:
        model["coefficients_weighted"] = pd.Series(fitted.parameters.coefficients, tables.coding.names)
    arguments = {
        "pop_domains": pop_domains,
        "smp_domains": smp_domains,
        "transformation": transformation,
        **columns,
    }
    shown = "".join(f', {argument} = "{value}"' for argument, value in arguments.items() if value is not None)
    return RList(
        {
            "ind": indicator_table(tables.labels, indicators, estimates),
            "MSE": None if mse is None else indicator_table(tables.labels, indicators, mse),
            "transform_param": _transform_param(fitted),
            "model": model,
            "framework": _framework(tables, smp_domains),
            "transformation": transformation,
            "method": "reml",
            "fixed": fixed,
            "call": f"ebp(fixed = {fixed}, L = {draws}{shown})",
            "successful_bootstraps": None,
        },
        r_class=("ebp", "emdi"),
        hidden=unweighted_fit,
    )


@dataclass(frozen=True, eq=False)
class _Run:
    tables: Tables
    indicators: list[Indicator]
    draws: int
    stream: RStream
    back: EbpInverse

    def predict(self, fit: Parameters, line: float) -> np.ndarray:
        census, groups = self.tables.census, self._groups(line)
        return predict_census_by_census(
            census, fit, groups, self.indicators, self.draws, self.stream, self.back
        )

    def evaluate(self, incomes: np.ndarray, line: float) -> np.ndarray:
        return self._groups(line).evaluate(incomes[None], self.indicators)[0]

    def _groups(self, line: float) -> IndicatorGroups:
        tables = self.tables
        return IndicatorGroups(tables.group_sizes, tables.weights, line, _CONVENTIONS, rows=tables.group_rows)


def _bootstrap(
    run: _Run, fitted: UnitFit, refitter: Refitter, threshold: Any, replicates: int, wild: bool
) -> np.ndarray:
    census, sample, fit = run.tables.census, run.tables.sample, fitted.parameters
    twice = not wild and (census.survey_domain < 0).any() and follows_r("emdi-ebp-Q1")
    one_line = not callable(threshold) or follows_r("emdi-ebp-Q4")
    squares, unconverged = np.zeros((len(run.tables.labels), len(run.indicators))), 0
    for _ in range(replicates):
        if wild:
            generated = wild_replicate(census, sample, fit, fitted.transformed, run.stream)
        else:
            variance = fit.unit_variance + (fit.area_variance if twice else 0.0)
            generated = parametric_replicate(census, sample, fit, variance, run.stream)
        incomes, responses = (run.back(values[None], fit.transformation)[0] for values in generated)
        line = _line(threshold, incomes)
        (refit,) = refitter.fit_original(responses[None])
        unconverged += not refit.converged
        estimate = run.predict(refit, line if one_line else _line(threshold, responses))
        squares += (estimate - run.evaluate(incomes, line)) ** 2
    if unconverged:
        warn(
            f"{unconverged} of {replicates} bootstrap fits did not converge; all were kept.",
            ConvergenceWarning,
        )
    return squares / replicates


def _line(threshold: Any, y: np.ndarray) -> float:
    return number(
        "threshold", np.asarray(threshold(y.copy())).squeeze()[()] if callable(threshold) else threshold
    )


def _warn_of_fit(fitted: UnitFit) -> None:
    if not fitted.converged:
        warn("The search for the variance components did not converge.", ConvergenceWarning)
    if fitted.parameters.area_variance == 0:
        warn("The variance of the domain effects is estimated as exactly 0.", BoundaryWarning)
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
        "method": "REML",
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
