"""The arguments of emdi's `fh`: the combinations that it allows, and its table as arrays."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import polars as pl

from pysae_bridge._errors import DataWarning, InputError, choice, listing, number, switch, warn, whole_number
from pysae_bridge._labels import find_labels, label_column, require_distinct
from pysae_bridge._screening import screen_variances
from pysae_bridge._tables import as_frame, as_series, complete_rows, numeric_column, where
from pysae_bridge.area._table import design_matrix
from pysae_bridge.compat._differences import meets
from pysae_bridge.formula import parse_formula, used_columns
from pysae_native.area.transforms import SCALES

_SPATIAL = {
    "analytical": "prasad-rao-Singh",
    "spatialparboot": "naive parametric bootstrap",
    "spatialparbootbc": "bias corrected parametric bootstrap",
}
_RESAMPLED = {
    "spatialnonparboot": "naive non-parametric bootstrap",
    "spatialnonparbootbc": "bias corrected non-parametric bootstrap",
}
_BOOT = {"boot": "bootstrap"}
_JACKKNIFE = {"jackknife": "jackknife"}
_ANALYTICAL = {
    "reml": "prasad-rao",
    "ml": "datta-lahiri",
    "amrl": "li-lahiri",
    "ampl": "li-lahiri",
    "amrl_yl": "prasad-rao",
    "ampl_yl": "yoshimori-lahiri",
}
_PLAIN = ("reml", "ml")
_ROBUST = ("reblup", "reblupbc")

# (method, correlation, transformation, backtransformation) -> {mse_type: R's name for it}
_ALLOWED: dict[tuple[str, str, str, str | None], dict[str, str]] = {
    **{(method, "no", "no", None): {"analytical": name} for method, name in _ANALYTICAL.items()},
    **{(method, "no", "log", "bc_crude"): {"analytical": _ANALYTICAL[method]} for method in _PLAIN},
    ("ml", "no", "log", "bc_sm"): {"analytical": "slud-maiti"},
    **{
        (method, "no", "arcsin", "naive"): _BOOT | _JACKKNIFE | {"weighted_jackknife": "weighted jackknife"}
        for method in _PLAIN
    },
    **{(method, "no", "arcsin", "bc"): _BOOT for method in _PLAIN},
    **{(method, "no", "logit", back): _BOOT for method in _PLAIN for back in ("naive", "bc")},
    ("reml", "spatial", "no", None): _SPATIAL | _RESAMPLED,
    ("ml", "spatial", "no", None): _SPATIAL,
    ("me", "no", "no", None): _JACKKNIFE,
    **{
        (method, correlation, "no", None): {"pseudo": "pseudo linearization"} | _BOOT
        for method in _ROBUST
        for correlation in ("no", "spatial")
    },
}


@dataclass(frozen=True)
class Settings:
    """The options, checked. `mse_type` is None when no MSE is wanted."""

    method: str
    correlation: str
    transformation: str
    backtransformation: str | None
    mse_type: str | None
    mse_method: str
    replicates: int
    criteria_replicates: int
    interval: tuple[float, float] | None
    tuning: float
    limit: float
    tolerance: float
    max_iterations: int

    @property
    def robust(self) -> bool:
        return self.method in _ROBUST


@dataclass(frozen=True, eq=False)
class FhAreas:
    """The rows in their own order.

    `direct` and its sampling `variance` are as given, and `y` and `noise` are the same two on the model's
    scale. All four are NaN out of sample.
    """

    labels: pl.Series
    sampled: np.ndarray
    direct: np.ndarray
    variance: np.ndarray
    y: np.ndarray
    noise: np.ndarray
    design: np.ndarray
    names: list[str]

    def everywhere(self, values: np.ndarray) -> np.ndarray:
        """Values of the sampled domains as a column for all, with NaN out of sample."""
        column = np.full(self.sampled.size, np.nan)
        column[self.sampled] = values
        return column


@dataclass(frozen=True, eq=False, kw_only=True)
class FhSolution:
    """A fit of any kind. `estimate`, `mse` and `shrinkage` cover all domains, `effects` the sampled."""

    estimate: np.ndarray
    mse: np.ndarray | None
    coefficients: np.ndarray
    covariance: np.ndarray
    variance: float | pd.DataFrame
    effects: np.ndarray
    shrinkage: np.ndarray | None = None
    criteria: dict[str, float] | None = None
    framework: dict[str, Any] = field(default_factory=dict)
    successful: str | None = None


def read_settings(given: Mapping[str, Any]) -> Settings:
    method = choice("method", given["method"], (*_ANALYTICAL, "me", *_ROBUST))
    correlation = choice("correlation", given["correlation"], ("no", "spatial"))
    transformation = choice("transformation", given["transformation"], ("no", "log", "arcsin", "logit"))
    back = None
    if transformation != "no":
        ways = dict.fromkeys(str(key[3]) for key in _ALLOWED if key[2] == transformation)
        back = choice("backtransformation", given["backtransformation"], ways)
    options = f"correlation='{correlation}', transformation='{transformation}'"
    options += f", backtransformation='{back}'" if back else ""
    names = _ALLOWED.get((method, correlation, transformation, back))
    if names is None:
        methods = [key[0] for key in _ALLOWED if key[1:] == (correlation, transformation, back)]
        remedy = f"Use the method {listing(methods, 9)}." if methods else "Use transformation='no'."
        raise InputError(f"fh does not offer method='{method}' with {options}. {remedy}")
    mse_type = given["mse_type"] if switch("MSE", given["MSE"]) else None
    if given["MSE"] and not (isinstance(mse_type, str) and mse_type in names):
        raise InputError(
            f"With method='{method}', {options}, mse_type must be one of {listing(names, 9)}, but is "
            f"{mse_type!r}."
        )
    counts = np.atleast_1d(given["B"]).tolist()
    if len(counts) not in (1, 2):
        raise InputError("B must be a number of replicates for the MSE, or that and one for the criteria.")
    return Settings(
        method=method,
        correlation=correlation,
        transformation=transformation,
        backtransformation=back,
        mse_type=mse_type,
        mse_method="no mse estimated" if mse_type is None else names[mse_type],
        replicates=whole_number("B", counts[0], at_least=2 if "boot" in (mse_type or "") else 0),
        criteria_replicates=whole_number("B", counts[1]) if len(counts) == 2 else 0,
        interval=_interval(given["interval"]),
        tuning=number("k", given["k"], above=0),
        limit=number("mult_constant", given["mult_constant"], at_least=0),
        tolerance=number("tol", given["tol"], at_least=0),
        max_iterations=whole_number("maxit", given["maxit"], at_least=1),
    )


def _interval(interval: Any) -> tuple[float, float] | None:
    if interval is None:
        return None
    if np.shape(interval) != (2,):
        raise InputError(f"interval must be two numbers, the lower and the upper limit, but is {interval!r}.")
    lower, upper = np.asarray(interval).tolist()
    lower = number("The lower limit of interval", lower, at_least=0)
    return lower, number("The upper limit of interval", upper, above=lower)


def read_combined_data(given: Mapping[str, Any]) -> pl.DataFrame:
    """The table among the arguments of `fh`. Its other columns are kept, for `step` and `getData`."""
    numbers = [given["vardir"], given["eff_smpsize"]]
    use = used_columns(given["domains"], numbers=numbers, formulas=given["fixed"], keep_others=True)
    return as_frame(given["combined_data"], "combined_data", use=use)


def read_areas(given: Mapping[str, Any], settings: Settings) -> FhAreas:
    frame, domains, table = read_combined_data(given), given["domains"], "combined_data"
    if domains is None:
        labels = pl.Series("Domain", np.arange(1, frame.height + 1))
    else:
        labels = label_column(frame, domains, "domains", table)
        require_distinct(labels, table)
    reserved = [name for name in (domains, given["vardir"], given["eff_smpsize"]) if isinstance(name, str)]
    formula = parse_formula(given["fixed"], frame, table=table, reserved=reserved)
    complete_rows(frame, formula.covariate_columns, domain=domains, table=table, remedy="Fill them in.")
    direct = formula.response_values(frame, labels)
    sampled = ~np.isnan(direct)
    design, names = design_matrix(formula, frame, sampled, labels)
    if not sampled.all() and any(label.startswith(("scale(", "poly(")) for label in names):
        meets("emdi-fh-Q13")

    def in_sample(argument: str, sign: str) -> np.ndarray:
        values = np.full(sampled.size, np.nan)
        values[sampled] = numeric_column(
            frame.filter(sampled),
            given[argument],
            argument,
            areas=labels.filter(sampled),
            table=table,
            sign=sign,
        )
        return values

    variance = in_sample("vardir", "non-negative")
    y, noise, name = direct, variance, settings.transformation
    if name != "no":
        outside = direct <= 0 if name == "log" else (direct < 0) | (direct > 1)
        if outside.any():
            raise InputError(
                f"transformation='{name}' needs "
                f"{'positive values' if name == 'log' else 'shares from 0 to 1'}, but "
                f"'{formula.response_name}' has others in {where(outside, labels)}. Correct them, or use "
                "transformation='no'."
            )
        if name == "arcsin":
            if given["eff_smpsize"] is None:
                raise InputError(
                    "transformation='arcsin' needs eff_smpsize, the column of effective sample sizes."
                )
            y, noise = SCALES["arcsine"].forward(direct), 1 / (4 * in_sample("eff_smpsize", "positive"))
        else:
            inside = (
                np.select([direct == 0, direct == 1], [0.001, 0.999], direct) if name == "logit" else direct
            )
            y, noise = SCALES[name].forward(inside), SCALES[name].sampling_variance(inside, variance)
    screen_variances(noise, y, "vardir", lambda rows: where(rows, labels))
    exact = noise == 0
    if exact.any():
        found = f"vardir is 0 in {where(exact, labels)}."
        if settings.robust or not np.nanmedian(noise):
            raise InputError(f"{found} Correct these variances, or use pysae_bridge.smooth_variances.")
        warn(f"{found} As in R, those direct estimates are taken as exact.", DataWarning)
    return FhAreas(labels, sampled, direct, variance, y, noise, design, names)


def label_positions(index: pd.Index, labels: pl.Series, argument: str) -> np.ndarray | None:
    """Where each domain is in a pandas index that holds exactly the domains; None for any other index."""
    if isinstance(index, pd.RangeIndex | pd.MultiIndex) or len(index) != len(labels):
        return None
    positions = find_labels(labels, as_series(index, argument))
    found = positions >= 0
    if found.all():
        return positions
    # Numbers may be those of the rows, and match some codes by chance.
    is_numbered = index.astype(str).str.isdigit().all()
    if not is_numbered and (positions != np.arange(positions.size))[found].any():
        warn(
            f"The labels of {argument} lack the domains {listing(labels.filter(~found))}, so it is read by "
            "position, as in R. Its other labels show that domains then get the values of others. Correct "
            "the labels.",
            DataWarning,
        )
    return None


def report_realignment(positions: np.ndarray, argument: str) -> None:
    if (positions != np.arange(positions.size)).any():
        meets("emdi-fh-Q11")
        warn(
            f"{argument} is labelled with the domains in another order than the data, and was matched by "
            f"label. R reads it by position, and gives other figures; pass {argument}.to_numpy() to get "
            "those.",
            DataWarning,
        )
