"""`compare_fits`: several fits of one regression, side by side."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from pysae_bridge._errors import DataWarning, InputError, listing, records_warnings, warn
from pysae_bridge._results import Described
from pysae_bridge.unit._description import method_name
from pysae_bridge.unit._flexible import FlexibleModel
from pysae_bridge.unit._model import NestedErrorModel
from pysae_native.unit.diagnostics import distance_from_others


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class FitComparison(Described):
    """Fits side by side, as in tables 1 to 3 of Haslett, Isidro and Jones (2010).

    Attributes
    ----------
    table
        A row for each `term` and then for each variance component. Each fit has a column under its
        name, and one of standard errors under its name followed by ``" SE"``.
    differences
        For each term and fit: its coefficient less the mean of the other fits', in its own standard
        errors. This is the paper's informal test; the fits share their data, so it has no p-value.
    """

    table: pl.DataFrame
    differences: pl.DataFrame

    def _tables(self) -> dict[str, pl.DataFrame]:
        return {"Estimates": self.table, "Distance from the other fits, in standard errors": self.differences}


@records_warnings
def compare_fits(models: Mapping[str, NestedErrorModel] | Sequence[NestedErrorModel]) -> FitComparison:
    """Set the coefficients, standard errors and variance components of nested-error fits side by side.

    Parameters
    ----------
    models
        Two or more results of `nested_error`, by name. In a list they are named after their methods.

    Examples
    --------
    >>> import pysae_bridge as sb
    >>> survey = sb.example_data().survey
    >>> design = {"domain": "district", "cluster": "village", "weights": "weight", "transform": "log"}
    >>> fits = [sb.nested_error("income ~ age", survey, method=m, **design) for m in ("ell", "iwee")]
    >>> sb.compare_fits(fits).table.columns
    ['term', 'ELL', 'ELL SE', 'IWEE', 'IWEE SE']
    """
    fits = list(
        models.values() if isinstance(models, Mapping) else models if isinstance(models, Sequence) else []
    )
    if any(isinstance(fit, FlexibleModel) for fit in fits):
        raise InputError(
            "A fit with errors='flexible' has a scale of its own, so its coefficients do not compare with "
            "others. Compare the fits' maps, and their diagnose()."
        )
    if len(fits) < 2 or not all(isinstance(fit, NestedErrorModel) for fit in fits):
        raise InputError("models must be a list or a dict of two or more results of nested_error.")
    names = list(map(str, models)) if isinstance(models, Mapping) else [method_name(fit._fit) for fit in fits]
    headings = ["term", *(heading for name in names for heading in (name, f"{name} SE"))]
    if len(set(headings)) < len(headings):
        raise InputError(f"The fits need distinct names, but have {listing(names)}. Give them in a dict.")
    scales = {(fit._survey.response, fit._fit.parameters.transformation) for fit in fits}
    if len(scales) > 1:
        warn(
            "The fits differ in their response or its transformation, so their numbers do not compare.",
            DataWarning,
        )
    terms = list(dict.fromkeys(term for fit in fits for term in fit.coefficients["term"]))
    levels = [
        level
        for level in ("area", "cluster", "unit")
        if any(level in fit.variance_components for fit in fits)
    ]

    def by_term(column: str) -> np.ndarray:
        found = [dict(fit.coefficients.select("term", column).iter_rows()) for fit in fits]
        return np.array([[values.get(term, np.nan) for term in terms] for values in found])

    estimates, errors = by_term("estimate"), by_term("std_error")
    table: dict[str, object] = {"term": terms + [f"{level} variance" for level in levels]}
    for name, fit, estimate, error in zip(names, fits, estimates, errors, strict=True):
        table[name] = np.append(estimate, [fit.variance_components.get(level, np.nan) for level in levels])
        table[f"{name} SE"] = np.append(error, np.full(len(levels), np.nan))
    differences = dict(zip(names, distance_from_others(estimates, errors), strict=True))
    return FitComparison(
        title="Comparison of fits",
        facts={name: str(fit._survey.coding.formula) for name, fit in zip(names, fits, strict=True)},
        warnings=tuple(
            f"{name}: {text}" for name, fit in zip(names, fits, strict=True) for text in fit.warnings
        ),
        table=pl.DataFrame(table, nan_to_null=True),
        differences=pl.DataFrame({"term": terms, **differences}, nan_to_null=True),
    )
