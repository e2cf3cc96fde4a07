"""`select_covariates`: choosing the terms of a unit-level model."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from pysae_bridge._blas import one_blas_thread
from pysae_bridge._crossing import LabelColumns
from pysae_bridge._errors import (
    DataWarning,
    InputError,
    ModelWarning,
    choice,
    listing,
    number,
    one_or_several,
    records_warnings,
    resolve_seed,
    warn,
    whole_number,
)
from pysae_bridge._results import Described
from pysae_bridge._tables import FilePath, Table, as_frame
from pysae_bridge.formula import Formula, parse_formula, used_columns
from pysae_bridge.unit._description import transformation_options
from pysae_bridge.unit._fit_options import check_transformable, fit_options
from pysae_bridge.unit._survey import Columns, read_survey


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class CovariateSelection(Described):
    """The terms that `select_covariates` chose, and how.

    Attributes
    ----------
    formula
        The chosen model, for `nested_error`.
    terms
        `term, columns, statistic, p_value, vif` for each chosen term; the statistic is Wald's χ².
    steps
        `step, stage, term, statistic, terms_left` for each term that was dropped, in order. The stage is
        "aliased", "lasso", "backward" or "vif". The statistic is the penalty at which the lasso would have
        taken the term, its p-value, or its variance inflation factor.
    path
        `penalty, terms, error, std_error, chosen`: the lasso's cross-validated mean squared error.
    """

    formula: str
    terms: pl.DataFrame
    steps: pl.DataFrame
    path: pl.DataFrame

    def write(self, path: FilePath) -> None:
        """Write the steps to a table file, and after them the chosen terms, with the stage "chosen"."""
        from pysae_bridge.files._write import write_table

        chosen = self.terms.with_columns(stage=pl.lit("chosen"))
        write_table(pl.concat([self.steps, chosen], how="diagonal"), path)

    def _tables(self) -> dict[str, pl.DataFrame]:
        return {"Chosen terms": self.terms, "Dropped terms": self.steps}


@records_warnings
@one_blas_thread()
def select_covariates(
    formula: str,
    data: Table,
    *,
    domain: LabelColumns,
    weights: str | None = None,
    cluster: LabelColumns | None = None,
    transform: str | None = None,
    power: float | tuple[float, float] | None = None,
    shift: float | tuple[float, float] | None = None,
    keep: str | Sequence[str] = (),
    folds: int = 10,
    rule: str = "one_standard_error",
    significance: float = 0.05,
    vif: float | None = 5.0,
    missing: str = "error",
    seed: int | None = None,
) -> CovariateSelection:
    """Choose covariates for `nested_error`: a lasso, then backward elimination and a limit on collinearity.

    Terms that repeat earlier ones are skipped. A factor's columns stay together, and an interaction keeps
    the terms that it contains. The p-values, and the MSEs of a later map, do not allow for the selection.

    Parameters
    ----------
    formula
        The outcome and all the candidates. A ``.`` stands for every other column.
    data
        The survey, one row per unit.
    domain, weights, cluster
        As in `nested_error`. The tests allow for the effects of areas and clusters, and cross-validation
        holds out whole clusters.
    transform, power, shift
        As in `nested_error`. A parameter that is not given is chosen in the regression on all candidates.
    keep
        Terms that stay whatever the data say.
    folds, seed
        For the cross-validation.
    rule
        The lasso takes the largest penalty whose error is within ``"one_standard_error"`` of the smallest, or
        that with the ``"smallest_error"``, which keeps more terms.
    significance
        Terms with a larger p-value are dropped, one at a time; 1 drops none.
    vif
        The largest variance inflation factor allowed, or None for no limit. Terms of the same column, such as
        ``age`` and ``I(age^2)``, do not count against each other.
    missing
        ``"drop"`` leaves out the rows that lack any candidate, and says how many.

    Examples
    --------
    >>> import pysae_bridge as sb
    >>> survey = sb.example_data().survey
    >>> candidates = "income ~ education + employed + I(1 - employed) + I(household %% 2)"
    >>> chosen = sb.select_covariates(candidates, survey, domain="district", transform="log", seed=1)
    >>> chosen.formula
    'income ~ education + employed'
    """
    # The search has a compiled loop, which takes a moment to import.
    from pysae_bridge.unit._term_search import TermSearch

    options, seed = fit_options("reml", transform, power, shift, True), resolve_seed(seed)
    folds = whole_number("folds", folds, at_least=3)
    rule = choice("rule", rule, ("one_standard_error", "smallest_error"))
    significance = number("significance", significance, above=0, at_most=1)
    limit = np.inf if vif is None else number("vif", vif, above=1)
    columns = Columns.of(domain, cluster, weights=weights)
    frame = as_frame(data, use=used_columns(domain, cluster, numbers=weights, formulas=formula))
    largest = parse_formula(formula, frame, reserved=columns.names)
    if not (largest.intercept and largest.terms):
        raise InputError(
            f"The formula {formula!r:.80} needs an intercept and candidates, as in 'y ~ a + b + c'."
        )
    kept = largest.find_terms(one_or_several(keep))
    survey, sample, y = read_survey(
        largest.with_terms([]), frame, columns, missing=missing, also=tuple(largest.covariate_columns)
    )
    check_transformable(y, options, survey)
    if np.ptp(y) == 0:
        raise InputError(f"The outcome '{survey.response}' is {y[0]:g} for every unit. Check its column.")

    search = TermSearch(largest, survey, sample, kept)
    if search.steps:
        skipped = [term for _, term, _ in search.steps]
        warn(
            f"Skipped the terms {listing(skipped, 8)}, which are constant or repeat earlier ones.",
            DataWarning,
        )
    transformation = search.transform(y, options)
    path = search.lasso(folds, seed, simplest=rule == "one_standard_error")
    terms = search.eliminate(significance, limit)
    if terms.is_empty():
        warn(
            f"No candidate predicts '{survey.response}' well enough to be chosen. Try rule='smallest_error', "
            "a transformation, or other covariates.",
            ModelWarning,
        )
    chosen = str(largest.with_terms(terms["term"]))
    facts: dict[str, Any] = {"formula": chosen, **transformation_options(transformation), **columns.given}
    facts |= {"sampled units": y.size, "candidates": len(largest.terms), "folds": folds, "rule": rule}
    return CovariateSelection(
        title="Choice of covariates",
        facts=facts | {"significance": significance, "VIF limit": vif, "seed": seed},
        formula=chosen,
        terms=terms,
        steps=_step_table(search.steps, largest),
        path=path,
    )


def _step_table(steps: list[tuple[str, str, float]], largest: Formula) -> pl.DataFrame:
    table = pl.DataFrame(
        steps, {"stage": pl.String, "term": pl.String, "statistic": pl.Float64}, orient="row"
    )
    step = pl.int_range(1, pl.len() + 1)
    return table.fill_nan(None).select(step.alias("step"), pl.all(), terms_left=len(largest.terms) - step)
