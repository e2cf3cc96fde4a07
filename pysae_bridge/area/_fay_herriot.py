"""The public Fay-Herriot estimator."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from pysae_bridge._crossing import LabelColumns
from pysae_bridge._errors import records_warnings
from pysae_bridge._results import Result
from pysae_bridge._tables import Table, numeric_column
from pysae_bridge.area._likelihood_fits import solve_correlated, solve_independent
from pysae_bridge.area._options import Bootstrap, MeasurementError, Pretest, Robust, Transform
from pysae_bridge.area._result import FayHerriotResult, build_result
from pysae_bridge.area._scales import to_model_scale
from pysae_bridge.area._settings import read_settings
from pysae_bridge.area._special_fits import error_columns, solve_measurement_error, solve_robust
from pysae_bridge.area._table import labelled_like, prepare_areas
from pysae_bridge.area._variance_checks import check_variances


@records_warnings
def fay_herriot(
    formula: str,
    data: Table,
    *,
    domain: LabelColumns,
    variance: str | None = None,
    direct: Result | None = None,
    sample_size: str | None = None,
    method: str | Pretest | Robust | MeasurementError = "reml",
    mse: str | Pretest | Bootstrap | None = "analytic",
    intervals: str | Bootstrap = "normal",
    transform: str | Transform | None = None,
    scale: str | None = None,
    neighbours: Table | None = None,
    coordinates: Sequence[str] | None = None,
    confidence: float = 0.95,
    missing: str = "error",
    replicates: int = 200,
    seed: int | None = None,
    progress: bool | None = None,
) -> FayHerriotResult:
    """Improve direct estimates with area covariates, by the model of Fay and Herriot (1979).

    direct = x' beta + area effect + sampling error. Each estimate is a weighted mean of the direct one and
    the regression fit. An area without a direct estimate gets the regression fit, and its MSE.

    Parameters
    ----------
    formula
        An R formula such as `"y ~ x1 + factor(region)"`. With `direct=`, the left side names one of its
        indicators, and may be left out if it has only one.
    data
        One row per area, sampled or not.
    domain
        The column of area labels, or several that are crossed, such as `["district", "sex"]`.
    variance
        The column of the sampling variances of the direct estimates.
    direct
        A result of `direct`, `greg` or `smooth_variances`, in place of the outcome column and `variance=`.
        It is joined to `data` by label. An area that was wholly sampled keeps its value, with an MSE of 0.
    sample_size
        A column of sample sizes, to report as `n`. `direct=` brings its own.
    method
        How the area variance is estimated. `"reml"` or `"ml"`; the moment estimators `"fay_herriot"` and
        `"prasad_rao"`; the adjusted likelihoods, which are never 0, of Li and Lahiri (`"aml"`, `"areml"`)
        and of Yoshimori and Lahiri (`"aml_yl"`, `"areml_yl"`); the combinations `"reml_aml"`, `"pt_aml"`
        and `"pretest"`, or a `Pretest`; `"robust"` or a `Robust`; a `MeasurementError`.
    mse
        `"analytic"`, the method's own formula (for a `MeasurementError`, the jackknife); `"zero_adjusted"`,
        `"pretest"` or a `Pretest`, which are less biased when the area variance is small; `"bootstrap"` or
        a `Bootstrap`; `"jackknife"`; or None.
    intervals
        `"normal"`, or `"bootstrap"` or a `Bootstrap` for those of Chatterjee, Lahiri and Li (2008). Beside
        a zero-adjusted or pre-test MSE, which would undercover, normal intervals use the analytic one.
    transform
        `"log"`, `"arcsine"`, `"logit"` or a `Transform`. Estimates, MSEs and intervals are on the original
        scale; coefficients, variance components and residuals on that of the model.
    scale
        A column of known positive factors b: the effect of an area has the variance b^2 A.
    neighbours
        A two-column table of neighbouring areas, or a labelled matrix, for autoregressive (SAR) effects.
        With crossed domains it may name the areas of the first column: like is then linked with like.
    coordinates
        Two columns of planar coordinates, for effects whose correlation decays with distance.
    confidence
        The level of the intervals.
    missing
        `"drop"` leaves out, with a warning, the rows that lack a covariate or a needed variance.
    replicates, seed
        For a bootstrap; 0 replicates skip it. By default a fresh seed is drawn, and reported in `facts`.
    progress
        Whether a bootstrap reports its progress. By default only a long one does.

    Returns
    -------
    FayHerriotResult
        `.estimates`, `.details`, `.coefficients`, `.variance_components`, `.diagnose()` and more.

    Examples
    --------
    >>> import pysae_bridge as sb
    >>> areas = {
    ...     "area": list("ABCDEFG"),
    ...     "y": [10.2, 14.9, 11.1, 17.8, 15.0, 21.3, None],
    ...     "v": [1.0, 2.5, 0.8, 1.2, 0.6, 3.0, None],
    ...     "x": [1, 2, 3, 4, 5, 6, 7],
    ... }
    >>> fit = sb.fay_herriot("y ~ x", areas, domain="area", variance="v")
    >>> fit.estimates.select("domain", "in_sample").row(-1)
    ('G', False)
    >>> round(fit.variance_components["area"], 2)
    6.2
    """
    effects: dict[str, object] = {"scale": scale, "neighbours": neighbours, "coordinates": coordinates}
    settings = read_settings(
        method=method,
        mse=mse,
        intervals=intervals,
        transform=transform,
        confidence=confidence,
        replicates=replicates,
        seed=seed,
        progress=progress,
        effects=effects,
    )
    direct = labelled_like(direct, domain)
    original = prepare_areas(
        formula,
        data,
        domain=domain,
        variance=variance,
        direct=direct,
        missing=missing,
        columns={
            "scale": [] if scale is None else [scale],
            "MeasurementError": error_columns(settings.errors),
        },
        sample_size=sample_size,
        needs_variances=settings.transform is None,
        borrowed=settings.transform.effective_size if settings.transform else None,
        optional=coordinates,
    )
    table = original
    if settings.transform is not None:
        table = to_model_scale(
            original, settings.transform, pooled=direct is not None and direct._record.pooled_variances
        )
    check_variances(
        original, table, direct=direct, transform=settings.transform.name if settings.transform else None
    )
    if settings.robust:
        solution = solve_robust(table, settings, settings.robust)
    elif settings.errors:
        solution = solve_measurement_error(table, settings, settings.errors)
    elif neighbours is not None or coordinates is not None:
        from pysae_bridge.area._spatial import distance_structure, neighbour_structure

        if coordinates is not None:
            structure: Any = distance_structure(
                table.frame, coordinates, table.labels, table.sampling_variance
            )
        else:
            structure = neighbour_structure(
                neighbours, table.labels, table.sampling_variance, table.parts(table.labels)
            )
        solution = solve_correlated(table, settings, structure)
    else:
        factors = None
        if scale is not None:
            factors = numeric_column(table.frame, scale, "scale", areas=table.labels, sign="positive")
        solution = solve_independent(table, settings, factors)
    return build_result(original, table, solution, settings)
