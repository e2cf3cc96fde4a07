"""`pysae bayes-area`."""

from pathlib import Path
from typing import Annotated

import typer

import pysae_bridge as sb
from pysae_bridge.cli import _options as shared
from pysae_bridge.cli._command import Output, Reader, given, names, option, switch
from pysae_native.errors import InputError


def bayes_area(
    formula: Annotated[str, typer.Argument(help="An R formula, such as 'poor ~ x + (1 | region)'.")],
    data: shared.Areas,
    *,
    domain: Annotated[list[str], option("The column of area labels; repeat it to cross several.")],
    survey: Annotated[
        Path | None, option("The survey, one row per unit, with the outcome and the same columns of labels.")
    ] = None,
    weights: shared.Weights = None,
    strata: shared.Strata = None,
    cluster: Annotated[list[str] | None, option("The column of clusters; repeat it for each stage.")] = None,
    fpc: Annotated[list[str] | None, option("The column of population counts; one for each stage.")] = None,
    single_cluster: shared.SingleCluster = None,
    variance: Annotated[str | None, option("Without a survey, the column of sampling variances.")] = None,
    sample_size: Annotated[str | None, option("Without a survey, the column of sample sizes.")] = None,
    family: Annotated[str | None, option("normal (default), binomial, beta, poisson or multinomial.")] = None,
    size: Annotated[str | None, option("The column with each area's number of units.")] = None,
    neighbours: Annotated[Path | None, option("A pair list, labelled matrix or .gal file, for BYM2.")] = None,
    period: Annotated[str | None, option("The column of periods.")] = None,
    periods: Annotated[list[str] | None, option("All periods in order, if their labels do not tell.")] = None,
    time: Annotated[str | None, option("random_walk (default) or ar1.")] = None,
    space_time: Annotated[str | None, option("temporal (default), independent, spatial or both.")] = None,
    transform: Annotated[str | None, option("log, for the normal family.")] = None,
    student_t: Annotated[float | None, option("Degrees of freedom of the area effects.")] = None,
    known_variances: Annotated[bool, switch("Take each area's own variance as it is.")] = False,
    priors: Annotated[list[str] | None, option("A prior, such as 'area=half_normal(1)'; repeat it.")] = None,
    draws: Annotated[int | None, option("Posterior draws; 2,000 by default.")] = None,
    seed: shared.Seed = None,
    confidence: shared.Confidence = None,
    missing: shared.Missing = None,
    read: Reader,
    output: Output,
) -> None:
    """Improve direct estimates with area covariates, by a Bayesian model with pooled variances."""
    design = given(weights=weights, strata=strata, cluster=cluster, fpc=fpc, single_cluster=single_cluster)
    if design and survey is None:
        raise InputError(f"--{next(iter(design)).replace('_', '-')} describes a survey. Give it as --survey.")
    if bad := [text for text in priors or () if "=" not in text]:
        raise InputError(f"--priors='{bad[0]}' must have the form NAME=LAW, as in 'area=half_normal(1)'.")
    direct = None
    if (units := read.other(survey)) is not None:
        from pysae_bridge.bayes._formula import split_formula

        if len(outcomes := split_formula(formula).outcome_names) != 1:
            raise InputError("With --survey, the left side of the formula must name the survey's outcome.")
        direct = sb.direct(
            outcomes[0],
            units,
            domain=[*domain, *filter(None, [period])],
            indicators="proportion" if (family or "").casefold() == "multinomial" else "mean",
            **design,
            **given(missing=missing),
        )
    table = given(direct=direct, variance=variance, sample_size=sample_size, size=size, missing=missing)
    model = given(family=family, transform=transform, student_t=student_t, known_variances=known_variances)
    effects = given(
        neighbours=neighbours, period=period, periods=names(periods), time=time, space_time=space_time
    )
    laws = dict(text.rsplit("=", 1) for text in priors or ())
    precision = given(priors=laws, draws=draws, seed=seed, confidence=confidence)
    output.deliver(
        sb.bayes_area(formula, read.main(data), domain=domain, **table, **model, **effects, **precision)
    )
