"""What emdi offers for a result of `fh`: `estimators`, `summary`, `compare` and `benchmark`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import polars as pl

from pysae_bridge._errors import DataWarning, EstimateWarning, InputError, choice, number, switch, warn
from pysae_bridge._tables import as_series, numeric_column, where
from pysae_bridge.compat._arguments import vector
from pysae_bridge.compat._differences import follows_r, keeps_convention
from pysae_bridge.compat._runtime import RList
from pysae_bridge.compat.emdi._combine import earlier_positions
from pysae_bridge.compat.emdi._estimates_table import EstimatesTable
from pysae_bridge.compat.emdi._fh_inputs import label_positions, report_realignment
from pysae_bridge.compat.emdi._generics import class_of
from pysae_native.area import diagnostics
from pysae_native.inference import benchmarking

_INDICATORS = {
    "all": "All indicators",
    "FH": "Fay-Herriot estimates",
    "FH_Bench": "Benchmarked Fay-Herriot estimates",
    "Direct": "Direct estimates used in Fay-Herriot approach",
}


class Printed(RList):
    """A result of `fh`, or its summary, which prints as a short account."""

    def __repr__(self) -> str:
        whole = "framework" in self
        model, method = self["model"], self["method"]
        counts = (
            (self["framework"]["N_dom_unobs"], self["framework"]["N_dom_smp"])
            if whole
            else (self["out_of_smp"], self["in_smp"])
        )
        variance = model["variance"]
        if isinstance(variance, pd.DataFrame):
            variance = ", ".join(f"{name} {column.iloc[0]}" for name, column in variance.items())
        lines = [
            "Fay-Herriot model" if whole else f"Call: {self['call']}",
            f"Out-of-sample domains: {counts[0]}",
            f"In-sample domains: {counts[1]}",
            f"Variance estimation method: {method['method']}",
            f"Estimated variance component(s): {variance}",
            f"MSE method: {method['MSE_method']}",
        ]
        if whole:
            return "\n".join([*lines, f"Transformation: {self['transformation']['transformation']}"])
        tables = {
            "Coefficients": model["coefficients"],
            "Explanatory measures": model.get("model_select"),
            "Residual diagnostics": self["normality"],
            "Transformation": self["transform"],
        }
        for title, table in tables.items():
            if table is not None:
                lines += ["", f"{title}:", table.to_string(index=not isinstance(table.index, pd.RangeIndex))]
        return "\n".join(lines)


def _mse(object: RList) -> pd.DataFrame | None:
    table = object["MSE"]
    return table if table is not None and "FH" in table else None


def estimators(object: RList, indicator: str | Sequence[str], MSE: bool, CV: bool) -> RList:
    asked = [choice("indicator", name, _INDICATORS) for name in np.atleast_1d(indicator).tolist() or [None]]
    chosen = next(name for name in _INDICATORS if name in asked)
    estimates, errors = object["ind"], _mse(object)
    if chosen == "FH_Bench" and chosen not in estimates:
        raise InputError("object has no FH_Bench. Pass the result of benchmark(..., overwrite=True).")
    if (MSE or CV) and errors is None:
        raise InputError(
            "object has no MSE. Call fh with MSE=True; benchmark with overwrite=True removes it."
        )
    columns = {"Domain": estimates["Domain"]}
    for name in [
        name for name in ("Direct", "FH", "FH_Bench") if name in estimates and chosen in ("all", name)
    ]:
        columns[name] = estimates[name]
        if MSE and errors is not None:
            columns[f"{name}_MSE"] = errors[name]
        if CV and errors is not None:
            columns[f"{name}_CV"] = errors[name].where(errors[name] >= 0) ** 0.5 / estimates[name]
    return EstimatesTable.of(columns, _INDICATORS[chosen])


def summary(object: RList) -> RList:
    model, scale = object["model"], object["transformation"]
    rows = {}
    for name, key in {
        "Standardized_Residuals": "std_real_residuals",
        "Random_effects": "random_effects",
    }.items():
        values = model[key][np.isfinite(model[key])]
        test = diagnostics.normality_test(values)
        rows[name] = (*diagnostics.shape_moments(values), test.value, test.p_value)
    columns = ["Skewness", "Kurtosis", "Shapiro_W", "Shapiro_p"]
    transform = {
        "Transformation": scale["transformation"],
        "Back_transformation": scale["backtransformation"],
    }
    items = {
        "out_of_smp": object["framework"]["N_dom_unobs"],
        "in_smp": object["framework"]["N_dom_smp"],
        **dict.fromkeys(("size_smp", "size_pop", "size_dom", "smp_size_tab")),
        "transform": None if scale["transformation"] == "no" else pd.DataFrame([transform]),
        "normality": pd.DataFrame.from_dict(rows, orient="index", dtype=float, columns=columns),
        **dict.fromkeys(("icc", "coeff_determ")),
        **{key: object[key] for key in ("model", "method", "call")},
    }
    return Printed(items, r_class=("summary.fh", "emdi"))


def compare(object: RList) -> RList:
    """Compare the in-sample estimates of `fh` with the direct ones, as `emdi::compare`.

    Returns
    -------
    mapping
        `Brown`, the goodness-of-fit test (None without an MSE), and `syndir`, the correlation of the direct
        estimates with the synthetic part.

    Examples
    --------
    >>> from pysae_bridge.compat import emdi
    >>> areas = {"y": [10.2, 14.9, 11.1, 17.8, 15.0, 21.3], "v": [1] * 6, "x": [1, 2, 3, 4, 5, 6]}
    >>> round(emdi.compare(emdi.fh("y ~ x", "v", areas, MSE=True)).syndir, 3)
    0.807
    """
    class_of(object, "compare", ("fh",))
    model, errors = object["model"], _mse(object)
    rows = object["ind"]["Out"].to_numpy() == 0
    direct, estimate = (object["ind"][name].to_numpy(float)[rows] for name in ("Direct", "FH"))
    brown = None
    if errors is not None:
        variance, mse = (errors[name].to_numpy(float)[rows] for name in ("Direct", "FH"))
        with np.errstate(divide="ignore", invalid="ignore"):
            test = diagnostics.brown_test(direct, variance, estimate, mse)
        brown = pd.DataFrame(
            [{"W.value": test.value, "Df": test.degrees_of_freedom, "p.value": test.p_value}]
        )
    with np.errstate(divide="ignore", invalid="ignore"):
        if "gamma" in model:
            gamma = model["gamma"]["Gamma"].to_numpy()[rows]
            synthetic = (estimate - gamma * direct) / (1 - gamma)
        else:
            synthetic = estimate - model["random_effects"][:, 0]
        correlation = float(np.corrcoef(direct, synthetic)[0, 1])
    if np.isnan(correlation) or (brown is not None and np.isnan(test.value)):
        warn(
            "The comparison is not defined: some vardir is 0, or the synthetic part is constant.",
            EstimateWarning,
        )
    return RList({"Brown": brown, "syndir": correlation}, r_class=("compare.fh",))


def benchmark(
    object: RList, benchmark: float, share: Any, type: str = "raking", overwrite: bool = False
) -> pd.DataFrame | RList:
    """Adjust the estimates of `fh` so that their weighted sum meets a figure, as `emdi::benchmark`.

    Parameters
    ----------
    object, benchmark
        A result of `fh`, and the figure.
    share
        Each domain's share of the population. It is read by position, unless it is a pandas series
        labelled with the domains.
    type
        `"raking"` adds one amount, `"ratio"` applies one factor, and `"MSE_adj"` follows the MSEs.
    overwrite
        Return `object` with the new table as `ind`, and no MSE.

    Returns
    -------
    pandas.DataFrame or mapping
        `Domain, Direct, FH, FH_Bench, Out`.

    Examples
    --------
    >>> from pysae_bridge.compat import emdi
    >>> areas = {"y": [10.2, 14.9, 11.1, 17.8], "v": [1] * 4}
    >>> table = emdi.benchmark(emdi.fh("y ~ 1", "v", areas), 14, [0.25] * 4)
    >>> round(float(table["FH_Bench"].mean()), 6)
    14.0
    """
    class_of(object, "benchmark", ("fh",))
    kind, target = choice("type", type, ("raking", "ratio", "MSE_adj")), number("benchmark", benchmark)
    table, errors = object["ind"], _mse(object)
    labels = as_series(table["Domain"], "Domain")
    if isinstance(share, pd.Series) and object["framework"]["domains"] is not None:
        positions = label_positions(share.index, labels, "share")
        # An integer index may be row numbers that happen to look like domain codes.
        if positions is not None and (share.index.name is not None or share.index.dtype.kind not in "iu"):
            report_realignment(positions, "share")
            share = share.iloc[positions]
    shares = vector(share, "share")
    if len(shares) != len(labels):
        raise InputError(
            f"share has {len(shares):,} values, but there are {len(labels):,} domains. Give one each."
        )
    weight = numeric_column(pl.DataFrame(shares), "share", "share", areas=labels, sign="non-negative")
    weight = _checked_order(weight, object["framework"]["combined_data"], labels)
    estimate = table["FH"].to_numpy(float)
    mse = np.full(estimate.size, np.nan) if errors is None else errors["FH"].to_numpy(float)
    spread = {"raking": np.ones(estimate.size), "ratio": estimate, "MSE_adj": mse}[kind]
    for name, values in {"estimate": estimate, "MSE": spread}.items():
        if np.isnan(values).any():
            raise InputError(
                f"type='{kind}' needs the {name} of every domain, but it is missing in "
                f"{where(np.isnan(values), labels)}. Use a method of fh that gives it."
            )
    found = benchmarking.benchmark(estimate, weight, spread, np.zeros(estimate.size, int), np.array([target]))
    if not found.reached.all():
        raise InputError(
            "The benchmark cannot be met, since the shares leave nothing to adjust. Check share."
        )
    adjusted = found.estimate
    if kind == "raking" and abs(weight.sum() - 1) > 1e-9 and follows_r("emdi-fh-Q12"):
        adjusted = estimate + (target - found.before[0])
    result = table[["Domain", "Direct", "FH"]].assign(FH_Bench=adjusted, Out=table["Out"])
    if not switch("overwrite", overwrite):
        return result
    return Printed({**object, "ind": result, "MSE": None}, r_class=object.r_class, hidden=object._hidden)


def _checked_order(share: np.ndarray, table: Any, labels: pl.Series) -> np.ndarray:
    """Warns of shares that follow one of the table's columns, but in the order before `combine_data`."""
    positions = earlier_positions(table, labels)
    if positions is None:
        return share
    columns = table.select_dtypes("number").to_numpy(float, na_value=np.nan)

    def follows_a_column(values: np.ndarray) -> bool:
        return bool(
            np.isclose(values[:, None] * columns.sum(0), columns * values.sum(), 1e-6, 0).all(0).any()
        )

    columns = columns[:, columns.any(0)]
    if follows_a_column(share) or not follows_a_column(share[positions]):
        return share
    if not keeps_convention("emdi-fh-Q11"):
        return share[positions]
    warn(
        "share has the order of pop_data, which combine_data changed. As in R it is read by position, so "
        "domains get the shares of others. Take it from the combined table.",
        DataWarning,
    )
    return share
