"""The arguments and the parts of a result that sae's area-level functions have in common."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import polars as pl
from scipy import sparse

from pysae_bridge._errors import (
    BoundaryWarning,
    ConvergenceWarning,
    DataWarning,
    EstimateWarning,
    InputError,
    number,
    warn,
    whole_number,
)
from pysae_bridge._results import coefficient_table
from pysae_bridge._screening import screen_variances
from pysae_bridge._tables import complete_rows, numeric_column, where
from pysae_bridge.compat._arguments import vector
from pysae_bridge.compat._loose_vectors import with_loose_vectors
from pysae_bridge.formula import check_rank, learn_coding, parse_formula
from pysae_native.area.criteria import information_criteria
from pysae_native.area.likelihood import ModelFit, fit_model
from pysae_native.area.search import Rule
from pysae_native.area.spatial import MAX_STORED_ENTRIES
from pysae_native.area.structure import Structure

MAX_DENSE_AREAS = 15_000


@dataclass(frozen=True, eq=False)
class SaeAreas:
    """The rows of `data` in their own order, and R's stop rule."""

    direct: np.ndarray
    design: np.ndarray
    names: list[str]
    variance: np.ndarray
    tolerance: float
    max_iterations: int

    @property
    def median_variance(self) -> float:
        return float(np.median(self.variance))

    def fit(self, structure: Structure, rule: Rule, method: str = "REML") -> ModelFit | None:
        """None if the iteration meets a singular matrix."""
        try:
            return fit_model(self.direct, self.design, structure, restricted=method == "REML", rule=rule)
        except np.linalg.LinAlgError:
            return None

    def coefficients(self, fit: ModelFit, prefix: str) -> pd.DataFrame:
        """R's `estcoef`. Inside an MSE function R renames the terms after the matrix `prefix`."""
        table = coefficient_table(self.names, fit.coefficients, fit.coefficient_covariance)
        terms = [prefix] if prefix and len(self.names) == 1 else [prefix + name for name in self.names]
        return pd.DataFrame(table.drop("term").to_numpy(), terms, ["beta", "std.error", "tvalue", "pvalue"])


def read_areas(formula: str, vardir: Any, data: Any, max_iterations: int, tolerance: float) -> SaeAreas:
    formula, frame = with_loose_vectors(formula, data, number=vardir)
    model = parse_formula(formula, frame)
    remedy = "sae needs every row complete; pysae_bridge.fay_herriot predicts unsampled areas."
    complete_rows(frame, model.columns, remedy=remedy)
    variances = pl.DataFrame(vector(vardir, "vardir", frame))
    variance = numeric_column(variances, variances.columns[0], "vardir", sign="non-negative")
    if not variance.all():
        if not np.median(variance):
            raise InputError(f"vardir is 0 in {where(variance == 0)}. Correct or smooth these variances.")
        warn(
            f"vardir is 0 in {where(variance == 0)}. As in R, those direct estimates are taken as exact.",
            DataWarning,
        )
    coding = learn_coding(model, frame)
    design = coding.matrix(frame)
    check_rank(design, coding.names, rows="areas")
    direct = model.response_values(frame)
    screen_variances(variance, direct, "vardir", where)
    return SaeAreas(
        direct,
        design,
        coding.names,
        variance,
        number("PRECISION", tolerance, at_least=0),
        whole_number("MAXITER", max_iterations, at_least=1),
    )


def square_matrix(value: Any, argument: str, size: int) -> sparse.csr_array:
    """A matrix of spatial weights, which R reads by position."""
    if size > MAX_DENSE_AREAS and not sparse.issparse(value):
        raise InputError(
            f"{argument} is a dense matrix, which may have at most {MAX_DENSE_AREAS:,} areas, not {size:,}. "
            "Pass a scipy.sparse matrix."
        )
    try:
        matrix = value if sparse.issparse(value) else np.asarray(value, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{argument} must be a matrix of numbers, with no column of labels.") from None
    if matrix.shape != (size, size):
        raise InputError(
            f"{argument} must have a row and a column for each of the {size:,} areas, in their order, but "
            f"its shape is {matrix.shape}."
        )
    if (links := value.nnz if sparse.issparse(value) else np.count_nonzero(matrix)) > MAX_STORED_ENTRIES:
        raise InputError(
            f"{argument} has {links:,} weights other than 0; the limit is {MAX_STORED_ENTRIES:,}. Keep only "
            "those between near neighbours."
        )
    matrix = sparse.csr_array(matrix, dtype=float)
    if not np.isfinite(matrix.data).all():
        raise InputError(f"{argument} has missing or infinite values. Write 0 for areas that do not adjoin.")
    if not matrix.data.any():
        raise InputError(f"{argument} is 0 throughout. Give the weights that link neighbouring areas.")
    return matrix


def goodness(fit: ModelFit, criteria: tuple[str, ...] = ("AIC", "BIC")) -> dict[str, float]:
    values = information_criteria(
        fit.log_likelihood, fit.coefficients.size + fit.parameters.size, fit.direct.size
    )
    return {"loglike": fit.log_likelihood, **{name: values[name.lower()] for name in criteria}}


def report(fit: ModelFit | None, instead: str) -> None:
    """Say what R leaves unsaid: that a fit failed, or ended on a bound."""
    if fit is None or not fit.converged:
        cause = "met a singular matrix" if fit is None else f"did not converge in {fit.iterations} iterations"
        warn(
            f"R's iteration {cause}, so there are no estimates. Raise MAXITER, or use "
            f"pysae_bridge.{instead}, whose search is safeguarded.",
            ConvergenceWarning,
        )
    elif fit.boundary.any():
        ends = zip(fit.structure.names, fit.parameters, fit.boundary, strict=True)
        found = ", ".join(f"{name} = {value:g}" for name, value, on_bound in ends if on_bound)
        warn(f"The variance components end on the edge of their range: {found}.", BoundaryWarning)


def report_negative(mse: np.ndarray, name: str = "mse") -> np.ndarray:
    if (mse < 0).any():
        warn(
            f"{name} is negative in {where(mse < 0)}, as it is in R. Do not use these values.",
            EstimateWarning,
        )
    return mse
