"""From a formula, a survey and a population table to the fitted regression that GREG and synthetic share."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl

from pysae_bridge._errors import InputError, listing
from pysae_bridge._population import KnownPopulation
from pysae_bridge._tables import Table, numeric_column, require_columns
from pysae_bridge.design._options import SurveyOptions
from pysae_bridge.design._survey import DesignSurvey, read_survey
from pysae_bridge.design._table import IndicatorRows, areas_named, outcome_limits
from pysae_bridge.formula import (
    Coding,
    Formula,
    check_rank,
    learn_coding,
    parse_formula,
    warn_of_survey_only_categories,
)
from pysae_bridge.formula._syntax import Name
from pysae_native.design.direct import DomainEstimate, hajek_mean
from pysae_native.design.regression import Model, SurveyRegression, fit_regression


@dataclass(frozen=True)
class RegressionForm:
    """The options that say which regression is fitted."""

    formula: str
    ratio: bool
    variance_factor: str | None
    region: str | None
    per_domain: bool = False


@dataclass(frozen=True, eq=False)
class Fitted:
    form: RegressionForm
    outcome: str
    survey: DesignSurvey
    population: KnownPopulation
    regression: SurveyRegression
    coefficients: pl.DataFrame
    facts: dict[str, Any]

    def rows(
        self, total: DomainEstimate, indicators: list[str], **details: tuple[np.ndarray, int]
    ) -> dict[str, IndicatorRows]:
        """Totals as the indicators asked for. Each detail comes with the power of the outcome that it has."""
        model, domains = self.regression.model, self.survey.domains
        direct = hajek_mean(domains, model.y).times(model.size)
        columns = {"direct": (direct.estimate, 1), "direct_variance": (direct.variance, 2), **details}
        rows = {}
        for name in indicators:
            factor = 1 / model.size if name == "mean" else np.ones(len(model.size))
            scaled = {
                key: value * factor**power if power else value for key, (value, power) in columns.items()
            }
            limits, reference = outcome_limits(model.y, name), direct.times(factor).influence
            rows[name] = IndicatorRows(total.times(factor), limits, scaled, reference=reference)
        return rows


def fit_model(
    form: RegressionForm,
    data: Table,
    population: Table,
    size: str | None,
    options: SurveyOptions,
    classes: str | None = None,
) -> Fitted:
    """Fit coefficients to the nation, to each region or to each domain.

    `classes` is a further column of the population that the caller needs.
    """
    ratio, variance_factor, region = form.ratio, form.variance_factor, form.region
    per_domain = form.per_domain
    frame = options.read(data, numbers=variance_factor, formula=form.formula)
    model = parse_formula(form.formula, frame, reserved=[*options.reserved(frame), region, variance_factor])
    if ratio and variance_factor is not None:
        raise InputError("ratio=True sets the variance factor to the covariate. Leave variance_factor= out.")
    factor_columns = [] if variance_factor is None else [variance_factor]
    require_columns(frame, factor_columns, "variance_factor")
    known = options.population(population, size, frame, model, [region, classes])
    if known is None:
        raise InputError("population is required: a table of the domains' sizes and means, or of all units.")
    survey = read_survey(frame, [*model.columns, *factor_columns], options, known)
    if not options.weighted:
        raise InputError(
            "This estimator needs the design's weights. Pass weights=, or fpc= with the population size for "
            "a simple random sample."
        )
    sample, areas = survey.frame, survey.areas
    coding = learn_coding(replace(model, intercept=False) if ratio else model, sample, areas=areas)
    instrument = _ratio_instrument(model, coding, survey) if ratio else None
    x = coding.matrix(sample, areas=areas)
    if variance_factor is not None:
        factor = numeric_column(sample, variance_factor, "variance_factor", areas=areas, sign="positive")
        instrument = x / factor[:, None]
    # Crossed factors may have cells that are empty in the population too; their totals are checked below.
    if all(sum(str(variable) in coding.levels for variable in term) < 2 for term in model.terms):
        check_rank(x, coding.names, rows="sampled units", spare=0)

    groups, names = (
        (np.arange(len(known.labels)), known.labels) if per_domain else known.groups(region, "region")
    )
    n_groups = 1 if names is None else len(names)
    totals = known.totals(coding, sample, x, by_domain=options.domain is not None)
    warn_of_survey_only_categories(coding, x, areas, totals.sum(axis=0) / known.size.sum(), "population")
    regression = fit_regression(
        survey.domains,
        Model(
            y=survey.padded(model.response_values(sample, areas)),
            x=survey.padded(x),
            instrument=survey.padded(x if instrument is None else instrument),
            totals=totals,
            size=known.size,
            region=groups,
        ),
    )
    _require_estimable(regression, survey, coding, per_domain=per_domain, region=region)
    coefficients = pl.DataFrame(
        {"term": coding.names * n_groups, "estimate": regression.coefficients.ravel()}
    )
    if names is not None:
        owner = np.repeat(np.arange(n_groups), x.shape[1])
        coefficients = coefficients.insert_column(
            0, names.gather(owner).alias("domain" if per_domain else "region")
        )
        coefficients = coefficients.filter(regression.normal.rank[owner] > 0)
    facts = {
        "formula": str(coding.formula) + " (ratio)" * ratio,
        "coefficients": "per domain" if per_domain else "national" if region is None else f"per {region}",
        **survey.facts,
    }
    return Fitted(
        replace(form, formula=model.text), model.response_name, survey, known, regression, coefficients, facts
    )


def _ratio_instrument(model: Formula, coding: Coding, survey: DesignSurvey) -> np.ndarray:
    """The model matrix divided by the ratio's covariate, which is defined also where that is 0."""
    numeric = {variable for term in model.terms for variable in term if str(variable) in coding.widths}
    covariate = next(iter(numeric), None)
    if (
        len(numeric) != 1
        or not isinstance(covariate, Name)
        or any(covariate not in term for term in model.terms)
    ):
        raise InputError(
            f"ratio=True needs one numeric column, alone or by group, as in 'y ~ x' or 'y ~ x:group', but "
            f"the formula is '{model}'. For other models use variance_factor=."
        )
    numeric_column(
        survey.frame, covariate.name, "The ratio's covariate", areas=survey.areas, sign="non-negative"
    )
    return coding.matrix(survey.frame.with_columns(pl.lit(1.0).alias(covariate.name)), areas=survey.areas)


def _require_estimable(
    regression: SurveyRegression,
    survey: DesignSurvey,
    coding: Coding,
    *,
    per_domain: bool,
    region: str | None,
) -> None:
    unexplained = regression.unexplained
    if per_domain:
        unexplained = unexplained & (survey.domains.sample_size > 0)[:, None]
    if not unexplained.any():
        return
    terms = listing(np.array(coding.names)[unexplained.any(axis=0)])
    areas = areas_named(survey.labels, unexplained.sum(axis=1) > 0)
    if per_domain:
        source, remedy = "their own sample", "use method='modified', which borrows the coefficients"
    elif region is not None:
        source, remedy = f"the sample of their '{region}'", "use larger regions"
    else:
        source, remedy = "the sample", "use fewer terms"
    raise InputError(
        f"In {areas}, {source} cannot give the coefficients of "
        f"{terms} in '{coding.formula}': a post-stratum is empty, or there are too few units. Merge "
        f"categories, or {remedy}."
    )
