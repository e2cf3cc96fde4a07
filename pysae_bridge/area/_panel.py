"""The Rao-Yu model: areas observed over time, and perhaps linked in space."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from pysae_bridge._crossing import LabelColumns
from pysae_bridge._errors import InputError, choice, records_warnings
from pysae_bridge._results import FitResult
from pysae_bridge._tables import Table, numeric_column
from pysae_bridge.area._correlated import (
    correlated_result,
    read_options,
    report_fit,
    variance_components,
)
from pysae_bridge.area._options import Bootstrap
from pysae_bridge.area._periods import Periods, place_periods
from pysae_bridge.area._sampling_covariance import over_periods, require_room
from pysae_bridge.area._table import AreaTable, prepare_areas
from pysae_bridge.area._variance_checks import check_variances
from pysae_native.area.blocks import Blocks, in_units_of
from pysae_native.area.likelihood import fit_model
from pysae_native.area.patterns import Autoregressive, ComponentPattern, Pattern
from pysae_native.area.structure import Structure


@dataclass(frozen=True, eq=False)
class Panel:
    """`order` sorts the rows of a table by area and time. The other arrays follow that order."""

    areas: pl.Series
    periods: Periods
    order: np.ndarray
    area: np.ndarray
    period: np.ndarray
    lags: np.ndarray

    @property
    def sign_unknown(self) -> bool:
        """Whether the data see only even powers of an autocorrelation."""
        return not (self.lags % 2).any()


def read_panel(table: AreaTable, listed: Sequence[Any] | None) -> Panel:
    if table.periods is None:
        raise InputError("period must name the column of periods.")
    areas, periods = table.crossing.index(table.frame), place_periods(table.periods, listed)
    require_room(1, periods.times.size, "periods")
    order = np.lexsort((periods.codes, areas.codes))
    lags = periods.lags_seen(areas.codes, table.sampled)
    return Panel(areas.labels, periods, order, areas.codes[order], periods.codes[order], lags)


@records_warnings
def rao_yu(
    formula: str,
    data: Table,
    *,
    domain: LabelColumns,
    period: str,
    variance: str,
    sample_size: str | None = None,
    scale: str | None = None,
    periods: Sequence[Any] | None = None,
    sampling_correlation: float | Sequence[float] | None = None,
    sampling_covariance: Table | None = None,
    neighbours: Any = None,
    time_effects: str = "autoregressive",
    method: str = "reml",
    mse: str | Bootstrap | None = "analytic",
    confidence: float = 0.95,
    missing: str = "error",
    replicates: int = 200,
    seed: int | None = None,
    progress: bool | None = None,
) -> FitResult:
    """Improve direct estimates with covariates and with other periods, by the model of Rao and Yu (1994).

    Each area has a lasting effect and one that follows an AR(1) over time. With `neighbours`, the lasting
    effects are correlated in space (Marhuenda, Molina and Morales, 2013).

    Parameters
    ----------
    formula
        The direct estimate and the covariates, as in R.
    data
        One row per area and period. Rows may be absent; one without a direct estimate is predicted.
    domain, period, variance, sample_size
        The columns of area labels, period labels, sampling variances and, if known, sample sizes.
        `domain` may cross several columns.
    scale
        A column of known positive factors b, which multiply both effects of a row, as in `fay_herriot`.
        For totals, the area's size in that period.
    periods
        All periods in order, one step apart. It is needed only if the labels do not show that: numbers,
        dates and text such as `"2021Q3"` or `"wave 2"` do.
    sampling_correlation
        The correlation of an area's sampling errors over time, as in a rotating panel: a list for lags 1,
        2, ... (0 beyond it), or one number r, which stands for r, r², r³, ...
    sampling_covariance
        Or a table of the columns of `domain`, then period, other period and covariance. Pairs not listed
        have none.
    neighbours
        Pairs of labels, a labelled matrix or a file, as for `fay_herriot`.
    time_effects
        `"autoregressive"`, which needs three periods, or `"independent"`, which needs two.
    method
        `"reml"` or `"ml"`.
    mse
        `"analytic"`, `"bootstrap"`, a `Bootstrap`, or None.
    confidence
        The level of the normal intervals.
    missing
        `"drop"` leaves out rows that lack a covariate or a variance, and says how many.
    replicates, seed
        For a bootstrap; 0 replicates skip it. By default a fresh seed is drawn, and reported in `facts`.
    progress
        Whether a bootstrap reports its progress. By default only a long one does.

    Returns
    -------
    FitResult
        `estimates` has a row for each row of `data`, by area and time, with a `period` column.
        `variance_components` has `area`, `time` (the variance of the innovations), `time_correlation`,
        and with neighbours `spatial_correlation`.

    Examples
    --------
    >>> import numpy as np
    >>> import pysae_bridge as sb
    >>> random = np.random.RandomState(1)
    >>> rate = 10 + 2 * random.normal(size=(40, 1)) + random.normal(size=(40, 5)) * 1.5
    >>> panel = {"area": np.repeat(range(40), 5), "year": np.tile(range(2020, 2025), 40)}
    >>> panel |= {"rate": rate.ravel(), "v": np.ones(200)}
    >>> fit = sb.rao_yu("rate ~ 1", panel, domain="area", period="year", variance="v")
    >>> list(fit.variance_components), fit.estimates.height
    (['area', 'time', 'time_correlation'], 200)
    """
    options = read_options(method, mse, confidence, replicates, seed, progress)
    time_effects = choice("time_effects", time_effects, ("autoregressive", "independent"))
    table = prepare_areas(
        formula,
        data,
        domain=domain,
        period=period,
        variance=variance,
        sample_size=sample_size,
        missing=missing,
        columns={"scale": [] if scale is None else [scale]},
    )
    check_variances(table)
    panel = read_panel(table, periods)
    order, shape = panel.order, (len(panel.areas), panel.periods.times.size)
    require_room(*shape, "periods")
    rows = np.ravel_multi_index((panel.area, panel.period), shape)

    def on_grid(values: np.ndarray, absent: float) -> np.ndarray:
        grid = np.full((shape[0] * shape[1], *values.shape[1:]), absent)
        grid[rows] = values[order]
        return grid

    pattern = _pattern(table, panel, time_effects, spatial=neighbours is not None)
    variances = on_grid(table.sampling_variance, np.nan).reshape(shape)
    direct, design = on_grid(table.direct, np.nan), on_grid(table.design, 0.0)
    covariance = over_periods(
        variances, panel.areas, panel.periods, sampling_correlation, sampling_covariance, table.crossing
    )
    factors = None
    if scale is not None:
        factors = numeric_column(table.frame, scale, "scale", areas=table.labels, sign="positive")
        direct, design, covariance = in_units_of(on_grid(factors, 1.0), direct, design, covariance)
    blocks = Blocks(covariance, pattern)
    structure = blocks if neighbours is None else _in_space(blocks, neighbours, panel.areas, table)
    fit = fit_model(direct, design, structure, restricted=options.restricted)
    report_fit(fit)
    errors = "independent" if sampling_correlation is None and sampling_covariance is None else "correlated"
    return correlated_result(
        fit,
        options,
        title="Rao-Yu model" if neighbours is None else "Spatio-temporal Fay-Herriot model",
        facts={
            "formula": str(table.formula),
            "areas": shape[0],
            "periods": shape[1],
            "time effects": time_effects,
            "sampling errors": f"{errors} over time",
            **({} if scale is None else {"scale": scale}),
        },
        table=table,
        factors=None if factors is None else factors[order],
        rows=rows,
        labels=table.labels.gather(order),
        indicator=table.indicator,
        sampling_variance=table.sampling_variance[order],
        n=None if table.n is None else table.n[order],
        terms=table.names,
        components=variance_components(fit),
        on_boundary=bool(fit.boundary.any()),
        periods=panel.periods.labels.gather(panel.period),
    )


def _pattern(table: AreaTable, panel: Panel, time_effects: str, *, spatial: bool) -> Pattern:
    """The covariance within an area. In space, the lasting effect is no part of it."""
    times, autoregressive = panel.periods.times, time_effects == "autoregressive"
    if panel.lags.size < 1 + autoregressive:
        remedy = "Use time_effects='independent'." if panel.lags.size else "For one period, use fay_herriot."
        raise InputError(
            f"time_effects='{time_effects}' needs areas that are sampled in at least "
            f"{2 + autoregressive} of the periods in '{panel.periods.labels.name}', but there are none. "
            f"{remedy}"
        )
    n_sampled, n_parameters = int(table.sampled.sum()), len(table.names) + 2 + autoregressive + spatial
    n_areas = np.unique(panel.area[table.sampled[panel.order]]).size
    if n_sampled < n_parameters or n_areas < 2:
        raise InputError(
            f"There are only {n_sampled} direct estimates, from {n_areas} of the areas, for {n_parameters} "
            "parameters. Use fewer covariates, or more areas."
        )
    if len(table.names) >= n_areas and _absorbs_areas(table, panel):
        raise InputError(
            "The formula gives each area a level of its own, which leaves nothing to the area effects. "
            f"Remove '{panel.areas.name}' from it, or some of the covariates that are constant over time."
        )
    if autoregressive:
        return Autoregressive(times, area_effect=not spatial, positive=panel.sign_unknown)
    basis = np.array([np.ones((times.size, times.size)), np.eye(times.size)])
    return ComponentPattern(basis[int(spatial) :], ("area", "time")[int(spatial) :])


def _absorbs_areas(table: AreaTable, panel: Panel) -> bool:
    """Whether the covariates can fit one arbitrary level for each area, and therefore any."""
    sampled = table.sampled[panel.order]
    basis, levels = (
        np.linalg.qr(table.design[panel.order][sampled])[0],
        np.sin(1 + panel.area[sampled] ** 2.0),
    )
    return bool(np.abs(levels - basis @ (levels @ basis)).max() < 1e-8)


def _in_space(blocks: Blocks, neighbours: Any, areas: pl.Series, table: AreaTable) -> Structure:
    from pysae_bridge.area._spatial import neighbourhood
    from pysae_native.area.spatial import Spatial

    return Spatial(blocks, neighbourhood(neighbours, areas, table.parts(areas)))
