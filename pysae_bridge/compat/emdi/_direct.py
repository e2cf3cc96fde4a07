"""emdi's `direct`: ten indicators from the sample alone, with naive or calibrated bootstrap variances."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import polars as pl

from pysae_bridge._errors import InputError, choice, listing, number, switch, whole_number
from pysae_bridge._labels import collation_key, find_labels, index_labels, label_text
from pysae_bridge._tables import as_frame, complete_rows, numeric_column, require_columns
from pysae_bridge.compat._differences import meets
from pysae_bridge.compat._runtime import RList, r_stream
from pysae_bridge.compat.emdi._conventions import r_conventions
from pysae_bridge.compat.emdi._ebp_methods import (
    emdi_indicators,
    indicator_table,
    warn_of_cells,
)
from pysae_bridge.formula import used_columns
from pysae_native.design.bootstrap import resampled_rows
from pysae_native.design.calibration import CalibrationDistance, StopRule, calibrate
from pysae_native.design.groups import group_count
from pysae_native.indicators.evaluation import evaluate, weighted_median
from pysae_native.replicates.loop import Batch, Replicates
from pysae_native.replicates.tally import tally

_RAKING = StopRule(tolerance=1e-6, max_iterations=500, plain=True)
_MOST_DRAWS = 200_000_000


def direct(
    y: str,
    smp_data: Any,
    smp_domains: str,
    weights: str | None = None,
    design: str | None = None,
    threshold: float | Callable[[np.ndarray, np.ndarray], float] | None = None,
    var: bool = False,
    boot_type: str = "naive",
    B: int = 50,
    seed: int | None = 123,
    X_calib: Any = None,
    totals: Any = None,
    custom_indicator: Mapping[str, Callable[..., float]] | None = None,
    na_rm: bool = False,
) -> RList:
    """Direct estimates of poverty and inequality indicators, as `emdi::direct`.

    Parameters
    ----------
    y, smp_domains, weights
        Columns of `smp_data`.
    smp_data
        The sample.
    design
        A column of strata, within which the bootstrap resamples. R ignores it.
    threshold
        The poverty line: a number, or `function(y, weights)`. By default 60% of the weighted median.
    var
        Whether to estimate variances.
    boot_type
        "naive", or "calibrate" to rake each resample's weights to `totals`.
    B, seed
        The number of replicates, and R's seed; None continues the stream of `set_seed`.
    X_calib, totals
        The calibration variables, one row per unit, and their totals; by default the weighted sums.
    custom_indicator
        Further indicators by name, each `function(y[, weights][, threshold])`.
    na_rm
        Whether to drop incomplete rows.

    Returns
    -------
    RList
        `ind`, `MSE`, `framework`, `call` and `successful_bootstraps`.

    Examples
    --------
    >>> import pysae_bridge as sb
    >>> from pysae_bridge.compat import emdi
    >>> result = emdi.direct("income", sb.example_data().survey, "region", weights="weight", var=True, B=5)
    >>> result.MSE.shape
    (3, 11)
    """
    problem = DirectProblem(dict(locals()))
    return problem.result(*problem.bootstrap(problem.sample)) if var else problem.result()


class DirectProblem:
    """The sample and the point estimates of one call, which emdi and povmap share."""

    def __init__(self, given: Mapping[str, Any]) -> None:
        self._given, domains, weights = given, given["smp_domains"], given["weights"]
        self._calibrating = choice("boot_type", given["boot_type"], ("naive", "calibrate")) == "calibrate"
        self._replicates = whole_number("B", given["B"], at_least=1 if switch("var", given["var"]) else 0)
        self.indicators = emdi_indicators(given["custom_indicator"], "weights")
        # The result hands back the whole sample, as R's does.
        use = used_columns(domains, given["design"], numbers=[given["y"], weights], keep_others=True)
        whole = as_frame(given["smp_data"], "smp_data", use=use)
        self._named = {"y": given["y"], "smp_domains": domains} | {
            argument: given[argument] for argument in ("weights", "design") if given[argument] is not None
        }
        for argument, name in self._named.items():
            require_columns(whole, [name], argument, "smp_data")
        row = "row" + "_" * max(map(len, whole.columns))
        frame = complete_rows(
            whole.with_row_index(row),
            [name for argument, name in self._named.items() if argument != "design" or given["var"]],
            missing="drop" if switch("na_rm", given["na_rm"]) else "error",
            domain=domains,
            table="smp_data",
            remedy="Fill them in, or pass na_rm=True to leave these rows out.",
        )
        self.n_given, self._kept, self._frame = whole.height, frame[row].to_numpy(), frame.drop(row)
        areas = frame[domains]
        self.labels = sorted(set(label_text(areas.unique())), key=collation_key)
        self.sample = DirectSample(
            numeric_column(frame, given["y"], "y", areas=areas, table="smp_data"),
            np.ones(frame.height)
            if weights is None
            else numeric_column(
                frame, weights, "weights", areas=areas, table="smp_data", sign="non-negative"
            ),
            find_labels(areas, pl.Series(self.labels)),
            len(self.labels),
        )
        self.line = _line(given["threshold"], self.sample)
        self.estimates = self.sample.evaluate(list(self.indicators.values()), self.line)
        self._warn("The sample does not define", np.isnan(self.estimates))

    def bootstrap(self, sample: DirectSample) -> tuple[np.ndarray, np.ndarray]:
        """The variances from resampling `sample`, and the replicates in which each domain had a unit."""
        given, known, indicators = self._given, None, list(self.indicators.values())
        if self._calibrating:
            if given["weights"] is None:
                raise InputError(
                    "boot_type='calibrate' rakes the survey weights. Name their column as weights."
                )
            known = _calibration(given["X_calib"], given["totals"], self.n_given, self._kept, sample.weights)
        design, seed = given["design"], given["seed"]
        strata = (
            np.zeros(sample.y.size, np.intp) if design is None else index_labels(self._frame[design]).codes
        )
        if strata.any():
            meets("emdi-ebp-Q2")
        bootstrap = _Bootstrap(sample, strata, self._replicates, self.line, known)
        # R seeds anew for each indicator, so all share their resamples; with no seed each gets its own.
        runs = [bootstrap.run(part, seed) for part in ([indicators] if seed is not None else zip(indicators))]
        variances, successes = (np.column_stack(parts) for parts in zip(*runs, strict=True))
        self._warn("Some resamples held no unit for", successes < self._replicates)
        self._warn("The variance is missing or 0 for", ~(variances > 0) & ~np.isnan(self.estimates))
        return variances, successes

    def result(self, variances: np.ndarray | None = None, successes: np.ndarray | None = None) -> RList:
        labels, names = self.labels, list(self.indicators)
        if successes is None:
            successes = np.full(self.estimates.shape, float(self._replicates))
        framework = {
            "N_dom_smp": len(labels),
            "N_smp": self._frame.height,
            "smp_domains": self._given["smp_domains"],
            "smp_data": self._frame.to_pandas(),
            "smp_domains_vec": pd.Categorical.from_codes(self.sample.domain, pd.Index(labels)),
        }
        arguments = ", ".join(f'{argument} = "{name}"' for argument, name in self._named.items())
        return RList(
            {
                "ind": indicator_table(labels, names, self.estimates),
                "MSE": None if variances is None else indicator_table(labels, names, variances),
                "framework": RList(framework),
                "call": f"direct({arguments})",
                "successful_bootstraps": pd.DataFrame(successes, index=labels, columns=names),
            },
            r_class=("direct", "emdi"),
        )

    def _warn(self, problem: str, cells: np.ndarray) -> None:
        warn_of_cells(problem, cells, list(self.indicators), self.labels)


_Line = Callable[[np.ndarray, np.ndarray], float]


@dataclass(frozen=True, eq=False)
class DirectSample:
    y: np.ndarray
    weights: np.ndarray
    domain: np.ndarray
    n_domains: int

    def evaluate(self, indicators: Any, line: _Line) -> np.ndarray:
        threshold = number("The threshold", np.asarray(line(self.y, self.weights)).squeeze()[()])
        return evaluate(
            self.y,
            self.domain,
            self.n_domains,
            indicators,
            weights=self.weights,
            threshold=threshold,
            conventions=r_conventions(self.weights, interpolates=False),
        )


@dataclass(frozen=True, eq=False)
class _Bootstrap:
    sample: DirectSample
    strata: np.ndarray
    replicates: int
    line: _Line
    known: tuple[np.ndarray, np.ndarray] | None  # the calibration variables and their totals

    def run(self, indicators: Any, seed: int | None) -> tuple[np.ndarray, np.ndarray]:
        """The variances, and the replicates in which each domain had a unit; both (n_domains, k)."""
        if len(self.strata) * self.replicates > _MOST_DRAWS:
            raise InputError(
                f"B times the sample size may be at most {_MOST_DRAWS:,}, since R's order of draws needs "
                "them all at once. Lower B, or use pysae_bridge.direct."
            )
        resamples = resampled_rows(self.strata, self.replicates, r_stream(seed).indices)
        shape = (self.sample.n_domains, len(indicators))
        present = np.sum([group_count(self.sample.domain[rows], shape[0]) > 0 for rows in resamples], axis=0)
        first = self._estimate(indicators, resamples[0], 0)
        # Errors are taken about the first replicate, so that equal replicates have a variance of exactly 0.
        centre = np.nan_to_num(np.where(np.isnan(first), self.sample.evaluate(indicators, self.line), first))

        def make(numbers: range) -> Batch:
            (b,) = numbers
            return Batch((self._estimate(indicators, resamples[b], b) if b else first)[None], centre[None])

        variance = tally(Replicates(make, self.replicates, on_failure="keep"), *shape).variance
        return variance, np.broadcast_to(present[:, None], shape).astype(float)

    def _estimate(self, indicators: Any, rows: np.ndarray, replicate: int) -> np.ndarray:
        sample, weights = self.sample, self.sample.weights[rows]
        if self.known is not None:
            x, totals = self.known
            raked = calibrate(
                weights, x[rows], totals[None], distance=CalibrationDistance("raking"), rule=_RAKING
            )
            if not raked.met.all():
                raise InputError(
                    f"Resample {replicate + 1} cannot be raked to the totals of the columns "
                    f"{listing(np.flatnonzero(~raked.met[0]) + 1)} of X_calib. Merge rare categories, "
                    "check totals, or use boot_type='naive'."
                )
            weights = raked.weights
        resample = replace(sample, y=sample.y[rows], weights=weights, domain=sample.domain[rows])
        return resample.evaluate(indicators, self.line)


def _line(threshold: Any, sample: DirectSample) -> _Line:
    """A function is applied to every resample; a number and the default stay fixed."""
    if callable(threshold):
        return threshold
    if threshold is None:
        threshold = 0.6 * weighted_median(
            sample.y, sample.weights, r_conventions(sample.weights, interpolates=False)
        )
    value = number("threshold", threshold)
    return lambda y, weights: value


def _calibration(
    x: Any, totals: Any, n_rows: int, kept: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    try:
        matrix = np.asarray(x, dtype=float).reshape(len(x), -1)
        target = None if totals is None else np.asarray(totals, dtype=float).ravel()
    except (TypeError, ValueError):
        raise InputError(
            "boot_type='calibrate' needs X_calib, a numeric matrix, and numeric totals."
        ) from None
    if len(matrix) == n_rows > len(kept):
        meets("emdi-ebp-Q14")
        matrix = matrix[kept]
    if len(matrix) != len(kept) or not np.isfinite(matrix).all():
        raise InputError(
            f"X_calib must have no missing value, and a row for each of the {n_rows:,} rows of smp_data; it "
            f"has shape {matrix.shape}."
        )
    if target is not None and (len(target) != matrix.shape[1] or not np.isfinite(target).all()):
        raise InputError(f"totals must hold one number for each of the {matrix.shape[1]} columns of X_calib.")
    return matrix, weights @ matrix if target is None else target
