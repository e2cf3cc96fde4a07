"""`pysae direct` and `pysae fay-herriot`."""

from pathlib import Path
from typing import Annotated

import typer

import pysae_bridge as sb
from pysae_bridge.cli import _options as shared
from pysae_bridge.cli._command import Output, Reader, given, names, option
from pysae_native.errors import InputError


def direct(
    y: Annotated[str, typer.Argument(help="The outcome's column.")],
    data: shared.Survey,
    *,
    domain: Annotated[
        str | None, option("The column of area labels. By default, one national figure.")
    ] = None,
    weights: shared.Weights = None,
    strata: shared.Strata = None,
    cluster: Annotated[list[str] | None, option("The column of clusters; repeat it for each stage.")] = None,
    fpc: Annotated[list[str] | None, option("The column of population counts; one for each stage.")] = None,
    single_cluster: shared.SingleCluster = None,
    indicators: shared.Indicators = None,
    threshold: shared.Threshold = None,
    method: Annotated[str | None, option("hajek (default) or horvitz_thompson.")] = None,
    population: Annotated[Path | None, option("A table with one row per area.")] = None,
    size: shared.Size = None,
    mse: Annotated[str | None, option("analytic (default) or bootstrap.")] = None,
    intervals: Annotated[str | None, option("normal (default) or t.")] = None,
    replicates: shared.Replicates = None,
    seed: shared.Seed = None,
    confidence: shared.Confidence = None,
    missing: shared.Missing = None,
    read: Reader,
    output: Output,
) -> None:
    """Estimate each area from its own sample, with design-based variances."""
    design = given(weights=weights, strata=strata, cluster=cluster, fpc=fpc, single_cluster=single_cluster)
    target = given(domain=domain, indicators=names(indicators), threshold=shared.poverty_line(threshold))
    estimator = given(method=method, population=read.other(population), size=size, missing=missing)
    precision = given(mse=mse, intervals=intervals, replicates=replicates, seed=seed, confidence=confidence)
    output.deliver(sb.direct(y, read.main(data), **design, **target, **estimator, **precision))


def fay_herriot(
    formula: shared.Formula,
    data: shared.Areas,
    *,
    domain: shared.Domain,
    variance: Annotated[str | None, option("The column of sampling variances.")] = None,
    sample_size: Annotated[str | None, option("The column of sample sizes.")] = None,
    method: Annotated[
        str | None, option("reml (default), ml, fay_herriot, prasad_rao, aml, reml_aml, pretest, robust, ...")
    ] = None,
    mse: Annotated[
        str | None, option("analytic (default), zero_adjusted, pretest, bootstrap or jackknife.")
    ] = None,
    intervals: Annotated[str | None, option("normal (default) or bootstrap.")] = None,
    transform: Annotated[str | None, option("log, arcsine or logit.")] = None,
    effective_size: Annotated[str | None, option("For a rate, the column of effective sample sizes.")] = None,
    extremes: Annotated[
        str | None, option("For rates of exactly 0 or 1: error (default), adjust or unsampled.")
    ] = None,
    scale: Annotated[str | None, option("A column of known factors on the area effects.")] = None,
    neighbours: Annotated[
        Path | None, option("A pair list, labelled matrix or .gal file, for SAR effects.")
    ] = None,
    coordinates: Annotated[
        list[str] | None, option("Two columns, as x,y, for correlation by distance.")
    ] = None,
    replicates: shared.Replicates = None,
    seed: shared.Seed = None,
    confidence: shared.Confidence = None,
    missing: shared.Missing = None,
    read: Reader,
    output: Output,
) -> None:
    """Improve direct estimates with area covariates (Fay and Herriot, 1979)."""
    table = given(domain=domain, variance=variance, sample_size=sample_size, missing=missing)
    rates = given(effective_size=effective_size, extremes=extremes)
    if rates and transform is None:
        raise InputError("--effective-size and --extremes need --transform arcsine or --transform logit.")
    model = given(method=method, transform=transform and sb.Transform(transform, **rates), scale=scale)
    space = given(neighbours=neighbours, coordinates=names(coordinates))
    precision = given(mse=mse, intervals=intervals, replicates=replicates, seed=seed, confidence=confidence)
    output.deliver(sb.fay_herriot(formula, read.main(data), **table, **model, **space, **precision))
