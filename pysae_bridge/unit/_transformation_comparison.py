"""`compare_transformations`: which scale suits a nested-error model, under the survey's weights."""

from __future__ import annotations

from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import polars as pl

from pysae_bridge._blas import one_blas_thread
from pysae_bridge._crossing import LabelColumns
from pysae_bridge._errors import DataWarning, records_warnings, warn
from pysae_bridge._results import Tabulated
from pysae_bridge._tables import Table, as_frame
from pysae_bridge.formula import parse_formula, used_columns
from pysae_bridge.unit._description import transformation_options
from pysae_bridge.unit._survey import Columns, read_survey
from pysae_native.unit.fitting import Refitter, fit
from pysae_native.unit.model import FitOptions
from pysae_native.unit.pwigls import WeightedLikelihood
from pysae_native.unit.transformation_choice import scale_figures, weighted_choice
from pysae_native.unit.transformations import TRANSFORMATIONS


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class TransformationComparison(Tabulated):
    """The transformations side by side, as `compare_transformations` returns them.

    Attributes
    ----------
    table
        `transform, power, shift, aic, skewness, kurtosis, rate_error, mean_error`, the best first. The
        residuals of a normal model have skewness 0 and kurtosis 3. `rate_error` is the model's poverty rate
        in the sample less the observed one, at the line from the 5th to the 95th percentile where they differ
        most. `mean_error` is the same for the mean, as a share of it. The ordered quantiles have no AIC.
    best
        The options of `nested_error` for the smallest AIC, as in ``nested_error(..., **compared.best)``.
    """

    best: dict[str, Any]

    def _tables(self) -> dict[str, pl.DataFrame]:
        return {"Transformations": self.table}


@records_warnings
@one_blas_thread()
def compare_transformations(
    formula: str,
    data: Table,
    *,
    domain: LabelColumns,
    weights: str | None = None,
    cluster: LabelColumns | None = None,
    missing: str = "error",
) -> TransformationComparison:
    """Fit the nested-error model under every transformation, and compare the fits under the survey's weights.

    Powers and shifts maximise the weighted likelihood (that of ``method="pwigls"``) on the outcome's own
    scale. So they suit the population, also where the design favours the rich or the poor.

    Parameters
    ----------
    formula, data, domain, weights, cluster, missing
        As in `nested_error`.

    Examples
    --------
    >>> import pysae_bridge as sb
    >>> survey = sb.example_data().survey
    >>> compared = sb.compare_transformations("income ~ age + education", survey, domain="district")
    >>> compared.table["transform"].to_list()[-2:]
    ['none', 'ordered_quantile']
    """
    columns = Columns.of(domain, cluster, weights=weights)
    frame = as_frame(data, use=used_columns(domain, cluster, numbers=weights, formulas=formula))
    model = parse_formula(formula, frame, reserved=columns.names)
    survey, sample, y = read_survey(model, frame, columns, missing=missing)
    refitter = Refitter(sample, FitOptions())
    refitter.check(y)
    likelihood = WeightedLikelihood(refitter.basis.columns, sample)

    def deviance(scaled: np.ndarray) -> float:
        found = likelihood.fit(refitter.basis.split(scaled[None])[1])[1].deviance
        assert found is not None
        return float(found[0])

    left_out = ("log", "box_cox", "dual") if y.min() <= 0 else ()
    if left_out:
        warn(
            f"'{survey.response}' is 0 or less in {np.sum(y <= 0):,} rows, so the log, Box-Cox and dual "
            "transformations are left out. errors='flexible' takes such values too.",
            DataWarning,
        )
    rows, choices = [], {}
    for name in TRANSFORMATIONS:
        if name in left_out or (name == "ordered_quantile" and np.unique(y).size < 3):
            continue
        options = FitOptions(transform=name)
        scale, least = weighted_choice(y, likelihood.weights, options, deviance)
        fitted = fit(
            sample, y, replace(options, parameter=scale.shift if name == "shifted_log" else scale.parameter)
        )
        chosen = choices[name] = transformation_options(scale)
        aic = least + 2 * (sample.design.shape[1] + 2 + options.estimates_parameter)
        row = {"transform": name, "power": chosen.get("power", np.nan), "shift": chosen.get("shift", np.nan)}
        rows.append(row | {"aic": aic} | asdict(scale_figures(fitted)))
    table = pl.DataFrame(rows).fill_nan(None).sort("aic", nulls_last=True, maintain_order=True)
    best = choices[table["transform"][0]]
    return TransformationComparison(
        title="Comparison of transformations",
        facts={
            "formula": str(model),
            **columns.given,
            "sampled units": y.size,
            "best": table["transform"][0],
        },
        table=table,
        best=best,
    )
