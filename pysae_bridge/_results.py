"""The result table, and the objects that every estimator returns."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl
from numpy.typing import ArrayLike

from pysae_bridge import _questions
from pysae_bridge._errors import EstimateWarning, number, warn
from pysae_bridge._record import ResultRecord
from pysae_bridge._summary import Summary, summarise
from pysae_bridge._tables import FilePath, HasEstimates, where
from pysae_native.distributions import standard_normal_quantile, two_sided_p_values

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

    from pysae_bridge.presentation._flags import PublicationRules


def normal_quantile(confidence: float) -> float:
    """The multiple of a standard error that gives a two-sided interval of this confidence."""
    return standard_normal_quantile(0.5 + number("confidence", confidence, above=0, below=1) / 2)


def estimate_table(
    domain: pl.Series,
    indicator: str | Sequence[str] | pl.Series,
    estimate: ArrayLike,
    mse: ArrayLike | None,
    n: ArrayLike | None,
    in_sample: ArrayLike,
    *,
    confidence: float = 0.95,
    interval: tuple[ArrayLike, ArrayLike] | None = None,
    limits: tuple[ArrayLike, ArrayLike] | None = None,
    explained: bool = False,
    **extra: pl.Series,
) -> pl.DataFrame:
    """The common long table, from arrays with one entry a row.

    `mse=None` means that none was asked for, and `n=None` that sample sizes are unknown. The interval
    is normal unless given; it is cut to `limits`, but always holds the estimate. What is NaN becomes
    null. An estimate or MSE that is missing or negative gives a warning, unless the caller has
    `explained` it in one of its own. `extra` columns, such as `period`, go last.
    """
    value = np.asarray(estimate, dtype=float)
    unknown = np.full(value.shape, np.nan)
    error = unknown if mse is None else np.asarray(mse, dtype=float)
    if not explained:
        _warn_of_gaps(domain, value, None if mse is None else error)
    with np.errstate(invalid="ignore", divide="ignore"):
        standard_error = np.sqrt(error)
        cv = np.where(value != 0, standard_error / np.abs(value), np.nan)
        margin = normal_quantile(confidence) * standard_error
        lower, upper = (value - margin, value + margin) if interval is None else interval
    if limits is not None:
        lower, upper = np.maximum(lower, limits[0]), np.minimum(upper, limits[1])
    numbers = {
        "estimate": value,
        "mse": error,
        "cv": cv,
        "lower": np.minimum(lower, value),
        "upper": np.maximum(upper, value),
    }
    names = pl.Series("indicator", [indicator] if isinstance(indicator, str) else indicator, pl.String)
    sizes = unknown if n is None else np.asarray(n, dtype=float)
    return pl.DataFrame(
        [
            domain.alias("domain"),
            names.new_from_index(0, len(domain)) if isinstance(indicator, str) else names,
            *(pl.Series(name, values, nan_to_null=True) for name, values in numbers.items()),
            pl.Series("n", sizes, nan_to_null=True).cast(pl.Int64),
            pl.Series("in_sample", np.asarray(in_sample, dtype=bool)),
            *(values.alias(name) for name, values in extra.items()),
        ]
    )


def _warn_of_gaps(domain: pl.Series, estimate: np.ndarray, mse: np.ndarray | None) -> None:
    known = np.isfinite(estimate)
    gaps = {"The estimate is not defined in {}.": ~known}
    if mse is not None:
        gaps["The MSE is not defined in {}, which have no CV or interval."] = known & ~np.isfinite(mse)
        gaps["The MSE estimate is negative in {}, which have no CV or interval."] = mse < 0
    for message, rows in gaps.items():
        if rows.any():
            warn(message.format(where(rows, domain)), EstimateWarning)


def coefficient_table(terms: Sequence[str], estimate: np.ndarray, covariance: np.ndarray) -> pl.DataFrame:
    """Coefficients with their standard errors and two-sided normal tests."""
    with np.errstate(invalid="ignore", divide="ignore"):
        standard_error = np.sqrt(np.diag(covariance))
        statistic = estimate / standard_error
    return pl.DataFrame(
        {
            "term": pl.Series(terms, dtype=pl.String),
            "estimate": estimate,
            "std_error": standard_error,
            "statistic": statistic,
            "p_value": two_sided_p_values(statistic),
        }
    )


def diagnosis_table(tests: Sequence[tuple[Any, ...]]) -> pl.DataFrame:
    """What every `diagnose()` returns, from rows of name, statistic, degrees of freedom and p-value."""
    schema = {"test": pl.String, "statistic": pl.Float64, "df": pl.Int64, "p_value": pl.Float64}
    return pl.DataFrame(tests, schema=schema, orient="row")


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Described:
    """What results and fits share: a title, facts about the run, and the warnings that it raised."""

    title: str
    facts: Mapping[str, Any] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()

    def summary(self) -> Summary:
        """A readable account, as text that also displays well in a notebook."""
        return summarise(self.title, self.facts, self._tables(), self.warnings)

    def _tables(self) -> dict[str, pl.DataFrame]:
        """The tables of the summary, by heading."""
        return {}

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Tabulated(Described):
    """A result that is one `table`, and no estimates by domain."""

    table: pl.DataFrame

    def write(self, path: FilePath) -> None:
        """Write `table` to a `.csv`, `.parquet` or `.xlsx` file, whole or not at all."""
        from pysae_bridge.files._write import write_table

        write_table(self.table, path)


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Reportable(Described):
    """A result or a fit, of which a quality report can be written."""

    def report(
        self,
        path: FilePath,
        *,
        shapes: Any = None,
        domain: str | Sequence[str] | None = None,
        layer: str | None = None,
        flags: PublicationRules | bool | None = None,
        title: str | None = None,
    ) -> None:
        """Write a one-file HTML quality report: model, diagnostics, warnings, gain in precision, table.

        With `shapes` and `domain`, as for `Result.map`, it has a map; with `flags`, publication flags.
        """
        from pysae_bridge.presentation._report import write_report

        write_report(self, path, shapes=shapes, domain=domain, layer=layer, flags=flags, title=title)


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Result(Reportable, HasEstimates):
    """Estimates by domain.

    Attributes
    ----------
    estimates
        One row per domain and indicator: `domain, indicator, estimate, mse, cv, lower, upper, n,
        in_sample`, then `period` in a panel and `level` in a map of several levels, and the
        columns of a crossed domain. `cv` is a fraction, and null where the estimate is 0; `n` is null where
        sample sizes are unknown.
    details
        More columns for the same rows, such as `direct` and `direct_variance`.
    facts
        How the estimates were made: method, MSE, seed and so on.
    warnings
        The warnings raised on the way.
    """

    estimates: pl.DataFrame
    details: pl.DataFrame = field(default_factory=pl.DataFrame)
    _record: ResultRecord = field(default_factory=ResultRecord)

    aggregate = _questions.aggregate
    differences = _questions.differences
    change = _questions.change
    ranks = _questions.ranks
    exceedance = _questions.exceedance
    draws = _questions.draws
    covariance = _questions.covariance

    def _tables(self) -> dict[str, pl.DataFrame]:
        return {**super()._tables(), "Estimates": self.estimates}

    def to_pandas(self) -> pd.DataFrame:
        """The estimates as a pandas frame."""
        return self.estimates.to_pandas()

    def write(
        self, path: FilePath, *, flags: PublicationRules | bool | None = None, details: bool = False
    ) -> None:
        """Write the estimates to a `.csv`, `.parquet` or `.xlsx` file, whole or not at all.

        `flags` adds publication flags, by these rules or, if `True`, by the default ones. `details` adds
        the columns of `.details`.
        """
        from pysae_bridge.presentation._write import write_result

        write_result(self, path, flags=flags, details=details)

    def flags(self, rules: PublicationRules | None = None) -> pl.DataFrame:
        """The estimates with a publication flag: publish, caution or suppress."""
        from pysae_bridge.presentation._flags import flag_result

        return flag_result(self, rules)

    def plot(
        self,
        kind: str | None = None,
        *,
        indicator: str | None = None,
        period: Any = None,
        level: str | None = None,
        where: str | None = None,
        flags: PublicationRules | bool | None = None,
        path: FilePath | None = None,
    ) -> Figure:
        """Draw the estimates, and save the figure if a `path` is given.

        `kind` is `"comparison"` (direct against model), `"cv"`, `"intervals"`, `"ranks"` or, for a panel,
        `"series"`; for a fit also `"qq"`, `"residuals"` or `"influence"`. `indicator`, `period` and `level`
        choose rows, as does a condition `where` on crossed columns, such as `"sex == 'F'"`.
        """
        from pysae_bridge.presentation._plots import plot_result

        return plot_result(
            self, kind, indicator=indicator, period=period, level=level, where=where, flags=flags, path=path
        )

    def map(
        self,
        shapes: Any,
        *,
        domain: str | Sequence[str],
        indicator: str | None = None,
        value: str = "estimate",
        layer: str | None = None,
        period: Any = None,
        level: str | None = None,
        where: str | None = None,
        flags: PublicationRules | bool | None = None,
        exceedance: float | None = None,
        classes: int | Sequence[float] | None = None,
        limits: Sequence[float] | None = None,
        percent: bool = False,
        colours: str | None = None,
        path: FilePath | None = None,
    ) -> Figure:
        """Draw a choropleth map of the column `value`. Needs the `maps` extra.

        Parameters
        ----------
        shapes, domain, layer
            A GeoJSON, GeoPackage or shapefile, or a GeoDataFrame; its column of labels; its layer.
        where
            For crossed domains, the rows to map, as in `"sex == 'F'"`. The shapes are those of the plain
            areas.
        value
            A numeric column of `estimates` or `details`. For a change, `"significance"` shows where the
            interval lies wholly above or below 0.
        exceedance
            Map instead the probability that the true value is above this one.
        classes
            A number of classes with equally many areas, or the bounds of the classes.
        limits
            The two ends of the colour scale, to make maps comparable. Classes then have equal widths.
        percent
            Label fractions as percentages.
        colours
            The name of a matplotlib colour map.
        """
        from pysae_bridge.presentation._maps import map_result

        return map_result(
            self,
            shapes,
            domain=domain,
            indicator=indicator,
            value=value,
            layer=layer,
            period=period,
            level=level,
            where=where,
            flags=flags,
            exceedance=exceedance,
            classes=classes,
            limits=limits,
            percent=percent,
            colours=colours,
            path=path,
        )


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Fit(Reportable):
    """A fitted model.

    Attributes
    ----------
    coefficients
        `term, estimate, std_error, statistic, p_value`.
    variance_components
        Variances and correlations by name: `"area"`, `"unit"`, ...
    converged
        Whether the iteration met its stop rule.
    on_boundary
        Whether a parameter lies on the edge of its range, such as an area variance of 0.
    residuals
        One row per observation, on the scale of the model: `domain, fitted, residual, standardised`,
        and `influence` (Cook's distance) where the method has it.
    effects
        The predicted effect of each sampled area: `domain, effect, standardised`.
    diagnostics
        Test statistics and information criteria by name.
    """

    coefficients: pl.DataFrame
    variance_components: dict[str, float]
    converged: bool
    on_boundary: bool = False
    residuals: pl.DataFrame = field(default_factory=pl.DataFrame)
    effects: pl.DataFrame = field(default_factory=pl.DataFrame)
    diagnostics: Mapping[str, float] = field(default_factory=dict)

    def _tables(self) -> dict[str, pl.DataFrame]:
        def named(values: Mapping[str, float]) -> pl.DataFrame:
            return pl.DataFrame({"name": list(values), "value": [float(v) for v in values.values()]})

        return {
            "Coefficients": self.coefficients,
            "Variance components": named(self.variance_components),
            "Diagnostics": named(self.diagnostics),
        }

    def _status(self) -> dict[str, bool]:
        """How the iteration ended, as it is shown after the `facts`."""
        return {"converged": self.converged, "on a boundary": self.on_boundary}

    def summary(self) -> Summary:
        """A readable account, as text that also displays well in a notebook."""
        return summarise(self.title, {**self.facts, **self._status()}, self._tables(), self.warnings)

    def plot(self, kind: str | None = None, *, path: FilePath | None = None) -> Figure:
        """Draw diagnostics: `"qq"`, `"residuals"` or `"influence"`. A `path` saves the figure."""
        from pysae_bridge.presentation._plots import plot_fit

        return plot_fit(self, kind, path=path)


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class FitResult(Result, Fit):
    """Estimates by domain together with the model behind them: both a `Result` and a `Fit`."""
