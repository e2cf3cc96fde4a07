"""Choosing the terms of a Fay-Herriot model by an information criterion, one at a time."""

from __future__ import annotations

import dataclasses
import inspect
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from pysae_bridge._crossing import Crossing
from pysae_bridge._errors import (
    DataWarning,
    InputError,
    OptionWarning,
    choice,
    collect_warnings,
    did_you_mean,
    listing,
    one_or_several,
    records_warnings,
    resolve_seed,
    warn,
    whole_number,
)
from pysae_bridge._labels import find_labels
from pysae_bridge._results import Result
from pysae_bridge._tables import Table, as_frame, is_missing
from pysae_bridge.area._fay_herriot import fay_herriot
from pysae_bridge.area._options import MeasurementError
from pysae_bridge.area._result import FayHerriotResult
from pysae_bridge.area._table import labelled_like
from pysae_bridge.area._term_search import search_terms, term_sets
from pysae_bridge.formula import Formula, learn_coding, parse_formula, used_columns
from pysae_bridge.formula._coding import OneCategoryError
from pysae_bridge.formula._rank import AliasedColumnError

_BOOTSTRAP_CRITERIA = ("aicc", "aicb1", "aicb2", "kicc", "kicb1", "kicb2")
_FINAL_OPTIONS = ("method", "mse", "intervals", "confidence", "progress")


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class StepwiseResult(FayHerriotResult):
    """The fit of the chosen model. `steps` has the path to it: `step, change, formula, criterion`."""

    steps: pl.DataFrame

    def _tables(self) -> dict[str, pl.DataFrame]:
        return {"Steps": self.steps, **super()._tables()}


@records_warnings
def stepwise(
    formula: str,
    data: Table,
    *,
    criterion: str = "aic",
    direction: str = "both",
    keep: str | Sequence[str] = (),
    replicates: int = 200,
    seed: int | None = None,
    **options: Any,
) -> StepwiseResult:
    """Choose among the terms of a Fay-Herriot model, and fit the chosen one.

    Models are compared by maximum likelihood, on the same areas. The MSEs of the final fit do not allow
    for the selection. Terms that are constant or repeat earlier ones are skipped, with a warning.

    Parameters
    ----------
    formula, data
        The largest model, and the table of areas.
    criterion
        `"aic"`, `"bic"` or `"kic"`; or a bootstrap variant: `"aicc"`, `"aicb1"`, `"aicb2"`, `"kicc"`,
        `"kicb1"` or `"kicb2"`.
    direction
        `"both"` and `"backward"` start from the largest model, `"forward"` from the terms in `keep`.
    keep
        Terms that every model has.
    replicates, seed
        For a bootstrap criterion, under which every model gets the same draws, and for the final fit.
    **options
        Those of `fay_herriot`, such as `domain=` and `variance=`. `method=`, `mse=` and `intervals=` apply
        to the final fit.

    Returns
    -------
    StepwiseResult
        As from `fay_herriot`, with the chosen `.formula` and the `.steps` that led to it.

    Examples
    --------
    >>> import pysae_bridge as sb
    >>> country = sb.example_data()
    >>> direct = sb.direct("income", country.survey, domain="district", weights="weight")
    >>> chosen = sb.stepwise(
    ...     "~ employed + age + y", country.districts, domain="district", direct=direct, criterion="bic"
    ... )
    >>> chosen.formula
    '~ employed'
    """
    _check_options(options)
    criterion = choice("criterion", criterion, ("aic", "bic", "kic", *_BOOTSTRAP_CRITERIA))
    direction = choice("direction", direction, ("both", "backward", "forward"))
    count = whole_number("replicates", replicates, at_least=1) if criterion in _BOOTSTRAP_CRITERIA else 0
    seed = resolve_seed(seed) if count else seed
    if isinstance(options.get("method"), MeasurementError):
        raise InputError(
            "A model with MeasurementError has no likelihood to select by. Choose its terms first."
        )
    options["direct"] = labelled_like(options.get("direct"), options["domain"])
    figures = [options.get(name) for name in ("variance", "sample_size")]
    use = used_columns(options.get("domain"), numbers=figures, formulas=formula, keep_others=True)
    frame = as_frame(data, use=use)
    shared = {name: value for name, value in options.items() if name not in _FINAL_OPTIONS}

    # The largest model settles which areas are complete, so that every model is fitted to those.
    kept = one_or_several(keep)
    formula = _without_aliases(formula, frame, kept, shared)
    with collect_warnings(quiet=True) as raised:
        largest = fay_herriot(formula, frame, method="ml", mse=None, **shared)._table
    complete = largest.frame.select(frame.columns)
    if complete.height < frame.height:
        for warning in raised:
            if isinstance(warning, DataWarning):
                warn(str(warning), DataWarning)
        if (direct := options.get("direct")) is not None:
            options["direct"] = shared["direct"] = _within(direct, largest.labels)
    upper = largest.formula
    lower = _kept(upper, kept, direction)

    def score(model: Formula) -> float:
        with collect_warnings(quiet=True):
            fit = fay_herriot(str(model), complete, method="ml", mse=None, **shared)
            value = fit.information_criteria(replicates=count, seed=seed)[criterion]
        if not (fit.converged and np.isfinite(value)):
            raise InputError(
                f"The model {model} did not converge, so it cannot be compared. Use fewer terms."
            )
        return value

    path = search_terms(lower if direction == "forward" else upper, lower, upper, score, direction, 10_000)
    with collect_warnings(quiet=True) as raised:
        final = fay_herriot(str(path[-1].formula), complete, replicates=replicates, seed=seed, **options)
    for warning in raised:
        # The final fit cannot know that the criterion has used the replicates.
        if not (count and isinstance(warning, OptionWarning)):
            warn(str(warning), type(warning))
    fields = {field.name: getattr(final, field.name) for field in dataclasses.fields(final)}
    fields["warnings"] = ()
    fields["facts"] = {**final.facts, "selection": f"{direction}, by {criterion}"} | (
        {"seed": seed} if count else {}
    )
    steps = pl.DataFrame(
        [(number, step.change, str(step.formula), step.value) for number, step in enumerate(path)],
        schema=["step", "change", "formula", "criterion"],
        orient="row",
    )
    return StepwiseResult(**fields, steps=steps)


def _without_aliases(formula: str, frame: pl.DataFrame, keep: list[str], options: dict[str, Any]) -> str:
    """The formula less the terms that add nothing to kept or earlier ones, and less their interactions."""
    reserved = [*Crossing.of(options["domain"]).columns, options.get("variance"), options.get("sample_size")]
    known = frame
    if options.get("direct") is not None and isinstance(formula, str) and "~" in formula:
        # The left side then names a direct estimate, and no column of the table.
        outcome = parse_formula(formula.partition("~")[0] + "~ 1", response=False).response_name
        known = frame.with_columns(pl.lit(0.0).alias(outcome)) if outcome else frame
    model, skipped = parse_formula(formula, known, response=False, reserved=reserved), []
    while True:
        try:
            with collect_warnings(quiet=True):
                fay_herriot(formula, frame, method="ml", mse=None, **options)
            break
        except (OneCategoryError, AliasedColumnError) as error:
            first, terms = model.find_terms(keep), term_sets(model)
            ordered = model.with_terms(dict.fromkeys([*first, *model.term_labels]))
            if ordered.term_labels != model.term_labels:
                model, formula = ordered, ordered.text
                continue
            if isinstance(error, OneCategoryError):
                part = frozenset([error.variable])
            else:
                rows = frame.filter(
                    ~np.logical_or.reduce([is_missing(frame[n]) for n in model.covariate_columns])
                )
                coding = learn_coding(model, rows, screened=False)
                owner = dict(zip(coding.names, coding.column_terms, strict=True)).get(error.column)
                part = next((term for term, label in terms.items() if label == owner), frozenset())
            gone = [label for term, label in terms.items() if part and part <= term]
            if not gone or set(gone) & set(first):
                raise
            skipped += gone
            model = model.with_terms(label for label in model.term_labels if label not in gone)
            formula = model.text
    if skipped:
        warn(
            f"Skipped the terms {listing(skipped, 8)}, which are constant or repeat earlier ones.",
            DataWarning,
        )
    return formula


def _check_options(options: dict[str, Any]) -> None:
    known = inspect.signature(fay_herriot).parameters
    if unknown := [name for name in options if name not in known]:
        raise InputError(f"stepwise has no option {listing(unknown)}.{did_you_mean(unknown[0], known)}")
    if "domain" not in options:
        raise InputError("stepwise needs domain=, the column of area labels.")


def _within(direct: Result, labels: pl.Series) -> Result:
    rows = find_labels(direct.estimates["domain"], labels) >= 0
    details = direct.details.filter(rows) if direct.details.width else direct.details
    return dataclasses.replace(direct, estimates=direct.estimates.filter(rows), details=details)


def _kept(upper: Formula, keep: list[str], direction: str) -> Formula:
    known = term_sets(upper)
    labels = upper.find_terms(keep)
    terms = [term for term, label in known.items() if label in labels]
    if not terms and not upper.intercept:
        if direction == "forward":
            raise InputError("A forward search without an intercept needs a first term. Name one in keep=.")
        return parse_formula("~ 1", response=False)
    return upper.with_terms(label for term, label in known.items() if any(term <= other for other in terms))
