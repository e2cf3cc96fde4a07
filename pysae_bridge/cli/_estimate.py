"""`pysae direct` and `pysae fay-herriot`."""

from pathlib import Path
from typing import Annotated, Any

import typer

import pysae_bridge as sb
from pysae_bridge.cli import _options as shared
from pysae_bridge.cli._command import Output, Reader, given, names, option, switch
from pysae_native.errors import InputError


def direct(
    y: Annotated[str, typer.Argument(help="The outcome's column.")],
    data: shared.Survey,
    *,
    also: Annotated[list[str] | None, option("Another outcome's column; repeat it for more.")] = None,
    domain: Annotated[
        list[str] | None,
        option("The column of area labels; repeat it to cross several. By default, the nation."),
    ] = None,
    denominator: Annotated[
        str | None, option("A column, for the ratio of the outcome's total to its total.")
    ] = None,
    where: Annotated[str | None, option("A subpopulation, as in 'age >= 15'.")] = None,
    weights: shared.Weights = None,
    strata: Annotated[list[str] | None, option("The column of strata; repeat it to cross several.")] = None,
    cluster: Annotated[list[str] | None, option("The column of clusters; repeat it for each stage.")] = None,
    cross_clusters: Annotated[bool, switch("The --cluster columns together name one stage.")] = False,
    fpc: Annotated[list[str] | None, option("The column of population counts; one for each stage.")] = None,
    single_cluster: shared.SingleCluster = None,
    replicate_weights: Annotated[
        list[str] | None,
        option("A pattern for the replicate columns, as 'rep[0-9]+', or a list with commas."),
    ] = None,
    replicate_kind: Annotated[
        str | None, option("brr, fay, jk1, jk2, jkn, bootstrap, successive_differences or other.")
    ] = None,
    rho: Annotated[float | None, option("Fay's coefficient.")] = None,
    replicate_scale: Annotated[float | None, option("A scale in place of the kind's.")] = None,
    replicate_scales: Annotated[
        list[str] | None, option("One factor for each replicate, with commas.")
    ] = None,
    replicate_factors: Annotated[
        bool, switch("The replicate columns are factors, not whole weights.")
    ] = False,
    replicate_centre: Annotated[str | None, option("estimate (default) or mean.")] = None,
    degrees_of_freedom: Annotated[float | None, option("Those of the replicate weights.")] = None,
    joint_probabilities: Annotated[
        Path | None, option("A square table of joint inclusion probabilities.")
    ] = None,
    indicators: shared.Indicators = None,
    threshold: shared.Threshold = None,
    method: Annotated[str | None, option("hajek (default) or horvitz_thompson.")] = None,
    population: Annotated[Path | None, option("A table with one row per area.")] = None,
    size: shared.Size = None,
    mse: Annotated[str | None, option("analytic (default) or bootstrap.")] = None,
    intervals: Annotated[str | None, option("normal (default), t, korn_graubard or woodruff.")] = None,
    replicates: shared.Replicates = None,
    seed: shared.Seed = None,
    confidence: shared.Confidence = None,
    missing: shared.Missing = None,
    read: Reader,
    output: Output,
) -> None:
    """Estimate each area from its own sample, with design-based variances."""
    if cross_clusters and len(cluster or ()) < 2:
        raise InputError("--cross-clusters needs --cluster twice or more.")
    stages = [cluster] if cross_clusters else cluster
    design = given(weights=weights, strata=strata, cluster=stages, fpc=fpc, single_cluster=single_cluster)
    scheme = given(
        kind=replicate_kind, rho=rho, scale=replicate_scale, replicate_scales=names(replicate_scales)
    )
    scheme |= given(
        factors=replicate_factors or None, centre=replicate_centre, degrees_of_freedom=degrees_of_freedom
    )
    design |= given(
        replicate_weights=_replicate_weights(replicate_weights, scheme),
        joint_probabilities=read.other(joint_probabilities),
        denominator=denominator,
        where=where,
    )
    target = given(domain=domain, indicators=names(indicators), threshold=shared.poverty_line(threshold))
    estimator = given(method=method, population=read.other(population), size=size, missing=missing)
    precision = given(mse=mse, intervals=intervals, replicates=replicates, seed=seed, confidence=confidence)
    output.deliver(
        sb.direct([y, *(also or ())], read.main(data), **design, **target, **estimator, **precision)
    )


def _replicate_weights(columns: list[str] | None, scheme: dict[str, Any]) -> "sb.ReplicateWeights | None":
    if not columns and not scheme:
        return None
    if not columns or "kind" not in scheme:
        raise InputError("Replicate weights need both --replicate-weights and --replicate-kind.")
    if "replicate_scales" in scheme:
        try:
            scales = [float(value) for value in scheme["replicate_scales"]]
        except ValueError:
            raise InputError("--replicate-scales must be numbers, separated by commas.") from None
        scheme = {**scheme, "replicate_scales": scales[0] if len(scales) == 1 else scales}
    # A comma within braces belongs to a pattern, as in rep[0-9]{1,3}.
    is_pattern = len(columns) == 1 and ("," not in columns[0] or "{" in columns[0])
    return sb.ReplicateWeights(columns[0] if is_pattern else names(columns) or (), **scheme)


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
