"""`pysae select-covariates`."""

from pathlib import Path
from typing import Annotated

import pysae_bridge as sb
from pysae_bridge.cli import _options as shared
from pysae_bridge.cli._command import Reader, deliver, given, option


def select_covariates(
    formula: shared.Formula,
    data: shared.Survey,
    *,
    domain: shared.Domain,
    weights: shared.Weights = None,
    cluster: Annotated[str | None, option("The column of clusters.")] = None,
    transform: Annotated[str | None, option("log, shifted_log, box_cox, dual or ordered_quantile.")] = None,
    power: Annotated[float | None, option("The transformation's power. By default it is estimated.")] = None,
    shift: Annotated[float | None, option("A constant to add before transforming.")] = None,
    keep: Annotated[list[str] | None, option("A term that stays in the model; repeat it.")] = None,
    folds: Annotated[int | None, option("Folds of the cross-validation; 10 by default.")] = None,
    rule: Annotated[str | None, option("one_standard_error (default) or smallest_error.")] = None,
    significance: Annotated[float | None, option("The largest p-value of a term; 0.05 by default.")] = None,
    vif: Annotated[float | None, option("The largest variance inflation factor; 5 by default.")] = None,
    missing: shared.Missing = None,
    seed: shared.Seed = None,
    output: Annotated[
        Path | None, option("A table file for the fate of every candidate.", "--output", "-o")
    ] = None,
    read: Reader,
) -> None:
    """Choose the covariates of a unit-level model: a lasso, backward elimination and a VIF limit."""
    model = given(
        weights=weights, cluster=cluster, transform=transform, power=power, shift=shift, missing=missing
    )
    search = given(keep=keep, folds=folds, rule=rule, significance=significance, vif=vif, seed=seed)
    chosen = sb.select_covariates(formula, read.main(data), domain=domain, **model, **search)
    deliver(chosen, (output, chosen.write))
